"""The support function of the numerical range: the largest eigenvalue of the Hermitian part of A / normal."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from ..operators.operator import Operator
from ..support.arrays import EPS, gathered


class HermitianPart(Operator):
    """That part by its products. It may be all rounding, so it is not probed."""

    hermitian, has_entries = True, False

    def __init__(self, whole: Operator, normal: complex) -> None:
        self.whole, self.turn = whole, (normal.conjugate() if normal.imag else normal.real) / 2
        self._start(whole.n, 2 * whole.nnz, False, whole.work)
        self.norm, self.precision = whole.norm, whole.precision

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.turn * self.whole.apply(block) + (self.turn * self.whole.apply(block.conj(), True)).conj()


def majorants(operator: Operator, normals: Iterable[complex]) -> Iterator[tuple[np.ndarray, sp.csr_array | np.ndarray]]:
    """Yield for each normal the diagonal of that part, and the magnitudes of its other entries."""
    if operator.dense:
        own, mirrored = operator.toarray() / 2, operator.toarray().T / 2
    elif operator.pattern.symmetric:
        own, mirrored = operator.csr.data / 2, operator.transposed.data / 2
    else:
        halves = operator.values / 2
        own, mirrored = (gathered(halves, places) for places in operator.pattern.mirrors)
    np.conjugate(mirrored, out=mirrored)
    for normal in normals:
        turn, centres = normal * normal, (operator.diagonal * np.conj(normal)).real
        entries = own + mirrored if turn == 1 else own - mirrored if turn == -1 else own + turn * mirrored
        magnitudes = np.abs(entries)
        if operator.dense:
            np.fill_diagonal(magnitudes, 0)
        else:
            magnitudes[operator.pattern.graph.diagonal_places()] = 0
        yield centres, magnitudes if operator.dense else operator.pattern.graph.csr(magnitudes)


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
    if not operator.has_entries:
        return HermitianPart(operator, normal)
    turned = (normal.conjugate() if abs(normal.imag) > EPS else normal.real) / 2 * operator.csr
    return Operator(turned + turned.conj().T, operator.work)
