"""The Jacobian of exp, phi, cos and sin: one flow with a state for each parameter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...operators.block import singles
from ...operators.directions import Directions
from ...operators.locality import Locality
from ...problem import Problem
from ...problem.fitting import Hessian, Jacobian
from ...problem.questions import Action
from ..contract import Answer, Pause
from ..flows import Flow, Flowed, factor_out_phase, flows_of, without_phase
from .action import Attempt
from .route import Route
from .sweeps import Sweep, controlled


def flows_by_parameters(problem: Problem, question: Jacobian | Hessian) -> tuple[Problem, list[Flow], np.ndarray]:
    """Return the problem as an action, flows that list the parameters but use none, and what each was divided by."""
    count, times = len(question.parameters), question.times
    listed = Directions(question.parameters, (0,) * count, (1.0,) * count)
    plain, phase = replace(problem, question=Action(listed, question.block, times)), without_phase(problem)[0]
    factors = np.array([factor_out_phase(Directions.of([each]), phase)[0] for each in question.parameters])
    return plain, flows_of(plain), factors if factors.imag.any() else factors.real


@dataclass(frozen=True)
class _Attempt(Attempt):
    factors: np.ndarray

    def flowed(self, route: Route, sweep: Sweep) -> Flowed:
        log_scale = route.log_scales.max()
        scales = np.exp(route.log_scales - log_scale)
        errors = {"truncation": sweep.truncation, "rounding": sweep.rounding}
        return Flowed(
            route.locality.spread(sweep.values)[..., 0] * (scales * self.factors),
            {source: np.hypot.reduce(error * scales, axis=1) for source, error in errors.items()},
            sweep.log_units + log_scale,
        )


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    question = problem.asked(Jacobian)
    (plain, flows, factors), routes = flows_by_parameters(problem, question), []
    count, times = len(factors), 1 if question.times is None else len(question.times)
    for flow in flows:
        assert flow.block is not None
        distinct = flow.directions.distinct
        locality = Locality(flow.operator, distinct, [flow.block])
        routes.append(
            Route(
                plain,
                flow.operator,
                distinct,
                (),
                flow.rate,
                flow.block,
                count,
                times,
                locality,
                states=singles(count),
            )
        )
        yield from routes[-1].bounded(routes[-1].price)
    yield from controlled(plain, _Attempt(plain, flows, routes, factors))
