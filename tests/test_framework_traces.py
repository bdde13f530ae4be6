"""trace and logdet under JAX and PyTorch, against their dense slogdet and exponential."""

from contextlib import suppress
from itertools import product

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from front_ends import INDICES, pencil, values_of
from grids import Grid
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet.operators import pattern
from sparsefrechet.solvers.multifrontal import supernodes
from sparsefrechet.solvers.multifrontal.factor import Factor

with suppress(ImportError):
    import jax

    jax.config.update("jax_enable_x64", True)
with suppress(ImportError):
    import torch
    from torch.func import jacfwd, jacrev, vmap

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
STIFFNESS, MASS, PLACES, U, _ = pencil()
N = len(U)


def full(values, places=PLACES, n=N):
    return (torch.tensor(np.eye(n * n)[places[0] * n + places[1]]).to(values.dtype).T @ values).reshape(n, n)


def agree(ours, dense, x, order):
    """Compare every nesting of the two modes."""
    for modes in product((jacfwd, jacrev), repeat=order):
        found, exact = ours, dense
        for mode in modes:
            found, exact = mode(found), jacrev(exact)
        assert relative_error(found(x).numpy(), exact(x).numpy()) < 1e-8


@pytest.mark.torch
@pytest.mark.parametrize("order", [0, 1, 2])
def test_logdet_by_every_entry_against_slogdet(order):
    values = torch.tensor(STIFFNESS + MASS)
    agree(lambda a: sf.torch.logdet(a, PLACES, N), lambda a: torch.linalg.slogdet(full(a))[1], values, order)


@pytest.mark.torch
@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize(("f", "order"), [("log", 1), ("log", 3), ("exp", 1), ("exp", 2)])
def test_parameters_of_the_values_and_of_the_mass(f, order, kind):
    a, mass, places, u, _ = pencil(kind)
    n, rows = len(u), torch.tensor(places[0] == places[1]).double()
    parts = torch.tensor(
        np.array([a.real / 2 + a.real[np.lexsort(places)] / 2 + 0.1j * mass.imag if kind == "complex" else a, mass])
    )

    def matrices(p):
        return p[0] * parts[0] + p[1] ** 2 * rows, parts[1] + p[0] * p[1] * rows

    def ours(p):
        values, M = matrices(p)
        if f == "log":
            return sf.torch.logdet(values, places, n, mass=M)
        return sf.torch.trace("exp", -values, places, n, mass=M).real

    def dense(p):
        A, M = (full(each, places, n) for each in matrices(p))
        X = torch.linalg.inv(M) @ A
        return torch.linalg.slogdet(X)[1] if f == "log" else torch.linalg.matrix_exp(-X).trace().real

    agree(ours, dense, torch.tensor([0.3, 0.8]).double(), order)


@pytest.mark.torch
@pytest.mark.parametrize("kind", ["nonsymmetric", "complex", "defective"])
def test_a_trace_with_repeated_entries(kind):
    values = torch.tensor(values_of(kind), requires_grad=True)
    found, exact = sf.torch.trace("exp", values, INDICES, 4), torch.linalg.matrix_exp(full(values, INDICES, 4)).trace()
    for _ in range(3):
        assert relative_error(found.numpy(force=True), exact.numpy(force=True)) < 1e-8
        found, exact = (torch.autograd.grad((abs(x) ** 2).sum(), values, create_graph=True)[0] for x in (found, exact))


@pytest.mark.torch
def test_a_null_space_with_the_first_derivative_by_the_mass():
    def dense(scale, density):
        return np.log(
            scipy.linalg.eigvalsh(*(sp.coo_array((each, PLACES)).toarray() for each in (scale, density)))[1:]
        ).sum()

    def ours(values, mass):
        return sf.torch.logdet(values, PLACES, N, mass=mass, nullspace=np.ones(N))

    given, step = (torch.tensor(STIFFNESS), torch.tensor(MASS)), 1e-5 * (PLACES[0] == PLACES[1]) * U[PLACES[0]]
    by_values, by_mass = torch.func.grad(ours, (0, 1))(*given)
    assert float(ours(*given)) == pytest.approx(dense(STIFFNESS, MASS), rel=1e-10)
    assert by_values.numpy() @ STIFFNESS == pytest.approx(N - 1, rel=1e-8)
    difference = dense(STIFFNESS, MASS + step) - dense(STIFFNESS, MASS - step)
    assert 2 * by_mass.numpy() @ step == pytest.approx(difference, rel=1e-6)
    with pytest.raises(sf.InputError, match="no higher derivative"):
        torch.func.hessian(ours, 1)(*given)


