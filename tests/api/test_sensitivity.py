import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import exact_derivative, relative_error
from scipy.sparse.linalg import aslinearoperator
from small_matrices import MATRICES, unit

import sparsefrechet as sf

PAIRS = [(0, 1), (2, 2), (3, 0), (0, 1)]


def exact_traces(derivative, n, pairs, symmetric):
    units = [unit(n, i, j, symmetric) for i, j in pairs]
    hessian = [[np.trace(derivative([E, F])) for F in units] for E in units]
    return np.array([np.trace(derivative([E])) for E in units]), np.array(hessian)


def assert_traces(f, A, pairs, symmetric, exact, **options):
    for computed, wanted in zip((sf.trace_gradient, sf.trace_hessian), exact, strict=True):
        found = computed(f, A, pairs, symmetric, **options)
        assert found.shape == wanted.shape and found.dtype == wanted.dtype
        assert relative_error(found, wanted) <= 1e-8


@pytest.mark.parametrize("kind", MATRICES)
def test_gradient_agrees_with_expm_frechet(kind):
    A, rng = MATRICES[kind], np.random.default_rng(0)
    u, v = rng.standard_normal((2, 4)) + (1j * rng.standard_normal((2, 4)) if np.iscomplexobj(A) else 0)
    slopes = [[u.conj() @ scipy.linalg.expm_frechet(A, unit(4, i, j))[1] @ v for j in range(4)] for i in range(4)]
    G = sf.gradient("exp", A, u, v)
    assert G.info.converged and G.dtype == A.dtype
    assert relative_error(G.toarray(), np.conj(slopes)) <= 1e-8


def test_gradient_of_blocks_under_a_complex_function():
    A, f = MATRICES["nonsymmetric"], sf.functions.exp(1j)
    u, v = np.random.default_rng(0).standard_normal((2, 4, 2))
    E = np.arange(16.0).reshape(4, 4)
    change = np.trace(u.T @ exact_derivative(f, A, [E]) @ v)
    assert np.vdot(sf.gradient(f, A, u, v).toarray(), E) == pytest.approx(change, rel=1e-7)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("f", ["exp", "sqrt", "inv"])
def test_traces_agree_with_the_block_method(f, kind, symmetric):
    A = MATRICES[kind]
    exact = exact_traces(lambda directions: sf.baselines.higham_relton(f, A, directions), 4, PAIRS, symmetric)
    assert_traces(f, A, PAIRS, symmetric, exact)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
@pytest.mark.parametrize("kind", ["symmetric", "complex"])
@pytest.mark.parametrize("f", ["log", "lambertw", sf.functions.power(-2), sf.functions.exp(2j)], ids=str)
def test_traces_agree_with_the_oracle(f, kind, solver):
    A, pairs = MATRICES[kind], PAIRS[:2]
    exact = exact_traces(lambda directions: exact_derivative(f, A, directions), 4, pairs, False)
    assert_traces(f, A, pairs, False, exact, solver=solver)


def by_eigenvectors(A, first, second, pairs):
    """The Daleckii-Krein formula for edges of a symmetric matrix, from f' and f''."""
    values, vectors = np.linalg.eigh(A.toarray())
    gaps = values[:, None] - values
    close = abs(gaps) < 1e-7
    slopes = np.where(
        close, second(values[:, None] - gaps / 2), (first(values)[:, None] - first(values)) / (gaps + close)
    )
    halves = np.array([np.outer(vectors[i], vectors[j]) for i, j in pairs])
    edges = halves + halves.transpose(0, 2, 1)
    return np.einsum("pii,i->p", edges, first(values)), np.einsum("pij,qij->pq", edges * slopes, edges)


@pytest.mark.parametrize("solver", ["auto", "superlu", "krylov"])
def test_many_edges_of_a_network(solver):
    A = sf.gallery.preferential_attachment(420, links=2)
    pairs = np.column_stack(sp.triu(A).nonzero())[::25]
    assert_traces("exp", A, pairs, True, by_eigenvectors(A, np.exp, np.exp, pairs), solver=solver)


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_log_determinant_of_a_grid(wrap):
    A, pairs = sf.gallery.laplacian(21), [(0, 1), (220, 221), (220, 241)]
    assert_traces("log", wrap(A), pairs, True, by_eigenvectors(A, lambda x: 1 / x, lambda x: -(x**-2), pairs))


