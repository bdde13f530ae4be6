import numpy as np
import pytest

from sparsefrechet.lowrank.tall import Tall, compressed
from sparsefrechet.support.arrays import TILE


def tall(columns, spare):
    array = np.full((len(columns) + spare, columns[0].nbytes // 8 + 2 * spare), np.nan)
    array.view(columns.dtype)[: len(columns), : columns.shape[1]] = columns
    return Tall(array, *columns.shape, columns.dtype)


@pytest.mark.parametrize("seed", range(12))
def test_the_decomposition_is_orthonormal_and_its_error_is_reported(seed):
    rng = np.random.default_rng(seed)
    n, rank, allowed = (50, 2 * TILE + 7)[seed % 2], 9, 10.0 ** -rng.integers(3, 12)
    left, right = rng.standard_normal((2, n, rank)) + (1j * rng.standard_normal((2, n, rank)) if seed % 3 else 0)
    left[:, -1] = left[:, 0] + 10.0 ** (-2 * seed) * left[:, -1]  # nearly dependent
    left, right = (each / np.linalg.norm(each, 2) for each in (left, right))
    values = rng.permutation(0.1 ** np.arange(rank))
    u, s, v, error = compressed(tall(left, seed % 4), values, tall(right, 0), allowed)
    for each in (u, v):
        assert np.abs(each.conj().T @ each - np.eye(len(s))).max() <= 1e-13
    sides = np.linalg.qr(np.hstack([left * values, -u * s]), "r"), np.linalg.qr(np.hstack([right, v]), "r")
    assert np.linalg.norm(sides[0] @ sides[1].conj().T) <= 1.001 * error + 1e-14
    assert error <= allowed + 1e-14
