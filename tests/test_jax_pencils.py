"""`mass`, `nullspace` and waves in JAX, against dense algebra in JAX."""

from contextlib import suppress

import numpy as np
import pytest
from front_ends import pencil
from oracle import relative_error

import sparsefrechet as sf

pytestmark = pytest.mark.jax

with suppress(ImportError):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

TIMES = np.array([0.0, 0.3, -0.1])


def full(values, places):
    return jnp.zeros((places[0].max() + 1,) * 2, values.dtype).at[places].add(values)


def series(B, b, weights):
    return jax.lax.scan(
        lambda total, weight: (B @ total + jnp.outer(b, weight), None), jnp.outer(b, 0 * TIMES), weights[::-1]
    )[0].T


def both(kind, name="exp"):
    """Return a loss of (values, mass, b) in one vector, by us and by a power series; and that vector."""
    a, mass, places, u, b = pencil(kind)
    k = np.arange(40)[:, None]
    powers = {"exp": k, "cos_sqrt": 2 * k, "sinc_sqrt": 2 * k + 1}[name]
    weights = (1 if name == "exp" else -1.0) ** k * TIMES**powers / jax.scipy.special.factorial(powers)

    def ours(a, mass, b):
        return sf.jax.action(getattr(sf.functions, name)(), a, places, b, mass=mass, times=TIMES, rtol=1e-9)

    def dense(a, mass, b):
        return series(jnp.linalg.inv(full(mass, places)) @ full(a, places), b, weights)

    def loss(action):
        return lambda x: (action(*jnp.split(x, [len(a), 2 * len(a)])) ** 2 @ u).sum()

    return loss(ours), loss(dense), jnp.concatenate([a, mass, b])


def steps(x):
    return jnp.asarray(np.random.default_rng(1).standard_normal((3, len(x))), x.dtype)


def along(function, step):
    return lambda x: jax.jvp(function, (x,), (step,))[1]


@pytest.mark.parametrize(("kind", "name"), [("complex", "exp"), ("real", "cos_sqrt"), ("real", "sinc_sqrt")])
def test_both_modes_to_second_order(kind, name):
    *losses, x = both(kind, name)
    s, t, _ = steps(x)

    def derivatives(loss):
        gradient, slope = jax.grad(loss, holomorphic=kind == "complex"), along(loss, s)
        return gradient(x), along(gradient, s)(x), jax.grad(slope, holomorphic=kind == "complex")(x), along(slope, t)(x)

    for found, exact in zip(*(jax.jit(lambda: derivatives(loss))() for loss in losses), strict=True):  # noqa: B023
        assert relative_error(found, exact) < 1e-8


def test_third_order():
    a, mass, places, u, b = pencil("complex")
    x = jnp.concatenate([a, mass, b])
    s, t = steps(mass)[:2]

    def third(action):
        def by_mass(x):
            a, mass, b = jnp.split(x, [len(s), 2 * len(s)])
            return along(along(lambda mass: u @ action(a, mass, b), s), t)(mass)

        return jax.jit(jax.grad(by_mass, holomorphic=True))(x)

    found = third(lambda a, mass, b: sf.jax.action(sf.functions.power(2), a, places, b, mass=mass))
    exact = third(lambda a, mass, b: (B := jnp.linalg.inv(full(mass, places)) @ full(a, places)) @ B @ b)
    assert relative_error(found, exact) < 1e-8


def test_batches_of_masses_and_of_cotangents():
    a, mass, places, _, b = pencil()
    masses = jnp.stack([mass, mass + (places[0] == places[1])])

    def jacobians(action):
        return jax.jit(jax.vmap(jax.jacrev(action, (0, 1, 2)), (None, 0, None)))(a + mass, masses, b)

    found = jacobians(lambda a, mass, b: sf.jax.action("inv", a, places, b, mass=mass))
    exact = jacobians(lambda a, mass, b: jnp.linalg.solve(full(a, places), full(mass, places) @ b))
    assert max(map(relative_error, found, exact)) < 1e-8


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), ("float32", 1e-5)])
@pytest.mark.parametrize("with_mass", [True, False])
def test_the_pseudo_inverse(with_mass, dtype, rtol):
    a, mass, places, u, b = pencil()
    mass = mass if with_mass else 1.0 * (places[0] == places[1])

    def ours(a, mass, b):
        return sf.jax.action("inv", a, places, b, mass=mass if with_mass else None, nullspace=jnp.ones(9))

    def dense(a, mass, b):
        M = full(mass if with_mass else jax.lax.stop_gradient(mass), places)
        P = jnp.eye(9) - M.sum(axis=0) / M.sum()
        return jnp.linalg.solve(P @ jnp.linalg.solve(M, full(a, places)) @ P + jnp.eye(9) - P, P @ b)

    def derivatives(action, *given):
        by_values = jax.grad(lambda a: u @ action(a, *given[1:]))
        step = steps(given[0])[0]
        slope = along(lambda mass: action(given[0], mass, given[2]), step)(given[1])
        return *jax.jacrev(action, (0, 1, 2))(*given), along(by_values, step)(given[0]), slope

    found = jax.jit(derivatives, static_argnums=0)(ours, *(each.astype(dtype) for each in (a, mass, b)))
    for own, exact in zip(found, jax.jit(derivatives, static_argnums=0)(dense, a, mass, b), strict=True):
        assert own.dtype == dtype and np.linalg.norm(own - exact) <= rtol * np.linalg.norm(exact)


def test_what_cannot_be_differentiated_is_refused():
    a, mass, places, u, b = pencil()

    def loss(mass, null=np.ones(9)):  # noqa: B008
        return u @ sf.jax.action("sqrt", a, places, b, mass=mass, nullspace=null)

    with pytest.raises(sf.InputError, match="nullspace cannot be differentiated"):
        jax.grad(loss, 1)(mass, jnp.ones(9))
    with pytest.raises(sf.InputError, match="cannot be combined"):
        along(jax.grad(loss), mass)(mass)
    with pytest.raises(sf.InputError, match="not in the values or mass"):
        jax.linear_transpose(loss, mass)(1.0)
