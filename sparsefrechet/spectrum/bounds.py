"""Half-planes that hold the spectrum of any matrix: Gershgorin's discs and the numerical range."""

import numpy as np
import scipy.sparse as sp

from ..problem.matrix import Matrix
from ..support.arrays import EPS

# Crowded round the edge that matters, where a disc must be followed closely.
_OFFSETS = np.pi / 2 * 2.0 ** -np.arange(9)
OFFSETS = np.concatenate([[0.0], _OFFSETS[::-1], np.pi * np.array([0.75, 1, 1.25]), 2 * np.pi - _OFFSETS])
# The places of the four right angles among them.
AXES = np.array([0, 9, 11, 13])
BALANCING_SWEEPS = 20
# A scaled entry this large makes a useless bound, and must not overflow.
MAX_LOG_ENTRY = 600.0


def normals(direction: complex) -> np.ndarray:
    """Return the normals of the half-planes; those at right angles are exact, as a large entry magnifies an error."""
    turns = np.exp(1j * OFFSETS)
    turns[AXES] = [1, 1j, -1, -1j]
    return direction * turns


def _in_pieces(normals: np.ndarray, size: int) -> list[np.ndarray]:
    return np.array_split(normals[:, None], min(len(normals), 1 + len(normals) * size // 2**18))


def discs(matrix: Matrix, normals: np.ndarray) -> np.ndarray:
    """Return, for each normal, a bound on Re(eigenvalue / normal), from the rows or from the columns."""
    centres = matrix.diagonal
    bounds = []
    for piece in _in_pieces(normals, matrix.n):
        reach = centres * piece.real if matrix.real else (centres * piece.conj()).real
        bounds.append(np.minimum(*((reach + radius).max(axis=1) for radius in matrix.radii)))
    return np.concatenate(bounds)


def _mirrored_entries(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows of the pattern of A + A^T, and the entries of A and of A^T there."""
    graph = matrix.graph
    rows = np.repeat(np.arange(matrix.n), np.diff(graph.indptr))
    if matrix.symmetric_pattern:
        return rows, matrix.csr.data, matrix.transposed.data
    entries, mirrored = (np.asarray(csr[rows, graph.indices]).ravel() for csr in (matrix.csr, matrix.transposed))
    return rows, entries, mirrored


def numerical_range(matrix: Matrix, normals: np.ndarray) -> np.ndarray:
    """Return Gershgorin's bound on the Hermitian part of A / normal, for each normal."""
    rows, entries, mirrored = _mirrored_entries(matrix)
    off_diagonal = rows != matrix.graph.indices
    rows, entries, mirrored = rows[off_diagonal], entries[off_diagonal] / 2, mirrored[off_diagonal].conj() / 2
    hermitian, skew = entries + mirrored, (entries - mirrored) * -1j
    rounding = 4 * EPS * np.maximum(*matrix.radii)
    bounds = []
    for normal in normals:
        radii = np.bincount(rows, np.abs(normal.real * hermitian + normal.imag * skew), matrix.n)
        bounds.append(((matrix.diagonal * normal.conjugate()).real + radii + rounding).max())
    return np.array(bounds)


def within_blocks(matrix: Matrix, labels: np.ndarray) -> Matrix:
    """Return A without the entries between irreducible blocks, which move no eigenvalue."""
    coo = matrix.csr.tocoo()
    inside = labels[coo.row] == labels[coo.col]
    return matrix if inside.all() else Matrix(sp.coo_array((coo.data * inside, (coo.row, coo.col)), coo.shape))


def rescaled(matrix: Matrix, logs: np.ndarray) -> Matrix:
    """Return D^-1 A D for D = exp(logs), which need not itself be representable."""
    coo = matrix.csr.tocoo()
    shift = np.minimum(logs[coo.col] - logs[coo.row], MAX_LOG_ENTRY - np.log(np.abs(coo.data)))
    half = np.exp(np.where(coo.row == coo.col, 0, shift) / 2)
    return Matrix(sp.coo_array((coo.data * half * half, (coo.row, coo.col)), coo.shape))


def _off_diagonal_magnitudes(matrix: Matrix) -> sp.csr_array:
    magnitudes = abs(matrix.csr) - sp.diags_array(np.abs(matrix.diagonal))
    magnitudes.eliminate_zeros()
    return sp.csr_array(magnitudes)


def symmetrizing_logs(matrix: Matrix) -> np.ndarray:
    """Return the scaling that evens |a_ij| and |a_ji| along a spanning forest.

    It symmetrises whatever can be: reversible chains, tridiagonal matrices, constant convection.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    n, magnitudes = matrix.n, _off_diagonal_magnitudes(matrix)
    two_way = magnitudes.minimum(magnitudes.T).tocoo()
    roots = np.unique(connected_components(two_way, directed=False)[1], return_index=True)[1]
    rows, columns = np.append(two_way.row, np.full(len(roots), n)), np.append(two_way.col, roots)
    rooted = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(n + 1, n + 1))
    parent = np.append(breadth_first_order(rooted, n)[1][:n], n)
    child = np.flatnonzero(parent[:n] != n)
    logs = np.zeros(n + 1)
    if len(child):
        up, down = (np.asarray(magnitudes[pair]).ravel() for pair in ((child, parent[child]), (parent[child], child)))
        logs[child] = (np.log(up) - np.log(down)) / 2
    while (parent != n).any():  # sums along the paths to the root, by doubling
        logs, parent = logs + logs[parent], parent[parent]
    return logs[:n]


def balancing_logs(matrix: Matrix) -> np.ndarray:
    """Return a scaling that evens the row and column sums, after Osborne."""
    magnitudes, logs = _off_diagonal_magnitudes(matrix), np.zeros(matrix.n)
    for _ in range(BALANCING_SWEEPS):
        scale = np.exp(logs)
        rows, columns = magnitudes @ scale / scale, magnitudes.T @ (1 / scale) * scale
        coupled = (rows > 0) & (columns > 0)
        logs[coupled] += (np.log(rows[coupled]) - np.log(columns[coupled])) / 4  # half steps, as all move at once
        logs = logs.clip(-MAX_LOG_ENTRY / 4, MAX_LOG_ENTRY / 4)
    return logs


def majorant(matrix: Matrix, normal: complex) -> sp.csr_array:
    """Return the matrix whose Perron root bounds Re(eigenvalue / normal), and whose Perron vector scales best."""
    return sp.csr_array(_off_diagonal_magnitudes(matrix) + sp.diags_array((matrix.diagonal / normal).real))


def is_own_majorant(matrix: Matrix, normal: complex) -> bool:
    """Say whether A / normal is real with no negative entry off the diagonal."""
    if not matrix.real or normal.imag:
        return False
    return np.count_nonzero(matrix.csr.data * normal.real < 0) == np.count_nonzero(matrix.diagonal * normal.real < 0)
