"""A sparse matrix by blocks of rows that share their diagonals, as those of grids and of tensor products do.

One vector instruction then serves all rows of a block, and no column index is read for them.
"""

from typing import NamedTuple

import numpy as np

from ..operators.pattern import Pattern, per_pattern
from ..support.jit import plain_kernel, unsigned
from ..support.lanes import pointers

BLOCK = 8
# Zeros fill the gaps in a block. With more numbers than this for each entry, the plain form is as fast.
MAX_FILL = 2.5
# So many blocks, spread over a matrix with at least so many entries, show whether the work is worth starting.
SAMPLED_BLOCKS, SAMPLED_ENTRIES = 32, 50_000
BEYOND = 2**40


class Stencils(NamedTuple):
    """Diagonal d, for starts[b] <= d < starts[b + 1], has the entries values[d] in the rows of block b."""

    starts: np.ndarray
    offsets: np.ndarray
    values: np.ndarray


@plain_kernel
def _fill(csr: tuple, stride: int, stencils: tuple, scratch: np.ndarray) -> int:
    """Merge the sorted rows of every so many blocks; return the number of diagonals, or -1 if they do not fit."""
    (indptr, indices, starts, offsets, sources, places), count = pointers((*csr, *stencils, scratch)), 0
    for block in range(0, len(stencils[0]) - 1, stride):
        top, offset = BLOCK * block, np.int64(-BEYOND)
        for lane in range(BLOCK):
            places[lane] = indptr[top + lane]
        while True:
            following = np.int64(BEYOND)
            for lane in range(BLOCK):
                place, end = places[lane], np.int64(indptr[top + lane + 1])
                if place < end and np.int64(indices[place]) - top - lane == offset:
                    sources[BLOCK * (count - 1) + lane] = place
                    places[lane] = place = place + 1
                if place < end:
                    following = min(following, np.int64(indices[place]) - top - lane)
            if following == BEYOND:
                break
            if count == len(stencils[1]):
                return -1
            offsets[count] = offset = following
            count += 1
        starts[block + 1] = count
    return count


def _merged(pattern: Pattern, stride: int) -> Stencils | None:
    """Return the stencils of every so many blocks, with the place of each value in the pattern, or -1 for a zero."""
    blocks = pattern.n // BLOCK
    most = int(MAX_FILL * np.diff(pattern.indptr[: BLOCK * blocks + 1 : BLOCK])[::stride].sum() / BLOCK)
    starts, offsets, sources = found = np.zeros(blocks + 1, "i4"), np.empty(most, "i4"), np.full(most * BLOCK, -1, "i4")
    count = _fill((unsigned(pattern.indptr), unsigned(pattern.indices)), stride, found, np.empty(BLOCK, np.int64))
    return Stencils(starts, offsets[:count], sources.reshape(-1, BLOCK)[:count]) if blocks and count >= 0 else None


@per_pattern
def is_regular(pattern: Pattern) -> bool:
    """Say whether a sample of the blocks holds few enough zeros."""
    return _merged(pattern, pattern.n // BLOCK // SAMPLED_BLOCKS | 1) is not None


@per_pattern
def _layout(pattern: Pattern) -> Stencils | None:
    return _merged(pattern, 1) if pattern.nnz < SAMPLED_ENTRIES or is_regular(pattern) else None


@plain_kernel
def _gather(arrays: tuple) -> None:
    values, places, found = pointers(arrays)
    for k in range(len(arrays[1])):
        found[k] = values[places[k] * (places[k] >= 0)] * (places[k] >= 0)


def stencils_of(pattern: Pattern, values: np.ndarray) -> Stencils | None:
    """Return the whole blocks of rows; None if they would hold too many zeros."""
    if layout := _layout(pattern):
        _gather((np.ascontiguousarray(values), layout.values.ravel(), found := np.empty(layout.values.size)))
    return layout and layout._replace(values=found.reshape(-1, BLOCK))
