"""One algebraic multigrid hierarchy for all shifts (Ruge and Stüben, or smoothed aggregation), and its V-cycle.

With the prolongation P, the coarse matrix of B + s I is P^H B P + s P^H P. The second term is lumped onto the diagonal,
so a shift changes nothing but the diagonals of the levels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
import scipy.sparse as sp

from ...errors import SolverError
from ...operators.operator import Operator
from ...operators.pencil import Pencil
from ...support.arrays import absolute_row_sums, power_of_two
from ...support.threads import ignoring_warnings, new_lock
from .kernels import Rows, Stages, Team, Values, sweep_stages

# A level with at most this many rows is inverted.
COARSEST = 100
# Coarsening ends where a level keeps this share of the rows, or where all levels have this many times A's entries.
STALLED_SHARE, MAX_COMPLEXITY = 0.9, 12.0
# Where the shift makes every diagonal entry dominate by this share, smoothing needs no coarser level.
DOMINANT = 0.15
# Entries below this share of a row's largest are weak. With the second pass, iteration counts then stay level on
# rough coefficients.
STRONG = 0.5


def _negated_part(B: sp.csr_matrix, chosen: np.ndarray) -> Rows:
    counts = np.append(np.int32(0), np.cumsum(chosen, dtype=np.int32))
    return Rows.of(sp.csr_array((-B.data[chosen], B.indices[chosen], counts[B.indptr]), B.shape))


@dataclass(frozen=True)
class Level:
    """diag(diagonal + s * mass) - lower - upper, and the maps to and from the finer level."""

    lower: Rows
    upper: Rows
    # The order of a sweep, to which "lower" and "upper" refer.
    stages: Stages
    diagonal: np.ndarray
    mass: np.ndarray
    radii: np.ndarray
    prolong: Rows
    restrict: Rows
    # The whole of a level that is small enough to invert.
    dense: np.ndarray | None

    @staticmethod
    def of(B: sp.csr_matrix, mass: np.ndarray, P: sp.csr_matrix | None) -> "Level":
        n, diagonal = len(mass), B.diagonal()
        place = np.arange(n, dtype=B.indices.dtype)
        stages = sweep_stages(n, int(np.abs(place.repeat(np.diff(B.indptr)) - B.indices).max(initial=0)))
        for first, end in stages[1] if len(stages) > 1 else ():
            place[first:end] += n
        ahead = place[B.indices] - place.repeat(np.diff(B.indptr))
        lower, upper = (_negated_part(B, chosen) for chosen in (ahead < 0, ahead > 0))
        maps = (Rows(), Rows()) if P is None else (Rows.of(P), Rows.of(P.T.conj()))
        dense = B.toarray() if len(mass) <= COARSEST else None
        return Level(lower, upper, stages, diagonal, mass, absolute_row_sums(B) - np.abs(diagonal), *maps, dense)

    @cached_property
    def transposed(self) -> "Level":
        n, dense = len(self.mass), None if self.dense is None else self.dense.T
        prolong, restrict = (each._replace(imag=-each.imag) for each in (self.prolong, self.restrict))
        lower, upper = self.upper.transposed(n), self.lower.transposed(n)
        return replace(self, lower=lower, upper=upper, prolong=prolong, restrict=restrict, dense=dense)


def _prolongation(B: sp.csr_matrix, classical: bool, hermitian: bool, modes: np.ndarray) -> tuple:
    """Return P, P^H B P and the slow modes on the next level; None for P if B has no strong connections."""
    import pyamg

    common: dict = {"max_levels": 2, "max_coarse": COARSEST, "presmoother": None, "postsmoother": None}
    with ignoring_warnings(module=f"pyamg|scipy|numpy|{__name__}"):
        if classical:  # the entries off the diagonal mostly have one sign
            strength, splitting = ("classical", {"theta": STRONG}), ("RS", {"second_pass": True})
            solver = pyamg.ruge_stuben_solver(B, strength=strength, CF=splitting, **common)
        else:
            common["symmetry"] = "hermitian"  # so that the restriction is P^H
            smooth = ("jacobi", {"weighting": "local"})  # the default draws from NumPy's global generator
            improve = ("gauss_seidel", {"sweep": "symmetric", "iterations": 4}) if hermitian else None
            solver = pyamg.smoothed_aggregation_solver(B, modes, smooth=smooth, improve_candidates=improve, **common)
    if len(levels := solver.levels) == 1:
        return None, B, modes
    return levels[0].P.tocsr(), levels[1].A.tocsr(), modes if classical else levels[1].B


class Hierarchy:
    """The levels of B = (sign * (z0 I - A)) / scale, where z0 puts B near the limit of diagonal dominance."""

    def __init__(self, operator: Operator, sign: float) -> None:
        if MAX_COMPLEXITY * operator.nnz >= 2**31:
            raise SolverError(f"A has {operator.nnz:,} entries, too many for the 32-bit integers of PyAMG")
        self.operator, self.sign, self.scale = operator, sign, power_of_two(operator.norm or 1.0)
        diagonal = -sign * operator.diagonal.real
        slack = float((diagonal - operator.radii[0]).min())
        self.origin = -sign * slack if slack > 0 or diagonal.min() <= 0 else 0.0
        B = sp.csr_matrix((pencil := Pencil.of(operator)).csc(pencil.at(self.origin) * (sign / self.scale)))
        self._classical = operator.coupling_sign == sign
        self._levels, self.entries = [Level.of(B, np.ones(operator.n), None)], B.nnz
        # The last level so far and its slow modes, unless coarsening has ended.
        self._last: tuple | None = B, np.ones((operator.n, 1), B.dtype)
        self._lock = new_lock()

    def _coarsen(self, B: sp.csr_matrix, modes: np.ndarray) -> tuple | None:
        mass = self._levels[-1].mass
        if len(mass) <= COARSEST:
            return None
        P, coarse, modes = _prolongation(B, self._classical, self.operator.hermitian, modes)
        too_full = self.entries + coarse.nnz > MAX_COMPLEXITY * (self.operator.nnz + self.operator.n)
        if P is None or P.shape[1] > STALLED_SHARE * len(mass) or too_full or not np.isfinite(coarse.data).all():
            return None
        self._levels.append(Level.of(coarse, abs(P).T @ (mass * absolute_row_sums(P)), P))
        self.entries += coarse.nnz
        return coarse, modes

    def levels(self) -> Iterator[Level]:
        """Each level is built when it is first asked for; large shifts need few."""
        for depth in count():
            with self._lock:
                if depth == len(self._levels) and self._last is not None:
                    self._last = self._coarsen(*self._last)
            if depth == len(self._levels):
                return
            yield self._levels[depth]


class Cycle:
    """The system C = B + s I for one node, where zM - A = unit * C, and a V-cycle that approximates its inverse."""

    def __init__(self, hierarchy: Hierarchy, z: complex, transpose: bool) -> None:
        self.unit, self._work = hierarchy.sign * hierarchy.scale, hierarchy.operator.work
        shift = (z - hierarchy.origin) / self.unit
        self._negated = Values.of((hierarchy.operator.diagonal - z * next(hierarchy.levels()).mass) / self.unit)
        if shift.real < 0:  # Gauss-Seidel needs the diagonal to dominate, so the cycle is for a shift nearby
            shift = 1j * np.sign(shift.imag) * abs(shift) if shift.imag else 0.0
        self.levels: list[Level] = []
        self._inverses: list[Values] = []
        # Whether the system and the cycle are Hermitian, and whether the cycle is positive definite too.
        self.hermitian = self.definite = hierarchy.operator.hermitian and not z.imag
        for level in hierarchy.levels():
            diagonal = level.diagonal + shift * level.mass
            self.definite = self.definite and bool((diagonal.real > 0).all())
            self.levels.append(level.transposed if transpose else level)
            self._inverses.append(Values.of(1 / np.where(diagonal != 0, diagonal, 1.0)))
            if (level.radii <= (1 - DOMINANT) * np.abs(diagonal)).all():
                break
        self._coarsest = None
        if (last := self.levels[-1]).dense is not None:
            coarsest = last.dense + np.diag(shift * last.mass)
            self._coarsest = np.linalg.pinv(coarsest)
            self.definite = self.definite and bool(np.linalg.eigvalsh(coarsest)[0] > 0)

    @property
    def team(self) -> Team:
        return Team(self._work.threads)

    def product(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = -C x"""
        self.team.gather(out, (self.levels[0].lower, self.levels[0].upper), x, x, before=self._negated)

    def work_arrays(self, like: np.ndarray) -> list[np.ndarray]:
        """Return the work arrays for such blocks: on each level a residual, a right-hand side and a solution."""
        shapes = [(3 if depth else 1, len(level.mass), like.shape[1]) for depth, level in enumerate(self.levels)]
        return [np.empty(shape, like.dtype) for shape in shapes]

    def __call__(self, b: np.ndarray, x: np.ndarray, work: list[np.ndarray], depth: int = 0) -> None:
        level, inverse, is_last = self.levels[depth], self._inverses[depth], depth == len(self.levels) - 1
        if is_last and self._coarsest is not None:
            np.matmul(self._coarsest, b, out=x)
            return
        gather = self.team.gather
        gather(x, (level.lower,), x, b, after=inverse, stages=level.stages)
        if not is_last:
            coarse, residual, (_, coarse_b, coarse_x) = self.levels[depth + 1], work[depth][0], work[depth + 1]
            gather(residual, (level.upper,), x)
            gather(coarse_b, (coarse.restrict,), residual)
            self(coarse_b, coarse_x, work, depth + 1)
            gather(x, (coarse.prolong,), coarse_x, x)
        gather(x, (level.upper, level.lower), x, b, after=inverse, stages=level.stages, backward=True)
