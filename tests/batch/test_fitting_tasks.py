import csv

import numpy as np
import scipy.linalg
from batch_helpers import run
from oracle import exact_derivative, relative_error
from small_matrices import unit

from sparsefrechet import gallery

JOBS = """
output: out
defaults: {matrix: {gallery: lesp, n: 4}, function: exp, u: [1, 2, 3, 4], v: ones, b: ones, index_base: 1}
jobs:
  - {name: every, task: pattern_gradient, times: [0.5, 1]}
  - {name: some, task: pattern_gradient, pairs: [[4, 1], [1, 2], [4, 1]], directions: [[2, 2]]}
  - {name: jacobian, task: jacobian, directions: [[1, 2], [3, 3]], times: [0, 1]}
  - {name: hessian, task: hessian, directions: [[1, 2], [3, 3]]}
"""


def test_the_three_tasks_against_dense_derivatives(tmp_path):
    (tmp_path / "jobs.yaml").write_text(JOBS, encoding="utf-8")
    rows = run(tmp_path / "jobs.yaml")
    assert {row["status"] for row in rows.values()} == {"ok"}
    A, u, ones = gallery.lesp(4).toarray(), np.arange(1.0, 5), np.ones(4)
    saved, directions = (
        {name: np.load(tmp_path / "out" / f"{name}.npz") for name in rows},
        [unit(4, 0, 1), unit(4, 2, 2)],
    )

    exact = sum(scipy.linalg.expm_frechet(t * A.T, t * np.outer(u, ones))[1] for t in (0.5, 1))
    assert np.array_equal(saved["every"]["pairs"], np.argwhere(A))
    assert relative_error(saved["every"]["values"], exact[A != 0]) <= 1e-8
    exact = exact_derivative("exp", A, [unit(4, 1, 1), np.outer(ones, u)]).T
    assert relative_error(saved["some"]["values"], exact[[3, 0, 3], [0, 1, 0]]) <= 1e-8
    exact = np.column_stack([scipy.linalg.expm_frechet(A, E)[1] @ ones for E in directions])
    assert relative_error(saved["jacobian"]["values"], np.array([0 * exact, exact])) <= 1e-8
    exact = np.array([[u @ exact_derivative("exp", A, [E, F]) @ ones for E in directions] for F in directions])
    table = list(csv.reader((tmp_path / "out" / "hessian.values.csv").read_text(encoding="utf-8").splitlines()))
    assert table[0] == ["row", "value_1", "value_2"] and rows["hessian"]["result"]["converged"]
    assert relative_error(np.array(table[1:], float)[:, 1:], exact) <= 1e-8