@pytest.mark.parametrize("solver", ["banded", "krylov"])
def test_long_nonsymmetric_chain(solver):
    pairs, f = [(3, 4), (5, 2)], sf.functions.exp(-1)
    corner = sf.gallery.convection_diffusion(40, 1)  # exp decays too fast to feel the rest
    exact = exact_traces(lambda directions: sf.baselines.higham_relton(f, corner, directions), 40, pairs, False)
    assert_traces(f, sf.gallery.convection_diffusion(1200, 1), pairs, False, exact, solver=solver)


def test_hessian_does_not_hold_all_vectors():
    A = sf.gallery.preferential_attachment(4000)
    pairs = np.column_stack(sp.triu(A).nonzero())[::120]
    sf.trace_hessian("exp", A, pairs[:1], True)  # compiles the kernels
    nodes = []
    tracemalloc.start()
    sf.trace_hessian("exp", A, pairs, True, progress=lambda done, total: nodes.append(done))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 4000 * len(np.unique(pairs)) * nodes[-1] / 3


def test_executor_and_fixed_rule():
    A = MATRICES["nonsymmetric"]
    exact = exact_traces(lambda directions: sf.baselines.higham_relton("exp", A, directions), 4, PAIRS, False)
    with ThreadPoolExecutor(2) as pool:
        assert_traces("exp", A, PAIRS, False, exact, executor=pool)
    assert_traces("exp", A, PAIRS, False, exact, nodes=60)


def test_zero_by_structure_needs_no_warning():
    A = MATRICES["defective"]
    assert sf.trace_gradient("exp", A, [(0, 2)]).tolist() == [0]
    assert not sf.trace_hessian("exp", A, [(0, 2), (1, 3)]).any()
    assert not sf.trace_hessian(sf.functions.power(1), A, PAIRS).any()
    # Neither entry lies on a cycle, but together they make one.
    assert sf.trace_hessian("exp", np.eye(2), [(0, 1), (1, 0)]) == pytest.approx(np.e * (1 - np.eye(2)))


def test_unreachable_tolerance_warns_at_the_caller():
    A = MATRICES["nonsymmetric"]
    for call in (sf.trace_gradient, sf.trace_hessian):
        with pytest.warns(sf.AccuracyWarning) as caught:
            call("exp", A, PAIRS, rtol=1e-17)
        assert caught[0].filename == __file__
    with pytest.warns(sf.AccuracyWarning):
        assert sf.gradient("exp", A, np.ones(4), np.ones(4), rtol=1e-17).info.converged is False


@pytest.mark.parametrize(
    "pairs", [[], (0, 1), [(0, 4)], [(-1, 0)], [(0.0, 1.0)], [(0, 1, 2)], [(0, 1), (2,)], None, [sf.edge(0, 1)]]
)
def test_bad_pairs_are_refused(pairs):
    with pytest.raises(sf.InputError, match="pairs"):
        sf.trace_gradient("exp", np.eye(4), pairs)


def test_other_refusals():
    with pytest.raises(sf.InputError, match="^v has shape"):
        sf.gradient("exp", np.eye(4), np.ones(4), np.ones(3))
    with pytest.raises(sf.InputError, match="columns"):
        sf.gradient("exp", np.eye(4), np.ones(4), np.ones((4, 2)))
    with pytest.raises(sf.InputError, match="symmetric"):
        sf.trace_hessian("exp", np.eye(4), PAIRS, "yes")
    with pytest.raises(sf.SpectrumError):
        sf.trace_gradient("log", -np.eye(4), [(0, 1)])
    with pytest.raises(sf.TooLargeError, match="fewer pairs"):
        sf.trace_hessian("exp", np.eye(4), np.zeros((10**6, 2), dtype=int))
