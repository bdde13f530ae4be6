"""Intervals round the spectrum of a large Hermitian matrix."""

import numpy as np

from ..errors import SolverError, SpectrumError, TooLargeError
from ..problem.enclosure import Enclosure
from ..problem.matrix import Matrix
from ..solvers import Workspace, costs
from ..solvers.cholmod import NotDefinite
from ..solvers.workspace import Shifted
from ..support.arrays import EPS, absolute_squares, norm
from ..support.probes import generator
from . import lanczos
from .edges import SpectralEdge
from .lanczos import Range

MAX_PRODUCTS = 20_000
MAX_SOLVES = 40
MAX_SHIFTS = 5
# Steps towards a positive eigenvector, their residual relative to its least entry, and the least that this may be.
POSITIVE_STEPS, POSITIVE_RESIDUAL, MIN_POSITIVE = 4, 0.05, 1e-100
# Lanczos needs about this many times sqrt(width / slack) steps to vouch for an edge.
STEPS_PER_ROOT = 7.0
# An eigenvalue within this many roundings of the cut cannot be told from one on it.
ROUNDINGS = 4.0
# Gershgorin's interval is worth improving if it is this much wider than the rows' 2-norms suggest.
MAX_WIDENING = 4.0
# An edge this near zero, relative to the norm, is that of a Laplacian or a generator.
ZERO_EDGE = 1e3 * EPS


def gershgorin(workspace: Workspace) -> Range:
    matrix = workspace.matrix
    if not matrix.has_entries:
        return lanczos.UNKNOWN
    centres = matrix.diagonal.real
    radii = matrix.radii[0]
    mean = float(matrix.csr.data.sum().real) / matrix.n  # the Rayleigh quotient of the vector of ones
    inner_lo, inner_hi = min(float(centres.min()), mean), max(float(centres.max()), mean)
    return Range(float((centres - radii).min()), inner_lo, inner_hi, float((centres + radii).max()))


def has_hubs(workspace: Workspace, bounds: Range) -> bool:
    matrix = workspace.matrix
    if np.diff(matrix.csr.indptr).max() <= MAX_WIDENING**2:  # such short rows cannot make it so
        return False
    spread = absolute_squares(matrix.csr, matrix.norm or 1.0) - np.abs(matrix.diagonal / (matrix.norm or 1.0)) ** 2
    typical = bounds.inner_hi - bounds.inner_lo + 2 * matrix.norm * np.sqrt(max(spread.max(), 0))
    return bounds.hi - bounds.lo > MAX_WIDENING * typical


def affordable(workspace: Workspace, definite: bool, shift: float = 0.0) -> list[costs.Direct]:
    return costs.directs(workspace, np.array([shift]), definite, MAX_SOLVES / 3, loose=True)


def factorize(workspace: Workspace, shift: float, definite: bool, keep: bool = False) -> Shifted | None:
    """Return the quickest factorisation that fits, if one does."""
    for direct in affordable(workspace, definite, shift):
        suits = workspace.can_hold(direct.name, 8 if workspace.matrix.real else 16)
        if (
            suits
            and (direct.name != "dense" or not definite)
            and (not direct.on_trial or workspace.converges(direct.name, shift))
        ):
            try:
                return workspace.factor(direct.name, shift, keep=keep)
            except NotDefinite:
                raise
            except (SolverError, TooLargeError, MemoryError):
                continue
    return None


