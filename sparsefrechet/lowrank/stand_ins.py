"""Short vectors with the Gram matrix of long ones, so that only the combinations that matter are ever formed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..errors import SolverError
from ..support.arrays import EPS, TILE, TINY, norm
from ..support.memory import require
from .tall import Tall

# An inner product, summed by tiles, is right to this many roundings of the lengths of its two vectors.
PRODUCT_ROUNDINGS = 16.0
# Stand-ins are a little too long; this share of the norm of their sum must be that of the true vectors.
SOLID_SHARE = 0.98


@dataclass(frozen=True)
class StandIns:
    """Inner products round, so the stand-ins are a little too long: no truncation can look smaller than it is."""

    # The stand-ins for each block of vectors, as rows.
    blocks: list[np.ndarray]
    # What turns coordinates back into weights of the vectors.
    inverse: np.ndarray
    # For each coordinate, the least share of its length that the true vectors have.
    solid: np.ndarray

    @staticmethod
    def of_gram(gram: np.ndarray, error: float, counts: Sequence[int], scales: np.ndarray | float = 1.0) -> "StandIns":
        """`gram` is for the vectors over their `scales`, and `error` bounds the norm of its error."""
        squares, vectors = np.linalg.eigh(gram)
        if squares[0] < -error / 2:
            raise SolverError("the inner products of the solutions round more than they should")
        roots, solid = np.sqrt(squares + error), np.sqrt(np.maximum(squares - error, 0) / (squares + error))
        rows = ((vectors * roots).T * scales).T
        return StandIns(np.split(rows, np.cumsum(counts)[:-1]), (vectors / roots).conj().T / scales, solid)

    @staticmethod
    def of_rows(blocks: list[np.ndarray]) -> "StandIns":
        gram = reduce(np.add, (tile @ tile.conj().T for _, tile in _tiles(blocks)))
        scales = np.sqrt(gram.diagonal().real)
        if not (np.isfinite(gram).all() and scales.min() > np.sqrt(TINY / EPS)):
            raise SolverError("the inner products of the solutions are out of range")
        error = PRODUCT_ROUNDINGS * EPS * len(scales)
        return StandIns.of_gram(gram / scales / scales[:, None], error, [len(block) for block in blocks], scales)

    def formed(self, blocks: list[np.ndarray], coordinates: np.ndarray, conjugated: bool) -> Tall:
        """Return the combinations of the rows of `blocks` that have these coordinates, as columns."""
        weights, n = np.ascontiguousarray((coordinates @ self.inverse).T), blocks[0].shape[1]
        require(n * weights[0].nbytes, f"a result of rank {len(coordinates)} with {n:,} rows", "raise rtol")
        room = np.empty((n, weights[0].nbytes // 8))
        for start, tile in _tiles(blocks):
            np.matmul(tile.T, weights, out=room.view(weights.dtype)[start : start + TILE])
        if conjugated and weights.dtype.kind == "c":
            room[:, 1::2] *= -1
        return Tall(room, n, len(coordinates), weights.dtype)


def _tiles(blocks: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    for start in range(0, blocks[0].shape[1], TILE):
        yield start, np.concatenate([block[:, start : start + TILE] for block in blocks])


def is_solid(left: StandIns, core: np.ndarray, right: StandIns) -> bool:
    """Say whether the size of a sum in these coordinates is that of the sum of the long vectors."""
    return not core.size or norm(left.solid[:, None] * core * right.solid) >= SOLID_SHARE * norm(core)
