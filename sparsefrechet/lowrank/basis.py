"""An orthonormal basis that grows only as far as the vectors put into it matter (block Gram-Schmidt)."""

import numpy as np

from ..support.arrays import EPS, TILE, padded, recombine, row_norms
from ..support.memory import require
from ..support.probes import generator

# A Gram matrix resolves directions down to the square root of this; the rest wait for the next pass.
GRAM_RESOLUTION = 1e-13
MAX_PASSES = 4
# Rows this long are sketched, with random signs, onto this many columns; a prime, so grid neighbours do not collide.
SKETCH_FROM, SKETCH_COLUMNS = 10_000, 1531
# What is left of a vector below this share of it is rounding.
ROUNDING = 4 * EPS
# Vectors go in by groups, the largest weights first; later groups then mostly vanish in the projection.
GROUP_ROWS, GROUP_BYTES = 96, 2 * 10**8


def _subtract(target: np.ndarray, coefficients: np.ndarray, rows: np.ndarray) -> None:
    for start in range(0, target.shape[1], TILE):
        target[:, start : start + TILE] -= coefficients @ rows[:, start : start + TILE]


def _overlaps(vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return vectors @ rows.T if rows.dtype.kind != "c" else (vectors.conj() @ rows.T).conj()


def _principal(vectors: np.ndarray, least: float) -> np.ndarray:
    """Return the combinations of the rows that are orthonormal, for singular values above `least`."""
    values, directions = np.linalg.eigh(_overlaps(vectors, vectors))
    keep = values > max(GRAM_RESOLUTION * values.max(initial=0), least**2)
    return (directions[:, keep] / np.sqrt(values[keep])).conj().T


def _spanning(vectors: np.ndarray, least: float) -> np.ndarray:
    """Return well-conditioned combinations of the rows that should span them down to `least`.

    A sketch resolves all digits in one pass over long rows. What it misses is left for the next pass.
    """
    count, n = vectors.shape
    if n < SKETCH_FROM:
        return _principal(vectors, least)
    folds = n // SKETCH_COLUMNS
    signs = generator(count).integers(2, size=(folds, SKETCH_COLUMNS)) * 2.0 - 1
    sketch = np.einsum("pij,ij->pj", vectors[:, : signs.size].reshape(count, folds, -1), signs)
    sketch[:, : n - signs.size] += vectors[:, signs.size :]
    directions, values, _ = np.linalg.svd(np.transpose(np.linalg.qr(sketch.T, mode="r")))
    keep = values > max(ROUNDING * values[0], least / 2)
    return (directions[:, keep] / values[keep]).conj().T


class Basis:
    """With `whole`, the basis is the identity: where n is below the number of vectors, that is the smaller one."""

    def __init__(self, n: int, real: bool, whole: bool) -> None:
        self.n, self.real, self.whole = n, real, whole
        self._rows = np.empty((0, n), float if real else complex)

    @property
    def size(self) -> int:
        return self.n if self.whole else len(self._rows)

    def _resize(self, count: int) -> None:
        if not len(self._rows):  # NumPy asks for huge pages only in a new array, and small ones are slow to fill
            self._rows = np.empty((count, self.n), self._rows.dtype)
        # In place, so that a large basis is never held twice. No view of the rows outlives a method.
        self._rows.resize((count, self.n), refcheck=False)

    def _extend(self, remainder: np.ndarray, tolerance: float) -> bool:
        known, principal = len(self._rows), _spanning(remainder, tolerance)
        what = f"a result of rank above {known} with {self.n:,} rows"
        require(len(principal) * remainder[0].nbytes, what, "raise rtol")
        self._resize(known + len(principal))
        np.matmul(principal, remainder, out=self._rows[known:])
        if known:
            _subtract(self._rows[known:], _overlaps(self._rows[known:], self._rows[:known]), self._rows[:known])
        polish = _principal(self._rows[known:], 0.3)[: self.n - known]
        recombine(self._rows, polish, known)
        self._resize(known + len(polish))
        return len(polish) > 0

    def _absorb_group(self, remainder: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        floor = max(tolerance, ROUNDING * float(row_norms(remainder).max()))
        coordinates = np.zeros((len(remainder), 0), self._rows.dtype)
        for passes in range(MAX_PASSES + 1):
            if len(self._rows):
                overlaps = _overlaps(remainder, self._rows)
                _subtract(remainder, overlaps, self._rows)
                coordinates = padded(coordinates, overlaps.shape) + overlaps
            left = row_norms(remainder)
            if passes == MAX_PASSES or (left <= floor).all() or not self._extend(remainder, floor):
                break
        return padded(coordinates, (len(remainder), self.size)), float(left.sum())

    def absorb(self, blocks: list[np.ndarray], weights: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """Return the coordinates of the blocks' rows, and the sum of the weighted norms left out.

        What is left out of each row, times its weight, is about `tolerance` at most.
        """
        if self.whole:
            return np.concatenate(blocks), 0.0
        rows = [row for block in blocks for row in block]
        split = self.real and any(block.dtype.kind == "c" for block in blocks)
        if split:
            rows, weights = [row.real for row in rows] + [row.imag for row in rows], np.tile(weights, 2)
        lengths = np.concatenate([row_norms(block) for block in blocks] * (2 if split else 1))
        heavy = np.argsort(-weights * lengths, kind="stable")[: np.count_nonzero(weights * lengths > tolerance)]
        dropped = float((weights * lengths)[weights * lengths <= tolerance].sum())
        size = int(np.clip(GROUP_BYTES // (self.n * self._rows.itemsize), 8, GROUP_ROWS))
        found = []
        for start in range(0, len(heavy), size):
            group = heavy[start : start + size]
            remainder = np.empty((len(group), self.n), self._rows.dtype)
            for target, index in zip(remainder, group, strict=True):
                np.multiply(rows[index], weights[index], out=target)
            coordinates, left = self._absorb_group(remainder, tolerance)
            found.append((group, coordinates / weights[group, None]))
            dropped += left
        result = np.zeros((len(rows), self.size), self._rows.dtype)
        for group, coordinates in found:
            result[group, : coordinates.shape[1]] = coordinates
        return (result[: len(rows) // 2] + 1j * result[len(rows) // 2 :] if split else result), dropped

    def combine(self, combinations: np.ndarray) -> np.ndarray:
        combinations = padded(combinations, (len(combinations), self.size))
        return combinations if self.whole else combinations @ self._rows

    def take(self, combinations: np.ndarray) -> np.ndarray:
        """Return combinations @ basis, in the basis's own memory; the basis is spent."""
        combinations = padded(combinations, (len(combinations), self.size))
        if self.whole:
            return combinations
        if len(combinations) > self.size:
            return combinations @ self._rows
        recombine(self._rows, combinations)
        self._resize(len(combinations))
        rows, self._rows = self._rows, np.empty((0, self.n), self._rows.dtype)
        return rows
