from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from front_ends import BAD_INPUT, INDICES, KINDS, B, arguments, values_of
from oracle import relative_error

import sparsefrechet as sf

pytestmark = [pytest.mark.torch, pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")]

with suppress(ImportError):
    import torch
    from torch.autograd import gradcheck, gradgradcheck
    from torch.func import grad, jacfwd, jacrev, jvp, vmap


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


def test_a_time_cannot_be_differentiated_and_a_miss_warns():
    a, b = given("nonsymmetric")
    time = torch.ones(1, dtype=torch.float64)
    for transform in (jacfwd, jacrev, lambda g: jacfwd(lambda t: grad(lambda s: s * g(t).sum())(time[0]))):
        with pytest.raises(sf.InputError, match="scale the values"):
            transform(lambda t: ours(a, b, times=t))(time)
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
