"""Polynomial Arnoldi and Ruhe's rational Krylov method, for any A: one basis per right-hand side serves every node.

The bases advance in step, so that they share the products and the solves. Unlike a block method, this does not break
down if the right-hand sides are dependent. With A Q K = Q H, the solution at z is Q K y, where y solves the
square part of (z K - H) y = e_1.

A solve at step j may leave a residual s_j, which adds at most |y_j| ||s_j|| to the residual at z. As y_j falls with
the steps, later solves can be ever less exact, as in the inexact Krylov methods of Simoncini and Szyld.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..operators.enclosure import Enclosure
from ..operators.operator import Operator
from ..support.arrays import EPS, norm, recombine, row_norms
from ..support.jit import kernel
from ..support.memory import available_bytes
from ..support.probes import generator
from ..support.threads import blas_threads, parallel_map
from .contract import Request, RightHandSides
from .factors import Factorize, Shifted
from .shared import SharedBasis, Solved, dominant_rows

# Orthogonalisation costs the square of the steps.
MAX_STEPS = 500
# A new vector that shrinks this much in orthogonalisation is rounding: the space is invariant.
BREAKDOWN = 4 * EPS
# A vector needs a second pass if it keeps less than this share of its length, or has this overlap with the basis.
# One pass multiplies the overlaps at each step, and a basis that has lost its orthogonality stagnates.
REORTHOGONALIZE, MAX_OVERLAP = 0.1, 1e-10
# A basis of so many numbers is worth a first pass against its last vectors only.
LOCAL_NUMBERS = 2**17
# Where no bound on the resolvent is known, this many Gaussian vectors measure it. Together they have a component
# below PROBE_WEIGHT along its leading singular vector with probability 5e-5.
PROBES, PROBE_WEIGHT = 2, 0.01
# Stands for an error with no bound; unlike infinity, it leaves the sums finite.
UNBOUNDED = 1e20
# Measured: the basis loses less than this share of eps * ||A|| * ||(zM - A)^-1||.
ROUNDING = 1.0
# Rounding that is measured on a few vectors counts this many times.
NOISE_SAFETY = 2.0
# A node may exceed its cautious tolerance by this factor, since the quadrature adds up the real errors. Not so with
# poles on a contour: its terms cancel, and one more step is cheaper than the risk of a second run.
SLACK, RATIONAL_SLACK = 4.0, 1.0
# Convergence is looked at after this share of further steps.
CHECK_EVERY = 0.05
# So many of the nodes that converged most slowly are tested first.
LAGGARDS = 3
# The share of the free memory that the bases may fill.
MEMORY_SHARE = 0.6
# With fewer rows, threads wait for each other more than they work.
THREADED_ROWS = 20_000
# Right-hand sides that advance in step; more would only hold more bases at once.
GROUP = 8
# Each inexact solve may spend this share of the error that is allowed, and none leaves more than this residual.
INEXACT_SHARE, MAX_RESIDUAL = 0.1, 1e-2

# The factorisation at each pole; None at infinity.
_Poles = list[Shifted | None]
# The bytes that a basis may fill, whether it is done, and the residual that an inexact solve at a pole may leave.
_Control = tuple[float, Callable[["Space"], bool], Callable[["Space", complex], float] | None]


@kernel
def _solve_pencils(K: np.ndarray, H: np.ndarray, nodes: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve (z K - H) y = rhs at each node, for upper Hessenberg K and H."""
    size = len(rhs)
    solutions = np.empty((len(nodes), size, 2), np.complex128)
    upper = np.empty((size, size), np.complex128)
    for j in range(len(nodes)):
        y = solutions[j]
        for column in range(size):  # in loops: assigning arrays takes Numba seconds to compile
            y[column, 0], y[column, 1] = rhs[column, 0], rhs[column, 1]
            upper[0, column] = nodes[j] * K[0, column] - H[0, column]
        for row in range(1, size):
            for column in range(row - 1, size):
                upper[row, column] = nodes[j] * K[row, column] - H[row, column]
            if abs(upper[row, row - 1]) > abs(upper[row - 1, row - 1]):
                for column in range(row - 1, size):
                    upper[row, column], upper[row - 1, column] = upper[row - 1, column], upper[row, column]
                for side in range(2):
                    y[row, side], y[row - 1, side] = y[row - 1, side], y[row, side]
            multiplier = upper[row, row - 1] / upper[row - 1, row - 1] if upper[row, row - 1] != 0 else 0j
            for column in range(row, size):
                upper[row, column] -= multiplier * upper[row - 1, column]
            for side in range(2):
                y[row, side] -= multiplier * y[row - 1, side]
        for row in range(size - 1, -1, -1):
            first, second = y[row, 0], y[row, 1]
            for column in range(row + 1, size):
                first -= upper[row, column] * y[column, 0]
                second -= upper[row, column] * y[column, 1]
            pivot = upper[row, row] if upper[row, row] != 0 else 1e-100 + 0j
            y[row, 0], y[row, 1] = first / pivot, second / pivot
    return solutions


