import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsefrechet as sf
from benchmarks import paper_table, reference, sweep
from benchmarks.problems import problem
from sparsefrechet.api.parsing import parse


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "CACHE", tmp_path)


def test_the_oracle_gets_the_same_problem_as_the_library():
    for number in range(60):
        case = problem(0, number)
        inside = np.ix_(case.places, case.places)
        assert_array_equal(case.A[case.places].toarray()[:, case.places], case.small_A)
        assert case.A[case.places].nnz == case.A[:, case.places].nnz == np.count_nonzero(case.small_A)
        for given, small in zip(parse(case.directions, case.A.shape[0]), case.small_directions, strict=True):
            assert_array_equal(given.toarray()[inside], small)
            assert given.tosparse().count_nonzero() == np.count_nonzero(small)
    assert problem(0, 59).label == case.label != problem(1, 59).label


@pytest.mark.parametrize(
    ("error", "warns", "converged", "verdict", "status"),
    [
        (0, False, True, "within rtol", 0),
        (5e-8, False, True, "within 10 rtol", 1),
        (1e-3, False, True, "silently wrong", 1),
        (1e-3, True, False, "flagged", 0),
        (0, True, True, "crashed", 1),
    ],
)
def test_verdicts_on_an_answer_with_a_planted_error(monkeypatch, capsys, error, warns, converged, verdict, status):
    case = problem(0, 0)
    case = replace(
        case, A=case.small_A, places=np.arange(len(case.places)), small_directions=[case.small_A], small_b=None
    )
    eye = np.eye(len(case.A))

    def planted(*arguments, **options):
        result = sf.LowRankMatrix(eye, (1 + error) * reference.exact(case.f, case.A, case.small_directions), eye)
        result.info = sf.Info(converged, 1e-9)
        if warns:
            warnings.warn("inaccurate", sf.AccuracyWarning, stacklevel=1)
        return result

    monkeypatch.setitem(vars(sf), "frechet", planted)
    monkeypatch.setattr(sweep, "problem", lambda seed, number: case)
    assert sweep.main(["--replay", "0"]) == status
    assert f"0: {verdict} at 1e-08" in capsys.readouterr().out


def test_paper_table_row(capsys):
    assert paper_table.main(["wilson"]) == 0
    cells = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    # This matrix has its published size, so the fixed rule errs about as it did in the paper.
    assert 0.3 < float(cells[6]) / float(cells[3]) < 3
    assert cells[-1] == "ok"
