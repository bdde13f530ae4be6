"""The Taylor series of f round 0 or 1, for an A that is near that multiple of I.

There log, sin and the like vanish, and so do some of their derivatives. The result is then far below the terms of any
contour or interval, while this series keeps its relative accuracy, and gives an exact zero where one is due.
"""

from collections.abc import Iterator
from math import comb, factorial

import numpy as np
import scipy.sparse as sp

from ...functions import Function
from ...functions.taylor import CIRCLES, RADIUS, ROUNDINGS, expansions, reach
from ...info import Info
from ...operators.block import BlockOperator, states_of
from ...operators.operator import Operator
from ...problem import Problem
from ...support import rates
from ...support.arrays import EPS, norm, power_of_two
from ...support.memory import fits
from ..assembly import answer_with
from ..contract import Answer, Pause, check_real

CENTRES = (0.0, 1.0)
# A is near if it is within this share of the radius on which f is expanded.
NEAR = 1 / 16
# Terms beyond the order of the derivative, and the highest order.
TERMS, MAX_ORDER = 16, 12
# A whole derivative is the action on the identity, up to this many rows.
MAX_WHOLE_ROWS = 2000
INFO = Info(solver="none", solver_reason="A is near a multiple of I", rule="taylor", nodes=TERMS)


def _centre(problem: Problem) -> float | None:
    operator = problem.operator
    for centre in CENTRES:
        distance = np.abs(operator.diagonal - centre).max() + min(each.max() for each in operator.radii)
        if distance < NEAR * RADIUS * reach(problem.f, np.array([centre]))[0]:
            return centre
    return None


def _coefficients(f: Function, centre: float, count: int) -> tuple[np.ndarray, np.ndarray, float, float] | None:
    """Return those of f(centre + radius w), their errors, the radius, and a bound on the later ones."""
    if (found := expansions(f, np.array([centre]))) is None:
        return None
    radius, coefficients = float(found.radii[0]), found.coefficients[:count, 0] + 0j
    errors = np.full(count, found.errors[0])
    if f.exponentials and not centre:  # the closed form shows which ones vanish
        coefficients = sum(weight * np.cumprod([1, *[rate * radius] * (count - 1)]) for weight, rate in f.exponentials)
        coefficients = coefficients / np.array([float(factorial(j + f.phi_index)) for j in range(count)])
        errors = ROUNDINGS * EPS * np.abs(coefficients)
    elif not found.values[0]:
        coefficients[0] = errors[0] = 0
    return coefficients, errors, radius, 2 * float(found.changes[0])


def cost(problem: Problem, best: Answer | None) -> float | str:
    operator, f = problem.operator, problem.f
    if best is None or problem.options.nodes is not None:
        return "it is for a result that another method has found too small"
    if problem.times is not None or not operator.has_entries:
        return "it is for one time, and needs the entries of A"
    if problem.order > MAX_ORDER or f.jumps or (f.cut and f.cut.by_density) or _centre(problem) is None:
        return "A is not near 0 or I"
    numbers = problem.directions.states * problem.columns
    if (problem.block is None and operator.n > MAX_WHOLE_ROWS) or not fits(64.0 * numbers * operator.n):
        return "its terms take too much memory"
    return TERMS * (5 * rates.CALL + rates.PASS * numbers * (operator.nnz + operator.n))


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    directions, order, n, centre = problem.directions, problem.order, problem.operator.n, _centre(problem)
    assert centre is not None
    if (found := _coefficients(problem.f, centre, order + TERMS)) is None:
        return
    coefficients, errors, radius, later = found
    check_real(problem, centre + radius * CIRCLES[1])
    step = Operator((problem.operator.csr - centre * sp.eye_array(n, format="csr")) / radius, problem.operator.work)
    if not step.norm < 0.5:
        return
    scales = [1 / each.bound(2) for each in directions.scaled]
    augmented = BlockOperator(step, directions.scaled, scales, states_of(directions.counts))
    block = np.eye(n) if problem.block is None else problem.block
    term = augmented.started(block / (size := power_of_two(norm(block))))
    length, total = norm(term), coefficients[0] * term[:, -1]
    for coefficient in coefficients[1:]:
        term = augmented.apply(term)
        total = total + coefficient * term[:, -1]
    total = total.real if problem.real else total
    # Term j has the directions, each of norm one, at `order` of its j places.
    orderings = factorial(order) / np.prod([factorial(count) for count in directions.counts])
    bounds = length * orderings * np.array([comb(j + order, order) * step.norm**j for j in range(TERMS + 1)])
    rounding = (errors + 4 * EPS * np.arange(1, order + TERMS + 1) * np.abs(coefficients))[order:] @ bounds[:-1]
    log_unit = directions.log_factor + np.log(size) - np.log(scales) @ directions.counts - order * np.log(radius)
    found_errors = {"rounding": float(rounding), "truncation": 8 * later * float(bounds[-1])}
    yield answer_with(problem, total, norm(total), found_errors, float(log_unit), INFO)
