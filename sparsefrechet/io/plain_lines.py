"""Read a large body of plainly written numbers, block by block on all cores."""

import re
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from ..support.threads import available_cores, parallel_map
from .source import Source

# Small enough to stay in the cache, large enough to hide the cost of a call.
BLOCK_BYTES = 2**20
# More threads would only wait for memory.
MAX_THREADS = 8
# Threads wait for each other after this many blocks each.
BLOCKS_PER_THREAD = 8
# A digit and a line end.
MIN_LINE_BYTES = 2
_FIELD = re.compile(rb"\S+")
_D_AS_E = bytes.maketrans(b"dD", b"ee")

Columns = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Scanned:
    """The entries before the first block that is not plain or has too many, and that block's range of bytes."""

    indices: np.ndarray
    values: np.ndarray
    stopped_at: slice | None


def read(source: Source, start: int, count: int, sizes: tuple[int, ...], width: int) -> Scanned:
    """Read up to `count` lines from byte `start` on, each with an index up to each of `sizes`, then `width` values.

    The indices come back counted from 0, in one row for each size.
    """
    count = min(count, source.size // MIN_LINE_BYTES + 1)
    bounds = [start]
    with source.open() as file:
        while bounds[-1] < source.size:
            file.seek(bounds[-1] + BLOCK_BYTES)
            file.readline()
            bounds.append(file.tell())

    def read_block(start: int, end: int) -> Columns | None:
        with source.open() as file:
            file.seek(start)
            return _parse(file.read(end - start), sizes, width)

    indices = np.empty((len(sizes), count), np.int32 if max(sizes, default=0) < 2**31 else np.int64)
    values, filled, stopped_at = np.empty((count, width)), 0, None
    workers, spans = min(MAX_THREADS, available_cores()), list(pairwise(bounds))
    batches = (
        spans[first : first + BLOCKS_PER_THREAD * workers]
        for first in range(0, len(spans), BLOCKS_PER_THREAD * workers)
    )
    blocks = chain.from_iterable(parallel_map(lambda span: read_block(*span), batch, workers) for batch in batches)
    for span, block in zip(spans, blocks, strict=True):
        if block is None or (end := filled + len(block[1])) > count:
            stopped_at = slice(*span)
            break
        indices[:, filled:end], values[filled:end], filled = block[0].T, block[1], end
    return Scanned(indices[:, :filled], values[:filled], stopped_at)


def _parse(block: bytes, sizes: tuple[int, ...], width: int) -> Columns | None:
    from .scanner import scan

    text = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
    room = np.count_nonzero(text == ord("\n"))
    indices, values = np.empty((room, len(sizes)), np.int64), np.empty((room, width))
    starts = np.empty(values.shape, np.int64)
    count = scan(text, np.array(sizes, np.int64), indices, values, starts)
    if count < 0:
        return None
    undecided = np.flatnonzero(np.isnan(values[:count]))
    fields = (field[0] for at in starts.flat[undecided].tolist() if (field := _FIELD.match(block, at)))
    values.flat[undecided] = [float(field.translate(_D_AS_E)) for field in fields]
    return (indices[:count], values[:count]) if np.isfinite(values[:count]).all() else None
