"""The tasks on traces, against closed forms on a grid."""

import numpy as np
import pytest
import scipy.io
from batch_helpers import assert_close, computed, run, write_jobs
from grids import Grid

import sparsefrechet as sf
from sparsefrechet.batch import jobfile, wording

DEFAULTS = """
defaults: {matrix: A.mtx, function: sqrt, directions: [{matrix: E.mtx}], pairs: [[0, 0], [1, 1]]}
"""
JOBS = """
jobs:
  - {name: volume, task: logdet}
  - {name: slope, task: trace}
  - {name: turned, task: trace, function: {name: exp, t: 1j}, directions: []}
  - {name: plain, task: trace_gradient}
  - {name: along, task: trace_gradient, directions: [{matrix: E.mtx}]}
  - {name: entries, task: trace_hessian}
  - {name: parameters, task: trace_hessian, directions: [{matrix: E.mtx}, {matrix: F.mtx}]}
"""


def test_values_and_derivatives_and_resuming(tmp_path):
    grid = Grid((4, 5))
    for name, matrix in zip("AEF", (grid.A, *grid.parts[1:]), strict=True):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", matrix)
    rows = run(path := write_jobs(tmp_path, JOBS, DEFAULTS))
    assert {row["status"] for row in rows.values()} == {"ok"}
    saved = {name: np.load(tmp_path / "results" / f"{name}.npz")["values"] for name in rows}
    assert_close(saved["volume"], grid.trace("log"))
    assert_close(saved["slope"], grid.trace("sqrt", [1]))
    assert_close(saved["turned"], turned := grid.trace("exp", [], 1j))
    assert complex(wording.phrases(rows["turned"]["result"])["value"]) == pytest.approx(turned, rel=1e-8)
    # Files of earlier releases have default directions for their other jobs.
    assert_close(saved["plain"], grid.diagonal("sqrt")[:2])
    assert_close(saved["entries"], sf.trace_hessian("sqrt", grid.A, [(0, 0), (1, 1)]))
    assert_close(saved["along"], grid.diagonal("sqrt", [1])[:2])
    assert_close(saved["parameters"], grid.hessian("sqrt", [1, 2]))
    assert not computed(run(path))


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ("task: logdet, function: exp", "logdet is for log"),
        ("task: trace_hessian, pairs: null", "either pairs or directions"),
        ("task: trace_hessian, pairs: edges, directions: [[0, 1]]", "either pairs or directions"),
    ],
)
def test_mistakes(tmp_path, job, cause):
    with pytest.raises(sf.InputError, match=cause):
        jobfile.load(write_jobs(tmp_path, f"jobs:\n  - {{name: a, {job}}}\n", DEFAULTS))
