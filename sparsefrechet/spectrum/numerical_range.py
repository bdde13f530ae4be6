"""The support function of the numerical range: the largest eigenvalue of the Hermitian part of A / normal."""

import numpy as np
import scipy.sparse as sp

from ..operators.operator import Operator
from ..support.arrays import EPS


class HermitianPart(Operator):
    """That part by its products. It may be all rounding, so it is not probed."""

    hermitian, has_entries = True, False

    def __init__(self, whole: Operator, normal: complex) -> None:
        self.whole, self.turn = whole, (normal.conjugate() if normal.imag else normal.real) / 2
        self._start(whole.n, 2 * whole.nnz, False, whole.work)
        self.norm, self.precision = whole.norm, whole.precision

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.turn * self.whole.apply(block) + (self.turn * self.whole.apply(block.conj(), True)).conj()


def _entries(operator: Operator, normal: complex) -> np.ndarray:
    """Return the entries of that part: all of them for a dense A, and otherwise those on its graph."""
    if operator.dense:
        own, mirrored = operator.toarray(), operator.toarray().T
    elif operator.pattern.symmetric:
        own, mirrored = operator.csr.data, operator.transposed.data
    else:
        own, mirrored = (np.append(operator.values, 0)[places] for places in operator.pattern.mirrors)
    if operator.real and normal in (1, 1j):  # real arithmetic gives the same magnitudes
        return own / 2 + mirrored / (2 if normal == 1 else -2)
    return own * (normal.conjugate() / 2) + mirrored.conj() * (normal / 2)


def majorant(operator: Operator, normal: complex) -> tuple[np.ndarray, sp.csr_array | np.ndarray]:
    """Return the diagonal of that part, and the magnitudes of its other entries."""
    magnitudes, centres = np.abs(_entries(operator, normal)), (operator.diagonal * np.conj(normal)).real
    if operator.dense:
        np.fill_diagonal(magnitudes, 0)
        return centres, magnitudes
    magnitudes[operator.pattern.graph.diagonal_places()] = 0
    return centres, operator.pattern.graph.csr(magnitudes)


def discs(centres: np.ndarray, magnitudes: sp.csr_array | np.ndarray) -> tuple[float, float]:
    """Return Gershgorin's bounds on the eigenvalues of that part."""
    radii = magnitudes @ np.ones(len(centres)) * (1 + 8 * EPS)
    return float((centres - radii).min()), float((centres + radii).max())


def support(operator: Operator, normals: np.ndarray) -> np.ndarray:
    rounding = 4 * EPS * np.maximum(*operator.radii)
    parts = (majorant(operator, normal) for normal in normals.tolist())
    return np.array([discs(centres + rounding, magnitudes)[1] for centres, magnitudes in parts])


def hermitian_part(operator: Operator, normal: complex) -> Operator:
    """Return that part with its entries, where A has any."""
    if not operator.has_entries:
        return HermitianPart(operator, normal)
    turned = (normal.conjugate() if abs(normal.imag) > EPS else normal.real) / 2 * operator.csr
    return Operator(turned + turned.conj().T, operator.work)
