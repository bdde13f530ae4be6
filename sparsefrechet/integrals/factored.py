"""The low-rank form: two sets of vectors and a small core at each node, compressed as they come in."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .. import chains
from ..arrays import EPS, norm, padded, row_norms, span
from ..enclosure import Enclosure
from ..quadrature import Rule
from ..solvers import Choice, Chooser, Workspace, window
from ..solvers.contract import Batch, Expansions, Sampler, Sources, Vectors
from ..threads import parallel_map
from . import finish, spread
from .basis import Basis
from .layout import Layout
from .problem import Advance, Problem, Schedule, Sum, schedule
from .terms import Terms

# Up to this many rows the vectors themselves are the cheapest coordinates; up to this many, if they outnumber the rows.
WHOLE_ROWS, MAX_WHOLE_ROWS = 200, 600
# Vectors that share the tolerance of compression, for each source; most are absorbed far better than asked.
SHARERS = 10
THREADED_ROWS = 5000
# Far below the rounding of the largest entry.
NEGLIGIBLE = 1e-20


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
        self.block = self.problem.block if rows is None or self.problem.block is None else self.problem.block[rows]
        vectors = 2 * nodes * (len(sources.left) + len(sources.right)) if choice.backend is not None else 0
        self.use_whole_bases(sources.plain.shape[1] <= max(WHOLE_ROWS, min(vectors, MAX_WHOLE_ROWS)))

    def use_whole_bases(self, whole: bool) -> None:
        n, block, real = self.sources.plain.shape[1], self.problem.block, self.problem.real
        self.left = Basis(n, real, whole)
        self.right = Basis(n, real, whole) if block is None else Basis(block.shape[1], real, whole=True)

    def _terms(self, batch: Batch, unit: float) -> Terms:
        return Terms(self.layout, self.sources, batch, unit, self.block, self.right.n)

    def _admit(self, batch: Batch, plan: Schedule, sums: list[Sum]) -> tuple[Terms, np.ndarray]:
        """Return the terms, and their weights in the units of their sums."""
        terms = self._terms(batch, plan.request.unit)
        errors, exponents = terms.errors(self.integral.block_norm)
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
        sides = [
            (self.left, terms.left, (shares @ terms.right_norms[:, :, None])[:, :, 0]),
            (self.right, terms.right, (terms.left_norms[:, None] @ shares)[:, 0]),
        ]
        # Products this thin gain little from BLAS threads, so the sides run side by side instead.
        workers = self.problem.workers if self.left.n >= THREADED_ROWS else 1
        (left, lost_left), (right, lost_right) = parallel_map(lambda side: _absorb(*side, tolerance), sides, workers)
        for number, total in enumerate(sums):
            mine = owner == number
            if mine.any():
                count = int(mine.sum()) * left.shape[1]
                self._add_product(total, left[mine].reshape(count, -1), (cores[mine] @ right[mine]).reshape(count, -1))
                total.inexact += (lost_left + lost_right) * total.mass

    def _add_product(self, total: Sum, left: np.ndarray, right: np.ndarray) -> None:
        if self.problem.real and left.dtype.kind == "c":
            left, right = np.concatenate([left.real, left.imag]), np.concatenate([right.real, -right.imag])
        if self.problem.real:
            right = np.ascontiguousarray(right.real)
        if not self.left.whole:
            product = left.T @ right
        else:  # local vectors leave most rows and columns negligible
            sizes = np.abs(left), np.abs(right)
            reach = sizes[1].max(axis=1) @ sizes[0], sizes[0].max(axis=1) @ sizes[1]
            rows, columns = (span(each, NEGLIGIBLE * each.max()) for each in reach)
            product = np.zeros((left.shape[1], right.shape[1]), np.result_type(left, right))
            product[rows, columns] = left[:, rows].T @ right[:, columns]
        total.core = padded(total.core, product.shape) + product if total.core.size else product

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
        first, second = (self._terms(batch, plan.request.unit) for batch in pair)
        noise[plan.place] = first.change_to(second)
        return noise

    def answer(self, core: np.ndarray, log_scale: float, allowed: float) -> tuple[Any, float]:
        return finish.result(self.problem, self.rows, self.left, core, self.right, log_scale, allowed)


class FactoredIntegral:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.layout = Layout.of(problem)
        self.work = chains.work(problem.directions.counts, problem.directions.rank)
        self.block_norm = 1.0 if problem.block is None else norm(problem.block)

    def open(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> FactoredTally | None:
        problem = self.problem
        workspace: Workspace = problem.workspace
        matrix, request = workspace.matrix, schedule(rules, enclosure, problem.order, accuracy).request
        local = matrix.n >= window.MIN_ROWS and not problem.shipped
        found = window.find(workspace, enclosure, self.layout.support, request) if local else None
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
