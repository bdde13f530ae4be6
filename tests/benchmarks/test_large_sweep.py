import time
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from oracle import exact_derivative

import sparsefrechet as sf
from benchmarks import reference
from benchmarks.large_sweep import directions, functions, matrices, paths, references, run
from benchmarks.large_sweep.entry_points import ENTRY_POINTS, LEAST_ROWS
from benchmarks.large_sweep.problems import problem
from benchmarks.sweep import FAILURES

QUICK_COUNT = 40
# Of so few calls, this many may be flagged or refused by chance.
QUICK_UNANSWERED = 2
# Generous, since the first call compiles and the machine may be busy.
QUICK_SECONDS = 120


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "CACHE", tmp_path)


def test_the_first_problems_keep_the_promise():
    failed, unanswered = [], []
    for number in range(QUICK_COUNT):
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


@pytest.mark.parametrize("name", ["amplifier", "graph_laplacian", "neumann_grid"])
def test_the_reference_root_applied_twice_is_the_matrix(name):
    matrix = matrices.FAMILIES[name].build(np.random.default_rng(2), LEAST_ROWS)
    b = np.eye(matrix.n)[0]
    root, _ = references.both_passes(matrix, functions.SQRT, lambda each: each.action([], b))
    twice, _ = references.both_passes(matrix, functions.SQRT, lambda each: each.action([], root))
    assert np.linalg.norm(twice - matrix.A @ b) < 1e-12 * np.linalg.norm(root)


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
