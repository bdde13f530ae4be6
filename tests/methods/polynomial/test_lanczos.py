"""exp(t A) b on Hermitian matrices with hubs, against the eigenvectors of the dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import relative_error
from promise import assert_right_or_flagged
from scipy.sparse.linalg import expm_multiply

import sparsefrechet as sf
from sparsefrechet import planner
from sparsefrechet.methods import polynomial, short
from sparsefrechet.methods.polynomial import lanczos
from sparsefrechet.operators import pattern
from sparsefrechet.problem.questions import Action

N = 300
GRAPH = sf.gallery.preferential_attachment(N, links=2)


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(lanczos, "MIN_ROWS", 1)
    monkeypatch.setattr(pattern, "HUB", 2)
    monkeypatch.setattr(short, "solve", lambda problem: None)
    monkeypatch.setitem(planner.METHODS, Action, (polynomial.LANCZOS,))
    pattern.forget()
    yield
    pattern.forget()


def drawn(rng, kind):
    upper = sp.triu(GRAPH, format="csr")
    weights = {"signed": rng.standard_normal, "complex": lambda count: np.exp(7j * rng.random(count))}
    upper.data = weights.get(kind, rng.random)(upper.nnz)
    A = upper + upper.conj().T
    return sp.csr_array(sp.diags_array(A.sum(axis=1)) - A if kind == "laplacian" else A)


def action(t, A, b, times=None, **options):
    prepared = sf.prepare(sf.functions.exp(t), A, **options)
    return prepared.action([], b, times=times), prepared.info


def exact(A, times, b):
    values, Q = np.linalg.eigh(A.toarray())
    return np.array([Q * np.exp(t * values) @ (Q.conj().T @ b) for t in times])


@pytest.mark.parametrize("kind", ["positive", "laplacian", "signed", "complex"])
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_at_every_time(forced, kind, seed):
    rng = np.random.default_rng(seed)
    A, rtol, t = drawn(rng, kind), 10 ** rng.uniform(-10, -3), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 0.5)
    columns = 1 if kind == "complex" else 2  # as many as the lanes hold
    b = (rng.random(N), rng.standard_normal((N, columns)), np.eye(N)[-1], rng.random(N) + 1j * rng.random(N))[seed % 4]
    times = [0.1, 0.5, 1.0]
    found, info = action(t, A, b, times, rtol=rtol)
    errors = list(map(relative_error, found, exact(t * A, times, b)))
    assert info.rule == "lanczos"
    assert max(errors) <= info.error_estimate + 1e-13 <= rtol + 1e-13


def test_a_basis_that_outgrows_its_room_and_one_that_reuses_it(forced, monkeypatch):
    A, blocks = drawn(np.random.default_rng(0), "laplacian"), np.random.default_rng(1).random((2, N))
    for expected in 5, 100:
        monkeypatch.setattr(lanczos, "_expected_steps", lambda _, steps=expected: steps)
        found = [action(-3, A, b)[0] for b in blocks]
        assert relative_error(np.array(found), exact(A, [-3], blocks.T)[0].T) <= 1e-8


def test_an_eigenvector_and_a_column_of_zeros(forced):
    b = np.column_stack([np.ones(N), np.zeros(N)])
    found = sf.frechet_action(sf.functions.exp(-3), drawn(np.random.default_rng(0), "laplacian"), [], b)
    assert relative_error(found, b) <= 1e-8 and not found[:, 1].any()


@pytest.mark.parametrize("weight", [0, 1e-14, 1e-10, 1e-6])
def test_a_faint_start_on_the_top_eigenvector_is_not_missed(forced, weight):
    """The graph has two parts, and b lies almost wholly on the one that does not grow."""
    A, b = sp.block_diag([GRAPH / 100, 3 * GRAPH], format="csr"), np.repeat([1.0, weight], N)
    expected = np.append(exact(GRAPH, [0.01], b[:N]), exact(GRAPH, [3], b[N:]))
    assert_right_or_flagged(lambda: sf.frechet_action("exp", A, [], b), expected)


def test_a_large_network_takes_few_products():
    A = sf.gallery.preferential_attachment(60_000)
    b = np.random.default_rng(0).random(60_000)
    found, info = action(0.5, A, b)
    assert relative_error(found, expm_multiply(A / 2, b)) <= 1e-8
    assert info.rule == "lanczos" and info.products < 40
