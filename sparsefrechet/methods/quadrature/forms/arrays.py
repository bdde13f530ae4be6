"""Integrands whose terms are plain arrays, which are added as they are."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ....problem.questions import Value
from ....solvers import Choice
from ....solvers.contract import Request
from ....solvers.factors import Shifted, can_hold, factorize, releases_gil
from ....support.arrays import EPS, TINY, norm, padded
from ....support.memory import fits
from ....support.rounding import Shift
from ....support.threads import parallel_map
from ..sums import Schedule, Sum, Terms
from .contract import Bases, Form, Integrand, Solutions, Systems

# A node with fewer multiplications does not repay a thread.
THREADED_WORK = 1e7
ArrayTerms = Terms[list[np.ndarray]]
# Some nodes of a request, by their places in it.
Nodes = tuple[np.ndarray, Request]


def relative_shift(first: np.ndarray, rerun: np.ndarray) -> np.ndarray:
    return (rerun - first) / max(norm(first), TINY)


class ArrayForm(Form, Protocol):
    # The memory that one node takes, and the block that a rule's constant multiplies.
    node_bytes: float
    start: np.ndarray

    def term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        """Return the term at the factor's node, with each resolvent in it multiplied by `unit`."""

    def result(self, total: Sum, allowed: float, integrand: Integrand) -> tuple[Value, float]: ...


class ArrayIntegrand(Integrand[Solutions, list[np.ndarray]]):
    form: ArrayForm

    def terms(self, index: np.ndarray, values: list[np.ndarray], errors: np.ndarray, unit: float) -> ArrayTerms:
        exponents = np.full(len(index), -(self.problem.order + 1) * round(np.log2(unit)))
        return Terms(index, values, np.array([norm(value) for value in values]), errors, exponents)

    def _add(self, total: Sum, term: np.ndarray) -> None:
        total.core = padded(total.core, term.shape) + (term.real if self.problem.real else term)

    def accumulate(self, terms: ArrayTerms, weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None:
        for owner, weight, value in zip(schedule.owner[terms.index], weights, terms.values, strict=True):
            self._add(sums[owner], weight * value)

    def add_constant(self, total: Sum) -> None:
        total.raise_exponent(int(np.frexp(abs(total.rule.constant))[1]))
        weight = total.rule.constant * np.exp2(-float(total.exponent))
        self._add(total, weight * self.form.start)
        total.inexact += EPS * abs(weight) * norm(self.form.start)

    def merge(self, sums: list[Sum], parts: list[Sum], bases: Bases) -> None:
        for total, part in zip(sums, parts, strict=True):
            if (core := total.join(part)).size:
                self._add(total, core)

    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        return self.form.result(total, allowed, self)


class Factorizing(ArrayIntegrand[Nodes]):
    """One factorisation at each node. Solves alternate with products by the directions, so `chain` does both."""

    def __init__(self, form: ArrayForm, systems: Systems, choice: Choice) -> None:
        super().__init__(form, systems, choice)
        operator, backend = self.problem.operator, choice.backend
        assert backend is not None
        self.backend = backend
        threaded = form.work > THREADED_WORK or (choice.workers > 1 and releases_gil(operator, backend))
        self.workers = self.problem.workers if threaded else 1
        while self.workers > 1 and not (
            fits(self.workers * form.node_bytes) and can_hold(operator, backend, 16, self.workers)
        ):
            self.workers //= 2

    def factor(self, z: complex) -> Shifted:
        return factorize(self.problem.operator, self.backend, z, self.problem.budget)

    def solve(self, request: Request) -> Iterator[Nodes]:
        return request.batches(self.workers * (4 if fits(8 * self.workers * self.form.node_bytes) else 1))

    def chain(self, solutions: Nodes, unit: float) -> ArrayTerms:
        index, nodes = solutions[0], solutions[1].nodes.tolist()
        values = parallel_map(lambda z: self.form.term(self.factor(z), unit, self.refinements), nodes, self.workers)
        return self.terms(index, values, np.zeros(len(index)), unit)

    def shift(self, request: Request) -> Shift:
        factor, unit = self.factor(request.nodes[0]), request.unit
        first = self.form.term(factor, unit, self.refinements)
        return lambda noise: relative_shift(first, self.form.term(factor.with_noise(noise), unit, self.refinements + 1))
