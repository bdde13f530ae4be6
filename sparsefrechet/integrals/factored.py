"""The low-rank form: two sets of vectors and a small core at each node, compressed as they come in."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import chains
from ..arrays import EPS, padded, row_norms
from ..enclosure import Enclosure
from ..quadrature import Rule
from ..solvers import Choice, Chooser, Workspace, window
from ..solvers.contract import Batch, Expansions, Sampler, Sources, Vectors
from . import finish, spread
from .basis import Basis
from .layout import Layout
from .problem import Advance, Problem, Schedule, Sum, schedule

# Up to this many rows the vectors themselves are the cheapest coordinates; up to this many, if they outnumber the rows.
WHOLE_ROWS, MAX_WHOLE_ROWS = 200, 600
# Vectors that share the tolerance of compression, for each source; most are absorbed far better than asked.
SHARERS = 10


@dataclass(frozen=True)
class _Terms:
    """left^T cores right, times 2^exponents, at each node of a batch."""

    left: Vectors | Expansions
    right: Vectors | Expansions
    cores: np.ndarray
    exponents: np.ndarray
    left_norms: np.ndarray
    right_norms: np.ndarray

    def size_of(self, cores: np.ndarray, left: np.ndarray | None = None, right: np.ndarray | None = None) -> np.ndarray:
        """Return the norms of such terms if the vectors were orthogonal: the scale of their rounding."""
        left, right = self.left_norms if left is None else left, self.right_norms if right is None else right
        entries = (np.abs(cores) * left[:, :, None] * right[:, None, :]).reshape(len(cores), -1)
        return np.hypot.reduce(entries, axis=1)


def _absorb(
    basis: Basis, side: Vectors | Expansions, weights: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """Return the side's coordinates, nodes by sources by basis, and the weighted norm left out."""
    if isinstance(side, Vectors):
        if basis.whole:
            return side.values, 0.0
        coordinates, dropped = basis.absorb([side.values.reshape(weights.size, -1)], weights.ravel(), tolerance)
        return coordinates.reshape(*weights.shape, -1), dropped
    row_weights = [weight @ np.abs(y) for weight, y in zip(weights.T, side.coordinates, strict=True)]
    coordinates, dropped = basis.absorb(side.bases, np.concatenate(row_weights), tolerance)
    parts = np.split(coordinates, np.cumsum([len(rows) for rows in side.bases])[:-1])
    return np.stack([y @ part for y, part in zip(side.coordinates, parts, strict=True)], axis=1), dropped


