"""Jobs on a Dask cluster. Inputs are read here and results written here, so workers need no shared disk.

A matrix that several jobs use travels as a worker plugin: the scheduler keeps it and sends it once to each
worker, those that join later included. Scattered data would not do: the active memory manager drops its
copies, and it is lost with the last worker that holds one.
"""

import json
import logging
import os
import tempfile
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..support.atomic import atomic_write
from . import layout
from .arguments import Arguments, arguments
from .inputs import LoadedMatrix, Matrices
from .layout import Record
from .orders import Listener, Order
from .tasks import Session, perform

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask; install the extra [dask], or: pip install distributed") from None

# One job running and one waiting keeps a worker busy, and bounds the matrices that are held at once.
JOBS_PER_WORKER = 2
# How often to look for workers that have joined.
POLL_SECONDS = 1.0
# Sending a plugin fails if a worker dies meanwhile; by the next try the scheduler has dropped that worker.
SEND_TRIES = 3
# A scheduler writes its file in place, so a read may find only a part; this waits a second for the rest.
READ_TRIES, READ_PAUSE_SECONDS = 10, 0.1
# A worker runs one job at a time: a job uses the cores itself, and the capture of warnings is process-wide.
_ONE_AT_A_TIME = threading.Lock()

_Files = dict[str, bytes]


def connect(scheduler: str) -> Any:
    """Return a client of the scheduler at an address, or of the one that a scheduler file names."""
    address = _address_in(scheduler) if scheduler.endswith(".json") or os.path.isfile(scheduler) else scheduler
    # The client logs a traceback when it loses the scheduler; the run says so in one line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        return distributed.Client(address)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"--scheduler: cannot reach '{scheduler}' ({error}); give the address that 'dask scheduler' prints"
        ) from None


def _address_in(file: str) -> str:
    """Dask would wait for a missing file for ever, and fail on a damaged one without saying why."""
    if not os.path.isfile(file):
        raise InputError(f"--scheduler: there is no file '{file}'; start the scheduler first")
    for _ in range(READ_TRIES):
        try:
            address = json.loads(Path(file).read_bytes())["address"]
        except OSError as error:
            raise InputError(f"--scheduler: cannot read '{file}': {error.strerror}; give the address instead") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            address = None
        if address and isinstance(address, str):
            return address
        time.sleep(READ_PAUSE_SECONDS)
    raise InputError(
        f"--scheduler: '{file}' is cut short or is not a scheduler file; "
        "start the scheduler again, or give the address that it prints"
    )


class _SharedMatrix(distributed.WorkerPlugin):
    def __init__(self, matrix: LoadedMatrix) -> None:
        self.session = Session(matrix)


def _work(order: Order, given: Arguments, matrix: LoadedMatrix | str) -> tuple[Record, _Files]:
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as scratch:
        session = _shared_session(matrix) if isinstance(matrix, str) else Session(matrix)
        folder = Path(scratch, "job")
        record = perform(order, given, session, folder, None)
        paths = {suffix: folder / (record.name + suffix) for suffix in layout.SUFFIXES}
        return record, {suffix: path.read_bytes() for suffix, path in paths.items() if path.exists()}


def _shared_session(name: str) -> Session:
    plugins: dict[str, Any] = dict(distributed.get_worker().plugins)
    # Each session sizes its factorisations to the whole memory, so only one may keep them.
    for other, plugin in plugins.items():
        if other != name and isinstance(plugin, _SharedMatrix):
            plugin.session = Session(plugin.session.matrix)
    return plugins[name].session


def run_on_cluster(
    orders: Sequence[Order], folder: Path, listener: Listener, scheduler: str
) -> Generator[tuple[Order, Record], None, None]:
    with connect(scheduler) as client:
        dispatcher = _Dispatcher(client, orders, folder)
        try:
            yield from dispatcher.run(listener)
        finally:
            dispatcher.withdraw()


class _Dispatcher:
    def __init__(self, client: Any, orders: Sequence[Order], folder: Path) -> None:
        self._client = client
        self._matrices = Matrices(folder)
        self._waiting = deque(orders)
        self._running: dict[Any, Order] = {}
        self._users = Counter(order.job.matrix.key for order in orders)
        self._plugins: dict[str, str] = {}

    def run(self, listener: Listener) -> Generator[tuple[Order, Record], None, None]:
        workers = None
        while self._waiting or self._running:
            workers, before = self._count_workers(), workers
            if not workers and before != 0:
                listener.notice("the cluster has no workers; waiting for one")
            while self._waiting and len(self._running) < JOBS_PER_WORKER * max(workers, 1):
                order = self._waiting.popleft()
                listener.started(order.job.name)
                try:
                    self._running[self._submit(order)] = order
                except Exception as error:
                    yield self._ended(order, order.failed(error))
            if self._running:
                with suppress(TimeoutError):
                    distributed.wait(list(self._running), timeout=POLL_SECONDS, return_when="FIRST_COMPLETED")
            for future in [future for future in self._running if future.done()]:
                order = self._running.pop(future)
                yield self._ended(order, _fetch(future, order))

    def _count_workers(self) -> int:
        with suppress(OSError, RuntimeError, AttributeError):
            if self._client.status == "running":
                return len(self._client.nthreads())
        raise ConnectionError("the Dask scheduler was lost; start it, and the same command goes on from here")

    def _submit(self, order: Order) -> Any:
        key, matrix = order.job.matrix.key, self._matrices.get(order.job.matrix)
        given = arguments(order.job, matrix, self._matrices.folder)
        if key not in self._plugins and order.shares_matrix:
            self._plugins[key] = self._share(matrix)
        with warnings.catch_warnings():
            # Dask's advice, to scatter large inputs, would lose them with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_work, order, given, self._plugins.get(key, matrix), pure=False)

    def _share(self, matrix: LoadedMatrix) -> str:
        name = f"sparsefrechet-matrix-{uuid.uuid4().hex}"
        plugin = _SharedMatrix(LoadedMatrix(matrix.A, matrix.labels))
        for _ in range(SEND_TRIES - 1):
            with suppress(OSError):
                self._client.register_plugin(plugin, name=name)
                return name
        self._client.register_plugin(plugin, name=name)
        return name

    def _ended(self, order: Order, record: Record) -> tuple[Order, Record]:
        key = order.job.matrix.key
        self._users[key] -= 1
        if not self._users[key] and key in self._plugins:
            self._unshare(key)
        return order, record

    def _unshare(self, key: str) -> None:
        # A worker or scheduler that has gone holds nothing.
        with suppress(OSError, ValueError, KeyError):
            self._client.unregister_worker_plugin(self._plugins.pop(key))

    def withdraw(self) -> None:
        """Take back the jobs and matrices of a run that ends early."""
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._running))
            for key in list(self._plugins):
                self._unshare(key)


def _fetch(future: Any, order: Order) -> Record:
    try:
        record, files = future.result()
        order.staged.mkdir()
        for suffix in layout.SUFFIXES:
            if suffix in files:
                with atomic_write(order.staged / (order.job.name + suffix)) as file:
                    file.write(files[suffix])
    except distributed.KilledWorker:
        return order.failed("every worker that tried this job died, most likely for lack of memory; give them more")
    except CancelledError:
        return order.failed("the cluster cancelled this job; run again")
    except Exception as error:
        return order.failed(error)
    return record
