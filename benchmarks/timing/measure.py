"""One measurement, in a process of its own so that its peak memory is its own."""

import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import sparsefrechet as sf
from sparsefrechet.operators import pattern

from . import peers
from .cases import Case, probes

# A call is repeated, and the best time kept, until the repeats have taken this long or are this many.
REPEAT_SECONDS, REPEATS = 8.0, 30
WARM_UP_ROWS = 12

STARTUP = {
    "auto": "import sparsefrechet as sf; sf.frechet('exp', sf.gallery.lesp(50), [(1, 2), (3, 1), (2, 2)])",
    "imports": "import scipy.sparse.linalg, numba",
}


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _timed(method: str, case: Case, repeats: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", sf.AccuracyWarning)  # it is reported as `converged`
    small = replace(case, n=min(case.n, WARM_UP_ROWS), k=min(case.k, 3), file=None)
    peers.run(method, small, *small.build())
    A, directions = case.build()
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < REPEAT_SECONDS:
        product = None  # frees the last result
        pattern.forget()  # a first call, with no help from the one before
        start = time.perf_counter()
        product, facts = peers.run(method, case, A, directions)
        seconds.append(time.perf_counter() - start)
        if len(seconds) == 1:
            peak = peak_bytes()
    return {
        "seconds": min(seconds),
        "runs": len(seconds),
        "bytes": peak,
        "product": product(probes(A.shape[0])),
        **facts,
    }


def _child(pipe: Connection, method: str, case: Case, repeats: int) -> None:
    try:
        pipe.send(_timed(method, case, repeats))
    except (sf.SparseFrechetError, ImportError) as error:
        pipe.send({"skipped": "refused", "reason": str(error)})


def measure(method: str, case: Case, limit: float, repeats: int = REPEATS) -> dict[str, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, method, case, repeats))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else {"skipped": f"over {limit:g} s"}
    except EOFError:
        return {"skipped": "crashed"}
    finally:
        process.kill()
        process.join()


def startup(repeats: int) -> dict[str, float]:
    """Return the best time of a whole new process, for each program; they take turns."""
    best = dict.fromkeys(STARTUP, float("inf"))
    for _ in range(repeats):
        for name, program in STARTUP.items():
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", program], check=True)
            best[name] = min(best[name], time.perf_counter() - start)
    return best
