"""Small array helpers that every layer uses."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp

from ..errors import InputError

EPS, TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)
# The natural logarithm of the largest double, and of a few times the smallest.
LOG_HUGE = 709.0
LOG_SMALLEST = -741.0
# Products with long rows go by tiles that stay in the cache, which also spares full-size temporaries.
TILE = 4096
# A sum of squares above this has lost nothing to underflow.
SAFE_SQUARE = 1e-280
# From this length on an inner product wakes the threads of BLAS, which then spin in the way of the kernels' own.
BLAS_WAKES = 10_000
# So many entries are tested before all are: most arrays fail a test at once.
FIRST_LOOK = 64


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def as_numbers(values: object, what: str) -> np.ndarray:
    """Return float64 or complex128 values, without a copy where they already are."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must hold numbers, not {type(values).__name__} of dtype {array.dtype}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_double(values: object, what: str) -> np.ndarray:
    """Return finite values in double precision; complex only if an imaginary part is not zero."""
    if not np.isfinite(array := as_numbers(values, what)).all():
        raise InputError(f"{what} holds NaN or infinity; remove or replace those entries")
    return array if array.dtype.kind != "c" or array.imag.any() else array.real


def entry_rows(indptr: np.ndarray) -> np.ndarray:
    """Return the row of each entry of a CSR matrix."""
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


def inverted(order: np.ndarray) -> np.ndarray:
    """Return the inverse of a permutation."""
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    return place