def _by_positive_vector(matrix: Matrix, factor: Shifted, bounds: Range, edge: SpectralEdge, sign: float) -> Range:
    """Where sign * A has no negative entry off its diagonal, no eigenvalue exceeds the largest (sign * A x)_i / x_i.

    That holds for any positive x (Collatz and Wielandt), and inverse iteration finds a good one.
    """
    x, rounding = np.ones(matrix.n), EPS * (np.diff(matrix.csr.indptr) + 2)
    for _ in range(POSITIVE_STEPS):
        x = sign * factor.loosely(x[:, None], False, np.array([x.min() * POSITIVE_RESIDUAL]))[0][:, 0]
        if not (x := x / np.abs(x).max()).min() > MIN_POSITIVE:
            break
        image = sign * matrix.apply(x)
        ratios = image / x
        hi = float((ratios + rounding * (np.abs(ratios) + 2 * np.abs(matrix.diagonal))).max())
        bounds &= Range(-np.inf, np.inf, min(float(x @ image / (x @ x)), hi), hi)
        if bounds.hi - bounds.inner_hi <= edge.slack(bounds.inner_hi):
            break
    return bounds


def _by_inverse(workspace: Workspace, bounds: Range, edge: SpectralEdge, sign: float, strict: bool) -> Range:
    """Tighten the upper end of sign * A by Lanczos on the inverse at shifts beyond it."""
    matrix = workspace.matrix
    for _ in range(MAX_SHIFTS):
        at_branch = edge.branch is not None and bounds.hi >= -edge.branch
        shift = -edge.branch if at_branch else bounds.hi + edge.slack(bounds.inner_hi) / 2  # type: ignore[operator]
        try:
            factor = factorize(workspace, sign * shift, definite=True, keep=at_branch)  # it can serve as a pole
            if factor is None:
                return bounds
            definite = not at_branch or factor.factor.definite()
        except (NotDefinite, SpectrumError):
            definite = False
        if not definite:
            if strict and at_branch:
                raise edge.violated(sign * shift, "at or below")
            return bounds
        assert factor is not None
        factor.for_many_solves()

        def inverse(vector: np.ndarray, factor: Shifted = factor) -> np.ndarray:
            return sign * factor.solve(vector[:, None])[:, 0]

        if matrix.one_signed and matrix.coupling_sign == sign:
            sharper = _by_positive_vector(matrix, factor, bounds, edge, sign)
            if 0 < sharper.hi - sharper.inner_hi <= edge.slack(sharper.inner_hi):
                return sharper
        for seen in lanczos.ranges(inverse, matrix.n, MAX_SOLVES):
            bounds &= Range(-np.inf, np.inf, shift - 1 / seen.inner_hi, shift - 1 / seen.hi)
            if bounds.hi - bounds.inner_hi <= edge.slack(bounds.inner_hi):
                break
        if at_branch and shift - bounds.inner_hi <= ROUNDINGS * EPS * matrix.norm:
            # Against the rows where the eigenvector lives, so that a graded matrix is not taken for singular.
            weights = np.abs(inverse(generator().standard_normal(matrix.n)))
            if shift - bounds.inner_hi <= ROUNDINGS * EPS * float((weights / norm(weights)) ** 2 @ matrix.row_sums):
                if strict:
                    raise edge.violated(sign * bounds.inner_hi)
                return Range(bounds.lo, bounds.inner_lo, bounds.inner_hi, max(bounds.hi, shift))
        if bounds.hi - bounds.inner_hi <= edge.slack(bounds.inner_hi):
            break
    return bounds


def is_blurred(matrix: Matrix, edge: SpectralEdge, bounds: Range, seen: Range) -> bool:
    """Say whether products round too much to show the upper end as sharply as `edge` asks, while solves may not."""
    blur = lanczos.BLUR * EPS * max(abs(seen.inner_lo), abs(seen.inner_hi))
    sharp_edge = edge.rate > 0 or edge.branch is not None
    return matrix.has_entries and sharp_edge and abs(edge.slack(max(bounds.inner_hi, seen.inner_hi))) <= blur


