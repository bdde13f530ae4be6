"""The static arguments as JSON, which is how a traced graph holds them, also in a file.

A built-in function is written as its name and parameters. A user's object, such as a callable or a solver, stays in
this process, and the text has a random token for it. So reading a text never runs code from it.
"""

import json
import math
from numbers import Integral, Real
from typing import Any
from uuid import uuid4

import numpy as np

from .. import functions
from ..api.options import checked
from ..errors import InputError
from ..functions import Function
from ..problem.options import Options
from .arguments import StaticArguments

Recipe = tuple[str, list[float]]

_WITH_ONE_PARAMETER = {"exp": functions.exp, "cos": functions.cos, "sin": functions.sin, "power": functions.power}
_DEFAULTS = vars(Options())
# The objects that graphs refer to, and their tokens by id. Nothing tells when a graph is gone, so they stay.
_objects: dict[str, object] = {}
_tokens: dict[int, str] = {}


def is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(is_plain(each) for each in value)
    return value is None or isinstance(value, str | int | float)


def recipe_of(f: object) -> Recipe | None:
    """Return the name and parameters of a built-in function. torch.compile traces this, so it uses no NumPy."""
    if not isinstance(f, Function):
        return (f, []) if isinstance(f, str) else None
    if f.name == "fermi" and f.step is not None:
        return f.name, [f.step.centre, f.step.spacing / math.pi]
    if f.parameter is None:
        return (f.name, []) if f.name in functions.NAMES else None
    parts = [f.parameter.real, f.parameter.imag] if isinstance(f.parameter, complex) else [f.parameter]
    if f.integrals:
        return "phi", [f.integrals, *parts]
    return (f.name, parts) if f.name in _WITH_ONE_PARAMETER else None


def function_of(recipe: Recipe) -> Function:
    name, parameters = recipe
    if not parameters:
        return functions.resolve(name)
    if name == "fermi":
        return functions.fermi(*parameters)
    if name == "phi":
        return functions.phi(int(parameters[0]), complex(*parameters[1:]))
    return _WITH_ONE_PARAMETER[name](complex(*parameters) if parameters[1:] else parameters[0])  # type: ignore[operator]


def dumps(static: StaticArguments, keep_objects: bool) -> str:
    """Without `keep_objects`, a text that refers to a user's object cannot be read again, and holds on to nothing."""

    def encoded(value: object) -> object:
        if isinstance(value, np.ndarray):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        if isinstance(value, Real):
            return int(value) if isinstance(value, Integral) else float(value)
        if not keep_objects:
            return {"object": None}
        token = _tokens.setdefault(id(value), uuid4().hex)
        _objects[token] = value
        return {"object": token}

    options = {
        name: value if is_plain(value) and not isinstance(value, list | tuple) else encoded(value)
        for name, value in vars(static.options).items()
        if value is not _DEFAULTS[name] or name == "rtol"
    }
    f = recipe_of(static.f) or encoded(static.f)
    return json.dumps([f, options, static.dtype.char, encoded(static.fingerprint)])


def _decoded(fields: dict[str, Any]) -> object:
    if "imag" in fields:
        parts = np.array([fields["real"], fields["imag"]], float)
        return parts.T.copy().view(complex).ravel()
    if "object" not in fields:
        return fields
    if fields["object"] not in _objects:
        raise InputError(
            "this graph was traced with a function, solver, rule, executor or callback of your own, which stays in "
            "the process that traced it; trace it again here"
        )
    return _objects[fields["object"]]


def loads(text: str) -> StaticArguments:
    f, options, dtype, fingerprint = json.loads(text, object_hook=_decoded)
    return StaticArguments(
        f if isinstance(f, Function) else function_of(f), checked(options), np.dtype(dtype), fingerprint
    )
