"""The low-rank form: two sets of vectors and a small core at each node, compressed as they come in."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ....errors import SolverError
from ....lowrank.basis import Basis
from ....lowrank.matrix import from_svd
from ....lowrank.tall import compressed
from ....lowrank.truncation import truncated_svd
from ....problem import Problem
from ....problem.enclosure import Enclosure
from ....problem.layout import Layout, Sources
from ....problem.questions import Value
from ....solvers import Choice, Chooser, window
from ....solvers.contract import Batch, Expansions, Multishift, Request, Vectors
from ....solvers.two_pass import TwoPass
from ....support.arrays import EPS, norm, padded, row_norms, span, times_exp
from ....support.threads import parallel_map
from ...assembly import assembled
from ..chains import source_cores
from ..rules import Rule
from ..sums import Schedule, Sum, Terms
from .contract import Bases, Form, Integrand
from .terms import Products

# Up to this many rows the vectors themselves are the cheapest coordinates; up to this many, if they outnumber the rows.
WHOLE_ROWS, MAX_WHOLE_ROWS = 200, 600
# Vectors that share the tolerance of compression, for each source; most are absorbed far better than asked.
SHARERS = 10
THREADED_ROWS = 5000
# Far below the rounding of the largest entry.
NEGLIGIBLE = 1e-20
# Stand-ins are a little too long; this share of the size of their sum must be real.
SOLID_SHARE = 0.98
# The share of the allowed error that is spent before the vectors are formed.
FIRST_CUT = 0.8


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


class LowRankForm(Form, Protocol):
    layout: Layout
    block_norm: float


@dataclass(frozen=True)
class _FactoredTerms(Terms):
    products: Products


class Factored(Integrand[Batch, _FactoredTerms]):
    form: LowRankForm

    def __init__(
        self,
        form: LowRankForm,
        enclosure: Enclosure,
        accuracy: float,
        choice: Choice,
        solver: Multishift,
        sources: Sources,
        rows: np.ndarray | None,
        whole: bool,
    ) -> None:
        super().__init__(form, enclosure, accuracy, choice)
        n, block, real = sources.plain.shape[1], self.problem.block, self.problem.real
        self.solver, self.sources, self.rows, self.whole = solver, sources, rows, whole
        self.block = block if rows is None or block is None else block[rows]
        self.spreads = choice.backend is not None and rows is None
        self.left = Basis(n, real, whole)
        self.right = Basis(n, real, whole) if block is None else Basis(block.shape[1], real, whole=True)

    def solve(self, request: Request) -> Iterator[Batch]:
        return self.solver.solve(self.sources, request)

    def _products(self, batch: Batch, unit: float) -> Products:
        return Products(self.form.layout, self.sources, batch, unit, self.block, self.right.n, self.problem.workers)

    def chain(self, solutions: Batch, unit: float) -> _FactoredTerms:
        products = self._products(solutions, unit)
        errors, exponents = products.errors(self.form.block_norm)
        products.cores = products.cores * np.exp2(np.minimum(products.exponents - exponents, 900))[:, None, None]
        return _FactoredTerms(solutions.index, products.size_of(products.cores), errors, exponents, products)

    def accumulate(self, terms: _FactoredTerms, weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None:
        products, masses, owner = terms.products, np.array([total.mass for total in sums]), schedule.owner[terms.index]
        if not np.isfinite(masses).all() or not masses.any():
            return
        cores = products.cores * weights[:, None, None]
        shares = np.abs(cores) / np.where(masses > 0, masses, np.inf)[owner, None, None]
        tolerance = schedule.tolerance / (SHARERS * len(self.sources.left))
        sides = [
            (self.left, products.left, (shares @ products.right_norms[:, :, None])[:, :, 0]),
            (self.right, products.right, (products.left_norms[:, None] @ shares)[:, 0]),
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

    def add_constant(self, total: Sum) -> None:
        tolerance = self.schedule([total.rule]).tolerance
        core, exponents = source_cores(self.form.layout, np.zeros((1, 0, 0)))
        total.raise_exponent(int(exponents[0] + np.frexp(abs(total.rule.constant))[1]))
        core = core[0] * (total.rule.constant * np.exp2(float(exponents[0] - total.exponent)))
        weights = np.abs(core).sum(axis=1)
        mass = total.mass + float(weights.sum())
        coordinates, lost = self.left.absorb([self.sources.plain[self.sources.left]], weights / mass, tolerance)
        self._add_product(total, coordinates, core)
        total.inexact += (lost + EPS) * mass

    def export(self) -> Bases:
        return tuple(None if basis.whole else basis.take(np.eye(basis.size)) for basis in (self.left, self.right))

    def merge(self, sums: list[Sum], parts: list[Sum], bases: Bases) -> None:
        tolerance = self.schedule([total.rule for total in sums]).tolerance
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

    def noise(self, request: Request) -> np.ndarray:
        pair = self.solver.probe(self.sources, request)
        if pair is None:
            return np.zeros(len(request.nodes))
        return self._products(pair[0], request.unit).change_to(self._products(pair[1], request.unit))

    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        return assembled(self.problem, self.rows, self.left, total.core, self.right, total.log_scale, allowed)


class InTwoPasses(Factored):
    """Sums stand-ins for the solutions, and has the solver form only the vectors of the result."""

    solver: TwoPass

    def __init__(
        self, form: LowRankForm, enclosure: Enclosure, accuracy: float, choice: Choice, solver: TwoPass
    ) -> None:
        super().__init__(form, enclosure, accuracy, choice, solver, solver.numbered, None, whole=True)

    def accumulate(self, terms: _FactoredTerms, weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None:
        super().accumulate(terms, weights, schedule, sums)
        (left, right), core = self.solver.sides, sums[-1].core
        if core.size and norm(left.solid[:, None] * core * right.solid) < SOLID_SHARE * norm(core):
            raise SolverError("the result is too small a part of the directions for their moments to show its size")

    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        core = total.core.astype(float if self.problem.real else complex, copy=False)
        left, values, right, error = truncated_svd(core, FIRST_CUT * allowed, sketch=False)
        if not len(values):
            return self.problem.zero(), error
        factors = self.solver.formed(left, right)
        u, values, v, more = compressed(factors[0], values, factors[1], allowed - error)
        return from_svd((len(u), len(v)), None, u, times_exp(values, total.log_scale), None, v), error + more


class FactoredForm:
    """A worker is told by `whole` which coordinates its caller uses, and then works on all rows."""

    def __init__(self, problem: Problem, whole: bool | None = None) -> None:
        self.problem, self.whole, directions = problem, whole, problem.directions
        self.layout = Layout.of(directions, problem.block)
        self.work, self.log_factor = directions.chain_work(directions.rank), directions.log_factor
        self.block_norm = 1.0 if problem.block is None else norm(problem.block)

    def integrand(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> Integrand | None:
        problem, workspace, matrix = self.problem, self.problem.workspace, self.problem.matrix
        request = Schedule.of(problem, rules, enclosure, accuracy).request
        local = matrix.n >= window.MIN_ROWS and self.whole is None
        found = window.find(workspace, enclosure, self.layout.support, request) if local else None
        rows = found[0] if found else None
        if rows is not None:
            workspace = workspace.restricted(rows)
        sources = self.layout.sources(matrix.n, rows, matrix.symmetric)
        count = len(sources.plain) + len(sources.transposed)
        two_pass = None
        if problem.block is None and not found and self.whole is None:
            two_pass = TwoPass(matrix, enclosure, request, sources, problem.workers, problem.progress)
        literal = problem.options.at_each_node or self.whole is not None
        chooser = Chooser(workspace, enclosure, request, count, problem.workers, two_pass=two_pass, literal=literal)
        if (choice := chooser.choose(problem.options.solver, failed)) is None:
            return None
        if isinstance(solver := choice.multishift(int(accuracy < EPS)), TwoPass):
            return InTwoPasses(self, enclosure, accuracy, choice, solver)
        if found:
            solver = window.Windowed(solver, found[1], matrix.norm, enclosure.gain)
        vectors = 2 * len(request.nodes) * (len(sources.left) + len(sources.right)) if choice.backend else 0
        whole = (
            workspace.matrix.n <= max(WHOLE_ROWS, min(vectors, MAX_WHOLE_ROWS)) if self.whole is None else self.whole
        )
        return Factored(self, enclosure, accuracy, choice, solver, sources, rows, whole)
