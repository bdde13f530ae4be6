"""The action of a series, at one time or many, and its Jacobian by parameters. The `kind` of route says which."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...operators.block import singles
from ...operators.directions import Directions
from ...problem import Problem
from ...problem.fitting import Jacobian
from ...problem.questions import Action
from ..contract import Answer, Pause
from ..flows import Flow, Flowed, answer_of, factor_out_phase
from .route import Route
from .steps import Steps
from .sweeps import Sweep, controlled, report_of


@dataclass(frozen=True)
class _Action:
    problem: Problem
    flows: Sequence[Flow]
    routes: Sequence[Route]

    @cached_property
    def series(self) -> list[Steps]:
        return [route.steps(self.problem.output_times) for route in self.routes]

    @property
    def seconds(self) -> float:
        return sum(route.price(route.box) for route in self.routes)

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        info = report_of(self.series)
        return lambda sweeps: answer_of(
            self.problem, self.flows, list(map(self.flowed, self.routes, self._placed(sweeps))), info
        )

    def _placed(self, sweeps: Sequence[Sweep]) -> Iterator[Sweep]:
        for route, series, sweep in zip(self.routes, self.series, sweeps, strict=True):
            values = sweep.values.take(series.reordering.places, axis=1) if series.reordering else sweep.values
            yield replace(sweep, values=route.locality.spread(values))

    def flowed(self, route: Route, sweep: Sweep) -> Flowed:
        return replace(sweep, log_units=sweep.log_units + route.log_factor()).flowed()

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> Self | None:
        routes = [route.again([sweep], log_tolerance) for route, sweep in zip(self.routes, sweeps, strict=True)]
        return None if routes == list(self.routes) else replace(self, routes=routes)


def run(kind: type[Route], problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    flows = kind.flows(problem)
    routes = [kind.of(problem, flow) for flow in flows]
    for route in routes:
        yield from route.bounded(route.price)
    yield from controlled(problem, _Action(problem, flows, routes))


def flows_by_parameters(kind: type[Route], problem: Problem) -> tuple[Problem, list[Flow], np.ndarray]:
    """Return the problem as an action, flows that list the parameters but use none, and what each was divided by."""
    question = problem.asked(Jacobian)
    count, times = len(question.parameters), question.times
    listed = Directions(question.parameters, (0,) * count, (1.0,) * count)
    plain, phase = replace(problem, question=Action(listed, question.block, times)), kind.without_phase(problem)[0]
    factors = np.array([factor_out_phase(Directions.of([each]), phase)[0] for each in question.parameters])
    return plain, kind.flows(plain), factors if factors.imag.any() else factors.real


@dataclass(frozen=True)
class _Jacobian(_Action):
    """One flow with a state for each parameter, as in forward sensitivity analysis."""

    factors: np.ndarray

    def flowed(self, route: Route, sweep: Sweep) -> Flowed:
        log_scale = route.log_scales.max()
        scales = np.exp(route.log_scales - log_scale)
        by_state = {"truncation": sweep.truncation, "rounding": sweep.rounding}
        errors = {cause: np.hypot.reduce(error * scales, axis=1) for cause, error in by_state.items()}
        values = sweep.values[..., 0] * (scales * self.factors)
        return Flowed(values, errors, sweep.log_units + log_scale)


def jacobian(kind: type[Route], problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    plain, flows, factors = flows_by_parameters(kind, problem)
    routes = [replace(kind.of(plain, flow), kept=len(factors), states=singles(len(factors))) for flow in flows]
    for route in routes:
        yield from route.bounded(route.price)
    yield from controlled(plain, _Jacobian(plain, flows, routes, factors))
