"""The methods that can still help with one problem: each takes its turn when its next step is the cheapest."""

import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import numpy as np

from ..errors import SolverError
from ..info import UNFIT, Info
from ..methods.contract import GIVING_UP, Answer, Method, Pause, affordable_seconds
from ..problem import Problem
from ..support.records import changed
from ..support.threads import blas_threads

# Once some answer has missed the tolerance, a general method that has not answered yet may take this many times longer.
GENERAL_PATIENCE = 40.0
# A preferred method goes before a general one unless its price is this many times higher.
PREFERENCE = 3.0


class Race:
    def __init__(self, problem: Problem, methods: Sequence[Method]) -> None:
        self.problem, self.waiting = problem, list(methods)
        # The seconds of each method's first step, or why it does not apply.
        self.costs: dict[Method, float | str] = {}
        # The methods that have been started, with the predicted seconds of their next steps.
        self.running: dict[Method, float] = {}
        self.steps: dict[Method, Iterator[Answer | Pause]] = {}
        self.best: Answer | None = None
        # The report of every answer and of every step that failed, in order.
        self.reports: list[Info] = []
        self.failure: Exception = SolverError("no method applies to this problem")
        self.general_failed = False
        self.seconds: dict[str, float] = {}
        # How long a step of each method that has answered may take.
        self.patience: dict[Method, float] = {}

    def _is_worth(self, method: Method, seconds: float) -> bool:
        longest = max(self.patience.values(), default=np.inf)
        return seconds <= longest * (GENERAL_PATIENCE if method.general and method not in self.patience else 1)

    def cheapest(self) -> tuple[Method, float] | None:
        """Return the method whose next step costs least; None if none is left, or if it is not worth the wait."""
        offers = dict(self.running)
        for method in self.waiting:
            if isinstance(cost := self.costs.get(method, ""), str):  # one that did not apply may do so now
                self.costs[method] = cost = method.cost(self.problem, self.best)
            if not isinstance(cost, str):
                offers[method] = cost
        hopeful = self.best is None or not self.best.underflows(self.problem.options.rtol)
        first = [each for each in offers.items() if hopeful and not each[0].last_resort and self._is_worth(*each)]
        last = [each for each in offers.items() if each[0].last_resort]
        best = min(first or last, key=lambda offer: offer[1], default=None)
        if best is None or not best[0].general:
            return best
        return next((each for each in first if each[0].preferred and each[1] <= PREFERENCE * best[1]), best)

    def _advance(self, method: Method) -> Answer | Pause | None:
        work = self.problem.operator.work
        started = time.perf_counter() - work.spectrum_seconds
        try:
            with blas_threads(1) if method.own_threads and not self.problem.operator.dense else nullcontext():
                return next(self.steps[method], None)
        except GIVING_UP as error:
            if method.general or not self.general_failed:  # its failure has the better advice
                self.failure, self.general_failed = error.with_traceback(None), method.general
            self.reports.append(Info(method=method.name, message=str(error) or "out of memory"))
            return None
        finally:
            spent = time.perf_counter() - work.spectrum_seconds - started
            self.seconds[method.name] = self.seconds.get(method.name, 0.0) + spent

    def step(self, method: Method, cost: float) -> Answer | None:
        """Run the method up to its next answer or pause; one that fails or ends leaves the race."""
        if method in self.waiting:
            self.waiting.remove(method)
            self.steps[method] = method.run(self.problem, self.best)
        outcome = self._advance(method)
        if outcome is None:
            self.running.pop(method, None)
            del self.steps[method]
        elif isinstance(outcome, Pause):
            self.running[method] = outcome.seconds
            self.reports += [Info(method=method.name, message=outcome.cause)] if outcome.cause else []
        else:
            answer = changed(outcome, info=changed(outcome.info, method=method.name))
            self.running[method] = 0.0  # once resumed, it says what its next step costs
            self.reports.append(answer.info)
            self.patience.setdefault(method, 3 * affordable_seconds(cost))
            if self.best is None or answer.met or answer.rank < self.best.rank:
                self.best = answer
            return answer
        return None

    def completed(self, info: Info, chosen: Info | None = None) -> Info:
        """Add to a report all that was tried but the `chosen` answer, and why the other methods did not apply."""
        left = [each for each in self.reports if each is not chosen]
        attempts = ((" / ".join(filter(None, (each.method, each.rule, each.solver))), each.message) for each in left)
        history = tuple((each.nodes, each.error_estimate) for each in self.reports if each.error_estimate is not None)
        unfit = [(method.name, UNFIT + why) for method, why in self.costs.items() if isinstance(why, str)]
        info = changed(info, function=self.problem.f.label, order=self.problem.order, timings=self.seconds)
        return changed(info, attempts=tuple(dict.fromkeys([*attempts, *unfit])), history=history)
