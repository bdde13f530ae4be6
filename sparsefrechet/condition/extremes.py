"""One extreme eigenvalue or singular value, to a given accuracy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import spectrum
from ..errors import InputError, TooLargeError
from ..functions import Function
from ..operators.operator import Operator
from ..spectrum import SupportRequest, hermitian, lanczos
from ..spectrum.lanczos import Range
from ..support.arrays import EPS, log, norm
from ..support.probes import generator
from .measured import Measured

# Up to here a dense decomposition takes a fraction of a second.
DENSE_ROWS = 500
# A well separated eigenvalue is found by this many products, and needs no factorisation.
QUICK_PRODUCTS = 150
# Rounding moves an eigenvalue or a singular value by up to this many eps times the norm.
ROUNDINGS = 2.0
# Lanczos cannot establish a narrower range than this, relative to the norm.
NARROWEST = 32 * EPS
# Solves that are spent on the smallest singular value, and on a rough eigenvector.
MAX_SOLVES, INVERSE_ITERATIONS = 2000, 4


@dataclass(frozen=True)
class _Tight(SupportRequest):
    """A request whose slack is cut to a share of the usual one, but not below what rounding allows."""

    share: float = 1.0
    floor: float = 0.0

    def slack(self, inner: float) -> float:
        usual = super().slack(inner)
        return min(max(self.share * usual, self.floor), usual)


def extreme_eigenvalue(operator: Operator, request: SupportRequest, sign: float, share: float) -> tuple[float, float]:
    """Return the largest eigenvalue of the Hermitian sign * A and its error, about `share` of the request's slack."""
    if operator.n <= DENSE_ROWS:
        values = sign * np.linalg.eigvalsh(operator.toarray())
        return float(values.max()), ROUNDINGS * operator.precision * float(np.abs(values).max())
    scale = max(operator.norm, abs(request.branch or 0.0))
    tight = _Tight(**vars(request), share=share, floor=NARROWEST * operator.precision / EPS * scale)

    def by_products(bounds: Range, most: int) -> Range:
        for seen in lanczos.ranges(operator.apply, operator.n, most):
            if hermitian.lost_in_rounding(operator, tight, bounds, seen.times(sign)):
                break
            bounds &= seen.times(sign)
            if tight.is_met(bounds) or tight.slack(bounds.inner_hi) <= 0:
                break
        return bounds

    bounds = by_products(hermitian.gershgorin(operator).times(sign), QUICK_PRODUCTS)
    if not tight.is_met(bounds):
        bounds &= hermitian.tighten(operator, tight, sign)
    if not tight.is_met(bounds) and operator.has_entries:  # no factorisation fits
        bounds = by_products(bounds, hermitian.MAX_PRODUCTS)
    size = max(abs(bounds.inner_lo), abs(bounds.inner_hi))
    width = np.inf if bounds.contradicts(operator) else abs(bounds.hi - bounds.inner_hi)
    return bounds.inner_hi, width + ROUNDINGS * operator.precision * size


def two_norm(gram: Callable[[np.ndarray], np.ndarray], columns: int, rtol: float, most: int) -> Measured:
    """Return ||K||_2 from at most `most` products with K^H K; it lies between the value and value * (1 + error)."""
    steps = 0

    def counted(vector: np.ndarray) -> np.ndarray:
        nonlocal steps
        steps += 1
        return gram(vector)

    for seen in lanczos.ranges(counted, columns, most):
        if seen.hi - seen.inner_hi <= max(2 * rtol, NARROWEST) * seen.inner_hi:
            break
    else:
        if steps < most:  # the Krylov space is invariant, so only rounding is left
            seen = replace(seen, hi=min(seen.hi, seen.inner_hi * (1 + NARROWEST * np.sqrt(columns))))
    if not seen.inner_hi > 0:
        return Measured(-np.inf, np.inf, "the terms cancel or underflow")
    error = (seen.hi / seen.inner_hi - 1) / 2
    return Measured(float(log(seen.inner_hi)) / 2, error, f"the norm iteration did not converge in {steps} steps")


def distance_by_solves(operator: Operator, branch: float, rtol: float) -> Measured | None:
    """Return the smallest eigenvalue of the positive definite A - branch I, if that can be factorised.

    A factorisation rounds relative to the rows where the eigenvector lives, which may be far smaller than ||A||.
    """
    if (factor := hermitian.definite_factor(operator, branch)) is None:
        return None
    vector = generator().standard_normal((operator.n, 1))
    for _ in range(INVERSE_ITERATIONS):
        vector = factor.solve(vector)
        vector /= norm(vector)
    root = two_norm(lambda x: -factor.solve(x[:, None])[:, 0], operator.n, rtol / 2, hermitian.MAX_SOLVES)
    inverse = root * root
    rows = float(np.vdot(abs(vector), abs(operator.csr) @ abs(vector))) + abs(branch)
    # Pivoting can spoil that, so it is measured too.
    return Measured(0.0, ROUNDINGS * EPS * rows * inverse.value + factor.rounding(vector)) / inverse


def inverse_norm(operator: Operator, f: Function, rtol: float) -> Measured:
    """Return ||A^-1||_2."""
    cause = "A is too ill-conditioned for its smallest singular value to be that accurate"
    if operator.n <= DENSE_ROWS:
        spectrum.enclose(operator, f)  # refuses a singular A
        values = np.linalg.svd(operator.toarray(), compute_uv=False)
        smallest = max(values[-1], EPS**2 * values[0])
        return Measured(-float(log(smallest)), ROUNDINGS * operator.precision * values[0] / smallest, cause)
    operator = operator.with_entries if operator.reading_seconds else operator
    if not operator.has_entries:
        raise InputError("A is a LinearOperator, but ||A^-1|| needs a factorisation; pass a sparse matrix")
    factor = hermitian.factorize(operator, 0.0, definite=False)
    if factor is None:
        raise TooLargeError(f"||A^-1|| needs a factorisation of A, and none fits in memory for {operator.n:,} rows")

    def gram(vector: np.ndarray) -> np.ndarray:
        image = operator.norm * factor.solve(vector[:, None])
        return operator.norm * factor.solve(image.conj(), transpose=True).conj()[:, 0]

    condition = two_norm(gram, operator.n, rtol, MAX_SOLVES)
    if not EPS * condition.value < 1:
        spectrum.enclose(operator, f)
    return condition / Measured(float(log(operator.norm)), ROUNDINGS * EPS * condition.value, cause)
