"""Bounds on both ends of a Hermitian spectrum, from Lanczos with a random start.

Beyond a point x outside the Ritz values, the start vector has weight at most 1 / sum p_j(x)^2,
where p_j are the Lanczos polynomials. An eigenvector has weight below risk^2 / n in a random
vector with probability about `risk`. So where the sum exceeds n / risk^2, no eigenvalue lies beyond.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..operators.operator import Metric, Operator
from ..support.arrays import EPS, norm
from ..support.probes import RISK, generator
from ..support.threads import blas_threads, parallel_map

# Distances beyond the Ritz values at which the sum is tried, relative to the size of the spectrum.
_GAPS = np.geomspace(1e-15, 1e3, 200)
# Ritz values are first computed after this many steps, and then at steps that grow by this factor.
FIRST_CHECK, CHECK_GROWTH = 6, 1.2
# Rounding can carry a Ritz value this many roundings of the largest one beyond the spectrum.
RITZ_ROUNDINGS = 256.0
# A share of a product repays its thread from this many entries on.
THREAD_ENTRIES = 10**6

Product = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Range:
    """lo <= smallest eigenvalue <= inner_lo, and inner_hi <= largest eigenvalue <= hi."""

    lo: float
    inner_lo: float
    inner_hi: float
    hi: float

    def __and__(self, other: "Range") -> "Range":
        inner = min(self.inner_lo, other.inner_lo), max(self.inner_hi, other.inner_hi)
        return Range(max(self.lo, other.lo), *inner, min(self.hi, other.hi))

    def contradicts(self, operator: Operator) -> bool:
        """Say whether an eigenvalue has been seen beyond a bound, so that the start vector must have missed it."""
        noise = RITZ_ROUNDINGS * operator.precision * max(operator.norm, abs(self.inner_lo), abs(self.inner_hi))
        return self.inner_lo < self.lo - noise or self.inner_hi > self.hi + noise

    def times(self, sign: float) -> "Range":
        return self if sign > 0 else Range(-self.hi, -self.inner_hi, -self.inner_lo, -self.lo)


UNKNOWN = Range(-np.inf, np.inf, -np.inf, np.inf)


def range_of(alphas: np.ndarray, betas: np.ndarray, weight: float) -> Range:
    size = max(np.abs(alphas).max(), betas.max())
    alphas, betas, last = alphas / size, betas / size, len(alphas) - 1
    ends = [eigvalsh_tridiagonal(alphas, betas[:-1], "i", (i, i))[0] if last else alphas[0] for i in (0, last)]
    x = np.stack([ends[0] - _GAPS, ends[1] + _GAPS])
    before, current, total = np.zeros_like(x), np.ones_like(x), np.ones_like(x)
    with np.errstate(all="ignore"):
        for alpha, beta, earlier in zip(alphas, betas, [0.0, *betas[:-1]], strict=True):
            before, current = current, ((x - alpha) * current - earlier * before) / beta
            total += current**2
    safe = ~(total < 1 / weight)  # overflow counts as large
    gaps = [_GAPS[np.argmax(row)] + 8 * EPS if row.any() else np.inf for row in safe]
    return Range(*(float(size * end) for end in (ends[0] - gaps[0], ends[0], ends[1], ends[1] + gaps[1])))


def ranges(apply: Product, n: int, most: int, metric: Metric | None = None) -> Iterator[Range]:
    """Yield ever tighter ranges of the spectrum, for at most `most` products, in the inner product of any `metric`."""
    start = generator().standard_normal(n)
    if metric is None or metric.is_identity:
        return ranges_from(apply, start, RISK**2 / n, most)
    return ranges_from(apply, start * metric.scales, RISK**2 / n * metric.lo / metric.hi, most, metric.matrix.apply)


def ranges_of(operator: Operator, most: int) -> Iterator[Range]:
    """The same for a Hermitian A; the rows of a large one are shared among threads."""
    threads = min(operator.work.threads, operator.nnz // THREAD_ENTRIES)
    if threads < 2 or operator.dense or not operator.has_entries:
        yield from ranges(operator.apply, operator.n, most, operator.metric)
        return
    csr = operator.csr
    ends = [0, *np.searchsorted(csr.indptr, np.arange(1, threads) * (operator.nnz // threads)), operator.n]
    parts = [csr[first:last] for first, last in pairwise(ends)]

    def apply(vector: np.ndarray) -> np.ndarray:
        operator.work.count(products=1)
        return np.concatenate(parallel_map(lambda part: part @ vector, parts, threads))

    steps = ranges(apply, operator.n, most)
    while True:
        with blas_threads(1):  # waiting BLAS threads would take the cores
            found = next(steps, None)
        if found is None:
            return
        yield found


def ranges_from(
    apply: Product, start: np.ndarray, weight: float, most: int, mass: Product = np.asarray
) -> Iterator[Range]:
    """Yield ranges outside which `start` has less than the share `weight` of its squared norm, x^H mass(x)."""
    vector = start / norm(start)
    vector /= (length := np.vdot(vector, weighted := mass(vector)).real ** 0.5)
    weighted = vector if weighted is vector else weighted / length
    before, beta, scale, check = vector, 0.0, 0.0, FIRST_CHECK
    alphas, betas = [], []
    for step in range(1, most + 1):
        image = apply(vector)
        scale = scale or float(np.abs(image).max())  # keeps the squares in range
        if not scale:
            yield Range(0.0, 0.0, 0.0, 0.0)
            return
        image = image / scale
        image -= beta * before
        alpha = np.vdot(weighted, image).real
        image -= alpha * vector
        beta = abs(float(np.vdot(image, weighted := mass(image)).real)) ** 0.5
        invariant = not beta > EPS * abs(alpha)
        alphas.append(scale * alpha)
        betas.append(scale * max(beta, EPS * abs(alpha), 1e-300))
        # Past a nearly invariant space, Ritz values appear that the start has next to no weight on.
        if invariant or beta <= weight**0.5 * abs(alpha) or step >= min(check, most):
            check = int(CHECK_GROWTH * step) + 2
            yield range_of(np.array(alphas), np.array(betas), weight)
        if invariant:
            return
        image /= beta
        before, vector, weighted = vector, image, image if weighted is image else weighted / beta
