"""How much memory there is, and refusals of what cannot fit in it."""

from pathlib import Path

from .errors import TooLargeError

# Asking the system costs more than a request this small can.
ALWAYS_FITS = 64 * 2**20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the bytes that this process can still allocate, within a container's limit too."""
    import psutil

    available = int(psutil.virtual_memory().available)
    for name in _CGROUP_LIMITS:
        try:
            limit = int(Path(name).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(available, 0)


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
