import numpy as np
import pytest

from sparsefrechet.lowrank.basis import Basis
from sparsefrechet.lowrank.truncation import truncated_svd


def graded(rows, columns, seed):
    rng = np.random.default_rng(seed)
    left, right = (
        np.linalg.qr(rng.standard_normal((n, 40)) + 1j * rng.standard_normal((n, 40)))[0] for n in (rows, columns)
    )
    return left * 0.4 ** np.arange(40) @ right.T


@pytest.mark.parametrize("real", [True, False])
def test_basis_grows_with_the_rank_and_reports_what_it_drops(real):
    vectors, basis = graded(300, 500, 0), Basis(500, real, whole=False)
    found = [basis.absorb([part], np.ones(100), 1e-12) for part in np.split(vectors, 3)]
    assert basis.size <= (70 if real else 35)
    rows = basis.take(np.eye(basis.size))
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(len(rows)), atol=1e-13)
    for part, (coordinates, dropped) in zip(np.split(vectors, 3), found, strict=True):
        lost = np.linalg.norm(part - coordinates @ rows[: coordinates.shape[1]], axis=1).sum()
        assert lost <= dropped + 1e-14 <= 1e-9


@pytest.mark.parametrize("n", [45, 300])
def test_truncation_reports_its_true_error(n):
    core = 1e-200 * graded(n, n, 1)
    left, values, right, error = truncated_svd(core, 1e-206)
    assert len(values) <= 17
    assert error * 1e200 == pytest.approx(np.linalg.norm(1e200 * (core - left.T * values @ right)), rel=0.05)
