"""What a run prints: a few lines for each job, or one for each of many, and, on a terminal, a progress bar."""

import os
import sys
import time
from collections.abc import Sequence
from types import TracebackType
from typing import Self

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column
from rich.text import Text

from ..batch import wording
from ..batch.layout import Record
from ..support.facts import as_text
from .terminal import printable, say

_COLOURS = {"ok": "green", "inaccurate": "yellow", "failed": "red"}
# A job's own count starts again with each round of error control, so it never counts as all of the job.
LARGEST_PART = 0.9
# More jobs than this would not fit on a screen in full, so they get a line each.
FEW_JOBS = 5
MAX_NAME_WIDTH = 48


def describe(record: Record) -> Text:
    """Return the lines on one job."""
    when = "done earlier" if record.reused else "" if record.status == "failed" else f"{record.seconds:.2f} s"
    detail = ", ".join(part for part in (wording.title(record), when) if part)
    facts = wording.phrases(record.result) | ({"problem": record.message} if record.message else {})
    lines = [as_text(facts, "  ")] if facts else []
    lines += [f"  {reading}" for reading in wording.readings(record)]
    lines += [f"  note: {note}" for note in record.notes]
    body = printable("".join(f"\n{line}" for line in lines), sys.stdout.encoding)
    name = printable(record.name, sys.stdout.encoding)
    return Text.assemble(
        (name, "bold"), ": ", (record.status, _COLOURS[record.status]), f" ({printable(detail)})", body
    )


class Rows:
    """One line for each of many jobs. The widths are fixed beforehand, so that lines can be printed as jobs end."""

    def __init__(self, names: Sequence[str]) -> None:
        self._width = min(max(cell_len(printable(name)) for name in ["job", *names]), MAX_NAME_WIDTH)
        self._said: set[str] = set()

    def _line(self, name: str, status: str, seconds: str, estimate: str, result: str) -> Text:
        name, rest = (printable(text, sys.stdout.encoding) for text in (name, f"{seconds:>9}  {estimate:8}  {result}"))
        gap = " " * (max(self._width - cell_len(name), 0) + 2)
        return Text.assemble(name, gap, (f"{status:10}", _COLOURS.get(status, "")), rest.rstrip())

    def header(self) -> Text:
        return self._line("job", "status", "time", "error", "result")

    def of(self, record: Record) -> Text:
        """Jobs of a sweep share their notes and files, so each of those is said once."""
        seconds = "earlier" if record.reused else "" if record.status == "failed" else f"{record.seconds:.2f} s"
        estimate = wording.phrases(record.result).get("error estimate", "")
        line = self._line(record.name, record.status, seconds, estimate, wording.outcome(record))
        shared = [*wording.readings(record), *(f"note: {note}" for note in record.notes)]
        remarks = [f"problem: {record.message}"] * (record.status == "inaccurate")
        remarks += [remark for remark in shared if remark not in self._said]
        line.append(" (note above)" * any(f"note: {note}" in self._said for note in record.notes))
        self._said.update(shared)
        return line.append(printable("".join(f"\n  {remark}" for remark in remarks), sys.stdout.encoding))


def listing(records: Sequence[Record]) -> list[Text]:
    if len(records) <= FEW_JOBS:
        return [describe(record) for record in records]
    rows = Rows([record.name for record in records])
    return [rows.header(), *map(rows.of, records)]


def time_left(seconds: float, done: float, total: int) -> str:
    """Extrapolate from the jobs of this run; those done earlier took no time."""
    if done <= 0:
        return ""
    minutes, rest = divmod(round(seconds * (total - done) / done), 60)
    return f"about {minutes // 60}:{minutes % 60:02}:{rest:02} left"


class Display:
    """Listens to a run. With `quiet`, it prints only jobs that are not ok, to the standard error."""

    def __init__(self, names: Sequence[str], quiet: bool) -> None:
        self.records: list[Record] = []
        self._jobs = len(names)
        self._rows = Rows(names) if len(names) > FEW_JOBS else None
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
        self._task = self._bar.add_task("checking inputs", total=len(names), count="", left="")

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
            if self._rows and len(self.records) == 1:
                self._print(self._rows.header())
            self._print(self._rows.of(record) if self._rows else describe(record))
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
