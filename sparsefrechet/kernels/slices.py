"""An irregular sparse matrix in sliced ELLPACK form (SELL-C-sigma of Kreutzer and others).

The rows of a window are sorted by length, and long ones are cut into pieces. A slice holds BLOCK pieces side by side,
so their sums do not wait for each other, and the processor need not guess where each row ends.
"""

from typing import NamedTuple

import numpy as np

from ..operators.pattern import Pattern, per_pattern
from ..support.jit import plain_kernel
from ..support.lanes import pointers
from .stencils import BLOCK

# Tiles of rows start at multiples of WINDOW. No piece of a row is longer than PIECE.
WINDOW, PIECE = 8 * BLOCK, 24


class Slices(NamedTuple):
    """Window w has the slices from windows[w] on; slice s adds to rows[s], and has the entries from starts[s] on."""

    windows: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@plain_kernel
def _spread(arrays: tuple) -> None:
    starts, pieces, given, found = pointers(arrays)
    for piece in range(len(arrays[1])):
        first, place = np.int64(pieces[2 * piece]), BLOCK * np.int64(starts[piece // BLOCK]) + piece % BLOCK
        for k in range(pieces[2 * piece + 1]):
            found[place + BLOCK * k] = given[first + k]


def _side_by_side(starts: np.ndarray, pieces: np.ndarray, given: np.ndarray) -> np.ndarray:
    _spread((starts, pieces, np.ascontiguousarray(given), found := np.zeros(BLOCK * int(starts[-1]), given.dtype)))
    return found


@per_pattern
def _layout(pattern: Pattern) -> tuple[Slices, np.ndarray]:
    """Also return the first entry and the length of each piece."""
    counts = -(-np.diff(pattern.indptr) // PIECE)
    rows = np.repeat(np.arange(pattern.n), counts)
    number = np.arange(len(rows))
    firsts = pattern.indptr[rows] + PIECE * (number - (np.cumsum(counts) - counts)[rows])
    lengths, window = np.minimum(pattern.indptr[rows + 1] - firsts, PIECE), rows // WINDOW
    order = np.sort((window * PIECE + PIECE - lengths) << 32 | number) & 2**32 - 1
    in_window = np.bincount(window, minlength=-(-pattern.n // WINDOW))
    windows = np.append(0, np.cumsum(-(-in_window // BLOCK)))
    places = number + (BLOCK * windows[:-1] - (np.cumsum(in_window) - in_window))[window]
    targets = np.repeat(WINDOW * np.arange(len(in_window), dtype=np.uint32), BLOCK * np.diff(windows))
    pieces = np.zeros((len(targets), 2), np.uint32)
    targets[places], pieces[places, 0], pieces[places, 1] = rows[order], firsts[order], lengths[order]
    starts = np.append(0, np.cumsum(pieces[::BLOCK, 1], dtype=np.int64)).astype(np.uint32)
    columns = _side_by_side(starts, pieces, pattern.indices.astype(np.uint32))
    return Slices(windows.astype(np.uint32), starts, targets, columns), pieces


def slots(pattern: Pattern) -> tuple[Slices, np.ndarray]:
    """Return the slices, and the place of each entry in them."""
    slices, pieces = _layout(pattern)
    numbers = _side_by_side(slices.starts, pieces, np.arange(1, pattern.nnz + 1, dtype=np.uint32))
    places = np.empty(pattern.nnz + 1, np.uint32)
    places[numbers] = np.arange(len(numbers))
    return slices, places[1:]


def slices_of(pattern: Pattern, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the arrays of the slices, and then the values in the places of their columns."""
    slices, pieces = _layout(pattern)
    return *slices, _side_by_side(slices.starts, pieces, values)
