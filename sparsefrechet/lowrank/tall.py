"""The singular value decomposition of a product of tall factors, in their own memory."""

import numpy as np

from ..support.arrays import EPS, TILE, norm, row_norms
from ..support.threads import parallel_map
from .basis import GRAM_RESOLUTION
from .truncation import truncated_svd

# A Gram matrix with at most this condition number gives columns that are orthonormal to a few roundings.
WELL_CONDITIONED = 16.0
# The share of the allowed error that each factor may lose in directions that it hardly has.
LOST_SHARE = 0.25


class Tall:
    """The first `n` rows and `columns` columns of an array of doubles, which it takes over; complex ones take two."""

    def __init__(self, array: np.ndarray, n: int, columns: int, dtype: np.dtype) -> None:
        self._array, self._stride = array, array.shape[1] * 8 // dtype.itemsize
        self.n, self.columns, self.dtype = n, columns, dtype

    def _view(self, stride: int, columns: int) -> np.ndarray:
        return self._array.reshape(-1).view(self.dtype)[: self.n * stride].reshape(self.n, stride)[:, :columns]

    def _gram(self) -> np.ndarray:
        tiles = np.array_split(self._view(self._stride, self.columns), -(-self.n // (4 * TILE)))
        return np.sum([tile.conj().T @ tile for tile in tiles], axis=0)

    def multiply(self, small: np.ndarray) -> np.ndarray:
        """Multiply by a matrix that is no wider than tall; each tile moves only towards the front."""
        source, target = self._view(self._stride, self.columns), self._view(small.shape[1], small.shape[1])
        for start in range(0, self.n, TILE):
            target[start : start + TILE] = source[start : start + TILE] @ small
        self._stride = self.columns = small.shape[1]
        return target

    def release(self) -> np.ndarray:
        """Return the columns, and give the rest of the memory back. No view of them may be left."""
        self._array.resize((self.n, self.columns * self.dtype.itemsize // 8), refcheck=False)
        return self._array.view(self.dtype)

    def orthonormalizer(self, core: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return T and C, where self T is orthonormal and self T C is the present self times `core`, and the error."""
        lost, negligible = 0.0, max(allowed, EPS * norm(core)) / max(self.columns, 1)
        while True:
            squares, vectors = np.linalg.eigh(self._gram())
            largest, core = squares.max(initial=0), vectors.conj().T @ core
            losses = np.sqrt(np.abs(squares) + 4 * EPS * largest) * row_norms(core)
            kept = (squares > GRAM_RESOLUTION * largest) | (losses > negligible)
            lost += norm(losses[~kept])
            # A direction that matters but is not resolved is magnified for the next pass.
            roots = np.sqrt(np.maximum(squares[kept], GRAM_RESOLUTION * largest))
            small, core = vectors[:, kept] / roots, roots[:, None] * core[kept]
            if not len(roots) or largest <= WELL_CONDITIONED * roots[0] ** 2:
                return small, core, lost
            self.multiply(small)


def compressed(
    left: Tall, values: np.ndarray, right: Tall, allowed: float, workers: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return U, s and V with U diag(s) V^H near left diag(values) right^H, and the error; both have norms up to one."""
    to_left, core, lost_left = left.orthonormalizer(np.diag(values), LOST_SHARE * allowed)
    to_right, core, lost_right = right.orthonormalizer(core.conj().T, LOST_SHARE * allowed)
    u, values, vh, error = truncated_svd(core.conj().T, max(allowed - lost_left - lost_right, 0), sketch=False)
    parallel_map(lambda task: Tall.multiply(*task), [(left, to_left @ u.T), (right, to_right @ vh.conj().T)], workers)
    return left.release(), values, right.release(), error + lost_left + lost_right
