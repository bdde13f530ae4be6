"""The progress bar of a library call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[int, int], None]


@contextmanager
def reporting(progress: bool | Report) -> Iterator[Report]:
    """Yield a callable(done, total): the caller's own, a bar on standard error, or one that does nothing."""
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda done, total: None
    else:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("nodes", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
