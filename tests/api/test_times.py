import numpy as np
import pytest
import scipy.sparse as sp
from dynamics import MODELS, by_differences, by_scipy, reweighted, vector
from oracle import exact_derivative, relative_error
from small_matrices import MATRICES

import sparsefrechet as sf
from sparsefrechet import functions, gallery

TIMES = [1.0, 0.0, 1e-6, 0.31, -0.02, 0.31, 0.5, 2.0]


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("name", ["spins", "cavity", "flow", "epidemic"])
def test_the_tolerance_holds_at_each_time_in_any_order(name, order):
    (A, t), b = MODELS[name], vector(MODELS[name][0].shape[0])
    directions = [reweighted(A, seed) for seed in range(order)]
    found = sf.frechet_action(functions.exp(t / 2), A, directions, b, times=TIMES)
    assert found.shape == (len(TIMES), len(b))
    for time, row in zip(TIMES, found, strict=True):
        assert relative_error(row, by_scipy(time * t / 2, A, directions, b)) < 1e-8


@pytest.mark.parametrize("method", ["polynomial", "dense", "quadrature"])
@pytest.mark.parametrize("k", [0, 1, 3])
@pytest.mark.parametrize("kind", ["symmetric", "complex"])
def test_every_method_takes_times_for_phi_and_a_block(kind, k, method, only):
    only(method)
    A, (E, b) = MATRICES[kind], np.random.default_rng(0).standard_normal((2, 4, 4))
    for directions in ([], [E]):
        found = sf.frechet_action(functions.phi(k, -2), A, directions, b[:, :2], times=TIMES)
        for time, block in zip(TIMES, found, strict=True):
            at_zero = np.eye(4) / np.prod(np.arange(1, k + 1)) * (not directions)
            exact = exact_derivative(("phi", k, -2 * time), A, directions) if time else at_zero
            assert relative_error(block, exact @ b[:, :2]) < 1e-8


def test_many_times_take_one_pass():
    (A, t), b = MODELS["epidemic"], np.eye(561)[1]
    prepared = sf.prepare(functions.exp(t), A)
    last, once = prepared.action([], b), prepared.info.products
    found = prepared.action([], b, times=np.linspace(0, 1, 200))
    assert relative_error(found[-1], last) < 1e-10 and prepared.info.products < 3 * once
    assert np.array_equal(found[0], b) and prepared.info.converged


@pytest.mark.parametrize("options", [{"solver": "krylov"}, {"rule": "parabola"}, {}])
def test_a_stiff_problem_at_times_over_several_decades(options):
    A, b, times = gallery.rough_diffusion(24), vector(576), [0.03, 1.0, 20.0]
    E = gallery.rough_diffusion(24, seed=1)
    found = sf.frechet_action(functions.exp(-1), A, [E], b, times=times, **options)
    for time, row in zip(times, found, strict=True):
        assert relative_error(row, by_differences(lambda z, time=time: np.exp(-time * z), A, E, b)) < 1e-8


def test_one_time_that_misses_is_flagged_and_spoils_no_other():
    A, b = gallery.tridiag(600), np.sin(600 * np.pi * np.arange(1, 601) / 601)
    with pytest.warns(sf.AccuracyWarning):
        found = sf.frechet_action(functions.exp(-1), A, [], b, times=[0.5, 14.0])
    assert relative_error(found[0], by_scipy(-0.5, A, [], b)) < 1e-8


def test_no_times_no_rate_and_a_zero_by_structure():
    A, b = sp.block_diag([gallery.lesp(3)] * 2), np.eye(6)[0]
    assert sf.frechet_action("exp", A, [], b, times=[]).shape == (0, 6)
    assert np.array_equal(sf.frechet_action(functions.phi(2, 0), A, [], b, times=[1, 2]), [b / 2, b / 2])
    assert not sf.frechet_action("exp", A, [(4, 4)], b, times=[1, 2]).any()


@pytest.mark.parametrize("times", [1.0, [[1.0]], [1j], [np.nan], ["1"], [True]])
def test_bad_times_are_named(times):
    with pytest.raises(sf.InputError, match="times"):
        sf.frechet_action("exp", gallery.lesp(3), [], np.ones(3), times=times)


def test_times_are_for_exp_and_phi():
    with pytest.raises(sf.InputError, match="times is for exp, phi"):
        sf.frechet_action("log", gallery.tridiag(3), [], np.ones(3), times=[1.0])
