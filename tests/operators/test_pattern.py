"""What is kept of a pattern is found again, never goes stale, and stays within its limits."""

import gc
import threading
import weakref
from contextlib import suppress

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error
from promise import chain, in_modes
from references import BACKENDS

import sparsefrechet as sf
from sparsefrechet.operators import pattern
from sparsefrechet.operators.enclosure import Enclosure
from sparsefrechet.operators.operator import Operator
from sparsefrechet.operators.pencil import Pencil
from sparsefrechet.solvers import factors
from sparsefrechet.solvers.factors import WHOLE_CALL, factorize
from sparsefrechet.spectrum import box, enclose, hermitian
from sparsefrechet.support.threads import parallel_map


@pytest.fixture(autouse=True)
def nothing_kept():
    pattern.forget()


def random_matrix(seed, n=30):
    rng = np.random.default_rng(seed)
    return sp.csr_array(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.15))


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.csr_array.toarray])
def test_a_pattern_is_found_again_with_other_values(form):
    A = random_matrix(0)
    assert Operator(form(3j * A)).pattern is Operator(A).pattern is not Operator(random_matrix(1)).pattern


@pytest.mark.parametrize("seed", range(5))
def test_transposes_mirrors_and_pencils_against_arrays(seed):
    A, z = random_matrix(seed), 0.3 + 1j
    operator, dense = Operator(A), A.toarray()
    graph, pencil = operator.pattern.graph, Pencil.of(operator)
    own, mirrored = (graph.csr(np.append(operator.values, 0)[each]).toarray() for each in operator.pattern.mirrors)
    assert np.array_equal(own, dense) and np.array_equal(mirrored, dense.T)
    assert np.array_equal(operator.transposed.toarray(), dense.T)
    assert np.array_equal(pencil.csc(pencil.at(z)).toarray(), z * np.eye(30) - dense)


@pytest.mark.parametrize("f", ["exp", "cos"])
@pytest.mark.parametrize("seed", range(3))
def test_arrays_changed_in_place_give_no_stale_answer(f, seed):
    A, b, rng = random_matrix(seed), np.arange(30.0), np.random.default_rng(seed)
    for change in range(8):
        exact = {"exp": scipy.linalg.expm, "cos": scipy.linalg.cosm}[f](A.toarray()) @ b
        assert relative_error(sf.frechet_action(f, A, [], b), exact) < 1e-8
        place = rng.integers(A.nnz)
        if change % 2:  # this may leave a row unsorted, or with an entry twice
            A.indices[place] = rng.integers(30)
        else:
            A.data[place] = 0 if change == 4 else 3 * rng.standard_normal()


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **more: calls.append(name) or original(*given, **more))
    return calls


def test_an_enclosure_serves_on_while_the_change_is_small(monkeypatch):
    (A, levels), b = chain(2000), np.ones(2000)
    searches = counted(monkeypatch, hermitian, "interval")
    for scale, shift, searched in [(1, 0, 1), (1 + 1e-8, 0, 1), (1, -(2.0**-23), 1), (1, -(2.0**-20), 2)]:
        found = sf.frechet_action("invsqrt", scale * A + shift * sp.eye_array(2000), [], b)
        assert relative_error(found, in_modes((scale * levels + shift) ** -0.5, b)) < 1e-8
        assert len(searches) == searched
    with pytest.raises(sf.SpectrumError):
        sf.frechet_action("invsqrt", A - 1e-5 * sp.eye_array(2000), [], b)


def test_a_box_serves_on_while_the_change_is_small(monkeypatch, only):
    only("polynomial")
    A, b = sf.gallery.preferential_attachment(3000), np.ones(3000)
    searches = counted(monkeypatch, box.Boxes, "_by_magnitudes")
    for scale, searched in [(1, 1), (1.0001, 1), (2, 2)]:
        exact = sp.linalg.expm_multiply(2j * scale * A, b)
        assert relative_error(sf.frechet_action(sf.functions.exp(2j), scale * A, [], b), exact) < 1e-8
        assert len(searches) == searched


@pytest.mark.parametrize("f", ["log", sf.functions.exp(-30), sf.functions.exp(20j)], ids=str)
def test_a_repeated_call_gives_the_same_bits(f):
    A = sf.gallery.laplacian(50)
    first, second = (sf.frechet_action(f, A, [(3, 4)], np.ones(2500)) for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("solver", BACKENDS)
def test_a_symbolic_analysis_serves_other_values_and_keeps_no_factor(solver):
    A, b = sf.gallery.laplacian(7), np.ones((49, 1))
    gc.disable()
    try:
        for scale in (1.0, 3.0):
            operator = Operator(scale * A)
            factor = weakref.ref(factorize(operator, solver, -1.0, WHOLE_CALL).factor)
            assert np.allclose((-np.eye(49) - scale * A) @ factorize(operator, solver, -1.0).solve(b), b, 0, 1e-12)
            del operator
            assert factor() is None
    finally:
        gc.enable()


def test_what_is_kept_has_a_limit(monkeypatch):
    monkeypatch.setattr(pattern, "MAX_BYTES", 100_000)
    small = Operator(random_matrix(0)).pattern
    large = weakref.ref(Operator(chain(20_000)[0]).pattern)
    assert large() is None and Operator(random_matrix(0)).pattern is small
    kept = [weakref.ref(Operator(chain(n)[0]).pattern) for n in range(1000, 1020)]
    assert 0 < sum(each().indices.nbytes for each in kept if each()) <= 100_000 and kept[-1]()


def test_kept_eigenvalues_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(pattern, "MAX_BYTES", 100_000)
    operator = Operator(sp.eye_array(4000))
    operator.remember("key", (Enclosure(np.arange(4000) + 0j, convex=False), False))
    kept = weakref.ref(operator.pattern)
    del operator
    assert kept() is None


def test_a_reused_enclosure_does_not_reach_a_singularity_at_its_lower_end():
    f, A, identity = sf.functions.analytic(np.log), chain(2000)[0], sp.eye_array(2000)
    enclose(Operator(A + 0.02 * identity), f)
    assert 0 < enclose(Operator(A + 0.05 * identity), f).real_range[0] <= 0.0501


def test_threads_do_not_both_take_the_last_room_for_a_factorisation(monkeypatch):
    operator, both, make_room = Operator(chain(50)[0]), threading.Barrier(2), factors._make_room
    budget = 1.5 * factorize(operator, "banded", -1.0).factor.nbytes

    def slowly(*given):
        found = make_room(*given)
        with suppress(threading.BrokenBarrierError):
            both.wait(0.2)
        return found

    monkeypatch.setattr(factors, "_make_room", slowly)
    parallel_map(lambda z: factorize(operator, "banded", z, budget), [-1.0, -2.0], 2)
    assert len(operator.factors) == 1
