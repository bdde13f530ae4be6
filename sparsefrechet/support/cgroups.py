"""The limits of Linux control groups, as containers, systemd and Slurm set them. Every ancestor's limit binds too."""

import math
import os
import re
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROC = Path("/proc/self")
# Finding the limits takes longer than a small call, and they seldom change.
FRESH_SECONDS = 5.0
# Version 1 writes "no limit" as a number near 2**63.
UNLIMITED_BYTES = 2**62
# By version: the files of the limits, the file of the usage, and the prefix of the sums in memory.stat.
# Above memory.high a process is not killed, but it is slowed to a crawl.
_MEMORY_FILES = {
    1: (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
    2: (("memory.max", "memory.high"), "memory.current", ""),
}


class _Limits(NamedTuple):
    memory: list[tuple[int, Path, float]]  # the version, folder and limit of each group that has one
    cores: float


def memory_left(most: float) -> float:
    """Return the bytes that the groups of this process still allow, or `most` if that is less."""
    for version, folder, limit in _limits().memory:
        _, usage, prefix = _MEMORY_FILES[version]
        used = _number(_text(folder / usage), 0)
        if limit - used < most:
            # The usage counts cached files, which the kernel drops before it refuses memory.
            cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)$", _text(folder / "memory.stat"), re.MULTILINE)
            most = min(most, limit - max(used - sum(map(int, cached)), 0))
    return most


def cpu_quota() -> float:
    """Return how many cores' worth of time this process may use; infinity if there is no quota."""
    return _limits().cores


def _limits() -> _Limits:
    return _find_limits(PROC, time.monotonic() // FRESH_SECONDS)


@lru_cache(maxsize=1)
def _find_limits(proc: Path, period: float) -> _Limits:
    memory = []
    for version, folder in _groups(proc, "memory"):
        limit = min(_number(_text(folder / name), math.inf) for name in _MEMORY_FILES[version][0])
        if limit < UNLIMITED_BYTES:
            memory.append((version, folder, limit))
    return _Limits(memory, min((_quota(*group) for group in _groups(proc, "cpu")), default=math.inf))


def _quota(version: int, folder: Path) -> float:
    if version == 1:
        allowed, period = _text(folder / "cpu.cfs_quota_us"), _text(folder / "cpu.cfs_period_us")
    else:
        allowed, _, period = _text(folder / "cpu.max").partition(" ")
    top, bottom = _number(allowed, 0), _number(period, 0)
    return top / bottom if top > 0 and bottom > 0 else math.inf


def _groups(proc: Path, controller: str) -> list[tuple[int, Path]]:
    """Return the version and folder of this process's group, and of each ancestor that is mounted."""
    paths = {}
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(proc / "cgroup"), re.MULTILINE):
        if not names or controller in names.split(","):
            paths[1 if names else 2] = PurePosixPath(path)
    groups = []
    mounts = re.findall(r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S* (\S+)$", _text(proc / "mountinfo"), re.MULTILINE)
    for root, mount, unified, options in mounts:
        version = 2 if unified else 1
        if version in paths and (unified or controller in options.split(",")):
            # A container mounts its own group as the top; a mount that does not hold this process says nothing.
            with suppress(ValueError):
                below = paths[version].relative_to(_unescaped(root))
                if ".." not in below.parts:
                    groups += [(version, Path(_unescaped(mount), part)) for part in (below, *below.parents)]
    return groups


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(text: str, otherwise: float) -> float:
    try:
        return int(text)
    except ValueError:
        return otherwise
