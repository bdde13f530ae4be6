import doctest
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from front_ends import BAD_INPUT, INDICES, KINDS, B, arguments, values_of
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet import planner

pytestmark = pytest.mark.jax

with suppress(ImportError):
    import jax
    import jax.numpy as jnp
    from jax.experimental import checkify, sparse
    from jax.sharding import AxisType
    from jax.sharding import PartitionSpec as P
    from jax.test_util import check_grads

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)


def ours(a, b, f="exp", **options):
    return sf.jax.action(f, a, INDICES, b, **options)


def dense(a, b, t=1.0):
    return jax.scipy.linalg.expm(t * jnp.zeros((4, 4), a.dtype).at[INDICES].add(a)) @ b


def given(kind):
    a = jnp.asarray(values_of(kind))
    return a, jnp.asarray(B, a.dtype)


@pytest.fixture
def questions(monkeypatch):
    asked, solve = [], planner.solve
    monkeypatch.setattr(planner, "solve", lambda problem: asked.append(problem.question) or solve(problem))
    return asked


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_to_order_three_against_differences(kind):
    check_grads(lambda a, b: ours(a, b, rtol=1e-11), given(kind), order=3, eps=1e-5)


@pytest.mark.parametrize("kind", ["defective", "complex"])
@pytest.mark.parametrize("f", ["sqrt", sf.functions.exp(1j)], ids=["sqrt", "turning"])
def test_other_functions(f, kind):
    check_grads(lambda a, b: ours(a, b, f, rtol=1e-11), given(kind), order=2, eps=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_every_nesting_under_jit_agrees_with_the_dense_exponential(kind):
    (a, b), holomorphic = given(kind), kind == "complex"
    x = jnp.concatenate([a, b])

    def nested(function, outer, inner):
        scalar = lambda x: (function(x[:12], x[12:]) ** 2).sum()  # noqa: E731
        return jax.jit(outer(inner(scalar, holomorphic=holomorphic), holomorphic=holomorphic))(x)

    exact = nested(dense, jax.jacfwd, jax.jacfwd)
    for modes in product((jax.jacfwd, jax.jacrev), repeat=2):
        assert relative_error(nested(ours, *modes), exact) <= 1e-8


def test_times_blocks_and_directions():
    (a, b), times = given("nonsymmetric"), [0.5, 0.0, -1.0, 0.5]
    block, e = jnp.stack([b, b[::-1]], axis=1), jnp.cos(jnp.arange(12.0))

    def found(a, e, block):
        return sf.jax.frechet_action("exp", a, INDICES, [e], block, times=times)

    def exact(a, e, block):
        return jax.vmap(lambda t: jax.jvp(lambda a: dense(a, block, t), (a,), (e,))[1])(jnp.array(times))

    assert relative_error(found(a, e, block), exact(a, e, block)) <= 1e-8
    gradients = [jax.grad(lambda *x, g=g: jnp.sin(g(*x) / 50).sum(), (0, 1, 2))(a, e, block) for g in (found, exact)]
    assert max(map(relative_error, *gradients)) <= 1e-7


def test_a_batch_shares_its_passes_and_each_member_keeps_the_tolerance(questions):
    a, b = given("nonsymmetric")
    batch = jnp.stack([b, 1e-12 * b[::-1], 0 * b, 1e9 * b**2])
    for transform in (lambda g: g, lambda g: jax.grad(lambda a, b: g(a, b) @ B)):
        questions.clear()
        found, exact = (jax.vmap(transform(g), (None, 0))(a, batch) for g in (ours, dense))
        assert len(questions) <= 2 and not found[2].any()
        assert all(relative_error(found[i], exact[i]) <= 1e-8 for i in (0, 1, 3))
    questions.clear()
    assert relative_error(jax.jacfwd(ours)(a, b), jax.jacfwd(dense)(a, b)) <= 1e-8 and len(questions) <= 3


def test_nested_batches_of_matrices_and_vectors():
    a, b = given("complex")
    matrices, vectors = jnp.stack([a, -a, 2 * a], axis=1), jnp.stack([b, b**2])

    def loss(function, matrices, vectors):
        return abs(jax.vmap(jax.vmap(function, (None, 0)), (1, None))(matrices, vectors)).sum()

    found, exact = (jax.grad(loss, (1, 2))(g, matrices, vectors) for g in (ours, dense))
    assert max(map(relative_error, found, exact)) <= 1e-8


def squares(function):
    return lambda a, batch: (jax.vmap(function, (None, 0))(a, batch) ** 2).sum()


@pytest.fixture(scope="module")
def training():
    a, b = given("nonsymmetric")
    batch = jnp.stack([b, b[::-1] ** 2])
    return a, batch, jax.jit(jax.value_and_grad(squares(dense), (0, 1)))(a, batch)


def check(loss, a, batch, exact):
    found = jax.jit(jax.value_and_grad(loss, (0, 1)))(a, batch)
    assert (
        max(jax.tree.leaves(jax.tree.map(lambda x, y: relative_error(np.ravel(x), np.ravel(y)), found, exact))) <= 1e-7
    )


@pytest.mark.parametrize("check_vma", [True, False])
def test_a_gradient_sums_over_the_devices_of_shard_map(training, check_vma):
    mesh = jax.make_mesh((2,), ("x",), (AxisType.Auto,))
    specs = {"mesh": mesh, "in_specs": (P(), P("x")), "out_specs": P(), "check_vma": check_vma}
    check(jax.shard_map(lambda a, part: jax.lax.psum(squares(ours)(a, part), "x"), **specs), *training)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_sharded_arguments(training, kind):
    (a, batch, exact), mesh = training, jax.make_mesh((2,), ("x",), (getattr(AxisType, kind),))
    with jax.set_mesh(mesh):
        check(squares(ours), jax.device_put(a, P()), jax.device_put(batch, P("x")), exact)
        found = jax.jit(ours)(*jax.device_put((a, B), P("x")))
    assert relative_error(found, dense(a, B)) <= 1e-8


def test_an_error_on_one_device_warns_and_does_not_hold_up_the_others(training):
    (a, batch, _), mesh = training, jax.make_mesh((2,), ("x",), (AxisType.Auto,))
    total = jax.shard_map(lambda b: jax.lax.psum(ours(a, b[0]), "x"), mesh=mesh, in_specs=P("x"), out_specs=P())
    with pytest.warns(UserWarning, match="InputError.*b holds NaN"):
        assert np.isnan(jax.jit(total)(batch.at[1, 0].set(np.inf))).all()


def with_custom_jvp(function):
    wrapped = jax.custom_jvp(lambda a, b: function(a, b))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


@pytest.mark.parametrize(
    "loss",
    [
        lambda a, batch: (jax.pmap(ours, in_axes=(None, 0))(a, batch) ** 2).sum(),
        lambda a, batch: squares(jax.checkpoint(ours))(a, batch),
        lambda a, batch: squares(with_custom_jvp(ours))(a, batch),
        lambda a, batch: checkify.checkify(squares(ours))(a, batch)[1],
        squares(lambda a, b: jax.lax.scan(lambda x, _: (ours(a / 2, x), None), b, length=2)[0]),
        squares(lambda a, b: jax.lax.cond(b[0] > 0, ours, lambda a, b: b, a, b)),
    ],
    ids=["pmap", "checkpoint", "custom_jvp", "checkify", "scan", "cond"],
)
def test_other_transformations(training, loss):
    check(loss, *training)


def test_linear_maps_loops_and_shapes(training):
    a, batch, (_, (by_a, _)) = training

    def twice(a, b):
        return jax.lax.while_loop(lambda x: x[0] < 2, lambda x: (x[0] + 1, ours(a / 2, x[1])), (0, b))[1]

    assert jax.linearize(lambda a: squares(ours)(a, batch), a)[1](a) == pytest.approx(float(by_a @ a), 1e-7)
    assert jax.jvp(lambda a: squares(twice)(a, batch), (a,), (a,))[1] == pytest.approx(float(by_a @ a), 1e-7)
    (transposed,) = jax.linear_transpose(lambda b: ours(a, b), B)(B)
    assert relative_error(transposed, dense(a, np.eye(4)).T @ B) <= 1e-8
    assert jax.eval_shape(lambda a: ours(a, B, times=[1, 2, 3]), a).shape == (3, 4)
    with pytest.raises(NotImplementedError, match="host_callbacks"):
        jax.export.export(jax.jit(ours))(a, B)


def test_the_backward_pass_does_not_see_later_changes():
    def gradients(change):
        a, b, rows, times = values_of("repeated"), B.copy(), INDICES[0].copy(), np.array([0.5, 1.0])
        spectrum = np.array([0.5, 2.5])
        backward = jax.vjp(
            lambda a, b: sf.jax.action("exp", a, (rows, INDICES[1]), b, times=times, spectrum=spectrum), a, b
        )[1]
        for each in (a, b, rows, times, spectrum) if change else ():
            each //= 2
        return np.concatenate(backward(np.ones((2, 4))))

    assert relative_error(gradients(True), gradients(False)) <= 1e-12


def test_the_examples_in_the_docstrings():
    failed, attempted = doctest.testmod(sf.jax)
    assert attempted and not failed


def test_single_precision():
    a, b = given("nonsymmetric")
    found = jax.jit(jax.grad(lambda a: ours(a, b.astype("float32")).sum()))(a.astype("float32"))
    assert found.dtype == np.float32 and relative_error(found, jax.grad(lambda a: dense(a, b).sum())(a)) <= 2e-6
    with pytest.raises(sf.SpectrumError, match="overflow float32"):
        ours(60 * a.astype("float32"), b.astype("float32"))
    with pytest.warns(sf.AccuracyWarning, match="float32 cannot hold"):
        ours(a.astype("float32"), b.astype("float32"), rtol=1e-12)


def test_warnings_and_errors_come_out_of_jit():
    a, b = given("nonsymmetric")
    with pytest.warns(sf.AccuracyWarning, match="rtol 1.0e-17"):
        jax.jit(lambda a: ours(a, b, rtol=1e-17))(a).block_until_ready()
    with pytest.warns(UserWarning, match="SpectrumError.*cut"), pytest.raises(Exception, match="cut"):
        jax.jit(lambda a: ours(a, b, "log"))(-a).block_until_ready()


def test_what_cannot_be_differentiated_is_refused():
    a, b = given("nonsymmetric")
    with pytest.raises(sf.InputError, match="must be a finite"):
        jax.grad(lambda t: ours(a, b, sf.functions.exp(t)).sum())(1.0)
    with pytest.raises(sf.InputError, match="not in the values"):
        jax.linear_transpose(lambda a: ours(a, b), a)(b)


@pytest.mark.parametrize(("changes", "cause"), BAD_INPUT)
def test_bad_input(changes, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.jax.action(**arguments(changes))


@pytest.mark.parametrize("kind", ["BCOO", "BCSR"])
def test_a_sparse_matrix_of_jax_with_padding(kind):
    matrix = getattr(sparse, kind).fromdense(jnp.asarray(KINDS["defective"]), nse=9)
    found = jax.jit(lambda A: sf.jax.action("exp", *sf.jax.entries(A), B))(matrix)
    assert relative_error(found, jax.scipy.linalg.expm(matrix.todense()) @ B) <= 1e-8


def test_second_derivatives_of_a_large_matrix_form_no_square_array():
    A = sf.gallery.rough_diffusion(100).tocoo()
    u, v = np.random.default_rng(0).random((2, 10**4))
    gradient = jax.grad(lambda a: u @ sf.jax.action(sf.functions.exp(-0.1), a, (A.row, A.col), v))
    tracemalloc.start()
    product = jax.jvp(gradient, (A.data,), (A.data,))[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = 0.01 * u @ (A @ (A @ sf.frechet_action(sf.functions.exp(-0.1), A, [], v, rtol=1e-12)))
    assert peak < 2e8 and product @ A.data == pytest.approx(exact, 1e-6)


def test_the_package_alone_imports_neither_framework():
    program = "import sys; from sparsefrechet import *; print({'jax', 'torch'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"
