"""What the Krylov methods have in common: one basis for all nodes, compressed to what they need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..support.arrays import EPS, TILE, TINY, row_norms
from .contract import Batch, Expansions, Request, RightHandSides

# Nodes that share one basis; the table of their coordinates must stay small.
MAX_NODES = 1000
# The rounding of one row of coefficients; asking for less would keep a basis of noise.
NOISE = 2 * EPS
# Nodes at a like distance from the spectrum have solutions of a like shape; this many shapes are told apart.
NODE_GROUPS = 3


@dataclass(frozen=True)
class Solved:
    """The solutions at every node for one right-hand side, unit * u."""

    basis: np.ndarray
    coordinates: np.ndarray
    lengths: np.ndarray
    error: np.ndarray
    # Rounding acts like a change of this size in (zM - A) / unit.
    backward_error: np.ndarray
    # w^T x for each test vector w, before the basis was compressed, and its rounding error if no terms cancel.
    moments: np.ndarray
    moment_error: np.ndarray
    # u - (zM - A) x / unit = residual_size * residual
    residual: np.ndarray
    residual_size: np.ndarray
    # The norm of what inexact solves add to that residual.
    defect: np.ndarray | None = None


def lengths(basis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    gram = basis @ basis.conj().T
    return np.sqrt(np.abs(((coordinates @ gram) * coordinates.conj()).sum(axis=1)))


def dominant_rows(coefficients: np.ndarray, accuracy: np.ndarray, real: bool) -> np.ndarray:
    """Return few orthonormal rows that span each row of `coefficients` to its relative accuracy."""
    allowed = np.maximum(accuracy, NOISE * np.sqrt(len(accuracy))) * np.maximum(row_norms(coefficients), TINY / EPS)
    weighted = coefficients / allowed[:, None]
    if real and weighted.dtype.kind == "c":
        weighted = np.concatenate([weighted.real, weighted.imag])
    _, values, rows = np.linalg.svd(weighted, full_matrices=False)
    return rows[: max(1, int((values > 1).sum()))]


def _envelopes(solved: Solved, groups: list[np.ndarray]) -> np.ndarray:
    """Return how large each entry of a solution gets in each group of nodes, relative to the solution's length."""
    shares = np.abs(solved.coordinates) / np.maximum(solved.lengths, TINY)[:, None]
    largest, n = np.array([shares[group].max(axis=0) for group in groups]), solved.basis.shape[1]
    envelopes = np.empty((len(groups), n))
    for start in range(0, n, TILE):
        envelopes[:, start : start + TILE] = largest @ np.abs(solved.basis[:, start : start + TILE])
    return envelopes


def _cancelled_rounding(rhs: RightHandSides, request: Request, solved: Sequence[Solved]) -> np.ndarray:
    """Return the rounding of the inner products, which follows |R^T w|^T |R u| however much w^T R u cancels."""
    groups = np.array_split(np.argsort(request.distance), min(NODE_GROUPS, len(request.nodes)))
    envelopes = [_envelopes(each, groups) for each in solved]
    overlaps = np.empty((len(request.nodes), len(rhs.right), len(rhs.left)))
    for number, group in enumerate(groups):
        overlaps[group] = [[envelopes[t][number] @ envelopes[s][number] for s in rhs.left] for t in rhs.right]
    right = np.stack([solved[t].lengths for t in rhs.right], axis=1)
    left = np.stack([solved[s].lengths * solved[s].backward_error for s in rhs.left], axis=1)
    return right[:, :, None] * np.minimum(overlaps, 1.0) * left[:, None, :]


def assemble(rhs: RightHandSides, request: Request, index: np.ndarray, solved: Sequence[Solved]) -> Batch:
    """Join the right-hand sides; the residuals correct the inner products to the square of the error."""
    norms = np.stack([each.lengths for each in solved], axis=1)
    solutions = Expansions([each.basis for each in solved], [each.coordinates for each in solved], norms)
    error = np.stack([each.error for each in solved], axis=1)
    left = [solved[s] for s in rhs.left]
    gram = np.stack([each.moments for each in left], axis=2)
    gram_error = np.stack([each.moment_error for each in left], axis=2)
    if len(rhs.right):
        gram_error = np.maximum(gram_error, _cancelled_rounding(rhs, request, solved))
        residuals = np.stack([each.residual for each in left])
        sizes = np.stack([each.residual_size for each in left], axis=1)
        gram = gram + solutions.select(rhs.right).mapped(lambda rows: rows @ residuals.T) * sizes[:, None]
        gram_error = gram_error + error[:, rhs.right, None] * (np.abs(sizes) * row_norms(residuals))[:, None]
        for column, each in enumerate(left):
            if each.defect is not None:
                gram_error[:, :, column] += (norms + error)[:, rhs.right] * each.defect[:, None]
    return Batch(index, solutions, gram, error, gram_error)


class SharedBasis:
    """A multishift solver whose errors, rounding too, are all in the bounds that it reports."""

    def expand(self, rhs: RightHandSides, request: Request) -> list[Solved]:
        raise NotImplementedError

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]:
        for index, part in request.batches(MAX_NODES):
            yield assemble(rhs, part, index, self.expand(rhs, part))

    def rerun(self, rhs: RightHandSides, request: Request) -> None:
        return None


def joukowski(z: np.ndarray, lo: float, hi: float) -> np.ndarray:
    """Return log rho, where (rho + 1 / rho) / 2 is z with [lo, hi] mapped to [-1, 1], and |rho| >= 1."""
    above, below = np.sqrt((z - hi) / (hi - lo) + 0j), np.sqrt((z - lo) / (hi - lo) + 0j)
    return 2 * np.log(np.where(np.abs(above + below) >= np.abs(above - below), above + below, above - below))
