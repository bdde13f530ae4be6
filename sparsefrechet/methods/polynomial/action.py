"""The action of exp, phi, cos and sin of any A, at one time or many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from ...info import Info
from ...operators.locality import Locality
from ...problem import Problem
from ..contract import Answer, Pause
from ..flows import ONLY_ONE, Flow, Flowed, answer_of, flows_of
from .route import Route
from .steps import Stepping, Steps
from .sweeps import Sweep, controlled, report


def report_of(shape: Stepping, terms: int) -> Info:
    ellipse = shape.ellipse
    rule = "taylor" if not ellipse.d else "chebyshev" if abs(ellipse.d) == 1 else "faber"
    reason = f"products only: {shape.steps} step(s) of degree about {shape.degree}"
    return report(rule, reason, terms, ellipse.outline())


@dataclass(frozen=True)
class Attempt:
    problem: Problem
    flows: Sequence[Flow]
    routes: Sequence[Route]

    @cached_property
    def plans(self) -> list[Steps]:
        return [route.steps(ONLY_ONE if self.problem.times is None else self.problem.times) for route in self.routes]

    @property
    def seconds(self) -> float:
        return sum(route.price(route.box) for route in self.routes)

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        info = report_of(self.plans[0].shape, sum(plan.terms for plan in self.plans))

        def answer(sweeps: Sequence[Sweep]) -> Answer:
            return answer_of(self.problem, self.flows, list(map(self.flowed, self.routes, sweeps)), info)

        return answer

    def flowed(self, route: Route, sweep: Sweep) -> Flowed:
        values = route.locality.spread(sweep.values)
        return replace(sweep, values=values, log_units=sweep.log_units + route.log_factor()).flowed()

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> Self | None:
        routes = [route.again([sweep], log_tolerance) for route, sweep in zip(self.routes, sweeps, strict=True)]
        return None if routes == list(self.routes) else replace(self, routes=routes)


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    flows, routes = flows_of(problem), []
    for flow in flows:
        assert flow.block is not None
        distinct, times = flow.directions.distinct, 1 if problem.times is None else len(problem.times)
        locality = Locality(flow.operator, distinct, [flow.block])
        routes.append(
            Route(problem, flow.operator, distinct, flow.directions.counts, flow.rate, flow.block, 1, times, locality)
        )
        yield from routes[-1].bounded(routes[-1].price)
    yield from controlled(problem, Attempt(problem, flows, routes))
