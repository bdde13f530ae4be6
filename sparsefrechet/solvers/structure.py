"""The pattern of A: its band, how much a factorisation will fill it, and whether multigrid should suit it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..problem.matrix import Matrix
from ..support.jit import kernel

# No ordering improves much on a band this narrow.
NARROW = 4
# In a matrix like a Laplacian, no row is longer than this.
MAX_ROW_ENTRIES = 200


@dataclass(frozen=True)
class Band:
    """A, with rows and columns in `order`, has `lower` and `upper` diagonals beside the main one."""

    order: np.ndarray | None
    lower: int
    upper: int
    # The entries from each row's first nonzero to the diagonal, which bound the fill in this order.
    envelope: float

    @property
    def width(self) -> int:
        return max(self.lower, self.upper)


def _measure(matrix: Matrix, order: np.ndarray | None) -> Band:
    reaches = []
    place = np.arange(matrix.n) if order is None else np.argsort(order)
    for csr in (matrix.csr,) if matrix.symmetric_pattern else (matrix.csr, matrix.transposed):
        filled = np.flatnonzero(np.diff(csr.indptr))
        starts = csr.indptr[filled]
        if order is None or not len(filled):
            first = csr.indices[starts]
        else:
            first = np.minimum.reduceat(place[csr.indices], starts)
        reaches.append(np.maximum(place[filled] - first, 0))
    envelope = matrix.n + max(float(reach.sum()) for reach in reaches)
    return Band(order, int(reaches[0].max(initial=0)), int(reaches[-1].max(initial=0)), envelope)


def natural_band(matrix: Matrix) -> Band:
    return _measure(matrix, None)


def narrowest_band(matrix: Matrix) -> Band:
    """Return the narrower of the given order and that of reverse Cuthill-McKee."""
    natural = natural_band(matrix)
    if natural.width <= NARROW or matrix.nnz > matrix.n * (natural.lower + natural.upper) / 2:
        return natural
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    reordered = _measure(matrix, reverse_cuthill_mckee(matrix.graph, symmetric_mode=True))
    return reordered if reordered.lower + reordered.upper < natural.lower + natural.upper else natural


def predicted_fill(matrix: Matrix, band: Band) -> tuple[float, float]:
    """Return the entries and multiplications of a Cholesky factor, from the width of a separator.

    The constants fit minimum-degree orderings of grids in two and three dimensions.
    """
    separator = min(1.5 * band.envelope / matrix.n, band.width) + 1
    entries = min(band.envelope, 20 * separator**2 + 2 * matrix.n * np.log2(separator + 1) + matrix.nnz / 2)
    return entries, min(10 * separator**3 + 20 * entries, entries * separator)


def elliptic_side(matrix: Matrix) -> int:
    """Return the side of the spectrum, 1 or -1, on which zI - A is like a Laplacian, up to its sign; or else 0."""
    return matrix.coupling_sign if np.diff(matrix.csr.indptr).max() <= MAX_ROW_ENTRIES else 0


@kernel
def _count_fill(indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, place: np.ndarray, most: float) -> float:
    parent, visited = np.full(len(order), -1), np.full(len(order), -1)
    total = 0.0
    for row in range(len(order)):
        visited[row] = row
        total += 1
        # The row of the factor is the set of paths from its entries up the elimination tree.
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            column = place[indices[entry]]
            while column < row and visited[column] != row:
                visited[column] = row
                total += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if total > most:
            return total * len(order) / (row + 1)
    return total


def minimum_degree_places(graph: sp.csr_array) -> np.ndarray:
    """Return where each row of a symmetric pattern stands in an order that keeps the fill low."""
    from scipy.sparse.linalg import spilu

    n = graph.shape[0]
    pattern = sp.csc_array((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
    dominant = (pattern + sp.eye_array(n) * (10.0 * n)).tocsc()
    # SciPy offers the ordering only with a factorisation; one that drops everything costs little.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return spilu(dominant, drop_tol=1.0, fill_factor=1, **options).perm_c.astype(np.int64)


def counted_fill(matrix: Matrix, most: float) -> float:
    """Return the entries of a Cholesky factor in minimum-degree order; counting stops beyond `most`."""
    graph, place = matrix.graph, minimum_degree_places(matrix.graph)
    return _count_fill(graph.indptr, graph.indices, np.argsort(place), place, float(most))
