"""Selected inversion: the entries of (zI - A)^-1 on the pattern of its factors, at about the cost of those.

It is Takahashi's recurrence on dense blocks. That needs the factors as supernodes on a fixed pattern, which no library
with wheels hands out, so they are computed here too. Pivots stay inside a supernode, so each inverse is checked.
"""

import numpy as np

from ...errors import SolverError
from ...problem.matrix import Matrix
from ...support.arrays import EPS
from ...support.memory import require
from ...support.rounding import Noise
from .numeric import factorize, invert
from .supernodes import Supernodes

# An inverse that shows this relative error has met a bad pivot.
MAX_ERROR = 1e-5
# A rerun scales A by a number with a full mantissa: pivots near a round number round alike whatever their noise.
RESCALING = np.exp(-0.3)


class SelectedInverse:
    """The entries (rows, columns) of the resolvent, for any z."""

    def __init__(self, matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> None:
        self.matrix, self.tree, every = matrix, Supernodes.of(matrix, rows, columns), np.arange(matrix.n)
        self._rows = np.repeat(every, np.diff(matrix.csr.indptr))
        self._wanted, self._diagonal = self.tree.places(rows, columns), self.tree.places(every, every)
        self._entries, self._mirrored = (
            self.tree.places(self._rows, matrix.csr.indices),
            self.tree.places(matrix.csr.indices, self._rows),
        )

    def at(self, z: complex, scale: float, noise: Noise | None = None) -> tuple[np.ndarray, float]:
        """Return the entries of the inverse of scale (zI - A), and the relative error that its checks show."""
        data, tree = self.matrix.csr.data, self.tree
        dtype = np.result_type(data, z)
        require(tree.size * dtype.itemsize, "selected inversion", "ask for fewer entries")
        values = np.zeros(tree.size, dtype)
        scale *= RESCALING if noise else 1.0
        values[self._entries] = -scale * (noise.on(data) if noise else data)
        # Added to z first, the noise dithers the sum: a small z would otherwise round alike in every row.
        dither = noise.of(np.abs(values[self._diagonal]) + abs(scale * z)) if noise else 0.0
        values[self._diagonal] += scale * z + dither
        panels = tree.starts, tree.owner, tree.row_starts, tree.rows, tree.offsets, values
        growth = EPS * np.float64(factorize(*panels)) ** 2  # Z meets both L and U, and their product must cancel
        invert(*panels)
        self.matrix.work.count(factorizations=1)
        if noise:  # the first run has been checked
            return RESCALING * values[self._wanted], 0.0
        products = scale * data * values[self._mirrored]
        residual = scale * z * values[self._diagonal] - 1
        residual -= np.bincount(self._rows, products.real, len(residual))
        if dtype.kind == "c":
            residual -= 1j * np.bincount(self._rows, products.imag, len(residual))
        if not np.abs(residual).max() + growth <= MAX_ERROR:
            raise SolverError(f"selected inversion met a bad pivot at z = {z:.6g}")
        return values[self._wanted], float(np.sqrt(np.mean(np.abs(residual) ** 2)) + growth)
