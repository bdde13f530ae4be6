"""How kernels are compiled."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` without the GIL, and cache it on disk where any folder allows that."""
    return _compiled(function, fastmath=False)


def reordering_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a kernel whose sums may be reordered and fused, so that they run in vector registers."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: Callable[..., Any], fastmath: bool | set[str]) -> Callable[..., Any]:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    with suppress(Exception):  # as where no folder is writable
        dispatcher._cache = _HarmlessCache(function)  # where cache=True puts Numba's own
    return dispatcher


class _HarmlessCache(FunctionCache):
    """A cache whose faults cost only a compilation. A damaged pickle can raise an error of any class."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _SealedFiles(self._cache_file)

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            with suppress(Exception):  # saving reads the index, so a damaged one has to go first
                self.flush()
                super().save_overload(sig, data)


class _SealedFiles:
    """Numba runs whatever machine code it reads, so each entry gets a checksum and says what it was compiled for.

    Numba writes the index first: if the disk then fills, the index names a file that holds other code.
    """

    def __init__(self, files: Any) -> None:
        self.files, self.flush = files, files.flush
        self.origin = numba.__version__, files._source_stamp

    def save(self, key: object, data: object) -> None:
        content = dumps((self.origin, key, data))
        self.files.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> object:
        digest, content = self.files.load(key) or (None, b"")
        if digest != hashlib.sha256(content).digest():
            return None
        origin, saved_key, data = pickle.loads(content)
        return data if (origin, saved_key) == (self.origin, key) else None


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Return a view that spares a kernel the test for negative indices."""
    return indices.view(f"u{indices.itemsize}")
