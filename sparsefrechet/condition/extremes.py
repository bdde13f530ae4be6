"""One extreme eigenvalue or singular value, to a given accuracy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import spectrum
from ..arrays import EPS, log
from ..errors import TooLargeError
from ..functions import Function
from ..solvers import Workspace
from ..spectrum import Need, hermitian, lanczos
from ..spectrum.lanczos import Range
from .measured import Measured

# Up to here a dense decomposition takes a fraction of a second.
DENSE_ROWS = 500
# A well separated eigenvalue is found by this many products, and needs no factorisation.
QUICK_PRODUCTS = 150
# Rounding moves an eigenvalue or a singular value by up to this many eps times the norm.
ROUNDINGS = 2.0
# Lanczos cannot vouch for a narrower range than this, relative to the norm.
NARROWEST = 32 * EPS
MAX_SOLVES = 2000


@dataclass(frozen=True)
class _Tight(Need):
    """A need whose slack is cut to a share of the usual one, but not below what rounding allows."""

    share: float = 1.0
    floor: float = 0.0

    def slack(self, inner: float) -> float:
        usual = super().slack(inner)
        return min(max(self.share * usual, self.floor), usual)


def dense(workspace: Workspace) -> np.ndarray:
    matrix = workspace.matrix
    return matrix.csr.toarray() if matrix.has_entries else matrix.apply(np.eye(matrix.n))


def edge(workspace: Workspace, need: Need, sign: float, share: float) -> tuple[float, float]:
    """Return the largest eigenvalue of the Hermitian sign * A and its error, about `share` of the need's slack."""
    matrix = workspace.matrix
    if matrix.n <= DENSE_ROWS:
        values = sign * np.linalg.eigvalsh(dense(workspace))
        return float(values.max()), ROUNDINGS * EPS * float(np.abs(values).max())
    tight = _Tight(**vars(need), share=share, floor=NARROWEST * max(matrix.norm, abs(need.branch or 0.0)))

    def settled(bounds: Range) -> bool:
        return bounds.hi - bounds.inner_hi <= tight.slack(bounds.inner_hi)

    def by_products(bounds: Range, most: int) -> Range:
        for seen in lanczos.ranges(matrix.apply, matrix.n, most):
            bounds &= seen.times(sign)
            if settled(bounds) or tight.slack(bounds.inner_hi) <= 0:
                break
        return bounds

    bounds = by_products(hermitian.gershgorin(workspace).times(sign), QUICK_PRODUCTS)
    if not settled(bounds):
        bounds &= hermitian.tighten(workspace, tight, sign)
    if not settled(bounds) and matrix.has_entries:  # no factorisation fits
        bounds = by_products(bounds, hermitian.MAX_PRODUCTS)
    size = max(abs(bounds.inner_lo), abs(bounds.inner_hi))
    return bounds.inner_hi, max(bounds.hi - bounds.inner_hi, 0.0) + ROUNDINGS * EPS * size


def two_norm(gram: Callable[[np.ndarray], np.ndarray], columns: int, rtol: float, most: int) -> Measured:
    """Return ||K||_2 from at most `most` products with K^H K; it lies between the value and value * (1 + error)."""
    for seen in lanczos.ranges(gram, columns, most):
        if seen.hi - seen.inner_hi <= max(2 * rtol, NARROWEST) * seen.inner_hi:
            break
    if not seen.inner_hi > 0:
        return Measured(-np.inf, np.inf, "the terms cancel or underflow")
    error = (seen.hi / seen.inner_hi - 1) / 2
    return Measured(float(log(seen.inner_hi)) / 2, error, f"the norm iteration did not converge in {most} steps")


def inverse_norm(workspace: Workspace, f: Function, rtol: float) -> Measured:
    """Return ||A^-1||_2."""
    matrix, cause = workspace.matrix, "A is too ill-conditioned for its smallest singular value to be that accurate"
    if matrix.n <= DENSE_ROWS:
        spectrum.enclose(workspace, f)  # refuses a singular A
        values = np.linalg.svd(dense(workspace), compute_uv=False)
        smallest = max(values[-1], EPS**2 * values[0])
        return Measured(-float(log(smallest)), ROUNDINGS * EPS * values[0] / smallest, cause)
    factor = hermitian.factorize(workspace, 0.0, definite=False)
    if factor is None:
        raise TooLargeError(f"||A^-1|| needs a factorisation of A, and none fits in memory for {matrix.n:,} rows")

    def gram(vector: np.ndarray) -> np.ndarray:
        image = matrix.norm * factor.solve(vector[:, None])
        return matrix.norm * factor.solve(image.conj(), transpose=True).conj()[:, 0]

    condition = two_norm(gram, matrix.n, rtol, MAX_SOLVES)
    if not EPS * condition.value < 1:
        spectrum.enclose(workspace, f)
    return condition / Measured(float(log(matrix.norm)), ROUNDINGS * EPS * condition.value, cause)
