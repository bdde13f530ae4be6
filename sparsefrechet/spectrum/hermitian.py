"""Intervals round the spectrum of a large Hermitian matrix."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, SpectrumError, TooLargeError
from ..operators.enclosure import Enclosure
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..solvers import costs, factors
from ..solvers.contract import NotDefinite
from ..solvers.factors import Shifted
from ..support import rates
from ..support.arrays import EPS, norm
from ..support.probes import generator
from . import lanczos
from .lanczos import Range
from .request import SupportRequest

MAX_PRODUCTS = 20_000
MAX_SOLVES = 40
MAX_SHIFTS = 5
# Steps towards a positive eigenvector, their residual relative to its least entry, and the least that this may be.
POSITIVE_STEPS, POSITIVE_RESIDUAL, MIN_POSITIVE = 4, 0.05, 1e-100
# Lanczos needs about this many times sqrt(width / slack) steps to bound an end of the spectrum.
STEPS_PER_ROOT = 7.0
# An eigenvalue within this many roundings of the cut cannot be told from one on it.
ROUNDINGS = 4.0
# Gershgorin's interval is worth improving if it is this much wider than the rows' 2-norms suggest.
MAX_WIDENING = 4.0
# A bound this near zero, relative to the norm, is that of a Laplacian or a generator.
NEAR_ZERO = 1e3 * EPS


def _of_pencil(operator: Generalized) -> Range:
    """Bound x^H A x and x^H M x one by one, as they are and as scaled by the diagonal of M."""
    metric, plain = operator.metric, gershgorin(operator.stiffness)
    scaled = plain if metric.is_identity else gershgorin(Operator(operator.scaled_stiffness()))
    lo = max(
        min(scaled.lo / metric.lo, scaled.lo / metric.hi), plain.lo * metric.inverse_norm if plain.lo < 0 else -np.inf
    )
    hi = min(
        max(scaled.hi / metric.lo, scaled.hi / metric.hi), plain.hi * metric.inverse_norm if plain.hi > 0 else np.inf
    )
    lo, hi = max(lo, 0.0) if plain.lo >= 0 else lo, min(hi, 0.0) if plain.hi <= 0 else hi
    if operator.null.size:
        return Range(min(lo, operator.filler), operator.filler, operator.filler, max(hi, operator.filler))
    ones = np.ones(operator.n)
    mean = float(operator.stiffness.apply(ones).sum().real / metric.matrix.apply(ones).sum().real)
    quotients = np.append(operator.stiffness.diagonal.real * metric.scales**2, mean)
    return Range(lo, float(quotients.min()), float(quotients.max()), hi)


def gershgorin(operator: Operator) -> Range:
    if isinstance(operator, Generalized) and operator.stiffness.has_entries:
        return _of_pencil(operator)
    if not operator.has_entries:
        return lanczos.UNKNOWN
    centres, radii = operator.diagonal.real, operator.radii[0]
    mean = float(operator.csr.data.sum().real) / operator.n  # the Rayleigh quotient of the vector of ones
    inner_lo, inner_hi = min(float(centres.min()), mean), max(float(centres.max()), mean)
    return Range(float((centres - radii).min()), inner_lo, inner_hi, float((centres + radii).max()))


def has_hubs(operator: Operator, bounds: Range) -> bool:
    """Say whether a few long rows make Gershgorin's interval far wider than the spectrum is likely to be."""
    if not operator.has_entries or np.diff(operator.csr.indptr).max() <= MAX_WIDENING**2:  # short rows cannot
        return False
    csr, scale = operator.csr, operator.norm or 1.0
    squares = sp.csr_array((np.abs(csr.data / scale) ** 2, csr.indices, csr.indptr), csr.shape) @ np.ones(operator.n)
    spread = squares - np.abs(operator.diagonal / scale) ** 2
    typical = bounds.inner_hi - bounds.inner_lo + 2 * operator.norm * np.sqrt(max(spread.max(), 0))
    return bounds.hi - bounds.lo > MAX_WIDENING * typical


def affordable(operator: Operator, definite: bool, shift: float = 0.0) -> list[costs.BackendCost]:
    return costs.directs(operator, np.array([shift]), definite, MAX_SOLVES / 3, inexact=True)


def factorize(operator: Operator, shift: float, definite: bool, keep: bool = False) -> Shifted | None:
    """Return the quickest factorisation that fits, if one does."""
    for direct in affordable(operator, definite, shift):
        if not factors.can_hold(operator, direct.name, 8 if operator.real else 16):
            continue
        if definite and direct.name == "dense":  # its LU cannot show that the matrix is definite
            continue
        if not direct.on_trial or factors.converges(operator, direct.name, shift):
            try:
                return factors.factorize(operator, direct.name, shift, factors.WHOLE_CALL if keep else 0.0)
            except NotDefinite:
                raise
            except (SolverError, TooLargeError, MemoryError):
                continue
    return None


