"""What a result was made from: the job, the hashes of its files, and the versions of the software."""

import hashlib
import json
import os
import platform
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError
from .jobfile import locate
from .layout import plain
from .schema import Job

_PACKAGES = ("numpy", "scipy", "numba", "pyamg", "scikit-sparse", "rslab")
# They do not change the numbers.
_NOT_INPUTS = ("name", "workers")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def versions() -> dict[str, str]:
    found = {"sparsefrechet": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def settings(job: Job) -> dict[str, Any]:
    """Return the keys that are not at their default, so that a key added by a later release redoes no job."""
    return plain(job.model_dump(exclude_defaults=True))


class InputFiles:
    """The input files of one run, each hashed once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen: dict[str, tuple[tuple[int, ...], str]] = {}

    def provenance(self, job: Job) -> dict[str, Any]:
        """Return the fields of a record that say what `job` is made from, or raise InputError."""
        inputs = {name: self._hash(name) for name in job.files}
        keys = settings(job)
        content = _by_content({key: value for key, value in keys.items() if key not in _NOT_INPUTS}, inputs)
        fingerprint = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
        return {"job": keys, "inputs": inputs, "fingerprint": fingerprint}

    def changed(self, job: Job) -> list[str]:
        """Return the files of `job` whose content is no longer what was hashed."""
        return [name for name in job.files if not self._is_unchanged(name)]

    def _is_unchanged(self, name: str) -> bool:
        path, (stamp, digest) = locate(self._folder, name), self._seen[name]
        try:
            return _stamp(path) == stamp or sha256(path) == digest
        except OSError:
            return False

    def _hash(self, name: str) -> str:
        if name not in self._seen:
            path = locate(self._folder, name)
            if not os.path.isfile(path) or not os.access(path, os.R_OK):
                raise InputError(f"'{path}' is not an existing, readable file; paths start from the job file's folder")
            self._seen[name] = _stamp(path), sha256(path)
        return self._seen[name][1]


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ino


def _by_content(value: Any, hashes: dict[str, str]) -> Any:
    """Replace each path by its hash and its ending, which chooses the reader."""
    if isinstance(value, list):
        return [_by_content(item, hashes) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: hashes[item] + Path(item).suffix.lower() if key in ("file", "result") else _by_content(item, hashes)
        for key, item in value.items()
    }