def canonical_csr(matrix: Any, what: str) -> sp.csr_array:
    """Return a copy in double precision with sorted indices, and no duplicates or stored zeros."""
    if not sp.issparse(matrix):
        return sp.csr_array(as_double(matrix, what))
    if matrix.dtype.kind in "iuf" and matrix.dtype != float:
        matrix = matrix.copy().astype(float)  # before duplicates are summed, which a narrow type would wrap
    if matrix.format == "csr":  # SciPy's own copy checks the arrays twice
        csr = sp.csr_array((matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    else:
        csr = sp.csr_array(matrix, copy=True)
    csr.sum_duplicates()
    csr.data = np.ascontiguousarray(as_double(csr.data, what))
    index = np.int32 if max(csr.nnz, *csr.shape) < 2**31 else np.int64
    csr.indices, csr.indptr = csr.indices.astype(index, copy=False), csr.indptr.astype(index, copy=False)
    if not csr.data.all():
        csr.eliminate_zeros()
    return csr


def norm(array: np.ndarray) -> float:
    """Return the Frobenius norm, without overflow or underflow in the squares."""
    if array.size < BLAS_WAKES or array.dtype.char not in "dD":
        squares = float(np.vdot(array, array).real)
    else:
        squares = float(np.einsum("i,i", *[array.ravel("K").view(float)] * 2))
    if SAFE_SQUARE < squares < np.inf:
        return squares**0.5
    largest = float(np.abs(array).max(initial=0.0))
    if not TINY < largest < np.inf:
        return largest
    return largest * float(np.linalg.norm(array / largest))


def factor_out_phase(values: np.ndarray) -> tuple[complex, np.ndarray]:
    """Return a number of modulus one and real values whose product is `values`, to rounding; or 1 and `values`."""
    if values.dtype.kind != "c" or not values.size:
        return 1.0, values
    first = complex(values.flat[int(np.argmax(values.ravel() != 0))]) or 1.0
    phase = first / abs(first)
    for part in (values.ravel()[:: 1 + values.size // FIRST_LOOK], values):
        turned = part * phase.conjugate()
        if not (np.abs(turned.imag) <= 4 * EPS * np.abs(turned.real)).all():
            return 1.0, values
    return phase, np.ascontiguousarray(turned.real)


def row_norms(array: np.ndarray) -> np.ndarray:
    """Return the 2-norms along the last axis, with no temporary of the array's size."""
    flat = (array if array.strides[-1] == array.itemsize else np.ascontiguousarray(array)).view(float)
    return np.sqrt(np.einsum("...i,...i->...", flat, flat))


def scaled_row_norms(array: np.ndarray) -> np.ndarray:
    """The same for entries that may be too small or too large to square."""
    magnitudes = np.abs(array)
    largest = magnitudes.max(axis=-1, initial=TINY)
    return largest * row_norms(np.divide(magnitudes, largest[..., None], out=magnitudes))


def absolute_row_sums(csr: sp.csr_array) -> np.ndarray:
    sums, filled = np.zeros(csr.shape[0]), csr.indptr[:-1] < csr.indptr[1:]
    if filled.all():
        return np.add.reduceat(np.abs(csr.data), csr.indptr[:-1])
    if csr.nnz:
        sums[filled] = np.add.reduceat(np.abs(csr.data), csr.indptr[:-1][filled])
    return sums


def log(values: Any) -> Any:
    """Return the natural logarithm, which is -inf at zero."""
    if isinstance(values, float) and values > 0:
        return np.log(values)
    with np.errstate(divide="ignore"):
        return np.log(values)


def times_exp(values: np.ndarray, log_scale: float) -> np.ndarray:
    """Return values * exp(log_scale), where the factor alone may be beyond a double."""
    size = norm(values)
    return values / size * np.exp(log_scale + math.log(size)) if size > TINY else np.zeros_like(values)


def power_of_two(value: float) -> float:
    """Return a power of two near `value`, by which one can scale without rounding."""
    return 2.0 ** min(max(math.frexp(value)[1] - 1, -1000), 1000)


def normalized(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each matrix of a stack into one whose largest entry is near one, and an exponent of two."""
    exponents = np.frexp(np.abs(stack).max(axis=(1, 2), initial=0))[1].clip(-1000, 1000).astype(np.int64)
    return stack * np.exp2(-exponents)[:, None, None], exponents


def multiply(matrix: sp.csr_array | np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return matrix @ block; a real matrix meets a complex block in real arithmetic, at half the cost."""
    if matrix.dtype.kind != "c" and block.dtype.kind == "c" and block.ndim == 2:
        return np.ascontiguousarray(matrix @ np.ascontiguousarray(block).view(float)).view(complex)
    return matrix @ block


def along_rows(operation: Callable[[np.ndarray], np.ndarray], blocks: np.ndarray) -> np.ndarray:
    """Apply a map of blocks to one block, or to a stack of them in one call."""
    moved = np.moveaxis(blocks, -2, 0)
    return np.moveaxis(operation(moved.reshape(len(moved), -1)).reshape(moved.shape), 0, -2)


def recombine(rows: np.ndarray, combinations: np.ndarray, first: int = 0) -> None:
    """Overwrite the rows from `first` on with combinations of them; fresh memory costs more than the product."""
    count, used = combinations.shape
    for start in range(0, rows.shape[1], TILE):
        tile = rows[first:, start : start + TILE]
        tile[:count] = combinations @ tile[:used]


def span(weights: np.ndarray, least: float) -> slice:
    """Return the shortest slice that holds all weights above `least`."""
    heavy = np.flatnonzero(weights > least)
    return slice(int(heavy[0]), int(heavy[-1]) + 1) if len(heavy) else slice(0, 0)


def padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return `array` extended with zeros to `shape`."""
    if array.shape == shape:
        return array
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def grown(csr: sp.csr_array, n: int) -> sp.csr_array:
    """Return the matrix with empty rows and columns added, so that it is n by n."""
    return sp.csr_array((csr.data, csr.indices, np.pad(csr.indptr, (0, n - csr.shape[0]), "edge")), (n, n))


def stored_places(matrix: Any) -> sp.csr_array:
    """Return the pattern of what a sparse matrix stores, zeros too, or of where an array is not zero."""
    if sp.issparse(matrix) and matrix.format == "dia":  # of all formats, only its conversions drop stored zeros
        matrix = sp.dia_array((np.ones(matrix.data.shape, bool), matrix.offsets), matrix.shape)
    csr = sp.csr_array(matrix)
    pattern = sp.csr_array((np.ones(csr.nnz, bool), csr.indices.copy(), csr.indptr.copy()), csr.shape)
    pattern.sum_duplicates()
    return pattern
