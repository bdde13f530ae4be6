"""A sparse matrix by blocks of rows that share their diagonals, as those of grids and of tensor products do.

One vector instruction then serves all rows of a block, and no column index is read for them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...support.jit import kernel, unsigned

BLOCK = 8
# Zeros fill the gaps in a block. With more numbers than this for each entry, the plain form is as fast.
MAX_FILL = 2.5
# So many blocks, spread over a matrix with at least so many entries, show whether the work is worth starting.
SAMPLED_BLOCKS, SAMPLED_ENTRIES = 32, 50_000
BEYOND = 2**40


@dataclass(frozen=True, eq=False)
class Stencils:
    """Diagonal d, for starts[b] <= d < starts[b + 1], has the entries values[d] in the rows of block b."""

    starts: np.ndarray
    offsets: np.ndarray
    values: np.ndarray


@kernel
def _fill(csr: tuple, stride: int, starts: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> int:
    """Merge the sorted rows of every so many blocks; return the number of diagonals, or -1 if they do not fit."""
    indptr, indices, data = csr
    places, count = np.empty(BLOCK, np.int64), 0
    for block in range(0, len(starts) - 1, stride):
        top, offset = BLOCK * block, np.int64(-BEYOND)
        for lane in range(BLOCK):
            places[lane] = indptr[top + lane]
        while True:
            following = np.int64(BEYOND)
            for lane in range(BLOCK):
                place, end = places[lane], np.int64(indptr[top + lane + 1])
                own = np.int64(indices[np.uint64(place)]) - top - lane if place < end else np.int64(BEYOND)
                if offset > -BEYOND:
                    values[count - 1, lane] = data[np.uint64(place)] if own == offset else 0.0
                if own == offset:
                    places[lane] = place = place + 1
                    own = np.int64(indices[np.uint64(place)]) - top - lane if place < end else np.int64(BEYOND)
                following = min(following, own)
            if following == BEYOND:
                break
            if count == len(offsets):
                return -1
            offsets[count] = offset = following
            count += 1
        starts[block + 1] = count
    return count


def _room(csr: sp.csr_array, entries: int) -> tuple[tuple, np.ndarray, np.ndarray, np.ndarray]:
    most, arrays = int(MAX_FILL * entries / BLOCK), (unsigned(csr.indptr), unsigned(csr.indices), csr.data.view(float))
    return arrays, np.zeros(csr.shape[0] // BLOCK + 1, np.int32), np.empty(most, np.int32), np.empty((most, BLOCK))


def is_regular(csr: sp.csr_array) -> bool:
    """Say whether a sample of the blocks holds few enough zeros; only the pattern counts."""
    blocks = csr.shape[0] // BLOCK
    stride = blocks // SAMPLED_BLOCKS | 1
    arrays, *room = _room(csr, np.diff(csr.indptr[: BLOCK * blocks + 1 : BLOCK])[::stride].sum())
    return blocks > 0 and _fill(arrays, stride, *room) >= 0


def stencils_of(csr: sp.csr_array) -> Stencils | None:
    """Return the whole blocks of rows; None if they would hold too many zeros."""
    if csr.shape[0] < BLOCK or not csr.has_sorted_indices or (csr.nnz >= SAMPLED_ENTRIES and not is_regular(csr)):
        return None
    arrays, starts, offsets, values = _room(csr, csr.nnz)
    count = _fill(arrays, 1, starts, offsets, values)
    return Stencils(starts, offsets[:count], values[:count]) if count >= 0 else None
