"""What a run prints: a few lines for each job and, on a terminal, a progress bar."""

import os
import sys
import time
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column
from rich.text import Text

from ..batch import wording
from ..batch.layout import Record
from .terminal import aligned, printable, say

_COLOURS = {"ok": "green", "inaccurate": "yellow", "failed": "red"}
# A job's own count starts again with each round of error control, so it never counts as all of the job.
LARGEST_PART = 0.9


def describe(record: Record) -> Text:
    """Return the lines on one job."""
    when = "done earlier" if record.reused else "" if record.status == "failed" else f"{record.seconds:.2f} s"
    detail = ", ".join(part for part in (wording.title(record), when) if part)
    facts = wording.phrases(record.result) | ({"problem": record.message} if record.message else {})
    lines = [aligned(facts, "  ")] if facts else []
    lines += [f"  note: {note}" for note in record.notes]
    body = printable("".join(f"\n{line}" for line in lines), sys.stdout.encoding)
    name = printable(record.name, sys.stdout.encoding)
    return Text.assemble(
        (name, "bold"), ": ", (record.status, _COLOURS[record.status]), f" ({printable(detail)})", body
    )


def time_left(seconds: float, done: float, total: int) -> str:
    """Extrapolate from the jobs of this run; those done earlier took no time."""
    if done <= 0:
        return ""
    minutes, rest = divmod(round(seconds * (total - done) / done), 60)
    return f"about {minutes // 60}:{minutes % 60:02}:{rest:02} left"


class Display:
    """Listens to a run. With `quiet`, it prints only jobs that are not ok, to the standard error."""

    def __init__(self, jobs: int, quiet: bool) -> None:
        self.records: list[Record] = []
        self._jobs = jobs
        self._quiet = quiet
        self._out = Console(soft_wrap=True, highlight=False)
        self._start: float | None = None
        self._skipped = 0
        self._part = 0.0
        self._bar = Progress(
            SpinnerColumn("line"),
            TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, max_width=24)),
            BarColumn(bar_width=20),
            TextColumn("{task.fields[count]}"),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
            console=self._out if sys.stdout.isatty() else Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._shows_bar = not quiet and sys.stderr.isatty() and self._bar.console.is_interactive
        self._task = self._bar.add_task("checking inputs", total=jobs, count="", left="")

    def __enter__(self) -> Self:
        if self._shows_bar:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._shows_bar:
            self._bar.stop()

    def notice(self, text: str) -> None:
        if self._shows_bar:
            self._bar.console.print(Text(text))
        else:
            say(text, err=True)

    def started(self, name: str) -> None:
        if self._start is None:
            self._start, self._skipped = time.monotonic(), len(self.records)
        self._bar.update(self._task, description=printable(name, self._bar.console.encoding))
        self._advance()

    def progressed(self, done: int, total: int) -> None:
        self._part = max(self._part, LARGEST_PART * min(done / max(total, 1), 1))
        self._advance()

    def finished(self, record: Record) -> None:
        self.records.append(record)
        self._part = 0.0
        self._advance()
        if not self._quiet:
            self._print(describe(record))
        elif record.status != "ok":
            say(f"{record.name}: {record.status}: {record.message}", err=True)

    def _print(self, text: Text) -> None:
        try:
            if sys.stdout.isatty():
                self._out.print(text)
            else:
                say(text.plain)
        except BrokenPipeError:
            # The reader has gone, as after "| head"; the jobs still matter.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def _advance(self) -> None:
        done, left = len(self.records) + self._part, ""
        if self._start is not None:
            left = time_left(time.monotonic() - self._start, done - self._skipped, self._jobs - self._skipped)
        self._bar.update(self._task, completed=done, count=f"{len(self.records)}/{self._jobs} jobs", left=left)
