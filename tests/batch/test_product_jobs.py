"""The tasks `propagate` and `propagate_gradient`, and the key `entrywise`."""

import numpy as np
import pytest
import scipy.linalg
from batch_helpers import assert_close, computed, run, write_jobs
from scipy.stats import poisson

import sparsefrechet as sf
from sparsefrechet.batch import jobfile

DEFAULTS = """
defaults:
  matrix: {gallery: tridiag, n: 4}
  terms: [{gallery: lesp, n: 4}]
  function: {name: exp, t: -0.1j}
  amplitudes: pulse.csv
  b: {unit: 0}
  u: {unit: 3}
"""
JOBS = """
jobs:
  - {name: last, task: propagate, amplitudes: [[1, 2], [3, 0], [1, 4]]}
  - {name: all, task: propagate, every: true}
  - {name: slopes, task: propagate_gradient}
"""


def states(amplitudes):
    x, terms = np.eye(4)[0], [sf.gallery.tridiag(4).toarray(), sf.gallery.lesp(4).toarray()]
    return np.array([x := scipy.linalg.expm(-0.1j * np.tensordot(row, terms, 1)) @ x for row in amplitudes])


@pytest.mark.parametrize("text", ["1,2\n3,0\n1,4\n", "drift;drive\r\n1,0;2\r\n3;0\r\n1;4\r\n"])
def test_a_pulse_from_a_file_and_resuming(tmp_path, text):
    amplitudes, step = np.array([[1.0, 2], [3, 0], [1, 4]]), 1e-4 * np.arange(6).reshape(3, 2)
    (tmp_path / "pulse.csv").write_text(text)
    rows = run(path := write_jobs(tmp_path, JOBS, DEFAULTS))
    assert {row["status"] for row in rows.values()} == {"ok"}
    saved = {name: np.load(tmp_path / "results" / f"{name}.npz") for name in rows}
    assert_close(saved["last"]["values"], states(amplitudes)[-1])
    assert_close(saved["all"]["values"], states(amplitudes))
    change = (states(amplitudes + step) - states(amplitudes - step))[-1, 3] / 2
    assert (saved["slopes"]["values"] * step).sum() == pytest.approx(change, rel=1e-6)
    assert saved["all"]["times"].tolist() == [1, 2, 3] and not computed(run(path))
    (tmp_path / "pulse.csv").write_text("1,2,3\n")
    assert "needs 2" in run(path)["all"]["message"]


def test_entrywise(tmp_path):
    (tmp_path / "Q.csv").write_text("\n".join(",".join(map(str, row)) for row in np.eye(60, k=-1) - np.eye(60)))
    run(
        write_jobs(
            tmp_path, "jobs: [{name: p, task: action, matrix: Q.csv, function: exp, b: {unit: 0}, entrywise: yes}]", ""
        )
    )
    assert np.load(tmp_path / "results" / "p.npz")["values"] == pytest.approx(
        poisson.pmf(range(60), 1), rel=1e-8, abs=0
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("task: propagate, function: cos", "is for exp"),
        ("task: propagate, amplitudes: [[1, 2], [3]]", "differ in length"),
        ("task: propagate, amplitudes: null", "needs it"),
        ("task: action, function: sqrt, entrywise: true", "is for exp"),
        ("task: propagate, times: [1]", "does not take it"),
    ],
)
def test_mistakes(tmp_path, keys, cause):
    (tmp_path / "pulse.csv").write_text("1,2\n")
    with pytest.raises(sf.InputError, match=cause):
        jobfile.load(write_jobs(tmp_path, f"jobs: [{{name: a, {keys}}}]", DEFAULTS))
