import copy
import doctest
import io
import subprocess
import sys
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from front_ends import BAD_INPUT, INDICES, KINDS, B, arguments, values_of
from oracle import relative_error

import sparsefrechet as sf

pytestmark = [
    pytest.mark.torch,
    pytest.mark.filterwarnings(
        "ignore:Sparse .*:UserWarning",
        "ignore:.*torch.jit.*:DeprecationWarning",
        "ignore:Attempted to insert a get_attr",
    ),
]

with suppress(ImportError):
    import torch
    from torch.autograd import forward_ad, gradcheck, gradgradcheck
    from torch.func import grad, jacfwd, jacrev, jvp, linearize, vjp, vmap
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.utils.checkpoint import checkpoint

    PLACES = tuple(map(torch.tensor, INDICES))


def ours(a, b, f="exp", **options):
    return sf.torch.action(f, a, INDICES, b, **options)


def dense(a, b):
    spread = torch.eye(16, dtype=a.dtype)[4 * INDICES[0] + INDICES[1]]
    return torch.linalg.matrix_exp((a @ spread).reshape(4, 4)) @ b


def given(kind):
    a = torch.tensor(values_of(kind))
    return a.requires_grad_(), torch.tensor(B, dtype=a.dtype, requires_grad=True)


def error(found, exact):
    return relative_error(found.numpy(force=True), exact.numpy(force=True))


@pytest.mark.parametrize(
    ("kind", "options"),
    [(kind, {}) for kind in KINDS]
    + [("defective", {"f": "sqrt"}), ("repeated", {"f": sf.functions.exp(1j), "times": [1.0, -0.5]})],
)
def test_first_and_second_derivatives_against_differences(kind, options):
    def function(a, b):
        return ours(a, b, rtol=1e-11, **options)

    assert gradcheck(function, given(kind), check_forward_ad=True, fast_mode=bool(options))
    assert gradgradcheck(function, given(kind), check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_agree_with_the_dense_exponential(kind):
    inputs = given(kind)
    found, exact = (torch.autograd.grad(function(*inputs).abs().sum(), inputs) for function in (ours, dense))
    assert max(map(error, found, exact)) <= 1e-8


@pytest.mark.parametrize("depth", [2, 3])
def test_every_nesting_agrees_with_the_dense_exponential(depth):
    a, b = (each.detach() for each in given("nonsymmetric"))

    def nested(function, modes):
        def scalar(x):
            return (function(a * x[0] + x[1], b * x[1] ** 2) ** 2).sum()

        for mode in modes:
            scalar = mode(scalar)
        return scalar(torch.tensor([0.7, 0.2], dtype=torch.float64))

    exact = nested(dense, [jacrev] * depth)
    for modes in product((jacfwd, jacrev), repeat=depth):
        assert error(nested(ours, modes), exact) <= 1e-8


def test_nested_batches_and_directions():
    a, b = (each.detach() for each in given("complex"))
    matrices, vectors = torch.stack([a, -a, 2 * a], dim=1), torch.stack([b, b**2])

    def loss(function, matrices, vectors):
        return vmap(vmap(function, (None, 0)), (1, None))(matrices, vectors).abs().sum()

    found, exact = (grad(loss, (1, 2))(function, matrices, vectors) for function in (ours, dense))
    assert max(map(error, found, exact)) <= 1e-8
    along = sf.torch.frechet_action("exp", a, INDICES, [a.flip(0)], b)
    assert error(along, jvp(lambda a: dense(a, b), (a,), (a.flip(0),))[1]) <= 1e-8


def test_single_precision_and_compiled_code():
    a, b = given("nonsymmetric")
    single = a.detach().float().requires_grad_()
    torch.compile(lambda a: ours(2 * a, b.float()).sum(), backend="eager")(single).backward()
    assert single.grad.dtype == torch.float32
    assert error(single.grad, torch.autograd.grad(dense(2 * a, b).sum(), a)[0]) <= 2e-6


def test_a_miss_warns():
    a, b = given("nonsymmetric")
    with pytest.warns(sf.AccuracyWarning):
        ours(a, b, rtol=1e-17)


@pytest.mark.parametrize(("changes", "cause"), BAD_INPUT)
def test_bad_input(changes, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.torch.action(**arguments(changes))


def test_sparse_tensors():
    a, b = given("nonsymmetric")
    coo = torch.sparse_coo_tensor(np.array(INDICES), a, (4, 4))
    found = sf.torch.action("exp", *sf.torch.entries(coo), b)
    assert error(*(torch.autograd.grad(each.sum(), a)[0] for each in (found, dense(a, b)))) <= 1e-8
    csr = coo.detach().to_sparse_csr()
    assert error(sf.torch.action("exp", *sf.torch.entries(csr), b), found) <= 1e-8
    with pytest.raises(sf.InputError, match="dense array"):
        sf.torch.entries(torch.sparse_csr_tensor(csr.crow_indices(), csr.col_indices(), a[:10], (4, 4)))


def with_gradients(function, *inputs):
    inputs = [each.detach().clone().requires_grad_() for each in inputs]
    result = function(*inputs)
    return torch.cat([result, *torch.autograd.grad(result.abs().sum(), inputs)])


def tangent(function, a, b):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(a, a**2), b)).tangent


