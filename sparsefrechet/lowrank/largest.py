"""The entries of largest magnitude, without looking at most of the others.

With L = X Y^H, |L[i, j]| <= |x_i| |y_j|. Rows and columns are visited in tiles by falling norm, and the
search ends where that bound is no more than the p-th largest magnitude so far.
"""

import numpy as np
import scipy.sparse as sp

from ..errors import TooLargeError
from ..support.arrays import EPS, scaled_row_norms
from .factor import Factor
from .product import Product

# A tile is large enough for BLAS and small enough for the cache.
TILE_ROWS, TILE_COLS = 128, 512
# Entries that tie up to rounding are not told apart; else a constant matrix would be searched in full.
TIE = 1 + 16 * EPS
# After this many entries (a few seconds) the threshold is near its final value and predicts the work left.
PROBE_ENTRIES = 2**29
# More entries than this take longer than about ten minutes.
MAX_ENTRIES = 2e11

Positions = tuple[np.ndarray, np.ndarray]


def largest_of(magnitudes: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` largest magnitudes, in no particular order."""
    if len(magnitudes) <= count:
        return np.arange(len(magnitudes))
    return np.argpartition(-magnitudes, count)[:count]


def search(product: Product, count: int, off: sp.csr_array | None) -> Positions:
    """Return the positions of the `count` > 0 largest entries that are not in `off`."""
    u, s, v = product.svd()
    rows, cols = np.empty((2, 0), np.intp)
    if s.any():
        # Sharing the singular values evenly makes the bound tight on the diagonal of a definite matrix.
        weights = np.sqrt(s / s[0])
        rows, cols = _search_tiles(u.with_values(u.values * weights), v.with_values(v.values * weights), count, off)
    return _pad_with_zeros(rows, cols, count, (u.size, v.size), off)


def _search_tiles(x: Factor, y: Factor, count: int, off: sp.csr_array | None) -> Positions:
    row_order, row_norms = _by_falling_norm(x)
    col_order, col_norms = _by_falling_norm(y)
    row_ids, col_ids = x.support()[row_order], y.support()[col_order]
    y_sorted = y.values[col_order].conj()
    place_of_col = np.argsort(col_order)
    rows, cols = np.empty((2, 0), np.intp)
    best, threshold, visited = np.empty(0), 0.0, 0
    for top in range(0, len(row_ids), TILE_ROWS):
        if row_norms[top] * col_norms[0] <= TIE * threshold:
            break
        if visited > PROBE_ENTRIES:
            _refuse_endless(row_norms[top:], col_norms, threshold)
            visited = 0
        band = slice(top, top + TILE_ROWS)
        x_band = x.values[row_order[band]]
        if off is not None:
            off_rows, off_cols = off[row_ids[band]].nonzero()
            positions, stored = y.locate(off_cols)
            off_rows, off_places = off_rows[stored], place_of_col[positions[stored]]
        for first in range(0, len(col_ids), TILE_COLS):
            if row_norms[top] * col_norms[first] <= TIE * threshold:
                break
            tile = abs(x_band @ y_sorted[first : first + TILE_COLS].T)
            visited += tile.size
            if off is not None:
                inside = (off_places >= first) & (off_places < first + TILE_COLS)
                tile[off_rows[inside], off_places[inside] - first] = 0
            found = np.flatnonzero(tile > threshold)
            if len(found):
                found = found[largest_of(tile.ravel()[found], count)]
                i, j = np.divmod(found, tile.shape[1])
                best = np.concatenate([best, tile[i, j]])
                keep = largest_of(best, count)
                rows = np.concatenate([rows, row_ids[top + i]])[keep]
                cols = np.concatenate([cols, col_ids[first + j]])[keep]
                best = best[keep]
                threshold = best.min() if len(best) == count else 0.0
    return rows, cols


def _by_falling_norm(side: Factor) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-(norms := scaled_row_norms(side.values)))
    return order, norms[order]


def _refuse_endless(row_norms: np.ndarray, col_norms: np.ndarray, threshold: float) -> None:
    with np.errstate(over="ignore"):
        needed = threshold / row_norms[row_norms > 0]
    remaining = float(np.searchsorted(-col_norms, -needed).sum())
    if remaining > MAX_ENTRIES:
        raise TooLargeError(
            f"top would have to look at {remaining:.1e} entries, because the rows of the factors have similar "
            "norms; pass on= to search a pattern, or lower the rank with compress()"
        )


def _pad_with_zeros(
    rows: np.ndarray, cols: np.ndarray, count: int, shape: tuple[int, int], off: sp.csr_array | None
) -> Positions:
    """Add the first free positions; the search finds fewer than `count` only if all the rest are zero."""
    all_rows, all_cols, missing = [rows], [cols], count - len(rows)
    for row in range(shape[0]):
        if not missing:
            break
        taken = cols[rows == row]
        if off is not None:
            taken = np.concatenate([taken, off.indices[off.indptr[row] : off.indptr[row + 1]]])
        free = np.setdiff1d(np.arange(min(shape[1], missing + len(taken))), taken)[:missing]
        all_rows.append(np.full(len(free), row))
        all_cols.append(free)
        missing -= len(free)
    return np.concatenate(all_rows), np.concatenate(all_cols)
