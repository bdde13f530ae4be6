"""`mass`, `nullspace` and waves in JAX, against dense algebra in JAX."""

from contextlib import suppress

import numpy as np
import pytest
from front_ends import pencil
from oracle import relative_error
from pencils import Modes, triangles, wave

import sparsefrechet as sf

pytestmark = pytest.mark.jax

with suppress(ImportError):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)


def full(values, places):
    return jnp.zeros((places[0].max() + 1,) * 2, values.dtype).at[places].add(values)


def steps(x):
    return np.random.default_rng(1).standard_normal((2, len(x))).astype(x.dtype)


def along(function, step):
    return lambda x: jax.jvp(function, (x,), (step,))[1]


def compare(derivatives, ours, dense, rtol=1e-8):
    found, exact = (jax.jit(derivatives, static_argnums=0)(each) for each in (ours, dense))
    for own, other in zip(found, exact, strict=True):
        assert np.linalg.norm(own - other) <= rtol * np.linalg.norm(other)


def test_a_wave_at_several_times_to_second_order():
    (a, mass, places, u, b), times = pencil(), np.array([0.0, 0.1, -0.05])
    x, k = np.concatenate([a, mass, b]), np.arange(7)[:, None]

    def dense(a, mass, b):
        B = jnp.linalg.inv(full(mass, places)) @ full(a, places)
        weights = (-1) ** k * times ** (2 * k + 1) / jax.scipy.special.factorial(2 * k + 1)
        return weights.T @ jax.lax.scan(lambda power, _: (B @ power, power), b, length=len(k))[1]

    def derivatives(action):
        gradient = jax.grad(lambda x: (action(*jnp.split(x, [len(a), 2 * len(a)])) ** 2 @ u).sum())
        return jax.jvp(gradient, (x,), (steps(x)[0],))

    f = sf.functions.sinc_sqrt()
    compare(derivatives, lambda a, mass, b: sf.jax.action(f, a, places, b, mass=mass, times=times), dense)


def test_third_order_with_complex_data_and_a_graded_mass():
    (a, mass, places, u, b), square = pencil("complex"), sf.functions.power(2)
    grading = 3.0 ** (places[0] + places[1])
    s, t = steps(mass) * grading

    def derivatives(action):
        def by_mass(a, mass, b):
            return along(along(lambda mass: u @ action(a, mass, b), s), t)(mass)

        return jax.grad(by_mass, (0, 1, 2), holomorphic=True)(a * grading, mass * grading, b)

    def dense(a, mass, b):
        return (B := jnp.linalg.inv(full(mass, places)) @ full(a, places)) @ B @ b

    compare(derivatives, lambda a, mass, b: sf.jax.action(square, a, places, b, mass=mass), dense)


def test_a_batch_of_masses_that_are_far_from_uniform():
    (K, M), u = triangles(5, grading=1e7), np.random.default_rng(0).standard_normal(25)
    f, places = sf.functions.cos_sqrt(0.1), M.tocoo().coords

    def loss(b, mass):
        return u @ sf.jax.action(f, K.toarray()[places], places, b, mass=mass, nullspace=np.ones(25))

    found = jax.vmap(jax.grad(loss), (None, 0))(u, np.stack([M.data, 2 * M.data]))
    assert relative_error(found, np.array([u @ Modes(K, each, 1).function(wave(0.1)[0]) for each in (M, 2 * M)])) < 1e-8


@pytest.mark.parametrize(("with_mass", "dtype", "rtol"), [(True, "float64", 1e-8), (False, "float32", 1e-5)])
def test_the_pseudo_inverse(with_mass, dtype, rtol):
    a, mass, places, u, b = pencil()
    mass = mass * 1.5 ** (places[0] + places[1])
    a, mass, u, b = (each.astype(dtype) for each in (a, mass if with_mass else places[0] == places[1], u, b))

    def ours(a, mass, b):
        return sf.jax.action("inv", a, places, b, mass=mass if with_mass else None, nullspace=jnp.ones(9))

    def dense(a, mass, b):
        M, eye = full(mass if with_mass else jax.lax.stop_gradient(mass), places), jnp.eye(9, dtype=dtype)
        P = eye - M.sum(axis=0) / M.sum()
        return jnp.linalg.inv(P @ jnp.linalg.inv(M) @ full(a, places) @ P + eye - P) @ P @ b

    def derivatives(action):
        second = along(jax.grad(lambda a: u @ action(a, mass, b)), steps(a)[0])(a)
        slope = along(lambda mass: action(a, mass, b), steps(a)[0])(mass)
        mixed = along(lambda mass: jax.grad(lambda b: u @ action(a, mass, b))(b), steps(a)[0])(mass)
        return *jax.jacrev(action, (0, 1, 2))(a, mass, b), second, slope, mixed

    compare(derivatives, ours, dense, rtol)


def test_what_cannot_be_differentiated_is_refused():
    (a, mass, places, u, b), ones = pencil(), np.ones(9)

    def loss(mass, null=ones):
        return u @ sf.jax.action("sqrt", a, places, b, mass=mass, nullspace=null)

    with pytest.raises(sf.InputError, match="nullspace cannot be differentiated"):
        jax.grad(loss, 1)(mass, ones)
    with pytest.raises(sf.InputError, match="cannot be combined"):
        along(jax.grad(loss), mass)(mass)
    with pytest.raises(sf.InputError, match="not in the values, mass or times"):
        jax.linear_transpose(loss, mass)(1.0)