def _are_threaded(factors: _Poles) -> bool:
    return any(factor and factor.factor.threaded for factor in factors)


class Projection(NamedTuple):
    """The solution at each node."""

    coordinates: np.ndarray
    # The residual is this multiple of the last basis vector, and at most `defect` more from inexact solves.
    residual: np.ndarray
    defect: np.ndarray
    # The norm of the projected resolvent.
    gain: np.ndarray
    # The solution as a combination of what each step found.
    weights: np.ndarray


class Space:
    """The Krylov space of one start vector, for the matrix A / unit. The poles repeat after `cycle` steps."""

    def __init__(self, start: np.ndarray, dtype: np.dtype, most: int, cycle: int = 1) -> None:
        self.size, self.cycle = norm(start), cycle
        self.Q = np.empty((most + 1, len(start)), dtype)  # untouched rows take no memory
        self.Q[0] = start / self.size
        self.K, self.H = np.zeros((most + 1, most), dtype), np.zeros((most + 1, most), dtype)
        # A combination of the basis with scattered weights shows the overlaps at the cost of one inner product.
        self.mixture = self.Q[0].copy()
        self.steps = 0
        self.invariant = False
        self.laggards = np.zeros(0, dtype=int)
        # The residual that the solve of each step left.
        self.defects = np.zeros(most)

    def extend(self, image: np.ndarray, scale: float, pole: complex | None, defect: float) -> None:
        """`scale * image` is A q, or (pole - A)^-1 q, for the last basis vector q."""
        step, basis = self.steps, self.Q[: self.steps + 1]
        h = np.zeros(step + 2, basis.dtype)
        vector = np.multiply(image, scale, out=self.Q[step + 1])
        original = length = norm(vector)
        # The last cycle of poles holds most of the overlap, and for a Hermitian A and real poles all of it.
        for first in (step - self.cycle, 0, 0)[basis.size < LOCAL_NUMBERS or step <= self.cycle + 2 :]:
            overlap = (basis[first:] @ vector.conj()).conj()
            vector -= overlap @ basis[first:]
            h[first:-1] += overlap
            before, length = length, norm(vector)
            kept = first or length > REORTHOGONALIZE * before
            if kept and abs(np.vdot(self.mixture, vector)) < MAX_OVERLAP * length:
                break
        self.invariant = not length > BREAKDOWN * original
        h[-1], self.defects[step] = length, defect
        if self.invariant:
            vector[:] = 0
        else:
            vector /= length
            (np.add if np.cos(step**2.0) > 0 else np.subtract)(self.mixture, vector, out=self.mixture)
        if pole is None:
            self.K[step, step], self.H[: step + 2, step] = 1, h
        else:
            self.K[: step + 2, step], self.H[: step + 2, step] = h, pole * h
            self.H[step, step] -= 1
        self.steps += 1

    def compressed(self, combinations: np.ndarray) -> np.ndarray:
        """Return combinations @ Q in the memory of Q, which no view may outlive."""
        recombine(self.Q, combinations)
        self.Q.resize((len(combinations), self.Q.shape[1]), refcheck=False)
        return self.Q

    def solve(self, nodes: np.ndarray) -> Projection:
        d = self.steps
        rhs = np.zeros((d, 2), dtype=complex)
        rhs[0, 0], rhs[:, 1] = self.size, np.sign(np.cos(np.arange(d) ** 2.0))
        K, H = self.K[: d + 1, :d].astype(complex), self.H[: d + 1, :d].astype(complex)
        y = _solve_pencils(K, H, nodes, rhs)
        residual = -(nodes * K[d, d - 1] - H[d, d - 1]) * y[:, -1, 0]
        defect = np.abs(y[:, :, 0]) @ self.defects[:d]
        return Projection(y[:, :, 0] @ K.T, residual, defect, row_norms(y[:, :, 1] @ K.T), y[:, :, 0])


@dataclass(frozen=True)
class _Gains:
    """What unit * (zM - A)^-1 does at each node: a bound on its norm, and how it magnifies rounding errors."""

    bound: np.ndarray
    # The gain of the worst vector, and of a random one.
    worst: np.ndarray
    typical: np.ndarray

    def part(self, index: np.ndarray) -> "_Gains":
        return _Gains(self.bound[index], self.worst[index], self.typical[index])


