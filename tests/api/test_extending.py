"""A solver, a rule and a function from outside the package, through public names alone."""

import numpy as np
import scipy.linalg
from oracle import exact_derivative, relative_error
from references import dense, error, unit

import sparsefrechet as sf

A = sf.gallery.tridiag(7, lower=0.3, diagonal=0.1, upper=-0.6)
PAIRS = [(1, 2), (3, 3)]


class SchurSolver:
    name = "schur"

    def analyze(self, matrix):
        T, Q = scipy.linalg.schur(matrix.toarray(), output="complex")

        class Factor:
            def __init__(self, z):
                self.shifted = z * np.eye(len(T)) - T

            def solve(self, block, transpose):
                if transpose:
                    return Q.conj() @ scipy.linalg.solve_triangular(self.shifted, Q.T @ block, trans="T")
                return Q @ scipy.linalg.solve_triangular(self.shifted, Q.conj().T @ block)

        return Factor


class Circle:
    name = "circle"

    def nodes_and_weights(self, f, spectrum, m):
        offsets = (np.abs(spectrum).max() + 2) * np.exp(2j * np.pi * np.arange(m) / m)
        return offsets, f(offsets) * offsets / m


def test_all_three_together():
    L = sf.frechet(sf.functions.analytic(np.cos), A, PAIRS, solver=SchurSolver(), rule=Circle())
    exact = exact_derivative(("exp", 1j), dense(A), [dense(unit(7, *pair)) for pair in PAIRS]).real
    assert (L.info.solver, L.info.rule, L.dtype) == ("schur", "circle", float)
    assert relative_error(L.toarray(), exact) <= 1e-8


def test_solver_at_real_nodes():
    shifted = A + 2 * np.eye(7)
    assert error(sf.frechet("log", shifted, PAIRS, solver=SchurSolver()), "log", shifted, PAIRS) <= 1e-8
