"""Scaling and squaring for small matrices with no negative entry, which keeps each entry's accuracy (Xue and Ye)."""

import numpy as np

from ...kernels.uniformization import SCALE
from .batch import Matrices

# The largest norm of a scaled matrix. So many terms, beyond the longest path, leave out less than a rounding.
NORM, TERMS = 8.0, 42
MAX_ROWS = 48


def roundings(radii: np.ndarray, rows: int) -> np.ndarray:
    """Each squaring doubles the relative error of an entry, which starts from that of the terms that matter."""
    return (2 * (radii + 1) / NORM + 1) * (NORM + rows + 4) * (rows + 2)


def block_matrices(matrices: Matrices, members: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return X for each job, with the scale of the kernels."""
    links, n, (own, changed) = matrices.links, matrices.family.n, matrices.picks(members).T
    A = matrices.family.listing.dense(matrices.parameters[own] * rates[:, None], n, matrices.transpose)
    X = np.zeros((len(members), links.states, n, links.states, n))
    for state in range(links.states):
        X[:, state, :, state] = A
    for first, end, source, target in links.table.tolist():
        entries = links.changes[changed, first:end] * np.sign(rates)[:, None]
        X[:, target, :, source] += links.listing.part(first, end).dense(entries, n, matrices.transpose)
    return X.reshape(len(members), links.states * n, -1)


def exponentials(X: np.ndarray, shifts: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return SCALE exp(X + shift - radius), where X + shift has a norm of at most radius + 1."""
    eye, squarings = np.eye(X.shape[1]), np.ceil(np.log2(np.maximum((radii + 1) / NORM, 1)))
    steps = np.exp2(-squarings)[:, None, None]
    Y, found = (X + shifts[:, None, None] * eye) * steps, SCALE * eye
    for p in range(TERMS + len(eye), 0, -1):
        found = Y @ found / p + SCALE * eye
    found *= np.exp(-radii[:, None, None] * steps)
    for done in range(int(squarings.max())):
        left = squarings > done
        found[left] = found[left] @ found[left] / SCALE
    return found
