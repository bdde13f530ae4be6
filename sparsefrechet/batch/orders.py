"""What the runner hands to whatever runs the jobs, and what it gets back."""

import errno
import traceback
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol

from ..errors import SparseFrechetError
from .layout import Record
from .schema import Job

Progress = Callable[[int, int], None]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class OutOfSpace(Record):
    """The failure of a job that found no room for its files. The jobs after it would compute in vain."""

    errno: int


@dataclass(frozen=True, eq=False)
class Order:
    job: Job
    provenance: dict[str, Any]
    staged: Path
    """The folder, not yet made, in which the job's files are to appear."""
    shares_matrix: bool = False

    def record(self, status: Any, **fields: Any) -> Record:
        finished = datetime.now(UTC).isoformat(timespec="seconds")
        return Record(name=self.job.name, status=status, finished=finished, **self.provenance, **fields)

    def failed(self, error: BaseException | str) -> Record:
        record = self.record("failed", message=explain(error))
        full = None if isinstance(error, str) else _full_disk(error)
        return record if full is None else OutOfSpace(**dict(record), errno=full)


def _full_disk(error: BaseException | None) -> int | None:
    while error is not None and not (isinstance(error, OSError) and error.errno in _NO_ROOM):
        error = error.__context__
    return error.errno if isinstance(error, OSError) else None


def explain(error: BaseException | str) -> str:
    """Return one line on an error. An unforeseen one says where it arose."""
    if isinstance(error, str | SparseFrechetError) or (isinstance(error, OSError) and error.errno is None):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller problem, a larger rtol or a larger machine"
    if isinstance(error, OSError):
        place = f" ('{error.filename}')" if error.filename else ""
        return f"{error.strerror}{place}; check the free space and the permissions, and run again"
    frames = traceback.extract_tb(error.__traceback__)
    place = f" in {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    return f"unexpected {type(error).__name__}{place}: {error}"


class Listener(Protocol):
    def notice(self, text: str) -> None: ...

    def started(self, name: str) -> None: ...

    def progressed(self, done: int, total: int) -> None: ...

    def finished(self, record: Record) -> None: ...


class Backend(Protocol):
    def __call__(
        self, orders: Sequence[Order], folder: Path, listener: Listener
    ) -> Generator[tuple[Order, Record], None, None]:
        """Yield each order with its record, once its files are staged. Input paths start from `folder`."""
