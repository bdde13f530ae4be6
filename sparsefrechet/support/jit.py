"""How kernels are compiled."""

import gc
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from glob import glob
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from .._version import __version__

if hasattr(os, "register_at_fork"):
    # A fork waits for a compilation in another thread, or the child would find LLVM locked and in mid-work.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


_njit: Any = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` without the GIL, and cache it on disk where any folder allows that."""
    dispatcher = _njit(nogil=True, **options)(function)
    with suppress(Exception):  # as where no folder is writable
        dispatcher._cache = _HarmlessCache(function)  # where cache=True puts Numba's own
    return dispatcher


# Sums may be reordered and fused, so that they run in vector registers.
REORDERED = {"reassoc", "contract"}
# A kernel that allocates nothing needs no reference counts, and compiles faster without them.
plain_kernel = partial(kernel, _nrt=False)
reordering_kernel = partial(plain_kernel, fastmath=REORDERED)
# One that only kernels call needs no wrapper and no cache of its own. It inherits the options of its caller.
inner_kernel = partial(_njit, no_cpython_wrapper=True)


def address_of(dispatcher: Any, signature: tuple) -> int:
    """Compile a kernel that others call by its address: they then need not optimise a copy of it each."""
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)


def is_cached(dispatcher: Any) -> bool:
    """Say whether some form of a kernel has been saved; it may be out of date."""
    folder = dispatcher.stats.cache_path
    return bool(folder and glob(f"*.{dispatcher.__name__}-*.nbi", root_dir=folder))


class _WhileCompiling(event.Listener):
    """Tells a user at a terminal, once, why a call waits, and pauses garbage collection, a tenth of that wait."""

    told, paused_for = False, None

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if not str(dispatcher.__module__).startswith("sparsefrechet."):
            return
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()
        later = "later runs reuse them" if dispatcher.stats.cache_path else "set NUMBA_CACHE_DIR to keep them"
        with suppress(AttributeError, OSError, ValueError):  # stderr may be absent or closed
            if not self.told and sys.stderr.isatty():
                self.told = True
                print(f"sparsefrechet: compiling kernels; {later}", file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())  # a kernel that is loaded from the cache raises no such event


class _HarmlessCache(FunctionCache):
    """A cache whose faults cost only a compilation. A damaged pickle can raise an error of any class."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _SealedFiles(self._cache_file, function)

    def load_overload(self, sig: object, target_context: object) -> object:
        """Numba's own method first imports all that compiling needs, for 0.3 s. Machine code needs only the runtime."""
        with suppress(Exception):
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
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

    def __init__(self, files: Any, function: Callable[..., Any]) -> None:
        self.files, self.flush, self.function = files, files.flush, function
        # The files are read now: by the first call they may no longer be what was imported.
        self.digests = {path: _digest(path) for path in _ingredients(function)[0]}

    @property
    def origin(self) -> object:
        """Numba's own stamp covers only the file of the kernel, and not those that are compiled into it."""
        paths, constants = _ingredients(self.function)
        return __version__, numba.__version__, [self.digests.get(path) or _digest(path) for path in paths], constants

    def save(self, key: object, data: object) -> None:
        content = dumps((self.origin, key, data))
        self.files.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> object:
        digest, content = self.files.load(key) or (None, b"")
        if digest != hashlib.sha256(content).digest():
            return None
        origin, saved_key, data = pickle.loads(content)
        return data if (origin, saved_key) == (self.origin, key) else None


def _digest(path: str) -> bytes:
    status = os.stat(path)
    return _digest_of_state(path, status.st_mtime_ns, status.st_size)


@cache
def _digest_of_state(path: str, modified: int, size: int) -> bytes:
    with open(path, "rb") as file:
        return hashlib.sha256(file.read()).digest()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _ingredients(function: Callable[..., Any]) -> tuple[list[str], list[object]]:
    """Return the files of its own package that a kernel reaches by name, and the constants that Numba freezes in it."""
    package, paths = function.__module__.partition(".")[0], [__file__]
    constants: list[object] = []
    seen: set[object] = set()

    def is_new(module: str, key: object) -> bool:
        new = module.partition(".")[0] == package and key not in seen
        seen.add(key)
        return new

    def visit(value: Any, names: tuple[str, ...]) -> None:
        if isinstance(value, ModuleType):
            if is_new(value.__name__, (value, names)):
                paths.append(str(value.__file__))
                visit(tuple(map(vars(value).get, names)), names)
        elif isinstance(value, tuple):
            for item in value:
                visit(item, names)
        elif isinstance(value, np.ndarray):
            constants.append((value.dtype.str, value.shape, value.tobytes()))
        elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
            constants.append(repr(value))
        elif hasattr(value, "__wrapped__"):  # a kernel or an intrinsic
            visit(value.__wrapped__, names)
        elif isinstance(value, FunctionType) and is_new(value.__module__, value):
            paths.append(value.__code__.co_filename)
            names = tuple(_names(value.__code__))
            enclosed = (cell.cell_contents for cell in value.__closure__ or ())
            visit((*map(value.__globals__.get, names), *enclosed, value.__defaults__), names)

    visit(function, ())
    return list(dict.fromkeys(paths)), constants


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Return a view that spares a kernel the test for negative indices."""
    return indices.view(f"u{indices.itemsize}")
