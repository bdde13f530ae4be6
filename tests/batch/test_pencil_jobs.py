"""The keys `mass`, `nullspace` and `wrt`, against the eigenvectors of the dense pencil."""

import numpy as np
import pytest
import scipy.io
from batch_helpers import assert_close, computed, run, unit, write_jobs
from pencils import SINGULAR_AT_ZERO, Modes, triangles, wave

import sparsefrechet as sf
from sparsefrechet.batch import jobfile

DEFAULTS = """
defaults: {matrix: K.mtx, mass: M.mtx, nullspace: ones, function: sqrt, b: {unit: 1}, u: {unit: 2}, v: {unit: 1}}
"""
JOBS = """
jobs:
  - {name: whole, directions: [[0, 1]]}
  - {name: cos, task: action, function: cos_sqrt, times: [0.1, 0.2]}
  - {name: sinc, task: action, function: {name: sinc_sqrt, t: 0.1}, sweep: {mass.scale: [2]}}
  - {name: stiffness, task: pattern_gradient}
  - {name: density, task: pattern_gradient, wrt: mass, function: inv, nullspace: null, matrix: {file: K.mtx, shift: 1}}
  - {name: plain, task: action, mass: null}
"""


def test_tasks_on_a_pencil_and_resuming(tmp_path):
    (K, M), (b, u), (root, differences) = triangles(3), np.eye(9)[1:3], SINGULAR_AT_ZERO["sqrt"]
    scipy.io.mmwrite(tmp_path / "K.mtx", K), scipy.io.mmwrite(tmp_path / "M.mtx", M)
    rows, modes = run(path := write_jobs(tmp_path, JOBS, DEFAULTS)), Modes(K, M, 1)
    assert {row["status"] for row in rows.values()} == {"ok"}
    saved = {name: np.load(tmp_path / "results" / f"{name}.npz") for name in rows}
    assert_close(sf.load(tmp_path / "results" / "whole.npz").toarray(), modes.derivative(differences, unit(9, 0, 1)))
    assert_close(saved["cos"]["values"], [modes.function(wave(t)[0]) @ b for t in (0.1, 0.2)])
    assert_close(
        saved["sinc_scale=2"]["values"], Modes(K, 2 * M, 1).function(lambda x: np.sin(x**0.5 / 10) / x**0.5) @ b
    )
    assert_close(saved["stiffness"]["values"], modes.gradient(differences, u, b)[*saved["stiffness"]["pairs"].T])
    assert_close(saved["density"]["values"], np.outer(np.linalg.solve(K + np.eye(9), u), b)[M.nonzero()])
    assert_close(saved["plain"]["values"], Modes(K, None, 1).function(root) @ b)
    assert not computed(run(path))
    scipy.io.mmwrite(tmp_path / "M.mtx", 2 * M)
    assert set(computed(run(path))) == set(rows) - {"plain"}


def test_both_are_matched_by_their_labels(tmp_path):
    (tmp_path / "K.csv").write_text(",a,b,c\na,4,-2,0\nb,-2,2,-1\nc,0,-1,1\n")
    (tmp_path / "M.csv").write_text(",c,a,b\nc,3,0,0\na,0,1,0\nb,0,0,2\n")
    (tmp_path / "N.csv").write_text("node,value\nb,2\nc,2\na,1\n")
    job = (
        "jobs: [{name: x, task: action, function: inv, matrix: K.csv, mass: M.csv, nullspace: {file: N.csv}, b: ones}]"
    )
    assert run(write_jobs(tmp_path, job, ""))["x"]["status"] == "ok"
    x, null, mass = np.load(tmp_path / "results" / "x.npz")["values"], np.array([1, 2, 2]), np.array([1, 2, 3])
    assert_close([[4, -2, 0], [-2, 2, -1], [0, -1, 1]] @ x / mass, 1 - null * (null @ mass) / (null**2 @ mass))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("task: cond", "mass: the task cond does not take it; set mass: null"),
        ("task: kronecker_form, mass: null", "nullspace: the task kronecker_form does not take it"),
        ("task: gradient, wrt: mass", "wrt: the task gradient does not take it"),
        ("task: pattern_gradient, wrt: M", "wrt: unknown matrix 'M'"),
        ("task: pattern_gradient, wrt: mass, mass: null", "wrt: the job has no mass"),
        ("task: pattern_gradient, wrt: mass, directions: [[0, 1]]", "takes no directions"),
    ],
)
def test_refusals_come_before_any_work(tmp_path, keys, cause):
    with pytest.raises(sf.InputError, match=cause):
        jobfile.load(write_jobs(tmp_path, f"jobs: [{{name: x, {keys}}}]", DEFAULTS))
