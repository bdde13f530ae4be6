import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sparsefrechet import gallery
from sparsefrechet.solvers import triangular


@pytest.mark.parametrize("columns", [1, 2, 3, 4, 7])
@pytest.mark.parametrize(
    "A", [gallery.rough_diffusion(9), gallery.tridiag(30), gallery.banded(13, 12), gallery.tridiag(1)]
)
def test_substitution_by_panels_solves_the_system(A, columns):
    rng, dense = np.random.default_rng(columns), A.toarray()
    order, b = rng.permutation(len(dense)), rng.standard_normal((len(dense), columns))
    solve = triangular.solver(sp.csc_matrix(np.linalg.cholesky(dense[order][:, order])), order)
    np.testing.assert_allclose(solve(b), np.linalg.solve(dense, b), rtol=0, atol=1e-11)


@pytest.mark.parametrize("transpose", [False, True])
def test_substitution_takes_the_pivoted_factors_of_superlu(transpose):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, 40)) * (rng.random((40, 40)) < 0.2) + np.eye(40) / 9, rng.standard_normal((40, 5))
    lu = splu(sp.csc_array(A))
    solve = triangular.lu_solver(lu.L.copy(), lu.U, np.argsort(lu.perm_r), np.argsort(lu.perm_c))
    np.testing.assert_allclose(solve(b, transpose), np.linalg.solve(A.T if transpose else A, b), rtol=1e-9)
