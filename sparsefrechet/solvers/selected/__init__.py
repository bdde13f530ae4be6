"""Selected inversion: the entries of (zM - A)^-1 on the pattern of its factors, at about the cost of those.

It is Takahashi's recurrence on dense blocks. That needs the factors as supernodes on a fixed pattern, which no library
with wheels hands out, so they are computed here too. Pivots stay inside a supernode, so each inverse is checked.
"""

import numpy as np
import scipy.sparse as sp

from ...errors import SolverError
from ...operators.operator import Operator
from ...operators.pattern import Pattern
from ...operators.pencil import Pencil
from ...support.arrays import EPS
from ...support.memory import require
from ...support.rounding import Noise
from .numeric import SPARE_BLOCKS, factorize, invert
from .supernodes import Supernodes

# An inverse that shows this relative error has met a bad pivot.
MAX_ERROR = 1e-5
# A rerun scales A by a number with a full mantissa: pivots near a round number round alike whatever their noise.
RESCALING = np.exp(-0.3)


class SelectedInverse:
    """The entries (rows, columns) of the resolvent, for any z."""

    def __init__(self, operator: Operator, rows: np.ndarray, columns: np.ndarray) -> None:
        self.operator, self.pencil = operator, Pencil.of(operator)
        wanted = sp.csr_array((np.ones(len(rows)), (columns, rows)), (operator.n,) * 2) + self.pencil.columns.csr()
        self.tree = Supernodes.of(Pattern.of(wanted), operator.symmetric)
        self._wanted, self._rows = self.tree.places(rows, columns), self.pencil.columns.indices
        self._entries = self.tree.places(self._rows, self.pencil.columns.rows())
        self._mirrored = self.tree.places(self.pencil.columns.rows(), self._rows)

    def at(self, z: complex, scale: float, noise: Noise | None = None) -> tuple[np.ndarray, float]:
        """Return the entries of the inverse of scale (zM - A), and the relative error that its checks show."""
        data, tree = self.pencil.at(z, noise) * (scale * RESCALING if noise else scale), self.tree
        widest = int(np.diff(tree.starts).max())
        spare = widest * max(int(np.diff(tree.row_starts).max()), widest)
        size = tree.size + SPARE_BLOCKS * spare
        require(size * data.itemsize, "selected inversion", "ask for fewer entries")
        values = np.zeros(size, data.dtype)
        values[self._entries] = data
        given = tree.arrays, tree.size - int(tree.offsets[-1]), spare, values, np.empty(self.operator.n, np.int64)
        growth = EPS * np.float64(factorize(*given)) ** 2  # pivot growth, in both L and U
        invert(*given)
        self.operator.work.count(factorizations=1)
        if noise:  # the first run has been checked
            return RESCALING * values[self._wanted], 0.0
        products = data * values[self._mirrored]
        residual = np.hypot(np.bincount(self._rows, products.real) - 1, np.bincount(self._rows, products.imag))
        if not residual.max() + growth <= MAX_ERROR:
            raise SolverError(f"selected inversion met a bad pivot at z = {z:.6g}")
        return values[self._wanted], float(np.sqrt(np.mean(residual**2)) + growth)
