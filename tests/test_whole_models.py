"""Times, products and likelihoods under the transformations of JAX and PyTorch, against their dense exponentials."""

from contextlib import suppress
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from front_ends import INDICES, B, pencil, values_of
from oracle import relative_error
from scipy.special import gammaln

import sparsefrechet as sf

with suppress(ImportError):
    import jax
    import jax.numpy as jnp
    from jax.test_util import check_grads

    jax.config.update("jax_enable_x64", True)
with suppress(ImportError):
    import torch

RNG = np.random.default_rng(0)
TERMS = [-1j * (each + each.T) for each in RNG.standard_normal((2, 4, 4))] + [-np.eye(4, k=1)]
AMPLITUDES, SPREAD = RNG.random((3, 3)) / 2, np.eye(16)[4 * INDICES[0] + INDICES[1]]


class Jax:
    def __init__(self):
        self.ours, self.array, self.expm, self.stack = sf.jax, jnp.asarray, jax.scipy.linalg.expm, jnp.stack
        self.modes, self.vmap, self.run = (jax.jacfwd, jax.jacrev), jax.vmap, lambda g, x: np.array(jax.jit(g)(x))


class Torch:
    def __init__(self):
        self.ours, self.array, self.expm, self.stack = sf.torch, torch.tensor, torch.linalg.matrix_exp, torch.stack
        self.modes, self.vmap = (torch.func.jacfwd, torch.func.jacrev), torch.func.vmap
        self.run = lambda g, x: g(x).numpy()


@pytest.fixture(params=[pytest.param(Jax, marks=pytest.mark.jax), pytest.param(Torch, marks=pytest.mark.torch)])
def frame(request):
    return request.param()


def second_derivatives_agree(frame, ours, dense, x):
    x, forward = frame.array(x), frame.modes[0]
    exact = frame.run(forward(forward(dense)), x)
    assert relative_error(frame.run(frame.modes[1](ours), x), frame.run(forward(dense), x)) < 1e-8
    for outer, inner in product(frame.modes, repeat=2):
        assert relative_error(frame.run(outer(inner(ours)), x), exact) < 1e-8


pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("options", [{}, {"progress": lambda *_: None}], ids=["stacks", "planner"])
def test_times_are_differentiated_with_the_values_and_b(frame, batched, options):
    """Batched, each member has its own two times and b, and all share the values."""
    a, b, spread = map(frame.array, (values_of("nonsymmetric"), B, SPREAD))

    def loss(action):
        def of(x):
            values, times, starts = a * x[0] + x[1], x[2:].reshape(2, 2), frame.stack([b * x[1], b + x[0]])
            found = (
                frame.vmap(lambda t, b: action(values, t, b))(times, starts) if batched else action(values, x[2:], b)
            )
            return (found**2 * b).sum()

        return of

    ours = loss(lambda values, t, b: frame.ours.action("exp", values, INDICES, b, times=t, **options))
    dense = loss(lambda values, t, b: frame.stack([frame.expm(s * (values @ spread).reshape(4, 4)) @ b for s in t]))
    second_derivatives_agree(frame, ours, dense, np.array([0.7, 0.1, 0.5, 0.0, -0.4, 1.0]))


@pytest.mark.jax
@pytest.mark.parametrize(
    "f",
    [sf.functions.exp(-0.1j), sf.functions.phi(1, -0.1), sf.functions.cos_sqrt(), sf.functions.sinc_sqrt(0.5)],
    ids=str,
)
def test_times_of_other_functions_and_with_a_mass(f):
    a, m, indices, b, _ = pencil()

    def action(t, scale, density):
        return sf.jax.action(f, scale * a, indices, scale * b, times=t, mass=density * m)

    check_grads(action, (jnp.array([0.05, 0.02]), 0.9, 1.1), order=2, eps=1e-5, atol=1e-4, rtol=1e-4)
    check_grads(lambda t: sf.jax.action(f, a, indices, b, times=t, rtol=1e-11), (jnp.array([0.5, 0.2]),), 3, eps=1e-5)


@pytest.mark.jax
def test_a_batch_of_times_alone_is_one_question():
    A, times = sf.gallery.laplacian(150).tocoo(), np.linspace(0.1, 1, 40)
    found = jax.vmap(lambda t: sf.jax.action("exp", -A.data, (A.row, A.col), np.ones(22500), times=t[None])[0])(times)
    assert relative_error(np.array(found), sf.frechet_action("exp", -A, [], np.ones(22500), times=times)) < 1e-13


@pytest.mark.parametrize("every", [False, True])
def test_a_product_to_second_order(frame, every):
    terms, b = frame.array(np.array(TERMS)), frame.array(B + 0j)
    others = list(terms[1:])

    def dense(amplitudes, x):
        found = [x := frame.expm((row[:, None, None] * terms).sum(0)) @ x for row in amplitudes]
        return frame.stack(found) if every else x

    def loss(propagate):
        return lambda x: (abs(propagate(x[:9].reshape(3, 3), b + x[9:]) * b + 1j) ** 2).sum()

    ours = loss(lambda a, b: frame.ours.propagate([sp.csr_array(TERMS[0]), *others], a, b, every=every))
    second_derivatives_agree(frame, ours, loss(dense), np.append(AMPLITUDES, B / 2))


def test_a_batch_of_products_with_one_that_fails(frame):
    amplitudes = frame.array(np.array([AMPLITUDES, np.nan * AMPLITUDES, 2 * AMPLITUDES]))
    found = frame.run(frame.vmap(lambda a: frame.ours.propagate(TERMS, a, B, on_error="nan")), amplitudes)
    assert np.isnan(found[1]).all() and found[2] == pytest.approx(sf.propagate(TERMS, 2 * AMPLITUDES, B))
    with pytest.raises(sf.InputError, match="a row for each slice"):
        frame.ours.propagate(TERMS, amplitudes[0, 0], B)
    with pytest.raises(sf.InputError, match="terms cannot be"):
        frame.modes[1](lambda term: frame.ours.propagate([term], amplitudes[0, :, :1], B))(frame.array(np.eye(4)))


def test_the_likelihood_of_unlikely_counts(frame):
    """A Poisson process, whose log-likelihood is known, by its rate and by a factor on the gaps."""
    n, counts, gaps = 120, np.array([0, 3, 60, 100]), np.array([0.5, 1.0, 0.3, 0.4])
    places = np.r_[1:n, : n - 1], np.r_[: n - 1, : n - 1]
    signs, start, seen, lengths = map(
        frame.array, (np.repeat([1.0, -1.0], n - 1), np.eye(n)[0], np.eye(n)[counts], gaps)
    )
    log = jnp.log if isinstance(frame, Jax) else torch.log

    def ours(x):
        def chance(gap, weights):
            return (
                frame.ours.action("exp", x[0] * signs, places, x[2] * start, times=gap[None], entrywise=True)[0]
                @ weights
            )

        return log(frame.vmap(chance)(x[1] * lengths, seen)).sum()

    def closed(x):
        means = x[0] * x[1] * lengths
        return (frame.array(1.0 * counts) * log(means) - means + log(x[2])).sum() - gammaln(counts + 1).sum()

    point = np.array([1.3, 0.9, 1.0])
    assert frame.run(ours, frame.array(point)) == pytest.approx(frame.run(closed, frame.array(point)), rel=1e-10)
    assert relative_error(*(frame.run(frame.modes[1](each), frame.array(point)) for each in (ours, closed))) < 1e-8
