import time
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from flint import acb, arb, ctx
from numpy.testing import assert_array_equal
from oracle import exact_derivative, relative_error

import sparsefrechet as sf
from benchmarks import reference
from benchmarks.large_sweep import directions, formats, functions, matrices, paths, references, run
from benchmarks.large_sweep.entry_points import ENTRY_POINTS, LEAST_ROWS
from benchmarks.large_sweep.kinds import KINDS, PLAIN, kind_of
from benchmarks.large_sweep.problems import problem
from benchmarks.sweep import FAILURES

# The first plain problems, and a quick one of each hard kind.
QUICK_NUMBERS = [*(number for number in range(40) if kind_of(number) == PLAIN), 380, 59, 440, 38, 554, 17, 47, 23, 512]
# Of so few calls, this many may be flagged or refused by chance.
QUICK_UNANSWERED = 2
# Generous, since the first call compiles and the machine may be busy.
QUICK_SECONDS = 120


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "CACHE", tmp_path)


def test_a_few_problems_of_every_kind_keep_the_promise():
    failed, unanswered = [], []
    assert set(map(kind_of, QUICK_NUMBERS)) == {PLAIN, *KINDS}
    for number in QUICK_NUMBERS:
        case, expected = problem(0, number)
        assert LEAST_ROWS <= case.matrix.n <= ENTRY_POINTS[case.entry_point].rows[1]
        outcome = run.judge(case, expected, QUICK_SECONDS)
        if not outcome.verdict.startswith("within"):
            (failed if outcome.verdict in FAILURES else unanswered).append(f"{number} ({case.label}): {outcome}")
    assert not failed, "\n".join(failed)
    assert len(unanswered) <= QUICK_UNANSWERED, "\n".join(unanswered)


def _dense(array):
    return array.toarray() if sp.issparse(array) else array


def _exact(f, A, chosen):
    """The oracle takes doubles, so what rounding drops from the product of each direction's factors is added."""
    fine = [reduce(np.matmul, (np.longdouble(1) * _dense(part) for part in each.factors)) for each in chosen]
    rounded = [E.astype(complex if E.dtype.kind == "c" else float) for E in fine]
    total = exact_derivative(f.given, A, rounded)
    for place, E in enumerate(rounded):
        if (rest := (fine[place] - E).astype(E.dtype)).any():
            total = total + exact_derivative(f.given, A, [*rounded[:place], rest, *rounded[place + 1 :]])
    return total


@pytest.mark.parametrize("name", matrices.FAMILIES)
def test_every_reference_that_applies_agrees_with_the_oracle(name):
    family, rng, compared = matrices.FAMILIES[name], np.random.default_rng(1), 0
    while (matrix := family.build(rng, 12)).n > 16:
        pass
    site = directions.Site.draw(rng, matrix)
    for group in sorted(set(family.groups) - {"root", "analytic"}):
        f = functions.GROUPS[group](rng, matrix)
        for order in range(3):
            chosen, X = directions.draw(site, order, full_rank=order > 1)[1], site.block("random", 2)
            # With walls this is the matrix that the library gets, and not the one that the reference uses.
            exact = _exact(f, _dense(matrix.A if matrix.given is None else matrix.given), chosen) @ X
            for method in references.METHODS:
                with suppress(references.Unsuitable):
                    fine, coarse = (
                        references.Reference(matrix, f, real, method).action(chosen, X)
                        for real in (np.longdouble, np.float64)
                    )
                    gap, size = np.linalg.norm(fine - coarse), np.linalg.norm(exact)
                    # The sweep relies on the finer pass being far nearer to the truth than to the coarser one.
                    assert np.linalg.norm(fine - exact) <= 1e-12 * size + gap / 10, (f.label, order, method.__name__)
                    compared += 1
    assert compared >= 2


@pytest.mark.parametrize("name", ["amplifier", "graph_laplacian", "neumann_grid", "weak_layers"])
def test_the_reference_root_applied_twice_is_the_matrix(name):
    matrix = matrices.FAMILIES[name].build(np.random.default_rng(2), LEAST_ROWS)
    b = np.eye(matrix.n)[0]
    root, _ = references.both_passes(matrix, functions.SQRT, lambda each: each.action([], b))
    twice, _ = references.both_passes(matrix, functions.SQRT, lambda each: each.action([], root))
    assert np.linalg.norm(twice - matrix.A @ b) < 1e-12 * np.linalg.norm(root)


def _chain_slopes(n, slope):
    """Return the diagonal of f'(A) for tridiag(-1, 2, -1), from its eigenvectors in ball arithmetic."""
    angles = [arb.pi() * k / (n + 1) for k in range(1, n + 1)]
    slopes = [slope(2 - 2 * angle.cos()) for angle in angles]
    rows = ([2 * (i * angle).sin() ** 2 / (n + 1) for angle in angles] for i in range(1, n + 1))
    return np.array([complex(sum(map(acb.__mul__, map(acb, slopes), row))) for row in rows])


