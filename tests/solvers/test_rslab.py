import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import relative_error
from references import probes
from scipy.sparse.linalg import spsolve

import sparsefrechet as sf
from benchmarks.timing import cases
from sparsefrechet import gallery
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers import cholmod, rslab
from sparsefrechet.solvers.factors import factorize

pytestmark = pytest.mark.rslab

ROOT = cases.Case("laplacian", 100, 2, function="invsqrt", directions="vectors")


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_random_systems_are_solved_to_rounding_or_refused(seed, transpose):
    rng = np.random.default_rng(seed)
    A = sp.random_array((300, 300), density=0.02, random_state=rng) * (1 + 1j if seed % 3 == 0 else 1)
    A = sp.csr_array(A + A.T if seed % 2 else A)
    z, b = complex(rng.normal(), rng.normal() * (seed % 4 > 1)), probes(300, 3)
    shifted = sp.csc_array(z * sp.eye_array(300) - (A.T if transpose else A))
    found = factorize(Operator(A), "rslab", z).solve(b, transpose)
    assert relative_error(found, spsolve(shifted, b + 0j)) <= 1e-14 * np.linalg.cond(shifted.toarray())


def test_the_inertia_shows_definiteness():
    operator = Operator(gallery.laplacian(6))
    assert [factorize(operator, "rslab", z).factor.definite() for z in (0.0, 0.5, 9.0)] == [True, False, True]


def _spoil(monkeypatch, factor):
    original = rslab._numeric

    def spoilt(*given):
        made = original(*given)
        kept = {name: getattr(made, name) for name in ("factor_nnz", "dtype", "inertia")}
        return SimpleNamespace(solve_many=lambda block: factor * made.solve_many(block), **kept)

    monkeypatch.setattr(rslab, "_numeric", spoilt)


def test_a_slightly_wrong_solve_is_refined(monkeypatch):
    _spoil(monkeypatch, 1 + 1e-9)
    A, b = gallery.laplacian(6), probes(36)
    assert relative_error(factorize(Operator(A), "rslab", 0.0).solve(b), spsolve(-A.tocsc(), b)) <= 1e-14


@pytest.mark.parametrize("factor", [1.5, np.nan])
def test_wrong_solves_are_refused_if_named_and_passed_over_by_auto(monkeypatch, factor):
    _spoil(monkeypatch, factor)
    monkeypatch.setattr(cholmod, "_module", lambda: None)
    with pytest.raises(sf.SolverError, match="residual check"):
        sf.frechet("log", gallery.laplacian(6), [(1, 2)], solver="rslab")
    L = sf.frechet("invsqrt", *ROOT.build())
    assert relative_error(L @ cases.probes(10**4), cases.expected(ROOT)) <= 1e-8


def test_a_singular_shift_is_refused():
    with pytest.raises(sf.SolverError, match="rslab"):
        factorize(Operator(sp.eye_array(5)), "rslab", 1.0).solve(np.ones((5, 1)))


def test_without_it_the_name_says_how_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", None)
    with pytest.raises(sf.SolverError, match=r"\[rslab\]"):
        sf.frechet("log", gallery.laplacian(5), [(7, 7)], solver="rslab")
    assert sf.frechet("log", gallery.laplacian(60), [(7, 7)]).info.converged
