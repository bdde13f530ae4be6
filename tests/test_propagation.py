"""Products of exponentials, against dense ones."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet.problem.options import Options
from sparsefrechet.propagation import gradient_of, states_of, sweep
from sparsefrechet.propagation.product import Product
from sparsefrechet.propagation.terms import Terms


def model(kind, rng, n=9):
    W = [rng.random((n, n)) * (rng.random((n, n)) < 0.4) for _ in range(3)]
    if kind == "unitary":
        return [-1j * (each + each.T) + (each - each.T) * (j == 2) for j, each in enumerate(W)]
    if kind == "Lindblad":
        H, lower, eye = (
            [each[:3, :3] + each[:3, :3].T + np.eye(3, k=1) + np.eye(3, k=-1) for each in W],
            np.eye(3, k=1),
            np.eye(3),
        )
        loss = np.kron(lower, lower) - (np.kron(eye, lower.T @ lower) + np.kron(lower.T @ lower, eye)) / 2
        return [-1j * (np.kron(eye, each) - np.kron(each, eye)) for each in H[:2]] + [3 * loss]
    chains = [each - np.diag(each.sum(axis=0)) for each in W]
    return {"Markov": chains, "stiff": [3e4 * chains[0], *chains[1:]], "general": [each - 0.7 * each.T for each in W]}[
        kind
    ]


def exact(terms, amplitudes, weights, b):
    """Return all states, and the gradient of the sum of weights^H x."""
    matrices, x = np.tensordot(amplitudes, terms, 1), [b]
    for A in matrices:
        x.append(scipy.linalg.expm(A) @ x[-1])
    y, gradient = 0, []
    for A, before, u in zip(matrices[::-1], x[-2::-1], weights[::-1], strict=True):
        y = y + u.conj()
        gradient.append([(y * (scipy.linalg.expm_frechet(A, each)[1] @ before)).sum() for each in terms])
        y = scipy.linalg.expm(A).T @ y
    return np.array(x[1:]), np.array(gradient[::-1])


@pytest.mark.parametrize("kind", ["unitary", "Lindblad", "Markov", "general", "stiff"])
@pytest.mark.parametrize("seed", range(3))
def test_states_and_gradients_are_within_their_estimates(kind, seed, monkeypatch):
    rng, slices = np.random.default_rng(seed), 4 if kind == "stiff" else [1, 40, 150][seed]
    monkeypatch.setattr(sweep, "SEGMENT_BYTES", 1)
    monkeypatch.setattr(sweep.series, "PATIENCE", 0.1)
    terms, amplitudes, options = model(kind, rng), rng.random((slices, 3)), Options(1e-6 if kind == "stiff" else 1e-8)
    b, u = rng.standard_normal((9, 2)), rng.standard_normal((slices, 9, 2, 2)) @ [1, 1j]
    given, b, u = [sp.csr_array(terms[0]), *terms[1:]], b[:, 0] if seed else b, u[..., 0] if seed else u
    reference = 1e-7 if kind == "stiff" else 1e-12
    states, gradient = exact(terms, amplitudes, u, b)
    found, info = states_of(given, amplitudes, b, True, options)
    assert max(map(relative_error, found, states)) <= max(info.error_estimate, reference) and info.converged
    found, info = gradient_of(given, amplitudes, u, b, options)
    assert relative_error(found, gradient) <= max(info.error_estimate, reference) and info.converged
    assert relative_error(sf.propagate(given, amplitudes, b, rtol=options.rtol), states[-1]) <= options.rtol
    u[:-1] = 0
    found = sf.propagate_gradient(given, amplitudes, u[-1], b, rtol=options.rtol)
    assert relative_error(found, exact(terms, amplitudes, u, b)[1]) <= options.rtol


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_second_derivatives_by_the_kernels_and_by_the_planner(solver):
    rng = np.random.default_rng(0)
    terms, (amplitudes, step), (b, u) = model("general", rng), rng.random((2, 3, 3)), rng.random((2, 9, 1))
    product, options = Product(Terms.of(terms), amplitudes, [step]), Options(solver=solver)
    moved = exact(terms, amplitudes + 1e-20j * step, np.array([0 * u, 0 * u, u]), b)
    assert relative_error(product.states(b, True, options)[0], moved[0].imag / 1e-20) < 1e-8
    assert relative_error(product.gradient(u[None], b, options)[0], moved[1].imag / 1e-20) < 1e-8
    assert (product.transposed(u[None], options)[0] * b).sum() == pytest.approx((u * moved[0][-1].imag).sum() / 1e-20)


def test_an_error_that_later_slices_magnify_is_flagged():
    """The way back through the heat equation magnifies what rounding left on the way there."""
    A, b = -sf.gallery.tridiag(20), np.arange(20.0)
    assert relative_error(sf.propagate([A], [[1.0]] * 3 + [[-1.0]] * 3, b), b) < 1e-8
    with pytest.warns(sf.AccuracyWarning, match="rounding"):
        sf.propagate([A], [[1.0]] * 8 + [[-1.0]] * 8, b)


def test_the_memory_of_a_gradient_grows_with_the_root_of_the_slices(monkeypatch):
    monkeypatch.setattr(sweep, "SEGMENT_BYTES", 1)
    A, b, peaks = -1j * sf.gallery.tridiag(1000), np.ones((1000, 2)), []
    sf.propagate_gradient([A], [[0.1]], b, b, workers=1)
    for slices in 100, 1600:
        tracemalloc.start()
        sf.propagate_gradient([A, A.T @ A], np.full((slices, 2), 1e-3), b, b, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4 * peaks[0] and peaks[1] < 1600 * 32_000 / 2


def test_progress_reaches_its_total():
    seen = []
    sf.propagate_gradient([[[1.0]]], np.zeros((7, 1)), [1], [1], progress=lambda *both: seen.append(both))
    assert seen[0][0] == 0 < seen[0][1] == seen[-1][0] == seen[-1][1]


def test_zeros_and_sizes_near_the_limits():
    A = sf.gallery.tridiag(4)
    assert not sf.propagate([A], [[1.0]], np.zeros(4)).any()
    assert not sf.propagate_gradient([A, 0 * A], [[1.0, 2.0]], np.ones(4), np.ones(4))[0, 1]
    assert sf.propagate([0 * A], [[1.0]], np.arange(4)) == pytest.approx(np.arange(4))
    assert sf.propagate([[[1.0]]], [[-300.0], [-300], [650]], [1])[0] == pytest.approx(np.exp(50), rel=1e-8)
    with pytest.raises(sf.SpectrumError, match="overflow"):
        sf.propagate([[[1.0]]], [[300.0]] * 3, [1])
    with pytest.warns(sf.AccuracyWarning):
        sf.propagate([[[1.0]]], [[-300.0]] * 3 + [[300.0]] * 3, [1])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"terms": sp.eye_array(3)}, "must be a list"),
        ({"terms": np.eye(3)}, "list of square matrices"),
        ({"terms": []}, "is empty"),
        ({"terms": [np.eye(3), np.eye(2)]}, r"terms\[1\] has shape"),
        ({"terms": [aslinearoperator(np.eye(3))]}, "LinearOperator"),
        ({"terms": [sp.csr_array(np.nan * np.eye(3))]}, r"terms\[0\] holds NaN"),
        ({"amplitudes": [1.0, 2.0]}, "a row for each slice"),
        ({"amplitudes": np.zeros((0, 1))}, "a row for each slice"),
        ({"amplitudes": [[np.inf]]}, "amplitudes holds NaN"),
        ({"b": np.ones(4)}, "b has shape"),
        ({"u": np.ones((5, 3))}, "u has shape"),
        ({"mass": np.eye(3)}, "does not take mass"),
        ({"entrywise": True}, "does not take entrywise"),
    ],
)
def test_bad_input(changes, cause):
    given = {"terms": [np.eye(3)], "amplitudes": [[1.0], [2.0]], "u": np.ones(3), "b": np.ones(3)} | changes
    with pytest.raises(sf.InputError, match=cause):
        sf.propagate_gradient(**given)
