"""Running `kernel.advance`: its vectors, its table of tasks, and its threads."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..support.threads import parallel_map
from . import kernel
from .slices import WINDOW
from .stencils import BLOCK
from .tasks import TASK_BYTES, Task

# Threads that finish early take over chunks of the others.
CHUNKS_PER_THREAD = 4


def chunks_for(threads: int) -> int:
    return CHUNKS_PER_THREAD * threads if threads > 1 else 1


def tile_rows(width: int) -> int:
    return max(kernel.TILE // width // WINDOW, 1) * WINDOW


def spare_vectors(rows: int, width: int) -> np.ndarray:
    """Return two vectors with their spare rows. They start on a cache line, so that no store straddles two."""
    shape = 2, rows // BLOCK * BLOCK + 3 * kernel.SPARE_ROWS, width
    room = np.zeros(prod(shape) + BLOCK)
    start = -room.ctypes.data // 8 % BLOCK
    return room[start : start + len(room) - BLOCK].reshape(shape)


def launch(
    tasks: tuple[Sequence[Task], ...], vectors: tuple, wave: tuple, degree: int, spans: np.ndarray, team: tuple
) -> None:
    """`tasks` are the inner and the outer ones. The `team` is the threads, and the cuts for the whole of the rows."""
    (inner, outer), (threads, cuts) = tasks, team
    cuts = cuts[: len(cuts) * (not wave[1] and spans[0, 1] - spans[0, 0] == vectors[2])]
    table, chunks = np.frombuffer(b"".join(task.packed for task in (*inner, *outer)), np.int64), chunks_for(threads)
    addresses = tuple(table.ctypes.data + TASK_BYTES * count for count in (0, len(inner), len(inner) + len(outer)))
    counters = np.zeros((chunks + 1) * kernel.LINE // 8, np.int64)
    teams = [(thread, threads, chunks, counters.ctypes.data) for thread in range(threads)]
    parallel_map(lambda own: kernel.advance(own, addresses, vectors, wave, degree, spans, cuts), teams, threads)