@dataclass(frozen=True)
class Arnoldi(SharedBasis):
    """The poles take turns. Each finite one is factorised; infinity is a product with A."""

    operator: Operator
    enclosure: Enclosure
    workers: int = 1
    poles: Iterable[complex] = (np.inf,)
    factorize: Factorize | None = None
    # For the block operator: given the nodes and bounds on the resolvent of A there, bounds on its own.
    coupling: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    _probed: dict[bytes, _Gains] = field(default_factory=dict)

    def factors(self) -> _Poles:
        return [self.factorize(z).for_many_solves() if self.factorize and np.isfinite(z) else None for z in self.poles]

    def _gains(self, factors: _Poles, request: Request) -> _Gains:
        """If (zM - A) Y = G - S for Gaussian G, the resolvent's norm is at most ||Y|| / (PROBE_WEIGHT - ||S||)."""
        nearest, n = request.unit / request.distance, self.operator.n
        known = request.unit * self.enclosure.resolvent_bound(request.nodes, request.distance)
        unknown = ~(known <= np.sqrt(n) / PROBE_WEIGHT * nearest)
        known = request.unit * self.coupling(request.nodes, known / request.unit) if self.coupling else known
        gains = _Gains(known, known.copy(), nearest)
        if not unknown.any() or self.enclosure.gain < np.inf:
            return gains
        key, nodes = request.nodes.tobytes(), request.nodes[unknown] / request.unit
        if key not in self._probed:

            def solved(space: Space) -> bool:
                return bool(np.abs(space.solve(nodes).residual).max() <= PROBE_WEIGHT / (2 * PROBES))

            room, probes = MEMORY_SHARE * available_bytes() / PROBES, (generator(2).standard_normal((PROBES, n)), False)
            spaces = self._run(probes, factors, request.unit, (room, solved, None))
            found = [space.solve(nodes) for space in spaces]
            size = np.hypot.reduce([row_norms(each.coordinates) for each in found])
            residual = np.hypot.reduce([np.abs(each.residual) for each in found])
            residual += self.operator.precision * self.operator.norm / request.unit * size
            bound = np.where(residual < PROBE_WEIGHT, size / (PROBE_WEIGHT - residual), np.inf)
            gains.bound[unknown] = np.minimum(known[unknown], bound)
            gains.worst[unknown] = np.fmax(nearest[unknown], size)
            gains.typical[unknown] = np.fmax(nearest[unknown], size / np.sqrt(PROBES * n))
            self._probed[key] = gains
        return self._probed[key]

    def _shortfalls(self, request: Request, gains: _Gains, space: Space) -> np.ndarray:
        """Return each node's error over what it may be."""
        found = space.solve(request.nodes / request.unit)
        # With no bound, the answer can only be flagged; it should still be a good one.
        error = np.abs(found.residual) * np.where(gains.bound < np.inf, gains.bound, gains.typical)
        on_contour = request.nodes.imag.any()
        slack = RATIONAL_SLACK if on_contour and any(np.isfinite(pole) for pole in self.poles) else SLACK
        return error / (request.accuracy * row_norms(found.coordinates) * slack)

    def _allowed_residual(self, request: Request, gains: _Gains, space: Space, pole: complex) -> float:
        """The next step's weight at a node is about its residual there, and more if the pole is further out."""
        ratios = np.sqrt(np.maximum(self.enclosure.distance(np.array([pole])) / request.distance, 1))
        exposure = float((self._shortfalls(request, gains, space) * ratios).mean())
        return INEXACT_SHARE / max(exposure, INEXACT_SHARE / MAX_RESIDUAL) if exposure < np.inf else 0.0

    def _converged(self, request: Request, gains: _Gains, space: Space) -> bool:
        def shortfalls(index: np.ndarray) -> np.ndarray:
            return self._shortfalls(request.part(index), gains.part(index), space) / len(request.nodes)

        # The nodes that lagged last time usually settle the question alone.
        if len(space.laggards) and not shortfalls(space.laggards).sum() <= 1:
            return False
        found = shortfalls(np.arange(len(request.nodes)))
        space.laggards = np.argsort(found)[-LAGGARDS:]
        return bool(found.sum() <= 1)

    def _solved(
        self, request: Request, gains: _Gains, tests: tuple, factors: _Poles, transpose: bool, space: Space
    ) -> Solved:
        operator, Q, real = self.operator, space.Q[: space.steps + 1], space.Q.dtype.kind != "c"
        coordinates, residual, defect, gain, _ = space.solve(request.nodes / request.unit)
        magnified = np.minimum(gains.worst, np.maximum(gains.typical, gain)) / request.unit
        perturbation = ROUNDING * operator.precision * operator.norm
        rounding, error = EPS * space.steps + perturbation * magnified, (np.abs(residual) + defect) * gains.bound
        if all(factors) and (rounding > request.accuracy).any():
            # That bound is for a change of A along its slowest mode. Rounding is mostly rough, so it is measured too.
            chosen = coordinates[np.unique([0, np.argmin(request.distance), np.argmax(request.distance)])]
            vectors, measured = (chosen.real if real else chosen) @ Q, []
            for factor in filter(None, factors):
                at_pole = NOISE_SAFETY * factor.rounding(vectors.T, transpose) + EPS * space.steps
                measured.append(at_pole * (1 + np.abs(factor.z - request.nodes) * magnified))
            rounding = np.fmin(rounding, np.max(measured, axis=0))
        broken = ~np.isfinite(row_norms(coordinates))
        coordinates[broken], residual[broken], defect[broken] = 0, 0, 0
        error = np.where(broken | ~(error < UNBOUNDED), UNBOUNDED, error)
        if real and not request.nodes.imag.any():
            coordinates, residual = coordinates.real.copy(), residual.real
        length = row_norms(coordinates)
        combinations = dominant_rows(coordinates, request.accuracy, real)
        short = coordinates @ combinations.conj().T
        error = error + rounding * length + row_norms(coordinates - short @ combinations)
        moments = Q[:, tests[0]] @ tests[1].T
        values = coordinates @ moments
        noise = rounding[:, None] * np.abs(values) + 4 * EPS * np.abs(coordinates) @ np.abs(moments)
        last, backward = Q[-1].copy(), (EPS * space.steps * request.distance + perturbation) / request.unit
        del Q
        basis = space.compressed(combinations)
        return Solved(basis, short, length, error, backward, values, noise, last, residual, defect)

    def _run(self, side: tuple[np.ndarray, bool], factors: _Poles, unit: float, control: _Control) -> list[Space]:
        operator, (block, transpose), (room, done, allowed) = self.operator, side, control
        real = operator.real and block.dtype.kind != "c" and all(factor.real for factor in factors if factor)
        dtype = np.dtype(float if real else complex)
        most = max(min(MAX_STEPS, operator.n, int(room / (operator.n * dtype.itemsize))), 1)
        spaces = [Space(start, dtype, most, len(factors)) for start in block]
        active, next_check, stacked = spaces, 0, np.empty(block.shape, dtype)
        for step in range(most):
            factor, rows = factors[step % len(factors)], [space.Q[step] for space in active]
            # Solves go by columns, products by rows.
            last = np.stack(rows, out=stacked[: len(rows)]).T if factor else np.stack(rows, axis=1)
            defects = np.zeros(len(active))
            if factor and factor.factor.solve_inexactly and allowed and step:
                residuals = np.array([allowed(space, factor.z) for space in active])
                images, defects = factor.solve_inexactly(last, transpose, residuals)
            else:
                images = factor.solve(last, transpose) if factor else operator.apply(last, transpose)
            scale, pole = (unit, factor.z / unit) if factor else (1 / unit, None)
            steps = list(zip(active, images.T, repeat(scale), repeat(pole), defects, strict=False))
            parallel_map(lambda step: Space.extend(*step), steps, self.workers if _are_threaded(factors) else 1)
            active = [space for space in active if not space.invariant]
            if step >= next_check:
                next_check = step + 1 + int(CHECK_EVERY * step)
                active = [space for space in active if not done(space)]
            if not active:
                break
        return spaces

    def expand(self, rhs: RightHandSides, request: Request) -> list[Solved]:
        operator, tests, factors = self.operator, rhs.test_vectors(), self.factors()
        threaded = _are_threaded(factors)
        workers = self.workers if operator.system.has_entries and operator.n >= THREADED_ROWS and not threaded else 1
        groups, gains = rhs.groups(GROUP, workers), self._gains(factors, request)
        room = MEMORY_SHARE * available_bytes() / (workers * max(len(block) for block, _ in groups))

        def solve(group: tuple[np.ndarray, bool]) -> list[Solved]:
            control = partial(self._converged, request, gains), partial(self._allowed_residual, request, gains)
            spaces = self._run(group, factors, request.unit, (room, *control))
            finish = partial(self._solved, request, gains, tests, factors, group[1])
            return parallel_map(finish, spaces, self.workers if threaded else 1)

        with blas_threads(1) if threaded else nullcontext():  # waiting BLAS threads would take the cores
            return [solved for part in parallel_map(solve, groups, workers) for solved in part]
