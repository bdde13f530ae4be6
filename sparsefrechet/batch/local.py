"""Jobs on this machine, one after another, in a child process.

A job that crashes or is killed for its memory takes only the child with it, and Ctrl-C need not wait for a
factorisation to end. The child writes into the staging folder only.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from .arguments import arguments
from .inputs import Matrices
from .layout import Record
from .orders import Listener, Order, Progress
from .tasks import Session, perform


class Workshop:
    """Runs jobs in this process; successive jobs on one matrix share its loading and factorisations."""

    def __init__(self, folder: Path, executor: Any = None) -> None:
        self._matrices = Matrices(folder)
        self._executor = executor
        self._session: Session | None = None

    def run(self, order: Order, progress: Progress) -> Record:
        try:
            matrix = self._matrices.get(order.job.matrix)
            given = arguments(order.job, matrix, self._matrices.folder)
        except Exception as error:
            return order.failed(error)
        if self._session is None or self._session.matrix is not matrix:
            self._session = Session(matrix)
        return perform(order, given, self._session, order.staged, progress, self._executor)


def run_locally(
    orders: Sequence[Order], folder: Path, listener: Listener, scheduler: str | None = None
) -> Generator[tuple[Order, Record], None, None]:
    """Run the orders in turn; with `scheduler`, the nodes of each are spread over that Dask cluster."""
    child = None
    try:
        for order in orders:
            listener.started(order.job.name)
            child = child or _Child(folder, scheduler)
            try:
                record = child.run(order, listener)
            except (EOFError, OSError):
                record, child = order.failed(child.cause_of_death()), None
            yield order, record
    finally:
        if child is not None:
            child.stop()


class _Child:
    def __init__(self, folder: Path, scheduler: str | None) -> None:
        # Forking is unsafe once BLAS has threads, and would hand the folder's lock to the child.
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, folder, scheduler))
        # The child inherits this, so that Ctrl-C cannot reach it even while it starts.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        far_end.close()

    def run(self, order: Order, listener: Listener) -> Record:
        self._pipe.send(order)
        while not isinstance(message := self._pipe.recv(), Record):
            listener.progressed(*message)
        return message

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def cause_of_death(self) -> str:
        self.stop()
        code = self._process.exitcode or 0
        how = f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"ended with status {code}"
        return f"the job's process {how}, most likely for lack of memory; try a smaller problem or a larger machine"


def _serve(pipe: Any, folder: Path, scheduler: str | None) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # What a library prints must not end up in the output of --json.
    os.dup2(2, 1)
    sending = threading.Lock()

    def progress(done: int, total: int) -> None:
        with sending:
            pipe.send((done, total))

    with ExitStack() as stack, suppress(EOFError, ConnectionError):
        workshop = None
        while order := pipe.recv():
            try:
                workshop = workshop or Workshop(folder, _client(stack, scheduler))
            except Exception as error:
                pipe.send(order.failed(error))
            else:
                pipe.send(workshop.run(order, progress))


def _client(stack: ExitStack, scheduler: str | None) -> Any:
    if scheduler is None:
        return None
    from .cluster import connect

    return stack.enter_context(connect(scheduler))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