@pytest.mark.torch
def test_a_member_that_is_not_definite_and_other_mistakes():
    batch = torch.tensor(np.array([STIFFNESS + MASS, MASS - 50 * STIFFNESS, STIFFNESS + 2 * MASS]))
    slopes, found = vmap(torch.func.grad_and_value(lambda a: sf.torch.logdet(a, PLACES, N, on_error="nan")))(batch)
    assert found.isnan().tolist() == slopes.isnan().all(axis=1).tolist() == [False, True, False]
    assert float(found[2]) == pytest.approx(float(torch.linalg.slogdet(full(batch[2]))[1]), rel=1e-10)
    lopsided = batch[0] * torch.tensor(PLACES[0] >= PLACES[1])
    for values, n, cause in [
        (batch[1], N, "on_error='nan'"),
        (lopsided, N, "triangles"),
        (batch[0], 3, "range"),
        (batch[0], 9.0, "n must"),
    ]:
        with pytest.raises(sf.InputError, match=cause):
            sf.torch.logdet(values, PLACES, n)


@pytest.mark.torch
def test_single_precision_that_has_rounded_the_symmetry_away_and_a_compiled_graph():
    scales = torch.tensor(np.exp(U / 3)).float()
    values = scales[PLACES[0]] * torch.tensor(STIFFNESS + MASS).float() * scales[PLACES[1]]
    places = tuple(map(torch.tensor, PLACES))
    found = torch.compile(lambda a: sf.torch.logdet(a, places, N), backend="aot_eager", fullgraph=True)(values)
    assert not torch.equal(full(values), full(values).T) and found.dtype == torch.float32
    assert float(found) == pytest.approx(float(torch.linalg.slogdet(full(values).double())[1]), rel=1e-6)


@pytest.mark.jax
def test_jax_to_third_order_against_slogdet():
    parts = np.array([STIFFNESS, MASS])

    def dense(p):
        return jax.numpy.linalg.slogdet(jax.numpy.zeros((N, N)).at[PLACES].add(p**2 @ parts))[1]

    def derivatives(g):
        every = g, jax.grad(g), jax.jacfwd(jax.jacfwd(g)), jax.jacrev(jax.hessian(g))
        return jax.jit(lambda p: [each(p) for each in every])(np.array([0.7, 1.2]))

    for found, exact in zip(
        derivatives(lambda p: sf.jax.logdet(p**2 @ parts, PLACES, N)), derivatives(dense), strict=True
    ):
        assert relative_error(np.array(found), np.array(exact)) < 1e-8


@pytest.mark.parametrize("name", [pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("jax", "torch")])
@pytest.mark.parametrize("solve_first", [False, True])
def test_a_fit_takes_one_analysis_and_one_factorisation_for_each_step(monkeypatch, name, solve_first):
    grid, made, analysed = Grid((67 + len(name), 71 + solve_first)), [], []
    entries, front_end, start, locate = grid.A.tocoo(), getattr(sf, name), Factor.__init__, supernodes._locate
    monkeypatch.setattr(Factor, "__init__", lambda *given: made.append(1) or start(*given))
    monkeypatch.setattr(supernodes, "_locate", lambda *given: analysed.append(1) or locate(*given))
    for library in "cholmod", "rslab", "superlu", "banded":
        monkeypatch.setattr(f"sparsefrechet.solvers.{library}.analyze", lambda _: pytest.fail("a second factorisation"))
    monkeypatch.setattr(pattern, "MAX_BYTES", 0)  # as for a matrix too large to be kept between calls
    pattern.forget()
    b, array = np.cos(np.arange(grid.n) / 9), torch.tensor if name == "torch" else np.array
    x = sp.linalg.spsolve(grid.A.tocsc(), b)

    def loss(scale):
        values = scale * array(entries.data)
        terms = [lambda: front_end.logdet(values, entries.coords, grid.n)]
        terms.insert(1 - solve_first, lambda: array(b) @ front_end.action("inv", values, entries.coords, b))
        return terms[0]() + terms[1]()

    step = jax.jit(jax.value_and_grad(loss)) if name == "jax" else lambda s: torch.func.grad_and_value(loss)(s)[::-1]
    for scale in 1.0, 2.0, 3.5:
        exact = grid.trace("log") + grid.n * np.log(scale) + b @ x / scale, grid.n / scale - b @ x / scale**2
        assert [float(each) for each in step(array(np.float64(scale)))] == pytest.approx(exact, rel=1e-8)
    assert (len(made), len(analysed)) == (3, 1)
