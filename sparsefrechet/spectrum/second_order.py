"""The first-order form u' = a v, M v' = -F u - C v of a wave equation, with its unknowns in any order."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..operators.pattern import Pattern, per_pattern
from ..solvers.mass import MassMatrix


@per_pattern
def _positions_and_velocities(pattern: Pattern) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the rows that say u' = a v, and the rows of their v, if together they are all."""
    single = np.flatnonzero(np.diff(pattern.indptr) == 1)
    partners = pattern.indices[pattern.indptr[single]]
    first = (partners != single) & (~np.isin(partners, single) | (single < partners))
    covered = np.bincount(np.append(single[first], partners[first]), minlength=pattern.n)
    return (single[first], partners[first]) if (covered == 1).all() else None


@per_pattern
def _block(pattern: Pattern, side: int) -> tuple[Pattern, np.ndarray]:
    """Return the pattern of F, or for side 1 that of C, and the places of its entries."""
    rows = _positions_and_velocities(pattern)
    assert rows is not None
    block = pattern.csr(np.arange(pattern.nnz))[rows[1]][:, rows[side]].sorted_indices()
    return Pattern(block.indptr, block.indices, pattern), block.data


@dataclass(frozen=True)
class SecondOrder:
    """With w = u / a it is w'' = -stiffness w + damping w'. The `speeds` are a."""

    positions: np.ndarray
    velocities: np.ndarray
    speeds: np.ndarray
    stiffness: Operator
    damping: Operator

    @staticmethod
    def of(operator: Operator) -> "SecondOrder | None":
        own, metric = operator.stiffness if isinstance(operator, Generalized) else operator, operator.metric
        if not own.has_entries or (rows := _positions_and_velocities(own.pattern)) is None:
            return None
        csr, (positions, velocities), blocks = own.csr, rows, (_block(own.pattern, side) for side in (0, 1))
        if metric and np.diff(metric.matrix.csr.indptr)[positions].max() > 1:
            return None
        speeds, (forces, of_forces), (damping, of_damping) = csr.data[csr.indptr[positions]], *blocks
        speeds = speeds * metric.scales[positions] ** 2 if metric else speeds
        stiffness = -csr.data[of_forces] * speeds[forces.indices]
        parts = [Operator(stiffness, pattern=forces), Operator(csr.data[of_damping], pattern=damping)]
        if isinstance(metric, MassMatrix):  # a block of M keeps the bounds on its spectrum
            masses = metric.matrix.restricted(velocities), metric.scaled.restricted(velocities)
            block = MassMatrix(*masses, metric.lo, metric.hi)
            parts = [Generalized(each, block, np.zeros((len(velocities), 0))) for each in parts]
        return SecondOrder(positions, velocities, speeds, *parts)

    def energy(self, shift: float) -> sp.csr_array:
        """Return the H with x^H H x = w^H (K + shift M) w + v^H M v, for the Hermitian stiffness M^-1 K."""
        pencil, count = self.stiffness, len(self.speeds)
        mass = pencil.metric.matrix.csr if pencil.metric else sp.eye_array(count)
        stiffness = pencil.stiffness.csr if isinstance(pencil, Generalized) else pencil.csr
        shape, every = (count, 2 * count), np.arange(count)
        w = sp.csr_array((1 / self.speeds, (every, self.positions)), shape)
        v = sp.csr_array((np.ones(count), (every, self.velocities)), shape)
        return sp.csr_array(w.conj().T @ (stiffness + shift * mass) @ w + v.T @ mass @ v)