def as_module(function):
    return type("Model", (torch.nn.Module,), {"forward": lambda self, *inputs: function(*inputs)})()


TRACERS = {
    "jit": lambda g, *inputs: torch.jit.trace(g, inputs),
    "make_fx": lambda g, *inputs: make_fx(g)(*inputs),
    "export": lambda g, *inputs: torch.export.export(as_module(g), inputs).module(),
}


@pytest.mark.parametrize("f", ["exp", sf.functions.analytic(np.exp)], ids=["built in", "own"])
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_graph_follows_its_inputs_and_has_both_modes(tracer, f):
    a, b = (each.detach() for each in given("complex"))
    graph = TRACERS[tracer](lambda a, b: sf.torch.action(f, a, PLACES, b), a, b)
    for use in (with_gradients, tangent, lambda g, a, b: vmap(grad(lambda a: g(a, b).abs().sum()))(a[None])):
        assert error(use(graph, a / 2, b**2), use(dense, a / 2, b**2)) <= 1e-7


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_graph_follows_its_times_and_indices(tracer):
    a, b = (each.detach() for each in given("nonsymmetric"))
    graph = TRACERS[tracer](lambda t, *places: sf.torch.action("exp", a, places, b, times=t), torch.ones(1), *PLACES)
    exact = dense(a / 2, torch.eye(4, dtype=a.dtype)).T @ b
    assert error(graph(torch.tensor([0.5]), *PLACES[::-1])[0], exact) <= 1e-8


def test_a_trace_refuses_shapes_that_do_not_fit():
    a, b = (each.detach() for each in given("nonsymmetric"))
    graph = torch.jit.trace(lambda a, b: sf.torch.action("exp", a, PLACES, b), (a, b))
    for inputs, cause in (((a[:1], b), "one length"), ((a, torch.ones(4, 4)), "b has shape")):
        with pytest.raises(RuntimeError, match=cause):
            graph(*inputs)


def test_saved_graphs_run_in_another_process(tmp_path):
    a, b = (each.detach() for each in given("nonsymmetric"))

    def model(f):
        return as_module(lambda a: sf.torch.action(f, a, PLACES, b, rtol=1e-10))

    torch.jit.trace(model(sf.functions.exp(0.5)), (a,)).save(tmp_path / "trace.pt")
    torch.jit.trace(model(sf.functions.analytic(np.exp)), (a,)).save(tmp_path / "own.pt")
    torch.export.save(torch.export.export(model(sf.functions.exp(0.5)), (a,)), tmp_path / "export.pt2")
    program = f"""
import sys, torch, sparsefrechet.torch
a = torch.tensor({(2 * a).tolist()}, dtype=torch.float64)
for graph in torch.jit.load(sys.argv[1]), torch.export.load(sys.argv[2]).module(), torch.jit.load(sys.argv[3]):
    print(*graph(a).tolist())
"""
    files = [tmp_path / name for name in ("trace.pt", "export.pt2", "own.pt")]
    run = subprocess.run([sys.executable, "-c", program, *files], capture_output=True, text=True)
    assert "trace it again here" in run.stderr
    assert error(torch.tensor(np.loadtxt(io.StringIO(run.stdout))), dense(a, b).expand(2, 4)) <= 1e-9


def test_linearize():
    a, b = (each.detach() for each in given("complex"))
    assert error(linearize(ours, a, b)[1](a**2, b**2), jvp(dense, (a, b), (a**2, b**2))[1]) <= 1e-8


