"""Small matrices of each kind, with spectra in the right half plane, and their unit directions."""

import numpy as np


def _matrices():
    rng = np.random.default_rng(5)
    real, imaginary = rng.standard_normal((2, 4, 4)) / 2
    return {
        "symmetric": real @ real.T + np.eye(4) / 2,
        "hermitian": (real + 1j * imaginary) @ (real + 1j * imaginary).conj().T + np.eye(4) / 2,
        "nonsymmetric": real + 2 * np.eye(4),
        "complex": real + 1j * imaginary + 3 * np.eye(4),
        "defective": 1.5 * np.eye(4) + np.eye(4, k=1),
    }


MATRICES = _matrices()


def unit(n, i, j, symmetric=False):
    E = np.zeros((n, n))
    E[i, j] = 1
    return E + E.T if symmetric else E