def definite_factor(operator: Operator, shift: float, keep: bool = False) -> Shifted | None:
    """Return a factorisation that shows the shift to lie beyond the spectrum, if there is one."""
    try:
        factor = factorize(operator, shift, definite=True, keep=keep)
    except (NotDefinite, SpectrumError):
        return None
    return factor if factor and factor.factor.definite() else None


def _by_positive_vector(operator: Operator, lu: Shifted, bounds: Range, request: SupportRequest, sign: float) -> Range:
    """Where sign * A has no negative entry off its diagonal, no eigenvalue exceeds the largest (sign * A x)_i / x_i.

    That holds for any positive x (Collatz and Wielandt), and inverse iteration finds a good one.
    """
    x, rounding = np.ones(operator.n), EPS * (np.diff(operator.csr.indptr) + 2)
    for _ in range(POSITIVE_STEPS):
        x = sign * lu.solve_inexactly(x[:, None], False, np.array([x.min() * POSITIVE_RESIDUAL]))[0][:, 0]
        if not (x := x / np.abs(x).max()).min() > MIN_POSITIVE:
            break
        image = sign * operator.apply(x)
        ratios = image / x
        hi = float((ratios + rounding * (np.abs(ratios) + 2 * np.abs(operator.diagonal))).max())
        bounds &= Range(-np.inf, np.inf, min(float(x @ image / (x @ x)), hi), hi)
        if request.is_met(bounds):
            break
    return bounds


def _by_inverse(operator: Operator, bounds: Range, request: SupportRequest, sign: float, strict: bool) -> Range:
    """Tighten the upper end of sign * A by Lanczos on the inverse at shifts beyond it."""
    # A stiffness matrix is semidefinite, which no disc need show; one factorisation does, and can serve as a pole.
    if request.rate and bounds.inner_hi < (near_zero := 1 / request.rate) < bounds.hi:
        with suppress(SolverError):
            if definite_factor(operator, sign * near_zero, keep=True):
                bounds = replace(bounds, hi=near_zero)
    for _ in range(MAX_SHIFTS):
        at_branch = request.branch is not None and bounds.hi >= -request.branch
        shift = -request.branch if at_branch else bounds.hi + request.slack(bounds.inner_hi) / 2  # type: ignore[operator]
        shift = max(shift, 0.0) if isinstance(operator, Generalized) and operator.null.size and request.rate else shift
        shift = bounds.hi if any(z == sign * bounds.hi for _, z in list(operator.factors)) and request.rate else shift
        try:
            factor = factorize(operator, sign * shift, definite=True, keep=at_branch)  # it can serve as a pole
            if factor is None:
                return bounds
            definite = not at_branch or factor.factor.definite()
        except (NotDefinite, SpectrumError):
            definite = False
        if not definite:
            if strict and at_branch:
                raise request.violated(sign * shift, "at or below")
            return bounds
        assert factor is not None
        factor.for_many_solves()

        def inverse(vector: np.ndarray, factor: Shifted = factor) -> np.ndarray:
            return sign * factor.solve(vector[:, None])[:, 0]

        if operator.metzler_signs and operator.coupling_sign == sign:
            sharper = _by_positive_vector(operator, factor, bounds, request, sign)
            if sharper.inner_hi < sharper.hi and request.is_met(sharper):
                return sharper
        for seen in lanczos.ranges(inverse, operator.n, MAX_SOLVES, operator.metric):
            bounds &= Range(-np.inf, np.inf, shift - 1 / seen.inner_hi, shift - 1 / seen.hi)
            if request.is_met(bounds):
                break
        if at_branch and shift - bounds.inner_hi <= ROUNDINGS * EPS * operator.norm:
            # Against the rows where the eigenvector lives, so that a graded matrix is not taken for singular.
            weights = np.abs(inverse(generator().standard_normal(operator.n)))
            if shift - bounds.inner_hi <= ROUNDINGS * EPS * float((weights / norm(weights)) ** 2 @ operator.row_sums):
                if strict:
                    raise request.violated(sign * bounds.inner_hi)
                return Range(bounds.lo, bounds.inner_lo, bounds.inner_hi, max(bounds.hi, shift))
        if request.is_met(bounds):
            break
    return bounds


