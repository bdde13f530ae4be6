"""Checks of the promise, and a matrix whose eigenvectors are known."""

import warnings

import numpy as np
import scipy.sparse as sp
from oracle import relative_error
from scipy.fft import dst

import sparsefrechet as sf


def chain(n):
    """Return the second difference, and its eigenvalues."""
    A = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return A, 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def in_modes(values, b):
    """Return the function of the second difference that has these eigenvalues, times b."""
    return dst((values * dst(b, 1, norm="ortho", axis=0).T).T, 1, norm="ortho", axis=0)


def assert_right_or_flagged(call, exact, rtol=1e-8):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = call()
    flagged = any(each.category is sf.AccuracyWarning for each in seen)
    assert flagged or relative_error(found, exact) <= rtol
    return flagged
