import numpy as np
import pytest
import scipy.sparse as sp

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