def _fermi_slope(mu, kT):
    return lambda z: -1 / (4 * kT * ((z - mu) / (2 * kT)).cosh() ** 2)


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (functions._fermi(-4, 1 / 32), _fermi_slope(-4, 1 / 32)),
        (functions._fermi(8, 1 / 32, filled=True), _fermi_slope(8, 1 / 32)),
        (functions._own("tail", functions._bump(-2, 0.25)), lambda z: -32 * (z + 2) * (-16 * (z + 2) ** 2).exp()),
        (functions._own("pole", lambda z: np.exp(-8 * z) / z), lambda z: -(-8 * z).exp() * (8 * z + 1) / z**2),
        (functions._own("complex", lambda z: 1 / (1 + 0.125j - z)), lambda z: 1 / (acb(1, 0.125) - z) ** 2),
        (functions.LOG_DET, lambda z: 1 / z),
    ],
)
def test_references_keep_their_digits_in_tails_and_near_poles(monkeypatch, f, slope):
    monkeypatch.setattr(ctx, "prec", 200)
    matrix = matrices._trigonometric([20], 0.0)
    value, distance = references.both_passes(matrix, f, lambda each: each.slope([], np.eye(20)).diagonal())
    assert distance < 1e-9 and relative_error(value, _chain_slopes(20, slope)) <= 1e-15 + distance / 100


def test_a_filled_band_has_the_identity_for_its_fermi_function():
    matrix, b = matrices._trigonometric([20], 0.0), np.arange(20.0)
    f = functions._fermi(8, 1 / 32, filled=True)
    assert relative_error(references.both_passes(matrix, f, lambda each: each.action([], b))[0], b) < 1e-15


@pytest.mark.parametrize("name", formats.FORMATS)
def test_each_format_holds_the_matrix_and_its_stored_zeros(name):
    rng = np.random.default_rng(0)
    matrix = formats.stored_as(rng, matrices.Matrix(matrices._lattice([6, 6])), name)
    assert matrix.given.format == name
    assert_array_equal(matrix.given.toarray(), matrix.A.toarray())
    assert matrix.given.nnz == matrix.stored.nnz * (2 if name == "coo" else 1) >= matrix.A.nnz + 36


def test_a_gradient_that_leaves_out_stored_zeros_has_no_value(monkeypatch):
    rng, f = np.random.default_rng(0), functions.exp(1)
    matrix = formats.stored_as(rng, matrices.Matrix(matrices._lattice([6, 6])), "csr")
    call = ENTRY_POINTS["pattern_gradient"].draw(directions.Site.draw(rng, matrix), f)
    assert relative_error(call.run(f.given, matrix.given), references.both_passes(matrix, f, call.expected)[0]) < 1e-7
    monkeypatch.setattr(sf, "pattern_gradient", lambda *_, **__: matrix.A)
    assert np.isnan(call.run(f.given, matrix.given)).all()


def test_a_range_and_kinds_choose_the_problems():
    def numbers(*arguments):
        return run._numbers(run._parse(list(arguments)))

    assert numbers("--start", "30", "--count", "4") == [30, 31, 32, 33]
    hard, plain = numbers("--kind", "hard"), numbers("--kind", PLAIN)
    assert sorted(hard + plain) == list(range(2000)) and len(hard) == 666
    assert numbers("--kind", "stiff") == list(range(2000, 2400))
    assert set(map(kind_of, hard)) == set(KINDS)
    assert list(map(kind_of, numbers("--count", "50", "--kind", "tails"))) == ["tails"] * 2


def test_a_reference_sees_its_own_cancellation():
    matrix = matrices.FAMILIES["rough_diffusion"].build(np.random.default_rng(0), LEAST_ROWS)
    units = np.eye(matrix.n)

    def distance(row):
        return references.both_passes(matrix, functions.LOG, lambda each: each.action([], units[0])[[row]])[1]

    assert distance(0) < 1e-13
    assert not distance(-1) < 1e-8


def test_a_problem_is_the_same_from_the_cache():
    (first, computed), (second, cached) = problem(0, 3), problem(0, 3)
    assert first.label == second.label != problem(1, 3)[0].label
    assert_array_equal(computed, cached)


def test_every_path_names_a_function_and_is_given_back(capsys):
    with paths.watching() as seen:
        sf.frechet_action("exp", sf.gallery.tridiag(50), [], np.ones(50), solver="dense")
        assert {"back end: dense", "rule: conic"} <= seen and "back end: superlu" not in seen
    assert not capsys.readouterr().err
    seen.clear()
    sf.frechet_action("exp", sf.gallery.tridiag(50), [], np.ones(50), solver="dense")
    assert not seen


def _refuse(_):
    raise sf.SolverError("no")


@pytest.mark.parametrize(
    ("answer", "verdict", "status"),
    [
        (lambda exact: exact, "within rtol", 0),
        (lambda exact: exact * (1 + 5e-8), "within 10 rtol", 0),
        (lambda exact: exact * 1.001, "silently wrong", 1),
        (lambda exact: exact * np.nan, "silently wrong", 1),
        (lambda exact: warnings.warn("off", sf.AccuracyWarning, stacklevel=1) or 2 * exact, "flagged", 0),
        (_refuse, "refused", 0),
        (lambda exact: time.sleep(30), "refused", 0),
        (lambda exact: 1 / 0, "crashed", 1),
    ],
)
def test_verdicts(monkeypatch, capsys, answer, verdict, status):
    case, exact = problem(0, 3)
    case = replace(case, rtol=1e-8, call=replace(case.call, run=lambda *_, **__: answer(exact)))
    monkeypatch.setattr(run, "problem", lambda *_: (case, exact))
    assert run.main(["--replay", "3", "--seconds", "1"]) == status
    assert f"3: {verdict} ({case.label})" in capsys.readouterr().out


def test_a_full_run_must_take_every_path(monkeypatch):
    monkeypatch.setattr(run, "FULL_COUNT", 2)
    monkeypatch.setattr(run, "judge", lambda case, *_: run.Outcome(case.rtol, "within rtol", ""))
    assert [run.main(["--count", count]) for count in "12"] == [0, 1]
