"""Half-planes that hold the spectrum of any matrix, from Gershgorin's discs, and scalings that tighten them."""

import numpy as np
import scipy.sparse as sp

from ..operators.operator import Operator

# The angles of the normals. They crowd round the direction that matters, where a disc must be followed closely.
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


def discs(operator: Operator, normals: np.ndarray) -> np.ndarray:
    """Return, for each normal, a bound on Re(eigenvalue / normal), from the rows or from the columns."""
    centres, bounds = operator.diagonal, []
    for piece in np.array_split(normals[:, None], min(len(normals), 1 + len(normals) * operator.n // 2**18)):
        reach = centres * piece.real if operator.real else (centres * piece.conj()).real
        bounds.append(np.minimum(*((reach + radius).max(axis=1) for radius in operator.radii)))
    return np.concatenate(bounds)


def within_blocks(operator: Operator, labels: np.ndarray) -> Operator:
    """Return A without the entries between irreducible blocks, which move no eigenvalue."""
    coo = operator.csr.tocoo()
    inside = labels[coo.row] == labels[coo.col]
    return operator if inside.all() else Operator(sp.coo_array((coo.data * inside, (coo.row, coo.col)), coo.shape))


def rescaled(operator: Operator, logs: np.ndarray) -> Operator:
    """Return D^-1 A D for D = exp(logs), which need not itself be representable."""
    coo = operator.csr.tocoo()
    shift = np.minimum(logs[coo.col] - logs[coo.row], MAX_LOG_ENTRY - np.log(np.abs(coo.data)))
    half = np.exp(np.where(coo.row == coo.col, 0, shift) / 2)
    return Operator(sp.coo_array((coo.data * half * half, (coo.row, coo.col)), coo.shape))


def _off_diagonal_magnitudes(operator: Operator) -> sp.csr_array:
    magnitudes = abs(operator.csr) - sp.diags_array(np.abs(operator.diagonal))
    magnitudes.eliminate_zeros()
    return sp.csr_array(magnitudes)


def symmetrizing_logs(operator: Operator) -> np.ndarray:
    """Return the scaling that evens |a_ij| and |a_ji| along a spanning forest.

    It symmetrises whatever can be: reversible chains, tridiagonal matrices, constant convection.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    n, magnitudes = operator.n, _off_diagonal_magnitudes(operator)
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


def balancing_logs(operator: Operator) -> np.ndarray:
    """Return a scaling that evens the row and column sums, after Osborne."""
    magnitudes, logs = _off_diagonal_magnitudes(operator), np.zeros(operator.n)
    for _ in range(BALANCING_SWEEPS):
        scale = np.exp(logs)
        rows, columns = magnitudes @ scale / scale, magnitudes.T @ (1 / scale) * scale
        coupled = (rows > 0) & (columns > 0)
        logs[coupled] += (np.log(rows[coupled]) - np.log(columns[coupled])) / 4  # half steps, as all move at once
        logs = logs.clip(-MAX_LOG_ENTRY / 4, MAX_LOG_ENTRY / 4)
    return logs


def majorant(operator: Operator, normal: complex) -> sp.csr_array:
    """Return the matrix whose Perron root bounds Re(eigenvalue / normal), and whose Perron vector scales best."""
    return sp.csr_array(_off_diagonal_magnitudes(operator) + sp.diags_array((operator.diagonal / normal).real))
