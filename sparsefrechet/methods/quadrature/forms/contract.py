"""What the algorithm asks of a form: a way to compute and to store the integrand for one kind of question."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ....operators.enclosure import Enclosure
from ....problem import Problem
from ....problem.questions import Value
from ....solvers import Choice, Chooser
from ....solvers.contract import Request
from ....support.arrays import EPS
from ....support.rounding import Shift
from ...rules import Rule
from ..sums import Schedule, Sum, Terms, Values

Solutions = TypeVar("Solutions")
# The rows of the left and of the right basis; None where the coordinates are the entries themselves.
Bases = tuple[np.ndarray | None, ...]


@dataclass(frozen=True)
class Systems:
    """The shifted systems that a solver is chosen for, and the solvers that have already failed on them."""

    request: Request
    enclosure: Enclosure
    accuracy: float
    failed: Collection[str]

    @property
    def refinements(self) -> int:
        """An accuracy below rounding asks for a step of iterative refinement."""
        return int(self.accuracy < EPS)

    def chooser(self, problem: Problem, rhs_count: int, **more: Any) -> Chooser:
        given = {"budget": problem.budget, "literal": problem.options.at_each_node, **more}
        return Chooser(problem.operator, self.enclosure, self.request, rhs_count, problem.workers, **given)


class Form(Protocol):
    problem: Problem
    # The multiplications that one node takes besides its solves.
    work: float

    @property
    def log_factor(self) -> float:
        """The logarithm of the factor that was scaled out of every term."""

    def integrand(self, systems: Systems) -> "Integrand | None":
        """Return the form with a solver that suits these systems; None if all such solvers have failed."""


def integrand_of(
    form: Form, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
) -> "Integrand | None":
    request = Schedule.of(form.problem, rules, enclosure, accuracy).request
    return form.integrand(Systems(request, enclosure, accuracy, failed))


class Integrand(ABC, Generic[Solutions, Values]):
    """A form with one solver at one accuracy. All its sums share their coordinates, so that they can be compared."""

    # Whether the nodes can be spread over an executor, and whether the coordinates are the entries themselves.
    spreads, whole = True, True
    # The rows near the directions, if the solver works on those only.
    rows: np.ndarray | None = None
    # The nodes that may be worked on side by side.
    workers = 1

    def __init__(self, form: Form, systems: Systems, choice: Choice) -> None:
        self.form, self.problem, self.choice = form, form.problem, choice
        self.enclosure, self.accuracy, self.refinements = systems.enclosure, systems.accuracy, systems.refinements

    def schedule(self, rules: Sequence[Rule]) -> Schedule:
        return Schedule.of(self.problem, rules, self.enclosure, self.accuracy)

    @abstractmethod
    def solve(self, request: Request) -> Iterator[Solutions]: ...

    @abstractmethod
    def chain(self, solutions: Solutions, unit: float) -> Terms[Values]: ...

    @abstractmethod
    def accumulate(self, terms: Terms[Values], weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None: ...

    @abstractmethod
    def add_constant(self, total: Sum) -> None:
        """Add the rule's constant times b, a term of f(A) b that every derivative loses."""

    @abstractmethod
    def shift(self, request: Request) -> Shift | None:
        """Return a rerun with noise at the request's one node; None if the solver's error bounds include rounding."""

    @abstractmethod
    def merge(self, sums: list[Sum], parts: list[Sum], bases: Bases) -> None:
        """Add the sums that a worker made over other nodes, in the bases that it exported."""

    def export(self) -> Bases:
        return None, None

    @abstractmethod
    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        """Return the value, and the error within `allowed` that compression added. It may use up the bases."""
