"""The output folder: its lock, the record of each job, and the summary.

A job writes into a staging folder. Its files are then renamed into place, and its record is written last.
The record holds the hashes of those files, so after a crash at any point the job is either whole or redone.
"""

import errno
import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import InputError
from ..support.atomic import atomic_write
from . import layout
from .layout import Record
from .provenance import sha256


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._records = folder / layout.STATE / "records"
        self.staging = folder / layout.STATE / "staging"

    def finished(self, name: str, fingerprint: str) -> Record | None:
        """Return the record of a job that need not be redone: same inputs, and all its files intact."""
        record = self._record(name)
        if record is None or record.status == "failed" or record.fingerprint != fingerprint or not record.outputs:
            return None
        files = _files_of(name)
        intact = all(file in files and self._is_as_written(file, digest) for file, digest in record.outputs.items())
        return record if intact else None

    def commit(self, record: Record, staged: Path) -> Record:
        """Move a job's files into place and record it. Only what a run wrote, unchanged, is ever overwritten."""
        new = [] if record.status == "failed" else [file for file in _files_of(record.name) if (staged / file).exists()]
        record = record.model_copy(update={"outputs": {file: sha256(staged / file) for file in new}})
        earlier = self._record(record.name)
        for file in _files_of(record.name):
            written = earlier.outputs.get(file) if earlier else None
            if os.path.lexists(self.folder / file):
                edited = written is not None and not self._is_as_written(file, written)
                if edited or written is None or file not in new:
                    kept = self._put_aside(file)
                    notes = [f"{file} was changed after it was written, and is kept as {kept}"] * edited
                    record = record.model_copy(update={"notes": [*record.notes, *notes]})
            if file in new:
                os.replace(staged / file, self.folder / file)
        shutil.rmtree(staged, ignore_errors=True)
        self._write(self._records / f"{record.name}.json", layout.to_json(record.model_dump()))
        return record

    def publish(self, name: str, text: str) -> None:
        self._write(self.folder / name, text)

    def _write(self, path: Path, text: str) -> None:
        # By way of the staging folder, so that a kill leaves no scrap in sight and a link is not written through.
        staged = self.staging / path.name
        try:
            with atomic_write(staged) as file:
                file.write(text.encode(errors="backslashreplace"))
        except InputError as error:
            raise OSError(str(error)) from None
        os.replace(staged, path)

    def _record(self, name: str) -> Record | None:
        try:
            record = Record.model_validate_json((self._records / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return None
        return record if record.name == name else None

    def _is_as_written(self, file: str, digest: str) -> bool:
        try:
            return (self.folder / file).is_file() and sha256(self.folder / file) == digest
        except OSError:
            return False

    def _put_aside(self, file: str) -> str:
        aside = self.folder / layout.SUPERSEDED
        aside.mkdir(exist_ok=True)
        target, copies = aside / file, 1
        while os.path.lexists(target):
            copies += 1
            target = aside / f"{copies}-{file}"
        os.replace(self.folder / file, target)
        return f"{layout.SUPERSEDED}/{target.name}"

    def prepare(self) -> None:
        """Check the folder's version and clear what an interrupted run left. Call it under the lock."""
        marker = self.folder / layout.STATE / "version"
        version = marker.read_text(errors="replace").strip() if marker.exists() else None
        if version and version != str(layout.VERSION):
            raise InputError(
                f"the output folder '{self.folder}' has version {version[:20]}, and this release knows "
                f"{layout.VERSION}; upgrade sparsefrechet, or choose another folder"
            )
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir(exist_ok=True)
        self._records.mkdir(exist_ok=True)
        if not version:
            for file in layout.FIXED_FILES:
                if os.path.lexists(self.folder / file):
                    self._put_aside(file)
            self._write(marker, f"{layout.VERSION}\n")


def _files_of(name: str) -> list[str]:
    return [name + suffix for suffix in layout.SUFFIXES]


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Hold the folder for one run. The system drops the lock when the process ends, however it ends."""
    store = Store(folder)
    try:
        (folder / layout.STATE).mkdir(parents=True, exist_ok=True)
        lock = (folder / layout.STATE / "lock").open("ab")
    except OSError as error:
        raise InputError(f"output: cannot write in '{folder}': {error.strerror}; choose another folder") from None
    with lock:
        try:
            _lock(lock)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"another run is using '{folder}'; wait for it, or choose another folder") from None
            raise InputError(f"output: cannot lock '{folder}': {error.strerror}; choose a local folder") from None
        store.prepare()
        try:
            yield store
        finally:
            shutil.rmtree(store.staging, ignore_errors=True)


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def read_summary(path: Path) -> tuple[dict[str, Any], list[Record]]:
    """Return a summary.json and its rows, or raise InputError."""
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] != layout.SUMMARY_FORMAT:
            raise ValueError
        if summary["version"] <= layout.VERSION:
            summary["pending"] = list(summary["pending"])
            return summary, [Record.model_validate(row) for row in summary["jobs"]]
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"'{path}' is missing or is not the summary of a run; name an output folder") from None
    raise InputError(f"'{path}' has version {summary['version']}, which is newer than this release; upgrade it")
