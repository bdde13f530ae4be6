"""What the Krylov methods have in common: one basis for all nodes, cut down to what they need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, row_norms
from .contract import Batch, Expansions, Request, Sources

# Nodes that share one basis; the table of their coordinates must stay small.
MAX_NODES = 1000
# The rounding of one row of coefficients; asking for less would keep a basis of noise.
NOISE = 2 * EPS


@dataclass(frozen=True)
class Solved:
    """One source at every node, for the right-hand side unit * u."""

    basis: np.ndarray
    coordinates: np.ndarray
    lengths: np.ndarray
    error: np.ndarray
    # w^T x for each test vector w, before the basis was cut down, and the rounding in that.
    moments: np.ndarray
    moment_error: np.ndarray
    # u - (zI - A) x / unit = residual_size * residual
    residual: np.ndarray
    residual_size: np.ndarray


def lengths(basis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    gram = basis @ basis.conj().T
    return np.sqrt(np.abs(((coordinates @ gram) * coordinates.conj()).sum(axis=1)))


def dominant_rows(coefficients: np.ndarray, accuracy: np.ndarray, real: bool) -> np.ndarray:
    """Return few orthonormal rows that span each row of `coefficients` to its relative accuracy."""
    allowed = np.maximum(accuracy, NOISE * np.sqrt(len(accuracy))) * np.maximum(
        row_norms(coefficients), np.finfo(float).tiny / EPS
    )
    weighted = coefficients / allowed[:, None]
    if real and weighted.dtype.kind == "c":
        weighted = np.concatenate([weighted.real, weighted.imag])
    _, values, rows = np.linalg.svd(weighted, full_matrices=False)
    return rows[: max(1, int((values > 1).sum()))]


def assemble(sources: Sources, index: np.ndarray, solved: Sequence[Solved]) -> Batch:
    """Join the sources; the residuals correct the inner products to the square of the error."""
    solutions = Expansions(
        [each.basis for each in solved],
        [each.coordinates for each in solved],
        np.stack([each.lengths for each in solved], axis=1),
    )
    error = np.stack([each.error for each in solved], axis=1)
    left = [solved[s] for s in sources.left]
    gram = np.stack([each.moments for each in left], axis=2)
    gram_error = np.stack([each.moment_error for each in left], axis=2)
    if len(sources.right):
        residuals = np.stack([each.residual for each in left])
        sizes = np.stack([each.residual_size for each in left], axis=1)
        gram = gram + solutions.select(sources.right).mapped(lambda rows: rows @ residuals.T) * sizes[:, None]
        gram_error = gram_error + error[:, sources.right, None] * (np.abs(sizes) * row_norms(residuals))[:, None]
    return Batch(index, solutions, gram, error, gram_error)


class SharedBasis:
    """A sampler whose errors, rounding too, are all in the bounds that it reports."""

    def expand(self, sources: Sources, request: Request) -> list[Solved]:
        raise NotImplementedError

    def solve(self, sources: Sources, request: Request) -> Iterator[Batch]:
        for start in range(0, len(request.nodes), MAX_NODES):
            index = np.arange(start, min(start + MAX_NODES, len(request.nodes)))
            yield assemble(sources, index, self.expand(sources, request.part(index)))

    def probe(self, sources: Sources, request: Request) -> None:
        return None


def joukowski(z: np.ndarray, lo: float, hi: float) -> np.ndarray:
    """Return log rho, where (rho + 1 / rho) / 2 is z with [lo, hi] mapped to [-1, 1], and |rho| >= 1."""
    above, below = np.sqrt((z - hi) / (hi - lo) + 0j), np.sqrt((z - lo) / (hi - lo) + 0j)
    return 2 * np.log(np.where(np.abs(above + below) >= np.abs(above - below), above + below, above - below))
