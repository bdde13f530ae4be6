"""The forms in which a matrix reaches the library."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

Product = Callable[[np.ndarray], np.ndarray]


def _flat(A: Any) -> Product:
    """Like a stencil along the last axis, it returns nonsense for a column, with no error."""
    return lambda x: A @ x if x.ndim == 1 else A.diagonal()[:, None] * x


def _buffered(A: Any) -> Product:
    buffers = {np.dtype(kind): np.empty(A.shape[0], kind) for kind in (float, complex)}

    def product(x: np.ndarray) -> np.ndarray:
        out = buffers[np.result_type(A.dtype, x.dtype)]
        out[:] = A @ x.ravel()
        return out

    return product


def _like(A: Any) -> Product:
    """It trusts its declared dtype: for a real vector and a complex A it would drop the imaginary part."""

    def product(x: np.ndarray) -> np.ndarray:
        out = np.empty_like(x)
        out[:] = A @ x
        return out

    return product


def _single(A: Any) -> Product:
    low = A.astype(np.float32)
    return lambda x: low @ x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)


def _operator(make: Callable[[Any], Product], dtype: type | None = None) -> Callable[[Any], LinearOperator]:
    return lambda A: LinearOperator(A.shape, make(A), make(A.conj().T), dtype=dtype or A.dtype)


SINGLE, LIKE = "operator_single", "operator_empty_like"
FORMS: dict[str, Callable[[Any], Any]] = {
    "entries": lambda A: A,
    "operator": aslinearoperator,
    "operator_flat": _operator(_flat),
    "operator_buffered": _operator(_buffered),
    LIKE: _operator(_like),
    SINGLE: _operator(_single, np.float32),
}
WEIGHTS = {"entries": 80, "operator": 10, "operator_flat": 4, "operator_buffered": 4, SINGLE: 2}