class FactoredTally:
    def __init__(
        self,
        integral: "FactoredIntegral",
        enclosure: Enclosure,
        accuracy: float,
        choice: Choice,
        sampler: Sampler,
        sources: Sources,
        rows: np.ndarray | None,
        nodes: int,
    ) -> None:
        self.integral, self.problem, self.layout = integral, integral.problem, integral.layout
        self.enclosure, self.accuracy = enclosure, accuracy
        self.choice, self.sampler, self.sources, self.rows = choice, sampler, sources, rows
        vectors = 2 * nodes * len(sources.left) if choice.backend is not None else 0
        self.use_whole_bases(sources.plain.shape[1] <= max(WHOLE_ROWS, min(vectors, MAX_WHOLE_ROWS)))

    def use_whole_bases(self, whole: bool) -> None:
        n, block, real = self.sources.plain.shape[1], self.problem.block, self.problem.real
        self.left = Basis(n, real, whole)
        self.right = Basis(n, real, whole) if block is None else Basis(block.shape[1], real, whole=True)

    def _terms(self, batch: Batch, unit: float) -> _Terms:
        problem, nodes = self.problem, len(batch.index)
        left = batch.solutions.select(self.sources.left)
        right: Vectors | Expansions
        if not problem.order:
            right = Vectors(np.broadcast_to(np.eye(self.right.n), (nodes, self.right.n, self.right.n)))
        else:
            right = batch.solutions.select(self.sources.right)
            if problem.block is not None:
                block = problem.block if self.rows is None else problem.block[self.rows]
                right = Vectors(right.mapped(lambda rows: rows @ block))
        cores, exponents = self.layout.cores(batch.gram)
        exponents = exponents - (problem.order + 1) * round(np.log2(unit))
        right_norms = right.norms() if problem.block is None else np.hypot.reduce(np.abs(right.values), axis=2)  # type: ignore[union-attr]
        return _Terms(left, right, cores, exponents, left.norms(), right_norms)

    def _errors(self, batch: Batch, terms: _Terms, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """Return what the solver's errors can do to each term, and the exponent of two that it is in."""
        if batch.error is None:
            return np.zeros(len(batch.index)), terms.exponents
        left = batch.error[:, self.sources.left]
        right = batch.error[:, self.sources.right] if self.problem.order else np.zeros_like(terms.right_norms)
        if self.problem.block is not None:
            right = right * self.integral.block_norm
        errors = terms.size_of(terms.cores, left, terms.right_norms + right) + terms.size_of(terms.cores, None, right)
        if self.problem.order < 2:
            return errors, terms.exponents
        # Chains of magnitudes bound what the errors of the inner products do to the core.
        offset = (self.problem.order + 1) * round(np.log2(unit))
        upper, exponents = self.layout.cores(np.abs(batch.gram) + batch.gram_error)
        lower, lower_exponents = self.layout.cores(np.abs(batch.gram))
        change = upper - lower * np.exp2(np.minimum(lower_exponents - exponents, 900))[:, None, None]
        errors = errors * np.exp2(np.minimum(terms.exponents + offset - exponents, 900))
        return errors + terms.size_of(change, terms.left_norms + left, terms.right_norms + right), exponents - offset

    def _admit(self, batch: Batch, plan: Schedule, sums: list[Sum]) -> tuple[_Terms, np.ndarray]:
        """Return the terms, and their weights in the units of their sums."""
        terms = self._terms(batch, plan.request.unit)
        errors, exponents = self._errors(batch, terms, plan.request.unit)
        shrink = np.exp2(np.minimum(terms.exponents - exponents, 900))
        sizes = terms.size_of(terms.cores) * shrink
        weights = np.zeros(len(sizes), dtype=complex)
        for number, total in enumerate(sums):
            mine = plan.owner[batch.index] == number
            weights[mine] = total.admit(plan.place[batch.index][mine], sizes[mine], errors[mine], exponents[mine])
        return terms, weights * shrink

    def _accumulate(self, batch: Batch, plan: Schedule, sums: list[Sum]) -> None:
        terms, weights = self._admit(batch, plan, sums)
        masses, owner = np.array([total.mass for total in sums]), plan.owner[batch.index]
        if not np.isfinite(masses).all() or not masses.any():
            return
        cores = terms.cores * weights[:, None, None]
        shares = np.abs(cores) / np.where(masses > 0, masses, np.inf)[owner, None, None]
        tolerance = plan.tolerance / (SHARERS * len(self.sources.left))
        left, lost_left = _absorb(self.left, terms.left, (shares @ terms.right_norms[:, :, None])[:, :, 0], tolerance)
        right, lost_right = _absorb(self.right, terms.right, (terms.left_norms[:, None] @ shares)[:, 0], tolerance)
        for number, total in enumerate(sums):
            mine = owner == number
            if mine.any():
                count = int(mine.sum()) * left.shape[1]
                self._add_product(total, left[mine].reshape(count, -1), (cores[mine] @ right[mine]).reshape(count, -1))
                total.inexact += (lost_left + lost_right) * total.mass

    def _add_product(self, total: Sum, left: np.ndarray, right: np.ndarray) -> None:
        if self.problem.real and left.dtype.kind == "c":
            left, right = np.concatenate([left.real, left.imag]), np.concatenate([right.real, -right.imag])
        product = left.T @ (np.ascontiguousarray(right.real) if self.problem.real else right)
        total.core = padded(total.core, product.shape) + product

    def _add_constant(self, total: Sum, tolerance: float) -> None:
        """f(A) b has a term constant * b, which every derivative loses."""
        core, exponents = self.layout.cores(np.zeros((1, 0, 0)))
        total.raise_exponent(int(exponents[0] + np.frexp(abs(total.rule.constant))[1]))
        core = core[0] * (total.rule.constant * np.exp2(float(exponents[0] - total.exponent)))
        weights = np.abs(core).sum(axis=1)
        mass = total.mass + float(weights.sum())
        coordinates, lost = self.left.absorb([self.sources.plain[self.sources.left]], weights / mass, tolerance)
        self._add_product(total, coordinates, core)
        total.inexact += (lost + EPS) * mass

    def schedule(self, rules: Sequence[Rule]) -> tuple[Schedule, list[Sum]]:
        plan = schedule(rules, self.enclosure, self.problem.order, self.accuracy)
        return plan, [Sum(rule, self.problem.log_factor) for rule in rules]

    def run(self, plan: Schedule, sums: list[Sum], advance: Advance) -> None:
        for batch in self.sampler.solve(self.sources, plan.request):
            self._accumulate(batch, plan, sums)
            advance(len(batch.index))

    def export(self) -> tuple[np.ndarray | None, ...]:
        return tuple(None if basis.whole else basis.take(np.eye(basis.size)) for basis in (self.left, self.right))

    def merge(self, sums: list[Sum], parts: list[Sum], bases: tuple[np.ndarray | None, ...], tolerance: float) -> None:
        """Add the sums that another tally of the same problem made over other nodes."""
        cores = [total.join(part) for total, part in zip(sums, parts, strict=True)]
        maps: list[np.ndarray | None] = []
        for axis, (basis, rows) in enumerate(zip((self.left, self.right), bases, strict=True)):
            if rows is None:
                maps.append(None)
                continue
            weights = np.zeros(len(rows))
            for total, core in zip(sums, cores, strict=True):
                weights += padded(row_norms(core.T if axis else core), weights.shape) / (total.mass or 1.0)
            coordinates, lost = basis.absorb([rows], weights, tolerance / SHARERS)
            maps.append(coordinates)
            for total in sums:
                total.inexact += lost * total.mass
        for total, core in zip(sums, cores, strict=True):
            core = core if maps[0] is None else maps[0][: len(core)].T @ core
            core = core if maps[1] is None else core @ maps[1][: core.shape[1]]
            shape = (self.left.size, self.right.size)
            total.core = padded(total.core, shape) + padded(core, shape)

    def add(self, rules: Sequence[Rule], advance: Advance) -> list[Sum]:
        plan, sums = self.schedule(rules)
        if self.problem.executor is not None and self.choice.backend is not None and self.rows is None:
            spread.over_executor(self, plan, sums, advance)
        else:
            self.run(plan, sums, advance)
        for total in sums:
            if not self.problem.order and total.rule.constant:
                self._add_constant(total, plan.tolerance)
        return sums

    def weigh(self, rule: Rule) -> Sum:
        plan, sums = self.schedule([rule])
        for batch in self.sampler.solve(self.sources, plan.request):
            self._admit(batch, plan, sums)
        return sums[0]

    def noise(self, rule: Rule) -> np.ndarray:
        plan, _ = self.schedule([rule])
        pair = self.sampler.probe(self.sources, plan.request)
        noise = np.zeros(len(rule.nodes))
        if pair is None:
            return noise
        # Equal inner products would round alike in the chains, and hide what cancels there.
        jitter = 1 + EPS * np.sign(np.cos(np.arange(pair[1].gram.size) ** 2.0)).reshape(pair[1].gram.shape)
        first = self._terms(pair[0], plan.request.unit)
        second = self._terms(Batch(pair[1].index, pair[1].solutions, pair[1].gram * jitter), plan.request.unit)
        assert isinstance(first.left, Vectors) and isinstance(second.left, Vectors)
        assert isinstance(first.right, Vectors) and isinstance(second.right, Vectors)
        cores = second.cores * np.exp2(np.minimum(second.exponents - first.exponents, 900))[:, None, None]
        change = first.size_of(cores - first.cores)
        change += first.size_of(first.cores, row_norms(second.left.values - first.left.values))
        change += first.size_of(
            first.cores, None, np.hypot.reduce(np.abs(second.right.values - first.right.values), axis=2)
        )
        noise[plan.place] = np.where(change == 0, 0, change / first.size_of(first.cores))
        return noise

    def answer(self, core: np.ndarray, log_scale: float, allowed: float) -> tuple[Any, float]:
        return finish.result(self.problem, self.rows, self.left, core, self.right, log_scale, allowed)


class FactoredIntegral:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.layout = Layout.of(problem)
        self.work = chains.work(problem.directions.counts, problem.directions.rank)
        self.block_norm = 0.0 if problem.block is None else float(np.hypot.reduce(np.abs(problem.block).ravel()))

    def open(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> FactoredTally | None:
        problem = self.problem
        workspace: Workspace = problem.workspace
        matrix, request = workspace.matrix, schedule(rules, enclosure, problem.order, accuracy).request
        found = window.find(workspace, enclosure, self.layout.support, request) if matrix.n >= window.MIN_ROWS else None
        rows = found[0] if found else None
        if rows is not None:
            workspace = workspace.restricted(rows)
        sources = self.layout.sources(matrix.n, rows, matrix.symmetric)
        count = len(sources.plain) + len(sources.transposed)
        choice = Chooser(workspace, enclosure, request, count, problem.workers).choose(problem.solver, failed)
        if choice is None:
            return None
        sampler = choice.sampler(int(accuracy < EPS))
        if found:
            sampler = window.Windowed(sampler, found[1], matrix.norm, enclosure.gain)
        return FactoredTally(self, enclosure, accuracy, choice, sampler, sources, rows, len(request.nodes))
