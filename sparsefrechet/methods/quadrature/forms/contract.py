"""What the algorithm asks of each form that a sum over the nodes can take."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ....operators.enclosure import Enclosure
from ....problem import Problem
from ....problem.questions import Value
from ....solvers import Choice, Chooser
from ....solvers.contract import Request
from ....support.rounding import Shift
from ..rules import Rule
from ..sums import Schedule, Sum, Terms

Solutions = TypeVar("Solutions")
OwnTerms = TypeVar("OwnTerms", bound=Terms)
# The rows of the left and of the right basis; None where the coordinates are the entries themselves.
Bases = tuple[np.ndarray | None, ...]


def chooser_for(problem: Problem, enclosure: Enclosure, request: Request, rhs_count: int, **more: Any) -> Chooser:
    given = {"budget": problem.budget, "literal": problem.options.at_each_node, **more}
    return Chooser(problem.operator, enclosure, request, rhs_count, problem.workers, **given)


class Form(Protocol):
    problem: Problem
    # The multiplications that one node takes besides its solves.
    work: float

    @property
    def log_factor(self) -> float:
        """The logarithm of the factor that was scaled out of every term."""

    def integrand(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> "Integrand | None":
        """Return the form with a solver that suits these rules; None if only `failed` ones are left."""


class Integrand(ABC, Generic[Solutions, OwnTerms]):
    """A form with one solver at one accuracy. All its sums share their coordinates, so that they can be compared."""

    # Whether the nodes can be spread over an executor, and whether the coordinates are the entries themselves.
    spreads, whole = True, True
    # The rows of a window, if the solver works on one.
    rows: np.ndarray | None = None
    # The nodes that may be worked on side by side.
    workers = 1

    def __init__(self, form: Form, enclosure: Enclosure, accuracy: float, choice: Choice) -> None:
        self.form, self.problem = form, form.problem
        self.enclosure, self.accuracy, self.choice = enclosure, accuracy, choice

    def schedule(self, rules: Sequence[Rule]) -> Schedule:
        return Schedule.of(self.problem, rules, self.enclosure, self.accuracy)

    @abstractmethod
    def solve(self, request: Request) -> Iterator[Solutions]: ...

    @abstractmethod
    def chain(self, solutions: Solutions, unit: float) -> OwnTerms: ...

    @abstractmethod
    def accumulate(self, terms: OwnTerms, weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None: ...

    @abstractmethod
    def add_constant(self, total: Sum) -> None:
        """Add the rule's constant times b, a term of f(A) b that every derivative loses."""

    @abstractmethod
    def shift(self, request: Request) -> Shift | None:
        """Return what noise does to the term at a request's one node, relative to it; None if the errors cover that."""

    @abstractmethod
    def merge(self, sums: list[Sum], parts: list[Sum], bases: Bases) -> None:
        """Add the sums that a worker made over other nodes, in the bases that it exported."""

    def export(self) -> Bases:
        return None, None

    @abstractmethod
    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        """Return the value, and the error within `allowed` that compression added. The integrand is spent."""
