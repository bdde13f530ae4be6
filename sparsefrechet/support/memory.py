"""How much memory there is, and refusals of what cannot fit in it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import TooLargeError
from . import cgroups

# Asking the system costs more than a request this small can.
ALWAYS_FITS = 64 * 2**20


def address_limits() -> dict[str, int]:
    """Return `ulimit -v` and `ulimit -d` where set, by psutil's name for what they bound. Untouched pages count too."""
    if sys.platform != "linux":  # elsewhere they are not enforced, or bound something else
        return {}
    import resource

    limits = {"vms": resource.getrlimit(resource.RLIMIT_AS)[0], "data": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    return {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}


def available_bytes() -> int:
    """Return the bytes that this process can still allocate, within its own limits and those of its control groups."""
    import psutil

    available = psutil.virtual_memory().available
    if limits := address_limits():
        used = psutil.Process().memory_info()
        available = min(available, *(limit - getattr(used, name) for name, limit in limits.items()))
    return max(int(cgroups.memory_left(available)), 0)


def fits(nbytes: float) -> bool:
    return nbytes <= ALWAYS_FITS or nbytes <= available_bytes()


def format_bytes(nbytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} PB"


def require(nbytes: float, what: str, way_out: str) -> None:
    """Raise TooLargeError, with the size, unless `what` fits in memory."""
    if not fits(nbytes):
        free = format_bytes(available_bytes())
        raise TooLargeError(f"{what} needs {format_bytes(nbytes)} of memory, and {free} is available; {way_out}")


@contextmanager
def refusing(what: str, way_out: str) -> Iterator[None]:
    """Turn a MemoryError into TooLargeError, in a block or as a decorator: no prediction counts every working copy."""
    try:
        yield
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise TooLargeError(f"{what} ran out of memory{detail}; {way_out}") from None


def default_budget() -> float:
    """Return the bytes that kept factorisations may fill, unless the user says otherwise."""
    return available_bytes() / 4
