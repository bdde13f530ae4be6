import numpy as np
import pytest
import scipy.linalg
from flint import acb_mat, ctx
from oracle import relative_error

from benchmarks import reference
from benchmarks.large_sweep import directions, functions, run
from benchmarks.large_sweep.kinds import STIFF_KINDS, kind_of
from benchmarks.large_sweep.problems import problem
from benchmarks.large_sweep.stiff import calls, models, references

GROUPS = {family: groups for kind in reversed(STIFF_KINDS.values()) for family, groups in kind.items()}
# A quick one of each kind.
QUICK_NUMBERS = [2000, 2001, 2002, 2003, 2004]


def _balls(array):
    return acb_mat(np.asarray(array, complex).tolist())


def _in_balls(model, t, E, b):
    """Return the derivative of exp(t A) b, from the block matrix in ball arithmetic."""
    n, M, A = model.n, _balls(model.M.toarray()), _balls(model.A.toarray())
    P = _balls(np.eye(n))
    if model.null is not None:
        N = _balls(model.null.reshape(n, -1))
        P -= N * ((weighted := N.conjugate().transpose() * M) * N).solve(weighted)
    B, F = ((P * M.solve(each) * P).tolist() for each in (A, _balls(E.toarray())))
    X = acb_mat([own + more for own, more in zip(B, F, strict=True)] + [[0] * n + own for own in B])
    found = (X * t).exp() * acb_mat([[0]] * n + (P * _balls(b[:, None])).tolist())
    return np.array([complex(found[i, 0]) for i in range(n)])


@pytest.mark.parametrize("family", models.FAMILIES)
def test_the_reference_for_exp_agrees_with_ball_arithmetic(monkeypatch, family):
    monkeypatch.setattr(ctx, "prec", 300)
    rng = np.random.default_rng(1)
    while (model := models.FAMILIES[family](rng, 14)).n > 27:
        pass
    f = calls.timed("exp", -20 / model.radius) if model.interval else calls.GROUPS[GROUPS[family][0]](rng, model)
    E, b = directions.FULL_RANK["pattern"](directions.Site.draw(rng, model)), rng.standard_normal(model.n)
    value, distance = references.both_passes(model, f, lambda each: each.action([E], b))
    assert distance < 1e-4 and relative_error(value, _in_balls(model, f.rate, E.given, b)) <= 1e-14 + distance / 10


@pytest.mark.parametrize("f", [functions.LOG, calls.timed("cos_sqrt", 2), calls.timed("sinc_sqrt", 2)])
def test_other_functions_agree_with_the_modes_of_the_pencil(f):
    model = models.free_bodies(np.random.default_rng(0), 40, mass=True)
    values, V = scipy.linalg.eigh(model.A.toarray(), model.M.toarray())
    count, b = model.null.size // model.n, np.cos(np.arange(model.n))
    values, V = values[count:], V[:, count:]
    assert model.interval[0] < values[0] and values[-1] < model.interval[1]
    found, _ = references.both_passes(model, f, lambda each: each.action([], b))
    assert relative_error(found, V * f.scalar(values) @ V.conj().T @ (model.M @ b)) < 1e-9


def test_a_derivative_at_a_short_time_keeps_its_digits():
    model = models.stiffness(np.random.default_rng(0), 40)
    E, b = directions.whole(model.A), np.cos(np.arange(model.n))
    found, distance = references.both_passes(model, calls.timed("cos_sqrt", 1e-9), lambda each: each.action([E], b))
    assert distance < 1e-12 and relative_error(found, -0.5e-18 * model.A @ b) < 1e-12


@pytest.mark.parametrize("family", [*STIFF_KINDS["stiff-chains"], "convective"])
def test_the_eigenvalues_keep_the_stated_slope(family):
    for seed in range(4):
        model = models.FAMILIES[family](np.random.default_rng(seed), 100)
        values = np.linalg.eigvals(np.linalg.solve(model.M.toarray(), model.A.toarray()))
        assert (abs(values.imag) <= -model.slope * values.real + 1e-12 * model.radius).all()


def test_a_problem_of_each_kind_keeps_the_promise(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "CACHE", tmp_path)
    assert set(map(kind_of, QUICK_NUMBERS)) == set(STIFF_KINDS)
    for number in QUICK_NUMBERS:
        outcome = run.judge(*problem(0, number), seconds=120)
        assert outcome.verdict == "within rtol", (number, outcome)
