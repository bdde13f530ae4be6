"""What programs may rely on. public_surface.txt may gain lines and optional keywords, but lose nothing."""

import dataclasses
import inspect
from pathlib import Path

import pytest

import sparsefrechet as sf
from sparsefrechet import cli, solvers
from sparsefrechet.batch import schema
from sparsefrechet.methods import rules as quadrature


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=inspect.Parameter.empty) for each in parameters]))


def members(name, cls):
    own = {key for base in cls.__mro__ if base.__module__.startswith("sparsefrechet") for key in vars(base)}
    own |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for key in sorted(key for key in own if not key.startswith("_")):
        member = getattr(cls, key, None)
        yield f"{name}.{key}{signature(member) if inspect.isfunction(member) else ''}"


def names(prefix, module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield f"{prefix}.{name}{signature(thing) if inspect.isfunction(thing) else ''}"
        if inspect.ismodule(thing):
            yield from names(f"{prefix}.{name}", thing)
        elif inspect.isclass(thing):
            yield from members(f"{prefix}.{name}", thing)


def surface():
    yield from names("sf", sf)
    yield from members("prepare()", type(sf.prepare("exp", [[1.0]])))
    yield from members("cond()", type(sf.cond("exp", [[1.0]])))
    for kind, module in (("function", sf.functions), ("solver", solvers), ("rule", quadrature)):
        yield from (f"{kind} {name}" for name in module.NAMES)
    for name, command in cli.main.commands.items():
        yield from (f"sparsefrechet {name} {flag}" for parameter in command.params for flag in parameter.opts)
    models = [each for each in vars(schema).values() if inspect.isclass(each) and each.__module__ == schema.__name__]
    fields = [item for model in models for item in getattr(model, "model_fields", {}).items()]
    yield from sorted({f"job key {field.alias or key}" for key, field in fields})


def test_surface_is_the_pinned_one():
    pinned = Path(__file__).with_name("public_surface.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(surface()) == sorted(pinned)


@pytest.mark.parametrize("name", [pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("jax", "torch")])
def test_both_front_ends_have_the_pinned_surface(name):
    assert list(names("", getattr(sf, name))) == [
        ".action(f, values, indices, b, *, times=None, **options)",
        ".entries(matrix)",
        ".frechet_action(f, values, indices, directions, b, *, times=None, **options)",
        ".logdet(values, indices, n, **options)",
        ".propagate(terms, amplitudes, b, *, every=False, **options)",
        ".trace(f, values, indices, n, **options)",
    ]
