"""From checked entries to the matrix. SciPy's compiled conversions trust their indices, so none runs before this."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .limits import check_labels, check_size
from .messages import at_line, damaged

DIAGONAL_ROUNDING = 1e-14
# What each kind of symmetry puts in the triangle that is not stored.
MIRRORS: dict[str, Any] = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}


def from_entries(shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> sp.csr_array:
    """Return the matrix in double precision, with sorted indices and repeated entries summed."""
    check_size(shape, len(values))
    for indices, size in ((rows, shape[0]), (cols, shape[1])):
        if indices.dtype.kind not in "iu" or indices.shape != values.shape or values.ndim != 1:
            raise damaged("sparse matrix", "its indices do not match its values")
        if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < size:
            raise damaged("sparse matrix", "an index lies outside its shape")
    index = np.int32 if max(*shape, len(values)) <= np.iinfo(np.int32).max else np.int64
    coordinates = rows.astype(index, copy=False), cols.astype(index, copy=False)
    # In SciPy 1.13.0, csr_array itself would leave the entries unsorted and repeated.
    return _finite(sp.coo_array((_double(values), coordinates), shape=shape).tocsr())


def from_triangle(
    shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray, values: np.ndarray, symmetry: str, lines: np.ndarray
) -> sp.csr_array:
    """Return the matrix of a text file, which may store only one of each two mirrored entries."""
    if symmetry not in MIRRORS:
        return from_entries(shape, rows, cols, values)
    off_diagonal = rows != cols
    if (rows < cols).any() and (rows > cols).any():
        places = rows + 1j * cols
        twice = off_diagonal & np.isin(places, cols + 1j * rows)
        if twice.any():
            last = np.flatnonzero(twice)[-1]
            raise at_line(
                lines[last],
                f"entry ({rows[last] + 1}, {cols[last] + 1}) and its mirror image are both stored, but a {symmetry} "
                "file holds one triangle; delete one triangle, or declare no symmetry in the header",
            )
    return from_entries(
        shape,
        np.concatenate([rows, cols[off_diagonal]]),
        np.concatenate([cols, rows[off_diagonal]]),
        np.concatenate([values, MIRRORS[symmetry](values[off_diagonal])]),
    )


def from_links(
    n: int, rows: np.ndarray, cols: np.ndarray, weights: np.ndarray, lines: np.ndarray, mirrored: np.ndarray
) -> sp.csr_array:
    """Return the matrix of links, some or all of which go both ways. One that is listed again counts once."""
    back = np.broadcast_to(mirrored, rows.shape)
    rows, cols = np.concatenate([rows, cols[back]]), np.concatenate([cols, rows[back]])
    weights, lines = np.concatenate([weights, weights[back]]), np.concatenate([lines, lines[back]])
    _, first, inverse = np.unique(rows.astype(np.int64) * n + cols, return_index=True, return_inverse=True)
    differs = weights != weights[first][inverse]
    if differs.any():
        repeat = differs.argmax()
        earlier, later = sorted([lines[repeat], lines[first[inverse[repeat]]]])
        raise at_line(
            later,
            f"the edge of line {earlier} again, with another weight; merge the two, check directed, set weight to "
            "False, or set format to 'triplets' to add them up",
        )
    return from_entries((n, n), rows[first], cols[first], weights[first])


def numbered_labels(n: int, first: int, entries: int) -> tuple[str, ...]:
    """Return the labels of nodes that a file only counts."""
    check_labels(n, entries)
    return tuple(map(str, range(first, first + n)))


def diagonal_fault(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, symmetry: str) -> str | None:
    """Say what is wrong with the first entry on the diagonal that is not its own mirror image."""
    if symmetry not in ("skew-symmetric", "hermitian"):
        return None
    # A computed Hermitian matrix may have rounding errors there.
    wrong = values != 0 if symmetry != "hermitian" else np.abs(values.imag) > DIAGONAL_ROUNDING * np.abs(values.real)
    if not (wrong := wrong & (rows == cols)).any():
        return None
    first, right = int(wrong.argmax()), "real" if symmetry == "hermitian" else "zero"
    place = rows[first] + 1
    return f"entry ({place}, {place}) is {values[first]:g}, but a {symmetry} matrix has a {right} diagonal"


def from_dense(array: np.ndarray) -> sp.csr_array:
    """Return a two-dimensional array as it is, and a vector as one column."""
    if array.ndim not in (1, 2):
        raise InputError(f"it holds an array of {array.ndim} dimensions; save a matrix or a vector")
    _require_numbers(array)
    array = array[:, None] if array.ndim == 1 else array
    shape = (array.shape[0], array.shape[1])
    check_size(shape, int(np.count_nonzero(array)))
    rows, cols = np.nonzero(array)
    return from_entries(shape, rows, cols, array[rows, cols])


def expand_pointers(pointers: np.ndarray, count: int, capacity: int) -> np.ndarray:
    """Return the row of each entry of a compressed-row matrix (or the column, for compressed columns)."""
    if pointers.dtype.kind not in "iu" or pointers.shape != (count + 1,) or count < 0:
        raise damaged("sparse matrix", "its pointers do not match its shape")
    if pointers[0] != 0 or pointers[-1] > capacity or (pointers[1:] < pointers[:-1]).any():
        raise damaged("sparse matrix", "its pointers do not rise from 0 to the number of entries")
    return np.repeat(np.arange(count), np.diff(pointers).astype(np.int64))


def from_compressed(
    shape: tuple[int, int], pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, *, by_rows: bool
) -> sp.csr_array:
    major = expand_pointers(pointers, shape[0 if by_rows else 1], len(indices))
    # Both SciPy and MATLAB may keep spare room after the last entry.
    minor, values = indices[: len(major)], values[: len(major)]
    return from_entries(shape, major, minor, values) if by_rows else from_entries(shape, minor, major, values)


def _finite(matrix: sp.csr_array) -> sp.csr_array:
    finite = np.isfinite(matrix.data)
    if not finite.all():
        first = finite.argmin()
        row = np.searchsorted(matrix.indptr, first, side="right") - 1
        raise InputError(
            f"entry ({row}, {matrix.indices[first]}), counted from 0, is {matrix.data[first]}; make it finite"
        )
    return matrix


def _require_numbers(values: np.ndarray) -> None:
    if values.dtype.kind not in "biufc":
        raise InputError(f"it holds values of type {values.dtype}; save numbers")


def _double(values: np.ndarray) -> np.ndarray:
    _require_numbers(values)
    # What overflows is reported afterwards, with its place.
    with np.errstate(all="ignore"):
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
