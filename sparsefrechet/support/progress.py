"""The progress of a call, and the count of its work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .threads import new_lock

_counting = new_lock()


@dataclass
class Work:
    """What has been done with an operator, and with those derived from it, in the present call."""

    factorizations: int = 0
    products: int = 0
    spectrum_seconds: float = 0.0
    # The threads that the call may use.
    threads: int = 1
    calls: int = 0
    # Guards what the operator keeps.
    lock: Any = field(default_factory=new_lock)

    def start(self) -> None:
        self.factorizations, self.products, self.spectrum_seconds, self.threads = 0, 0, 0.0, 1
        self.calls += 1

    def count(self, factorizations: int = 0, products: int = 0) -> None:
        with _counting:
            self.factorizations += factorizations
            self.products += products


@dataclass
class Progress:
    """Steps done and planned; `report(done, total)` hears of each change."""

    report: Callable[[int, int], object] = lambda done, total: None
    done: int = 0
    total: int = 0

    def plan(self, steps: int) -> None:
        self.total = self.done + steps
        self.advance(0)

    def advance(self, steps: int) -> None:
        self.done += steps
        self.total = max(self.total, self.done)
        self.report(self.done, self.total)


@contextmanager
def reporting(progress: bool | Callable[[int, int], None]) -> Iterator[Progress]:
    """Yield a progress that goes to the caller's own function, to a bar on standard error, or nowhere."""
    if callable(progress):
        yield Progress(progress)
    elif not progress:
        yield Progress()
    else:
        import rich.console
        import rich.progress

        with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task("steps", total=None)
            yield Progress(lambda done, total: bar.update(task, completed=done, total=total))
