"""The compiled recurrence, against the same recurrence on the formed block matrix."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from dynamics import reweighted
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet import gallery
from sparsefrechet.api.fitting import gradient_on_pattern
from sparsefrechet.api.parsing import parse
from sparsefrechet.kernels import passes, recurrence
from sparsefrechet.kernels.cost_model import BLAS_ROWS, CostModel
from sparsefrechet.kernels.ellipse import Ellipse, exp_coefficients
from sparsefrechet.kernels.stencils import BLOCK, stencils_of
from sparsefrechet.operators.block import BlockOperator, states_of
from sparsefrechet.operators.matrix_free import as_operator
from sparsefrechet.operators.operator import Operator
from sparsefrechet.problem.options import Options
from sparsefrechet.support.progress import Progress


def formed(A, directions, states):
    X = sp.kron(A, sp.eye_array(len(states)))
    for E, (sources, targets) in zip(directions, states.links, strict=True):
        X = X + sp.kron(E, sp.coo_array((np.ones(len(sources)), (targets, sources)), (len(states),) * 2))
    return sp.csr_array(X)


@pytest.mark.parametrize("seed", range(100))
def test_every_layout_of_lanes_gives_the_sums_of_the_formed_matrix(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(passes, "STENCIL_WORK", 0)
    monkeypatch.setattr(recurrence, "threads_for", lambda term, terms, workers: workers)
    monkeypatch.setattr(recurrence, "RECORD_TERMS", (3, 5))
    monkeypatch.setattr(recurrence, "CACHE_BYTES", 0)
    strip = sp.kronsum(gallery.lesp(9) / 9, gallery.tridiag(301))  # long enough for terms to go through it in waves
    A = [gallery.convection_diffusion(13), gallery.banded(203, 3), gallery.preferential_attachment(150), strip][
        seed % 4
    ]
    n, counts = A.shape[0], [(), (1,), (2,), (1, 1), (2, 1), (1, 1, 1)][rng.integers(6)]
    A = A + 1j * reweighted(A, seed) * (rng.random() < 0.3)
    kinds = [reweighted(A, 1), 1j * reweighted(A, 2), tuple(rng.standard_normal((2, n, 2)) / 9), (n - 1, 3)]
    directions = parse([kinds[i] for i in rng.integers(4, size=len(counts))], n)
    operator = BlockOperator(Operator(A), directions, [0.5] * len(counts), states_of(counts))
    b = rng.standard_normal((n, rng.choice([1, 1, 3]))) * (abs(np.arange(n) - 80) < rng.choice([2, n]))[:, None]
    ellipse = Ellipse(rng.choice([1.0, 2 + 1j]), 9.0, rng.choice([0.0, 1.0, -0.4]))
    rows = rng.standard_normal((3, 23)) + 1j * rng.standard_normal((3, 23)) * (rng.random() < 0.5)
    first = rng.integers(len(operator.states))
    cost_model = CostModel(operator, b.shape[1])
    summer = recurrence.Recurrence(operator, first, rng.integers(1, 4), Progress(), 100, cost_model)
    summer.sums(ellipse, operator.started(b + 1), rows[:1], rows[1:], 0.0)  # leaves its terms in the shared record
    x = operator.started(b)
    sums = summer.sums(ellipse, x, rows[:1], rows[1:], 0.0)

    X = formed(A, [0.5 * each.tosparse() for each in directions], operator.states)
    terms = [x.reshape(-1, b.shape[1])]
    for p in range(1, rows.shape[1]):
        before = terms[-2] * (2 if p == 2 else 1) if p > 1 else 0
        terms.append((X @ terms[-1] - ellipse.centre * terms[-1]) / ellipse.radius - ellipse.d * before)
    exact = np.tensordot(rows, terms, 1).reshape(3, *x.shape)
    scale = 1e-12 * np.abs(terms).max()
    np.testing.assert_allclose(sums.whole, exact[:1], rtol=0, atol=scale)
    np.testing.assert_allclose(sums.wanted, exact[1:, :, first:], rtol=0, atol=scale)
    np.testing.assert_allclose(sums.sizes[2], np.linalg.norm(terms[14].reshape(x.shape), axis=(0, 2)), rtol=1e-9)


def test_stencils_hold_a_grid_and_decline_a_network():
    A = gallery.cellular_flow(21)
    stencils, rebuilt = stencils_of(Operator(A).pattern, Operator(A).values), np.zeros((A.shape[0], A.shape[0] + BLOCK))
    for block, (start, end) in enumerate(zip(stencils.starts, stencils.starts[1:], strict=False)):
        for offset, values in zip(stencils.offsets[start:end], stencils.values[start:end], strict=True):
            rows = BLOCK * block + np.arange(BLOCK)
            rebuilt[rows, rows + offset] += values
    np.testing.assert_array_equal(rebuilt[:440, :441], A.toarray()[:440])
    network = Operator(gallery.preferential_attachment(500))
    assert stencils_of(network.pattern, network.values) is None


@pytest.mark.parametrize("size", [1e-200, 1e-3, 7.0, 3000.0])
def test_the_coefficients_are_bessel_values_and_poisson_weights(size):
    def coefficients(d, time):
        return exp_coefficients(Ellipse(0.0, 1.0, d), np.array([time]), np.array([45.0]))[0]

    found = coefficients(1.0, size)
    np.testing.assert_allclose(found, scipy.special.ive(np.arange(len(found)), 2 * size), rtol=0, atol=1e-14)
    found = coefficients(-1.0, size)
    np.testing.assert_allclose(found, scipy.special.jv(np.arange(len(found)), 2 * size), rtol=0, atol=1e-12)
    found = coefficients(0.0, size)
    degrees = np.arange(len(found))
    poisson = np.exp(degrees * np.log(size) - size - scipy.special.gammaln(degrees + 1))
    np.testing.assert_allclose(found, poisson, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "offset", "is_slower"), [(10**6, 1000, False), (10**6, 10**4, True), (10**5, 10**4, False)]
)
def test_a_wide_band_is_priced_higher_only_beyond_the_cache(n, offset, is_slower):
    A = Operator(sp.eye_array(n, k=offset) + sp.eye_array(n, k=-offset))
    assert (recurrence.wide_band_factor(A) > 1) == is_slower


@pytest.mark.parametrize("form", [aslinearoperator, lambda A: A.toarray() + 1e-9], ids=["matrix-free", "dense"])
def test_the_chebyshev_solver_serves_a_matrix_that_the_kernel_does_not(form):
    A, (u, v) = form(-sf.gallery.tridiag(450)), np.random.default_rng(0).standard_normal((2, 450))
    found = sf.frechet("exp", A, [(u, v)], solver="krylov")
    expected = scipy.linalg.expm_frechet(A @ np.eye(450), np.outer(u, v), compute_expm=False)
    assert "Chebyshev" in found.info.solver_reason
    assert np.linalg.norm(found.toarray() - expected) <= 1e-8 * np.linalg.norm(expected)


def test_a_reverse_pass_where_the_border_of_phi_takes_a_dense_matrix_past_the_kernels_limit():
    n = BLAS_ROWS - 1
    A, E = np.random.default_rng(0).standard_normal((2, n, n)) / n**0.5
    u, v = np.random.default_rng(1).standard_normal((2, n))
    G, info = gradient_on_pattern(
        sf.functions.phi(1), as_operator(A), u, v, [], sp.csr_array(np.ones((n, n))), None, Options()
    )
    bordered, direction = np.pad(np.column_stack([A, v]), ((0, 1), (0, 0))), np.pad(E, (0, 1))
    expected = u @ scipy.linalg.expm_frechet(bordered, direction, compute_expm=False)[:n, n]
    assert info.method == "polynomial" and (G.toarray() * E).sum() == pytest.approx(expected, rel=1e-6)
