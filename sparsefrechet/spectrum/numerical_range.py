"""The support function of the numerical range: the largest eigenvalue of the Hermitian part of A / normal."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..support.arrays import EPS
from ..support.jit import plain_kernel

# So few entries do not repay loading a kernel.
FEW_ENTRIES = 500


class HermitianPart(Operator):
    """That part by its products. It may be all rounding, so it is not probed."""

    hermitian, has_entries = True, False

    def __init__(self, whole: Operator, normal: complex) -> None:
        self.whole, self.turn = whole, (normal.conjugate() if normal.imag else normal.real) / 2
        self._start(whole.n, 2 * whole.nnz, False, whole.work)
        self.norm, self.precision = whole.norm, whole.precision

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.turn * self.whole.apply(block) + (self.turn * self.whole.apply(block.conj(), True)).conj()


@plain_kernel
def _magnitudes(entries: tuple, turn: complex, out: np.ndarray) -> None:
    """Fill in |a_ij + turn conj(a_ji)| / 2 from the places of both, in one pass and with no temporary."""
    values, own, mirrored = entries
    for k in range(len(out)):
        first, second = values[own[k]] * (own[k] >= 0), values[mirrored[k]] * (mirrored[k] >= 0)
        entry = 0.5 * first + 0.5 * turn * second.conjugate()
        out[k] = abs(entry.real) + abs(entry.imag) if entry.real == 0 or entry.imag == 0 else abs(entry)


def majorants(operator: Operator, normals: Iterable[complex]) -> Iterator[tuple[np.ndarray, sp.csr_array | np.ndarray]]:
    """Yield for each normal the diagonal of that part, and the magnitudes of its other entries."""
    for normal in normals:
        turn, centres = complex(normal * normal), (operator.diagonal * np.conj(normal)).real
        if operator.dense:
            halves = operator.toarray() / 2
            np.fill_diagonal(magnitudes := np.abs(halves + (turn if turn.imag else turn.real) * halves.conj().T), 0)
        else:
            graph = operator.pattern.graph
            fill = _magnitudes if _magnitudes.overloads or graph.nnz > FEW_ENTRIES else _magnitudes.py_func
            fill((operator.csr.data, *operator.pattern.mirrors), turn, magnitudes := np.empty(graph.nnz))
            magnitudes[graph.diagonal_places()] = 0
        yield centres, magnitudes if operator.dense else graph.csr(magnitudes)


def discs(centres: np.ndarray, magnitudes: sp.csr_array | np.ndarray) -> tuple[float, float]:
    """Return Gershgorin's bounds on the eigenvalues of that part."""
    radii = magnitudes @ np.ones(len(centres)) * (1 + 8 * EPS)
    return float((centres - radii).min()), float((centres + radii).max())


def support(operator: Operator, normals: np.ndarray) -> np.ndarray:
    rounding = 4 * EPS * np.maximum(*operator.radii)
    parts = majorants(operator, normals.tolist())
    return np.array([discs(centres + rounding, magnitudes)[1] for centres, magnitudes in parts])


def hermitian_part(operator: Operator, normal: complex) -> Operator:
    """Return that part with its entries, where A has any."""
    if isinstance(operator, Generalized):
        return Generalized(hermitian_part(operator.stiffness, normal), operator.metric, operator.null[:, :0])
    if not operator.has_entries:
        return HermitianPart(operator, normal)
    turned = (normal.conjugate() if abs(normal.imag) > EPS else normal.real) / 2 * operator.csr
    return Operator(turned + turned.conj().T, operator.work)
