"""From a sum and the estimate of its error to the answer that the planner sees."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...info import Info
from ...lowrank import LowRankMatrix
from ...problem.questions import Value
from ...spectrum import SupportRequest, claims
from ...support.arrays import EPS, LOG_HUGE, LOG_SMALLEST, log
from ..contract import Answer, Obstacle, in_units, judged, overflow, relative
from .estimate import SHARE, Estimate
from .forms.contract import Integrand
from .rules.rule import thinned

# The final compression may use the first share of the tolerance, or the second of its unused part if that is less.
COMPRESSION_SHARE, LEFTOVER_SHARE = 0.3, 0.6
# With `nodes=`, solves and compression go this far, so that the error is the rule's own.
FIXED_RULE_TOLERANCE = 1e-14
OUTLINE_POINTS = 400


def _finished(integrand: Integrand, estimate: Estimate, info: Info) -> tuple[Value, Info]:
    problem, enclosure, total, size = integrand.problem, integrand.enclosure, estimate.total, estimate.size
    fixed, nodes = problem.options.nodes is not None, total.rule.nodes
    nodes = np.append(nodes, nodes[nodes.imag > 0].conj()) if problem.real else nodes
    contour, outline = (tuple(thinned(points, OUTLINE_POINTS).tolist()) for points in (nodes, enclosure.outline))
    info, log_size = replace(info, contour=contour, enclosure=outline), float(log(size) + total.log_scale)
    if log_size > LOG_HUGE and (estimate.error < size or fixed):
        raise overflow(problem, log_size)
    if estimate.obstacle is Obstacle.RANGE or log_size > LOG_HUGE:
        return problem.zero(), judged(info, np.inf, Obstacle.RANGE)
    left_over = estimate.goal - estimate.bound if estimate.obstacle is Obstacle.NONE else estimate.goal
    allowed = max(min(COMPRESSION_SHARE * estimate.goal, LEFTOVER_SHARE * left_over), EPS * size)
    value, cut = integrand.result(total, FIXED_RULE_TOLERANCE * size if fixed else allowed)
    if problem.options.spectrum is not None and not SupportRequest.of(problem.f).pole and problem.question.plain:
        seen = value.svd()[0] if isinstance(value, LowRankMatrix) else np.asarray(value)
        claims.check_on(problem.operator, enclosure, SupportRequest.of(problem.f), seen)
    if fixed and not info.message:
        return value, replace(info, converged=None, error_estimate=None)
    underflow = min(size, in_units(LOG_SMALLEST, total.log_scale))  # subnormal numbers have fewer digits
    lost = underflow > (1 - SHARE) * (1 - LEFTOVER_SHARE) * estimate.goal
    error = estimate.error + cut + underflow + EPS * size * (1 + abs(total.log_scale))
    return value, judged(info, relative(error, size), info.message or (Obstacle.RANGE if lost else ""))


def answer_of(integrand: Integrand, estimate: Estimate, rule: str) -> Answer:
    choice, total, obstacle = integrand.choice, estimate.total, estimate.obstacle
    if integrand.problem.options.nodes is None:
        message = obstacle or integrand.enclosure.doubt
    else:  # the caller has taken charge of the rule, but not of the solves
        message = obstacle if obstacle in (Obstacle.SOLVER, Obstacle.RANGE) else ""
    info = Info(solver=choice.name, solver_reason=choice.reason, rule=rule, nodes=estimate.nodes)
    info = judged(info, relative(estimate.error, estimate.size), message)
    errors = {"quadrature": estimate.quadrature, "rounding": estimate.rounding, "solves": total.inexact}
    errors |= {"range": np.inf} if obstacle is Obstacle.RANGE else {}
    return Answer(estimate.size, errors, total.log_scale, info, partial(_finished, integrand, estimate, info))
