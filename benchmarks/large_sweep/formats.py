"""A matrix in each sparse format of SciPy, with stored zeros."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from .draws import pick
from .matrices import Matrix
from .references import Unsuitable

FORMATS = ("csr", "csc", "coo", "dia", "bsr", "lil", "dok")
# Nobody keeps more in DIA, and SciPy warns from 100 on.
MAX_DIAGONALS = 40


def _with_zeros(A: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    entries = A.tocoo()
    places = np.append(entries.row, rows), np.append(entries.col, columns)
    return sp.csr_array((np.append(entries.data, np.zeros(len(rows))), places), A.shape)


def _whole_diagonals(A: sp.csr_array) -> sp.csr_array:
    entries, n = A.tocoo(), A.shape[0]
    offsets = np.unique(entries.col - entries.row)
    if len(offsets) > MAX_DIAGONALS:
        raise Unsuitable
    rows = [np.arange(max(-offset, 0), min(n - offset, n)) for offset in offsets]
    return _with_zeros(A, np.concatenate(rows), np.concatenate([*map(np.add, rows, offsets)]))


def _whole_blocks(A: sp.csr_array, size: int) -> sp.csr_array:
    entries, (down, across) = A.tocoo(), np.indices((size, size)).reshape(2, -1, 1)
    return _with_zeros(A, (entries.row // size * size + down).ravel(), (entries.col // size * size + across).ravel())


def _with_duplicates(rng: Generator, A: sp.csr_array) -> sp.coo_array:
    """Each entry comes in two parts that add up exactly, in no order. Those of a zero are 1 and -1."""
    entries, order = A.tocoo(), rng.permutation(2 * A.nnz)
    first = np.where(entries.data == 0, 1, entries.data / 2)
    rows, columns = (np.tile(each, 2)[order] for each in (entries.row, entries.col))
    return sp.coo_array((np.append(first, entries.data - first)[order], (rows, columns)), A.shape)


def stored_as(rng: Generator, matrix: Matrix, name: str) -> Matrix:
    """The zeros are parameters that start at zero: the diagonal, where it is empty, and some further couplings."""
    n, offset = matrix.n, int(rng.integers(1, 4))
    some = np.flatnonzero(rng.random(n - offset) < pick(rng, (0.05, 1)))
    stored = _with_zeros(matrix.A, np.append(np.arange(n), some), np.append(np.arange(n), some + offset))
    if name == "dia":
        stored = _whole_diagonals(stored)
    if name == "bsr":
        size = pick(rng, [size for size in (2, 3, 4, 5) if not n % size] or [1])
        stored = _whole_blocks(stored, size)
        given = stored.tobsr((size, size))
    else:
        given = _with_duplicates(rng, stored) if name == "coo" else stored.asformat(name, copy=True)
    return replace(matrix, given=getattr(sp, f"{name}_{pick(rng, ('array', 'matrix'))}")(given), stored=stored)
