"""`mass` and `nullspace` in PyTorch, against dense algebra in PyTorch."""

import io
from contextlib import suppress

import numpy as np
import pytest
from front_ends import pencil
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet.spectrum import pencils

pytestmark = [pytest.mark.torch, pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")]

with suppress(ImportError):
    import torch
    from torch.func import grad, jvp, vmap


def given(kind="real"):
    a, mass, places, u, b = pencil(kind)
    return *map(torch.tensor, (a, mass, u, b)), tuple(torch.tensor(each, dtype=torch.int64) for each in places)


def dense(a, mass, b, places, null=False):
    n = len(b)
    spread = torch.eye(n * n, dtype=a.dtype)[n * places[0] + places[1]]
    A, M = ((each @ spread).reshape(n, n) for each in (a, mass))
    P = torch.eye(n) - null * M.sum(0) / M.sum()
    return torch.linalg.matrix_exp(-P @ torch.linalg.inv(M) @ A @ P) @ P @ b


def error(found, exact):
    return max(relative_error(*(each.numpy(force=True) for each in pair)) for pair in zip(found, exact, strict=True))


def gradients(action, *given):
    leaves = [each.clone().requires_grad_() for each in given]
    return torch.autograd.grad((action(*leaves) ** 2).sum(), leaves)


def test_both_modes_to_second_order():
    a, mass, u, b, places = given("complex")
    point = a, mass, b
    step = tuple(torch.tensor(np.random.default_rng(1).standard_normal(len(each))).to(a.dtype) for each in point)

    def derivatives(action):
        def loss(*point):
            return (u @ action(*point) ** 2).real

        gradient = grad(loss, (0, 1, 2))
        first, second = jvp(gradient, point, step)
        twice = grad(lambda *point: sum((each @ s).real for each, s in zip(gradient(*point), step, strict=True)), 1)
        return *first, *second, twice(*point), vmap(action, (None, 0, None))(a, torch.stack([mass, 2 * mass]), b)

    found = derivatives(lambda a, mass, b: sf.torch.action(sf.functions.exp(-1), a, places, b, mass=mass))
    assert error(found, derivatives(lambda *point: dense(*point, places))) < 1e-7


@pytest.mark.parametrize("way", ["eager", "single", "compiled", "saved"])
def test_a_null_space_and_a_mass(way, monkeypatch):
    (a, mass, _, b, places), f, null = given(), sf.functions.exp(-1), torch.ones(9)
    made, generalized = [], pencils.generalized
    monkeypatch.setattr(pencils, "generalized", lambda *given: made.append(1) or generalized(*given))

    class Model(torch.nn.Module):
        def forward(self, a, mass, b):
            return sf.torch.action(f, a, places, b, mass=mass, nullspace=null)

    model, point = Model(), [each.float() if way == "single" else each for each in (a, mass, b)]
    if way == "compiled":
        model = torch.compile(model, fullgraph=True, backend="aot_eager")
    if way == "saved":
        torch.export.save(torch.export.export(model, (a, 2 * mass, b)), file := io.BytesIO())
        model = torch.export.load(io.BytesIO(file.getvalue())).module()
    exact = gradients(lambda *point: dense(*point, places, null=True), a, mass, b)
    assert error(gradients(model, *point), exact) < (1e-5 if way == "single" else 1e-8)
    assert way != "eager" or len(made) == 1  # the backward pass uses the operator of the forward one


def test_the_null_space_is_constant():
    a, _, _, b, places = given()
    with pytest.raises(sf.InputError, match="nullspace cannot be differentiated"):
        gradients(lambda null: sf.torch.action("sqrt", a, places, b, nullspace=null), torch.ones(9))
