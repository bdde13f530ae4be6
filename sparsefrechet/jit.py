"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` without the GIL, and cache it on disk where any folder allows that."""
    return _compiled(function, fastmath=False)


def reordering_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a kernel whose sums may be reordered and fused, so that they run in vector registers."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: Callable[..., Any], fastmath: Any) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Return a view that spares a kernel the test for negative indices."""
    return indices.view(f"u{indices.itemsize}")
