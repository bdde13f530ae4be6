"""The back ends against the habits of the libraries beneath them."""

import threading
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error
from references import hermitian_first_derivative

import sparsefrechet as sf
from sparsefrechet import gallery
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers import cholmod
from sparsefrechet.solvers.factors import factorize
from sparsefrechet.support.threads import ignoring_warnings


class NewCholmod:
    """The interface of `sksparse.cholmod` 0.5, which builds only beside SuiteSparse 7, on dense LAPACK."""

    cho_factor = None
    CholmodWarning = type("CholmodWarning", (Warning,), {})
    CholmodNotPositiveDefiniteError = type("CholmodNotPositiveDefiniteError", (Exception,), {})
    CholmodOutOfMemoryError = type("CholmodOutOfMemoryError", (MemoryError,), {})
    CholmodOverflowError = type("CholmodOverflowError", (Exception,), {})

    class CholeskyFactor:
        def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
            assert A.format == "csc" and (order, supernodal_mode) == ("amd", "supernodal")
            if not A.nnz:
                raise NewCholmod.CholmodNotPositiveDefiniteError
            self.pattern = A

        def copy(self):
            return type(self)(self.pattern, order="amd", supernodal_mode="supernodal")

        def factorize(self, A, ldl=None, beta=0.0):
            assert A.format == "csc" and np.array_equal(A.indices, self.pattern.indices)
            try:
                self.L = scipy.linalg.cholesky(np.tril(A.toarray()) + float(beta) * np.eye(A.shape[0]), lower=True)
            except np.linalg.LinAlgError:
                raise NewCholmod.CholmodNotPositiveDefiniteError from None
            pivots = self.L.diagonal().real
            self.rcond = (pivots.min() / pivots.max()) ** 2

        def solve(self, b, system="A"):
            b = b.astype(self.L.dtype, casting="safe")
            if self.rcond == 0:
                raise NewCholmod.CholmodNotPositiveDefiniteError
            if self.rcond < len(b) * np.finfo(float).eps:
                warnings.warn("nearly singular", NewCholmod.CholmodWarning, stacklevel=1)
            return np.asfortranarray(scipy.linalg.cho_solve((self.L, True), b))


@pytest.fixture
def new_cholmod(monkeypatch):
    monkeypatch.setattr(cholmod, "_module", lambda: NewCholmod)


@pytest.fixture(params=[pytest.param("installed", marks=pytest.mark.cholmod), "0.5"])
def either_cholmod(request):
    if request.param == "0.5":
        request.getfixturevalue("new_cholmod")


TWIST = sp.diags_array(np.exp(1j * np.arange(36.0)))
MATRICES = {
    "grid": gallery.laplacian(6),
    "hermitian": TWIST @ gallery.laplacian(6) @ TWIST.conj(),
    "no diagonal": gallery.path_graph(36),
    "zero": sp.csr_array((36, 36)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("z", [-3.0, 1e3])
@pytest.mark.parametrize("kind", MATRICES)
def test_cholmod_solves(either_cholmod, kind, z, index):
    A = sp.csr_array(MATRICES[kind], copy=True)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    factor, shifted = factorize(Operator(A), "cholmod", z), z * np.eye(36) - A.toarray()
    block = np.cos(np.arange(108.0)).reshape(36, 3)
    for rhs in (block, np.asfortranarray(block), block[:, ::2], 1j * block[:, :1]):
        assert relative_error(factor.solve(rhs), np.linalg.solve(shifted, rhs)) <= 1e-13
        assert relative_error(factor.solve(rhs, transpose=True), np.linalg.solve(shifted.T, rhs)) <= 1e-13


@pytest.mark.filterwarnings("error")
def test_cholmod_is_silent_on_a_graded_matrix(either_cholmod):
    diagonal = np.logspace(0, 20, 30)
    solution = factorize(Operator(sp.diags_array(diagonal)), "cholmod", 0.0).solve(np.ones((30, 1)))
    np.testing.assert_allclose(solution[:, 0], -1 / diagonal, rtol=1e-14)


@pytest.mark.cholmod
def test_a_reused_cholmod_factor_spoils_no_other_and_still_notices_an_indefinite_shift(monkeypatch):
    monkeypatch.setattr(cholmod.triangular, "MIN_ROWS", 0)
    A, block = gallery.tridiag(30), np.cos(np.arange(150.0)).reshape(30, 5)
    operator = Operator(A)
    factors = {z: factorize(operator, "cholmod", z).for_many_solves() for z in (-1.0, 9.0)}
    with pytest.raises(cholmod.NotDefinite):
        factorize(operator, "cholmod", 0.5)
    for z, factor in factors.items():
        assert relative_error(factor.solve(block), np.linalg.solve(z * np.eye(30) - A.toarray(), block)) <= 1e-13


def test_derivative_with_the_new_cholmod(new_cholmod):
    A = gallery.laplacian(8)
    exact = hermitian_first_derivative(np.log, np.reciprocal, A, 20, 27)
    assert relative_error(sf.frechet("log", A, [(20, 27)], solver="cholmod").toarray(), exact) <= 1e-8


@pytest.mark.parametrize("diagonal", [[1.0, -1.0], [1e-200, 1e200]])
def test_new_cholmod_refuses_when_factorizing_not_when_solving(new_cholmod, diagonal):
    with pytest.raises(cholmod.NotDefinite):
        factorize(Operator(sp.diags_array(diagonal)), "cholmod", 0.0)


@pytest.mark.parametrize("step", ["__init__", "factorize"])
@pytest.mark.parametrize("error", [NewCholmod.CholmodOutOfMemoryError, NewCholmod.CholmodOverflowError])
def test_cholmod_out_of_room_is_reported(new_cholmod, monkeypatch, step, error):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(NewCholmod.CholeskyFactor, step, fail)
    with pytest.raises(sf.TooLargeError, match="CHOLMOD ran out"):
        factorize(Operator(gallery.laplacian(4)), "cholmod", -1.0)


def test_threads_that_silence_a_library_leave_the_filters_as_they_were():
    before, inside, left = list(warnings.filters), threading.Event(), threading.Event()

    def outlast() -> None:
        with ignoring_warnings():
            inside.set()
            left.wait()

    second = threading.Thread(target=outlast)
    with ignoring_warnings():
        second.start()
        inside.wait(0.05)  # its chance to get in out of turn
    left.set()
    second.join()
    assert warnings.filters == before
