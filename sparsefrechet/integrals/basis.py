"""An orthonormal basis that grows only as far as the vectors put into it matter."""

import numpy as np

from ..arrays import EPS, padded, row_norms
from ..memory import require

# A Gram matrix resolves directions down to the square root of this; the rest wait for the next pass.
GRAM_RESOLUTION = 1e-13
MAX_PASSES = 4
# What is left of a vector below this share of it is rounding.
ROUNDING = 4 * EPS
# Vectors go in by groups, the heaviest first; later groups then mostly vanish in the projection.
GROUP_ROWS, GROUP_BYTES = 64, 2**27
# Products with long rows go by tiles that stay in the cache, which also spares full-size temporaries.
TILE = 8192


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


class Basis:
    """With `whole`, the basis is the identity: where n is below the number of vectors, that is the smaller one."""

    def __init__(self, n: int, real: bool, whole: bool) -> None:
        self.n, self.real, self.whole = n, real, whole
        self._rows = np.empty((0, n), float if real else complex)

    @property
    def size(self) -> int:
        return self.n if self.whole else len(self._rows)

    def _resize(self, count: int) -> None:
        # In place, so that a large basis is never held twice. No view of the rows outlives a method.
        self._rows.resize((count, self.n), refcheck=False)

    def _extend(self, remainder: np.ndarray, active: np.ndarray, tolerance: float) -> bool:
        known = len(self._rows)
        candidates = remainder if active.all() else remainder[active]
        new = _principal(candidates, tolerance) @ candidates
        if known:
            _subtract(new, _overlaps(new, self._rows), self._rows)
        polish = _principal(new, 0.5)[: self.n - known]
        require(new.nbytes, f"a result of rank above {known} with {self.n:,} rows", "raise rtol, or use frechet_action")
        self._resize(known + len(polish))
        np.matmul(polish, new, out=self._rows[known:])
        return len(polish) > 0

    def _absorb_group(self, remainder: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        floor = np.maximum(tolerance, ROUNDING * row_norms(remainder))
        coordinates = np.zeros((len(remainder), 0), self._rows.dtype)
        for passes in range(MAX_PASSES + 1):
            if len(self._rows):
                overlaps = _overlaps(remainder, self._rows)
                _subtract(remainder, overlaps, self._rows)
                coordinates = padded(coordinates, overlaps.shape) + overlaps
            left = row_norms(remainder)
            if passes == MAX_PASSES or (left <= floor).all() or not self._extend(remainder, left > floor, tolerance):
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

    def take(self, combinations: np.ndarray) -> np.ndarray:
        """Return combinations @ basis, in the basis's own memory; the basis is spent."""
        combinations = padded(combinations, (len(combinations), self.size))
        if self.whole:
            return combinations
        if len(combinations) > self.size:
            return combinations @ self._rows
        for start in range(0, self.n, TILE):
            self._rows[: len(combinations), start : start + TILE] = combinations @ self._rows[:, start : start + TILE]
        self._resize(len(combinations))
        rows, self._rows = self._rows, np.empty((0, self.n), self._rows.dtype)
        return rows
