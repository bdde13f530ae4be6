"""Krylov sequences P^p x, and products of power series, summed directly so that tiny entries keep their digits."""

import numpy as np
import scipy.sparse as sp

from ..support.jit import inner_kernel, reordering_kernel

# Smaller entries would turn subnormal, and slow.
FLUSH = 1e-300


@inner_kernel
def _flush(current: np.ndarray, new: np.ndarray) -> float:
    """Drop the tiniest entries, clear `new`, and return the sum of magnitudes."""
    total = 0.0
    for i in range(len(current)):
        size = abs(current[i].real) + abs(current[i].imag)
        current[i] *= size > FLUSH
        total, new[i] = total + size, 0
    return total


@reordering_kernel
def _walk(matrix: tuple, vectors: tuple, rows: np.ndarray, first: int, out: np.ndarray, norms: np.ndarray) -> None:
    (runs, data), (current, new) = matrix, vectors
    for step in range(len(norms)):
        norms[step] = _flush(current, new)
        if step >= first:
            for i in range(len(rows)):
                out[step - first, i] = current[rows[i]]
        for run in range(len(runs)):
            row, column, entry, length = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            for i in range(length):
                new[row + i] += data[entry + i] * current[column + i]
        current, new = new, current


class Powers:
    """Multiplies by P along runs of its diagonals, which for a band or a grid are long enough for vector registers."""

    def __init__(self, coo: sp.coo_array) -> None:
        order = np.lexsort((coo.row, coo.col - coo.row))
        rows, columns, self.data = coo.row[order], coo.col[order], coo.data[order]
        starts = np.flatnonzero((np.diff(rows, prepend=-2) != 1) | (np.diff(columns, prepend=-2) != 1))
        lengths = np.diff(starts, append=len(rows))
        self.runs = np.stack([rows[starts], columns[starts], starts, lengths], axis=1).astype(np.uint64)

    def walk(self, start: np.ndarray, steps: slice, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return P^p x on `rows` for the p in `steps`, and the sum of magnitudes of each (squares would underflow)."""
        start = start.astype(np.result_type(start, self.data))
        out, norms = np.empty((steps.stop - steps.start, len(rows)), start.dtype), np.empty(steps.stop)
        _walk((self.runs, self.data), (start, np.empty_like(start)), rows.astype(np.uint64), steps.start, out, norms)
        return out, norms[steps]


@reordering_kernel
def _correlate(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    for shift in range(len(out)):
        window = first[shift:]
        total = out[shift]
        for i in range(min(len(window), len(second))):
            total += window[i] * second[i]
        out[shift] = total


def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sum over r of first[d + r] second[r], for each d; an FFT would lose the small ones."""
    out = np.zeros(len(first), np.result_type(first, second))
    late, early = first.nonzero()[0], second.nonzero()[0]
    if len(late) and len(early) and late[-1] >= early[0]:  # a path's series starts late, which saves most of the work
        window = np.ascontiguousarray(first[early[0] : late[-1] + 1], out.dtype)
        _correlate(window, np.ascontiguousarray(second[early[0] : early[-1] + 1], out.dtype), out[: len(window)])
    return out


def convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the product of two power series of one length."""
    return correlate(first[::-1], second)[::-1]