def tighten(workspace: Workspace, edge: SpectralEdge, sign: float, strict: bool = True) -> Range:
    """Return a range for sign * A whose upper end is as tight as `edge` asks, if it can be had.

    Products come first, and give way to a factorisation once that looks cheaper.
    """
    matrix = workspace.matrix
    bounds = gershgorin(workspace).times(sign)
    product = costs.SPARSE * (matrix.nnz + 5 * matrix.n) + costs.CALL
    budget: float | None = None
    if strict and edge.branch is not None and matrix.has_entries:
        rounding = ROUNDINGS * EPS * float(matrix.row_sums.min())
        if -edge.branch - bounds.inner_hi <= rounding:
            raise edge.violated(sign * bounds.inner_hi, "at or below")
    for steps, seen in enumerate(lanczos.ranges_of(matrix, MAX_PRODUCTS)):
        if is_blurred(matrix, edge, bounds, seen.times(sign)):
            break
        bounds &= seen.times(sign)
        slack = edge.slack(bounds.inner_hi)
        if edge.branch is not None and slack <= ROUNDINGS * EPS * abs(edge.branch):
            if strict:
                raise edge.violated(sign * bounds.inner_hi, "at or below")
            return bounds
        width = bounds.inner_hi - bounds.inner_lo
        if not edge.rate and edge.branch is None:
            slack = max(slack, edge.slack(width) / 20)
        if bounds.hi - bounds.inner_hi <= slack and bounds.inner_lo - bounds.lo <= max(width / 4, slack):
            return bounds
        predicted = STEPS_PER_ROOT * np.sqrt(width / max(slack, 1e-300))
        if steps and matrix.has_entries and predicted > 3 * MAX_SOLVES:
            if budget is None:
                direct = affordable(workspace, definite=True, shift=sign * bounds.hi)[0]
                budget = min((direct.set_up + direct.factor + MAX_SOLVES / 3 * direct.solve) / product, MAX_PRODUCTS)
            if predicted > budget:
                break
    return _by_inverse(workspace, bounds, edge, sign, strict) if matrix.has_entries else bounds


def free_interval(workspace: Workspace, edge: SpectralEdge, hopeful: bool) -> Enclosure | None:
    """Return Gershgorin's interval if it is good enough; `hopeful` also takes one that ends at zero, for exp."""
    if not workspace.matrix.has_entries or edge.pole:
        return None
    bounds = gershgorin(workspace)
    weight = edge.direction.real
    oriented = bounds.times(weight)
    good = edge.accepts_free(abs(weight) * oriented.inner_hi, abs(weight) * oriented.hi)
    # A Laplacian or a generator: its edge is at zero, or near.
    good = good or (hopeful and edge.rate > 0 and abs(oriented.hi) <= ZERO_EDGE * workspace.matrix.norm)
    return Enclosure.interval(bounds.lo, bounds.hi) if good and not has_hubs(workspace, bounds) else None


def interval(workspace: Workspace, edge: SpectralEdge) -> Enclosure:
    sign = -1.0 if edge.direction.real < 0 else 1.0
    if edge.rate:
        edge = SpectralEdge(sign, rate=edge.rate * max(abs(edge.direction.real), 0.05))
    oriented = tighten(workspace, edge, sign)
    bounds = oriented.times(sign)
    if edge.branch is None and not edge.rate:  # either end may be near a singularity
        bounds &= tighten(workspace, edge, -sign).times(-sign)
    doubt = ""
    if bounds.contradicts(workspace.matrix):
        doubt, proved = "the bounds found for the spectrum contradict each other", gershgorin(workspace)
        if not workspace.matrix.has_entries:
            return Enclosure(np.array([bounds.inner_lo, bounds.inner_hi], dtype=complex), True, doubt=doubt)
        bounds = Range(proved.lo, bounds.inner_lo, bounds.inner_hi, proved.hi)
    if edge.branch is not None and bounds.lo <= edge.branch:
        if edge.slack(oriented.inner_hi) <= ROUNDINGS * EPS * workspace.matrix.norm:
            raise edge.violated(bounds.inner_lo)
        points = np.array([(edge.branch + bounds.inner_lo) / 2, bounds.hi], dtype=complex)
        return Enclosure(
            points, True, 1.0, doubt=doubt or "the smallest eigenvalue could not be bounded away from the cut"
        )
    return Enclosure.interval(bounds.lo, bounds.hi)
