"""The low-rank integrand: two sets of vectors and a small core at each node, compressed as they come in."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ....lowrank.basis import Basis
from ....operators.layout import Layout, RightHandSides
from ....problem.questions import Value
from ....solvers import Choice
from ....solvers.contract import Batch, Expansions, Multishift, Request, Vectors
from ....support.arrays import EPS, norm, padded, row_norms, span
from ....support.rounding import Shift
from ....support.threads import parallel_map
from ...assembly import assembled, side_workers
from ..chains import distinct_cores
from ..sums import Schedule, Sum, Terms
from .contract import Bases, Form, Integrand, Systems
from .terms import Products

# The tolerance of compression is split among this many vectors for each right-hand side; most lose far less.
SHARERS = 10
# Rows and columns of a term below this share of the largest are skipped: it is far below rounding.
NEGLIGIBLE = 1e-20
# The right-hand sides, any rows that they are restricted to, and whether the coordinates are the entries themselves.
Frame = tuple[RightHandSides, np.ndarray | None, bool]


def _absorb(
    basis: Basis, side: Vectors | Expansions, weights: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """Return the side's coordinates, nodes by right-hand sides by basis, and the weighted norm left out."""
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


class FactoredIntegrand(Integrand[Batch, Products]):
    form: LowRankForm

    def __init__(self, form: LowRankForm, systems: Systems, choice: Choice, solver: Multishift, frame: Frame) -> None:
        super().__init__(form, systems, choice)
        self.solver, (self.rhs, self.rows, self.whole), (rhs, rows, whole) = solver, frame, frame
        n, block, real = rhs.plain.shape[1], self.problem.block, self.problem.real
        self.block = block if rows is None or block is None else block[rows]
        self.block_norm = 1.0 if block is None else norm(block)
        self.workers, self._workers = solver.workers, side_workers(self.problem, n)
        self.spreads = choice.backend is not None and rows is None
        self.left = Basis(n, real, whole)
        self.right = Basis(n, real, whole) if block is None else Basis(block.shape[1], real, whole=True)

    def solve(self, request: Request) -> Iterator[Batch]:
        return self.solver.solve(self.rhs, request)

    def _products(self, batch: Batch, unit: float) -> Products:
        return Products(self.form.layout, self.rhs, batch, unit, self.block, self.problem.workers)

    def chain(self, solutions: Batch, unit: float) -> Terms[Products]:
        products = self._products(solutions, unit)
        errors, exponents = products.errors(self.block_norm)
        products.cores = products.cores * np.exp2(np.minimum(products.exponents - exponents, 900))[:, None, None]
        return Terms(solutions.index, products, products.size_of(products.cores), errors, exponents)

    def accumulate(self, terms: Terms[Products], weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None:
        products, masses, owner = terms.values, np.array([total.mass for total in sums]), schedule.owner[terms.index]
        if not np.isfinite(masses).all() or not masses.any():
            return
        cores = products.cores * weights[:, None, None]
        shares = np.abs(cores) / np.where(masses > 0, masses, np.inf)[owner, None, None]
        tolerance = schedule.tolerance / (SHARERS * len(self.rhs.left))
        sides = [
            (self.left, products.left, (shares @ products.right_norms[:, :, None])[:, :, 0]),
            (self.right, products.right, (products.left_norms[:, None] @ shares)[:, 0]),
        ]
        (left, lost_left), (right, lost_right) = parallel_map(lambda s: _absorb(*s, tolerance), sides, self._workers)
        self._add_terms(sums, owner, left, cores, right)
        for number in np.unique(owner):
            sums[number].inexact += (lost_left + lost_right) * sums[number].mass

    def _add_terms(
        self, sums: list[Sum], owner: np.ndarray, left: np.ndarray, cores: np.ndarray, right: np.ndarray
    ) -> None:
        for number, total in enumerate(sums):
            if (mine := owner == number).any():
                count = int(mine.sum()) * left.shape[1]
                self._add_product(total, left[mine].reshape(count, -1), (cores[mine] @ right[mine]).reshape(count, -1))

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
        core, exponents = distinct_cores(self.form.layout, np.zeros((1, 0, 0)))
        total.raise_exponent(int(exponents[0] + np.frexp(abs(total.rule.constant))[1]))
        core = core[0] * (total.rule.constant * np.exp2(float(exponents[0] - total.exponent)))
        weights = np.abs(core).sum(axis=1)
        mass = total.mass + float(weights.sum())
        coordinates, lost = self.left.absorb([self.rhs.plain[self.rhs.left]], weights / mass, tolerance)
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

    def shift(self, request: Request) -> Shift | None:
        if (rerun := self.solver.rerun(self.rhs, request)) is None:
            return None
        first = self._products(rerun(None), request.unit)
        return lambda noise: first.shift_to(self._products(rerun(noise), request.unit))

    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        return assembled(self.problem, self.rows, self.left, total.core, self.right, total.log_scale, allowed)
