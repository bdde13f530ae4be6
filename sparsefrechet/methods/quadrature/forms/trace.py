"""The form for the trace and its derivatives: entries of R and R^2, column by column or by selected inversion."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial, prod
from typing import cast

import numpy as np

from ....errors import TooLargeError
from ....operators.generalized import Generalized
from ....operators.layout import RightHandSides
from ....operators.operator import Operator
from ....problem import Problem
from ....problem.entries import BYTES_PER_NUMBER, ColumnBlock, TraceEntries
from ....problem.questions import Value
from ....problem.traces import Trace
from ....solvers import Choice, costs
from ....solvers.contract import Request
from ....solvers.factors import Shifted
from ....solvers.multifrontal.jets import Jets, State
from ....solvers.multifrontal.selected import SelectedInverse
from ....solvers.per_node import BATCH_BYTES, FLOOR, FLOOR_FROM_ROWS, FLUSH
from ....solvers.shared import MAX_NODES, SharedBasis, Solved
from ....support.arrays import norm, times_exp
from ....support.rounding import Noise, Shift
from ..sums import Sum
from .arrays import ArrayIntegrand, ArrayTerms, Factorizing, Nodes, relative_shift
from .contract import Integrand, Systems

# R^2 = -dR/dz is read from a circle of this many points round each node, with this radius relative to the distance
# from the spectrum: the series of R is then cut at 1e-14, and errors grow by only 1 / RADIUS.
POINTS, RADIUS = 16, 0.1
# Single entries are far smaller than their columns; a few more Krylov steps cost less than a second pass.
ENTRY_MARGIN = 1e-4
# The margin ends here: closer to rounding, a Krylov basis keeps its noise and grows many times over.
FINEST_MARGIN = 1e-12
# Columns that a Krylov method expands together: enough to fill its kernels and threads, few enough to stay small.
SHARED_COLUMNS = (4, 32)
# The vectors of length n that such a method is taken to hold for each column.
BASIS_VECTORS = 16
# The entries of R and R^2 at the nodes that share one expansion may take this much.
TABLE_BYTES = 2**29

# Nodes of a request, the wanted entries of R and R^2 there, and their errors.
Tables = tuple[np.ndarray, np.ndarray, np.ndarray]
PROBED_NODES = 3
# A sum that is predicted to take longer than this is refused.
MAX_SECONDS = 1e5


@dataclass(frozen=True)
class _Columns(RightHandSides):
    """Unit vectors of whose solutions only some rows are wanted, with no solves on the right."""

    rows: np.ndarray

    @staticmethod
    def of(block: ColumnBlock, operator: Operator) -> "_Columns":
        none, vectors = np.zeros(0, dtype=int), np.ascontiguousarray(operator.lift(block.units(operator.n).T).T)
        return _Columns(vectors, vectors[:0], np.arange(len(block.columns)), none, block.rows)

    def test_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, np.eye(len(self.rows))


@dataclass(frozen=True)
class _Stencil:
    """Points round each node, and weights on them that give R, R^2, and the truncation error of each."""

    request: Request
    # Nodes by (R, R^2, their two errors) by points.
    weights: np.ndarray

    @staticmethod
    def of(problem: Problem, request: Request) -> "_Stencil":
        finest = np.minimum(request.accuracy, FINEST_MARGIN)
        request = replace(request, accuracy=np.maximum(ENTRY_MARGIN * request.accuracy, finest))
        if not problem.order:
            return _Stencil.by_parts(request, 0.0, 1)
        if problem.f.rate is None or problem.options.rule != "auto":
            return _Stencil.circles(request)
        return _Stencil.by_parts(request, problem.f.rate, problem.order)

    @staticmethod
    def circles(request: Request) -> "_Stencil":
        turns, radius = np.exp(2j * np.pi * np.arange(POINTS) / POINTS), RADIUS * request.distance
        points = (request.nodes[:, None] + radius[:, None] * turns).ravel()
        accuracy, distance = np.repeat([RADIUS * request.accuracy, request.distance - radius], POINTS, axis=1)
        around = Request(points, accuracy, distance, request.unit)
        # Taylor coefficients 0 and 1 are wanted, and the last shows what is cut off.
        modes = turns ** -np.array([[0], [1], [POINTS - 1], [POINTS - 1]]) / POINTS
        return _Stencil(around, modes * (-request.unit / radius)[:, None, None] ** np.array([[0], [1], [0], [1]]))

    @staticmethod
    def by_parts(request: Request, rate: complex, order: int) -> "_Stencil":
        """For exp, integration by parts turns R^2 into a multiple of R, so the nodes themselves are enough."""
        weights = np.array([[1], [rate * request.unit / order], [0], [0]])
        return _Stencil(request, np.broadcast_to(weights, (len(request.nodes), 4, 1)))


class _Shared(ArrayIntegrand[Tables]):
    """One Krylov expansion for each column. Further nodes are nearly free, so R^2 comes from values of R."""

    form: "TraceForm"
    spreads = False

    def _entry_errors(self, solved: Solved, around: Request) -> np.ndarray:
        """No entry is further off than the whole vector; the residual often shows that a small one is far closer."""
        unsolved = np.abs(solved.residual_size) * norm(solved.residual) * around.unit / around.distance
        if not self.problem.operator.metzler_signs:  # walks may cancel, and leave the rounding of larger entries
            return np.broadcast_to(solved.error[:, None], solved.moment_error.shape)
        return np.fmin(solved.moment_error + (self.enclosure.gain * unsolved)[:, None], solved.error[:, None])

    def _tables(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """Return the wanted entries and their errors: nodes by (R, R^2) by entries."""
        entries, n = self.form.entries, self.problem.operator.n
        stencil = _Stencil.of(self.problem, request)
        count, _, points = stencil.weights.shape
        values, errors = (np.empty((count, 2, len(entries.rows)), dtype) for dtype in (complex, float))
        multishift = self.choice.multishift(0)
        assert isinstance(multishift, SharedBasis)
        column_bytes = 8 * BASIS_VECTORS * n + 24 * count * points * entries.distinct_row_count
        for block in entries.blocks(int(np.clip(BATCH_BYTES // column_bytes, *SHARED_COLUMNS))):
            for column, solved in enumerate(
                multishift.expand(_Columns.of(block, self.problem.operator), stencil.request)
            ):
                mine = np.flatnonzero(block.column_of == column)
                rows, places = block.row_of[mine], block.span.start + mine
                found = stencil.weights @ solved.moments[:, rows].reshape(count, points, -1)
                inexact = self._entry_errors(solved, stencil.request)[:, rows].reshape(count, points, -1)
                values[:, :, places] = found[:, :2]
                errors[:, :, places] = np.abs(found[:, 2:]) + np.abs(stencil.weights[:, :2]) @ inexact
        return values, errors

    def solve(self, request: Request) -> Iterator[Tables]:
        count = len(request.nodes)
        size = int(np.clip(TABLE_BYTES // (48 * len(self.form.entries.rows)), 1, MAX_NODES // POINTS))
        for index in np.array_split(np.arange(count), -(-count // size)):
            for node, values, errors in zip(index, *self._tables(request.part(index)), strict=True):
                yield np.array([node]), values, errors

    def chain(self, solutions: Tables, unit: float) -> ArrayTerms:
        (index, values, errors), entries = solutions, self.form.entries
        error = np.array([norm(entries.term_error(np.abs(values), errors))])
        return self.terms(index, [entries.term(*values)], error, unit)

    def shift(self, request: Request) -> None:
        return None


def _varies_mass(entries: TraceEntries) -> bool:
    return isinstance(entries, Trace) and (entries.by == "mass" or entries.of_mass.order > 0)


def _selected_inversion(problem: Problem, request: Request) -> Choice | None:
    entries, named = cast(TraceEntries, problem.question), problem.options.solver not in ("auto", "multifrontal")
    if not problem.operator.system.has_entries or (named and not _varies_mass(entries)):
        return None
    each = len(Jets.of([(*entries.directions.counts, *entries.of_mass.counts, entries.squared)]).products)
    count = len(request.nodes) + min(len(request.nodes), PROBED_NODES)
    seconds = sum(costs.selected_seconds(problem.operator, request.nodes, each * count))
    reason = "selected inversion at each node: many entries are wanted"
    return Choice("selected inversion", "selected inversion", reason, seconds, problem.workers)


class _Selected(ArrayIntegrand[Nodes]):
    """Many entries of R at once, by selected inversion (Takahashi's equations)."""

    form: "TraceForm"
    spreads = False
    # The last node, with its term; a rule of one node need not invert a third time for its rounding.
    _latest: dict[tuple[complex, float], np.ndarray] = {}

    def _term(self, z: complex, unit: float, noise: Noise | None = None) -> tuple[np.ndarray, float]:
        """Return the term, and the relative error that the residual shows. A rerun needs no such check."""
        entries, selected, z = self.form.entries, self.form.selected, z if z.imag else z.real
        (first, second), residual = (
            (selected.entries(selected.factor(z, unit, noise), rerun=True), 0.0) if noise else selected.checked(z, unit)
        )
        if isinstance(entries, Trace) and entries.by == "mass":  # the derivative of z R by z
            second = unit * first - z * second
        return entries.term(first, second), residual

    def solve(self, request: Request) -> Iterator[Nodes]:
        return request.batches(1)

    def chain(self, solutions: Nodes, unit: float) -> ArrayTerms:
        term, residual = self._term(z := complex(solutions[1].nodes[0]), unit)
        self._latest = {(z, unit): term}
        return self.terms(solutions[0], [term], np.array([residual * norm(term)]), unit)

    def shift(self, request: Request) -> Shift:
        node = complex(request.nodes[0]), request.unit
        term = self._latest[node] if node in self._latest else self._term(*node)[0]
        return lambda noise: relative_shift(term, self._term(*node, noise)[0])


class TraceForm:
    def __init__(self, problem: Problem) -> None:
        entries, operator = cast(TraceEntries, problem.question), problem.operator
        self.problem, self.entries, self.work = problem, entries, float(entries.numbers)
        self.node_bytes = BYTES_PER_NUMBER * self.work + 4 * BATCH_BYTES
        self.log_factor, self.start = entries.directions.log_size + entries.of_mass.log_size, np.zeros(0)
        if isinstance(entries, Trace) and not entries.by:
            self.start = np.full(
                (1, 1), operator.n - (operator.null.shape[1] if isinstance(operator, Generalized) else 0)
            )
        elif not entries.order:
            self.start = entries.term(*[1.0 * (entries.rows == entries.columns)] * 2)

    @cached_property
    def selected(self) -> SelectedInverse:
        entries = self.entries
        wanted = entries.rows, entries.columns
        return SelectedInverse(self.problem.operator, wanted, entries.directions, entries.of_mass, entries.squared)

    def _choose(self, systems: Systems) -> Choice | None:
        problem, request, failed, entries = self.problem, systems.request, systems.failed, self.entries
        if _varies_mass(entries) or (problem.options.solver == "multifrontal" and problem.operator.system.has_entries):
            return None
        solves = len(entries.distinct_columns) * entries.directions.states
        chooser = systems.chooser(problem, solves, literal=False)
        choice = chooser.choose(problem.options.solver, failed, shared=not entries.is_varied)
        if choice is None or choice.backend is not None:
            return choice
        # A Krylov method solves at the points of the stencil, which may be many more than the nodes.
        choices = [replace(chooser, request=_Stencil.of(problem, request).request).choose("krylov", failed) or choice]
        if problem.options.solver == "auto" and problem.operator.system.has_entries:
            choices += filter(None, [chooser.choose("auto", failed, shared=False)])
        return min(choices, key=lambda each: each.seconds)

    def integrand(self, systems: Systems) -> Integrand | None:
        choice, selected = self._choose(systems), _selected_inversion(self.problem, systems.request)
        if selected and selected.method not in systems.failed and (choice is None or selected.seconds < choice.seconds):
            return _Selected(self, systems, selected)
        if choice and choice.seconds > MAX_SECONDS:
            count = len(self.entries.distinct_columns)
            raise TooLargeError(f"solving for {count:,} columns would take about {choice.seconds / 3600:.0f} hours")
        return (_Shared if choice.backend is None else Factorizing)(self, systems, choice) if choice else None

    def _columns(
        self, factor: Shifted, unit: float, refinements: int, block: ColumnBlock, jets: Jets
    ) -> list[np.ndarray]:
        """Each Taylor coefficient follows from lower ones, by one more solve. The last variable is -z."""
        operator, changes = self.problem.operator, self.entries.directions.scaled
        found: dict[State, np.ndarray] = {}
        for state in jets.states:
            given = np.zeros(1) if found else operator.lift(block.units(operator.n).T)
            for g in np.flatnonzero(state):
                lower = found[(*state[:g], state[g] - 1, *state[g + 1 :])]
                given = given + (changes[g].apply(lower) if g < len(changes) else lower)
            found[state] = factor.solve(unit * (given + FLOOR * (operator.n >= FLOOR_FROM_ROWS)), False, refinements)
        return list(found.values())

    def term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        entries, n = self.entries, self.problem.operator.n
        tables = np.zeros((2, len(entries.rows)), float if factor.real and entries.directions.real else complex)
        jets = Jets.of([(*entries.directions.counts, int(entries.squared))])
        for block in entries.blocks(max(1, BATCH_BYTES // (8 * len(jets.states) * n))):
            found = self._columns(factor, unit, refinements, block, jets)
            for table, columns in zip(tables, (found[-1 - entries.squared], found[-1]), strict=True):
                table[block.span] = columns[entries.rows[block.span], block.column_of]
        if n >= FLOOR_FROM_ROWS:
            tables[np.abs(tables) < FLUSH] = 0
        return entries.term(*tables) * prod(map(factorial, entries.directions.counts))

    def result(self, total: Sum, allowed: float, integrand: Integrand) -> tuple[Value, float]:
        values = times_exp(total.core, total.log_scale).reshape(self.entries.shape)
        return values.astype(float if self.problem.real else complex), 0.0
