"""The block matrix of Higham and Relton, and its exponential by plain Taylor steps."""

import numpy as np
import scipy.sparse as sp


def unit(n, i, j):
    return sp.csr_array(([1.0], ([i], [j])), shape=(n, n))


def block_matrix(A, directions):
    """Directions are index pairs or matrices."""
    n, block = A.shape[0], sp.csr_array(A)
    for each in directions:
        corner = sp.kron(sp.eye_array(block.shape[0] // n), unit(n, *each) if isinstance(each, tuple) else each)
        block = sp.block_array([[block, corner], [None, block]], format="csr")
    return block


def exp_action(A, directions, X):
    """Return L_exp(A; directions) X; short steps keep the digits of tiny blocks."""
    n, block = A.shape[0], block_matrix(A, directions)
    Y = np.zeros((block.shape[0], X.shape[1]), np.result_type(block.dtype, X))
    Y[-n:] = X
    steps = int(abs(A).sum(axis=0).max() / 2) + min(n, 40)
    for _ in range(steps):
        term = Y
        for degree in range(1, 24):
            term = block @ term / (steps * degree)
            Y = Y + term
    return Y[:n]