def lost_in_rounding(operator: Operator, request: SupportRequest, bounds: Range, seen: Range) -> bool:
    """Say whether products round too much to show the upper end as sharply as requested, while solves may not."""
    noise = lanczos.RITZ_ROUNDINGS * EPS * max(abs(seen.inner_lo), abs(seen.inner_hi))
    sharp = request.rate > 0 or request.branch is not None
    return operator.system.has_entries and sharp and abs(request.slack(max(bounds.inner_hi, seen.inner_hi))) <= noise


def tighten(operator: Operator, request: SupportRequest, sign: float, strict: bool = True) -> Range:
    """Return a range for sign * A whose upper end is as tight as requested, if it can be had.

    Products come first, and give way to a factorisation once that looks cheaper.
    """
    bounds = gershgorin(operator).times(sign)
    product = rates.SPARSE * (operator.nnz + 5 * operator.n) + rates.CALL
    budget: float | None = None
    if strict and request.branch is not None and operator.system.has_entries:
        rounding = ROUNDINGS * EPS * float(operator.row_sums.min())
        if -request.branch - bounds.inner_hi <= rounding:
            raise request.violated(sign * bounds.inner_hi, "at or below")
    # Each product would solve with M, and the factorisation at the branch point serves as a pole too.
    by_solves = request.branch is not None and operator.system.mass is not None and operator.system.has_entries
    for steps, seen in enumerate(() if by_solves else lanczos.ranges_of(operator, MAX_PRODUCTS)):
        if lost_in_rounding(operator, request, bounds, seen.times(sign)):
            break
        bounds &= seen.times(sign)
        slack = request.slack(bounds.inner_hi)
        if request.branch is not None and slack <= ROUNDINGS * EPS * abs(request.branch):
            if strict:
                raise request.violated(sign * bounds.inner_hi, "at or below")
            return bounds
        width = bounds.inner_hi - bounds.inner_lo
        if not request.rate and request.branch is None:
            slack = max(slack, request.slack(width) / 20)
        if bounds.hi - bounds.inner_hi <= slack and bounds.inner_lo - bounds.lo <= max(width / 4, slack):
            return bounds
        predicted = STEPS_PER_ROOT * np.sqrt(width / max(slack, 1e-300))
        if steps and operator.system.has_entries and predicted > 3 * MAX_SOLVES:
            if budget is None:
                direct = affordable(operator, definite=True, shift=sign * bounds.hi)[0]
                budget = min((direct.set_up + direct.factor + MAX_SOLVES / 3 * direct.solve) / product, MAX_PRODUCTS)
            if predicted > budget:
                break
    return _by_inverse(operator, bounds, request, sign, strict) if operator.system.has_entries else bounds


def free_interval(operator: Operator, request: SupportRequest, allow_zero: bool) -> Enclosure | None:
    """Return Gershgorin's interval if it is good enough; `allow_zero` also takes one that ends at zero, for exp."""
    if not operator.system.has_entries or request.pole:
        return None
    bounds = gershgorin(operator)
    weight = request.direction.real
    oriented = bounds.times(weight)
    good = request.accepts_free(abs(weight) * oriented.inner_hi, abs(weight) * oriented.hi)
    # A Laplacian or a generator: its spectrum ends at zero, or near.
    good = good or (allow_zero and request.rate > 0 and abs(oriented.hi) <= NEAR_ZERO * operator.norm)
    return Enclosure.interval(bounds.lo, bounds.hi) if good and not has_hubs(operator, bounds) else None


def interval(operator: Operator, request: SupportRequest) -> Enclosure:
    sign = -1.0 if request.direction.real < 0 else 1.0
    if request.rate:
        request = SupportRequest(sign, rate=request.rate * max(abs(request.direction.real), 0.05))
    oriented = tighten(operator, request, sign)
    bounds = oriented.times(sign)
    if request.branch is None and not request.rate:  # either end may be near a singularity
        bounds &= tighten(operator, request, -sign).times(-sign)
    doubt = ""
    if bounds.contradicts(operator):
        doubt, proved = "the bounds found for the spectrum contradict each other", gershgorin(operator)
        if not operator.system.has_entries:
            return Enclosure(np.array([bounds.inner_lo, bounds.inner_hi], dtype=complex), True, doubt=doubt)
        bounds = Range(proved.lo, bounds.inner_lo, bounds.inner_hi, proved.hi)
    if request.branch is not None and bounds.lo <= request.branch:
        if request.slack(oriented.inner_hi) <= ROUNDINGS * EPS * operator.norm:
            raise request.violated(bounds.inner_lo)
        points = np.array([(request.branch + bounds.inner_lo) / 2, bounds.hi], dtype=complex)
        doubt = doubt or "the smallest eigenvalue could not be bounded away from the cut"
        return Enclosure(points, True, 1.0, doubt=doubt)
    return Enclosure.interval(bounds.lo, bounds.hi)