def test_one_compiled_graph_follows_f_the_times_and_the_options():
    (a, b), times = given("complex"), np.ones(1)
    compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
    for t in (1.0, 0.5):
        times[0], f = t, sf.functions.exp(t)
        found = with_gradients(lambda a, b, f=f, t=t: compiled(a, b, f, times=times, rtol=1e-9 * t)[0], a, b)
        assert error(found, with_gradients(lambda a, b, t=t: dense(t * t * a, b), a, b)) <= 1e-8


def test_compiled_forward_mode_and_a_function_that_stays_outside_the_graph():
    (a, b), own = (each.detach() for each in given("nonsymmetric")), sf.functions.analytic(np.exp)
    compiled = torch.compile(lambda a: tangent(ours, a, b), backend="aot_eager", fullgraph=True)
    assert error(compiled(a), tangent(dense, a, b)) <= 1e-8
    assert error(torch.compile(lambda a: ours(a, b, own), backend="eager")(a), dense(a, b)) <= 1e-8


@pytest.mark.parametrize(
    "wrap",
    [
        lambda g: lambda a, b: checkpoint(g, a, b, use_reentrant=False),
        lambda g: lambda a, b: checkpoint(g, a, b, use_reentrant=True),
        lambda g: torch.autocast("cpu")(g),
        lambda g: lambda a, b: g(a.conj(), b.conj()).conj(),
        lambda g: lambda a, b: g(a.conj().imag, (1j * b).conj().imag),
    ],
    ids=["checkpoint", "reentrant", "autocast", "conjugate views", "negative views"],
)
def test_contexts_and_views(wrap):
    gradients = []
    for function in (ours, dense):
        a, b = given("complex")
        wrap(function)(a, b).abs().sum().backward()
        gradients.append(torch.cat([a.grad, b.grad]))
    assert error(*gradients) <= 1e-8


def test_inference_mode_and_tensors_without_data():
    a, b = given("nonsymmetric")
    with torch.inference_mode():
        assert error(ours(a, b), dense(a, b)) <= 1e-8
    result = ours(a, b.to("meta"), sf.functions.exp(1j), times=[1, 2, 3])
    assert result.is_meta and result.shape == (3, 4) and result.dtype == torch.complex128


def test_a_module_can_be_copied_and_saved():
    a, b = given("nonsymmetric")
    module, file = torch.nn.Module(), io.BytesIO()
    module.values, module.action = torch.nn.Parameter(a), sf.torch.action
    torch.save(copy.deepcopy(module), file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert error(loaded.action("exp", loaded.values, INDICES, b), dense(a, b)) <= 1e-8


def test_transformations_that_are_refused():
    a, b = given("nonsymmetric")
    with pytest.raises(sf.InputError, match="functionalize"):
        torch.func.functionalize(ours)(a, b)
    with pytest.raises(RuntimeError, match="Batching rule not implemented"):
        torch.autograd.grad(ours(a, b), a, torch.eye(4, dtype=a.dtype), is_grads_batched=True)


@pytest.mark.parametrize("passed", [np.asarray, lambda array: torch.from_numpy(array)], ids=["arrays", "tensors"])
def test_the_backward_pass_does_not_see_later_changes(passed):
    def gradients(change):
        arrays = [values_of("repeated"), np.arange(12.0), B.copy(), *map(np.array, INDICES), np.array([0.5, 1.0])]
        spectrum, (rows, cols, times) = np.array([0.5, 2.5]), map(passed, arrays[3:])

        def function(a, e, b):
            return sf.torch.frechet_action("exp", a, (rows, cols), [e], b, times=times, spectrum=spectrum)

        result, backward = vjp(function, *map(torch.from_numpy, arrays[:3]))
        for each in (*arrays, spectrum) if change else ():
            each //= 2
        return torch.cat(backward(torch.ones_like(result)))

    assert error(gradients(True), gradients(False)) <= 1e-12


@pytest.mark.parametrize("kind", ["analytic", "stieltjes"])
def test_a_callable_that_changes_before_the_backward_pass_is_refused(kind):
    (a, b), rate = given("repeated"), 1.0
    f = getattr(sf.functions, kind)(lambda z: np.exp(-rate * z))
    result, rate = ours(a, b, f), 2.0
    with pytest.raises(sf.InputError, match="has changed"):
        result.sum().backward()


def test_the_examples_in_the_docstrings():
    failed, attempted = doctest.testmod(sf.torch)
    assert attempted and not failed
