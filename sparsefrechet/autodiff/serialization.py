"""The static arguments as JSON, which is how a traced graph holds them, also in a file.

A built-in function is written as its name and parameters. A user's object, such as a callable or a solver, stays in
this process, and the text has a random token for it. So reading a text never runs code from it.
"""

import json
from collections.abc import Sequence
from numbers import Complex, Integral, Real
from typing import Any
from uuid import uuid4

import numpy as np

from .. import functions
from ..api.options import checked
from ..errors import InputError
from ..functions import Function
from ..problem.options import Options
from .arguments import StaticArguments

# The name of the call in `functions` that makes f, and its arguments.
Recipe = tuple[str, Sequence[Any], dict[str, Any]]

_DEFAULTS = vars(Options())
_OWN: dict[str, Any] = {"on_error": "raise", "size": 0, "definite": False}
# The objects that graphs refer to, and their tokens by id. Nothing tells when a graph is gone, so they stay.
_objects: dict[str, object] = {}
_tokens: dict[int, str] = {}


def is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(is_plain(each) for each in value)
    return value is None or isinstance(value, (str, int, float, complex, np.number))


def recipe_of(f: object) -> Recipe | None:
    """Return how to make a built-in function. torch.compile traces this."""
    if not isinstance(f, Function):
        return ("resolve", [f], {}) if isinstance(f, str) else None
    return f.recipe if f.recipe and is_plain([*f.recipe[1], *f.recipe[2].values()]) else None


def function_of(recipe: Recipe) -> Function:
    maker, arguments, keywords = recipe
    if maker not in ("resolve", *functions.__all__):
        raise InputError(f"this graph uses functions.{maker}, which this version of sparsefrechet does not have")
    return getattr(functions, maker)(*arguments, **keywords)


def dumps(static: StaticArguments, keep_objects: bool) -> str:
    """Without `keep_objects`, a text that refers to a user's object cannot be read again, and holds on to nothing."""

    def encoded(value: object) -> object:
        if isinstance(value, np.ndarray):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        if isinstance(value, np.bool_):
            return bool(value)
        if isinstance(value, Real):
            return int(value) if isinstance(value, Integral) else float(value)
        if isinstance(value, Complex):
            return {"complex": [float(value.real), float(value.imag)]}
        if not keep_objects:
            return {"object": None}
        token = _tokens.setdefault(id(value), uuid4().hex)
        _objects[token] = value
        return {"object": token}

    options = {name: each for name, each in vars(static.options).items() if each is not _DEFAULTS[name]}
    options |= {name: getattr(static, name) for name, usual in _OWN.items() if getattr(static, name) != usual}
    fields = [recipe_of(static.f) or static.f, options, static.dtype.char, static.fingerprint]
    return json.dumps(fields, default=encoded)


def _decoded(fields: dict[str, Any]) -> object:
    if "imag" in fields:
        return np.array(list(map(complex, fields["real"], fields["imag"])), complex)
    if "complex" in fields:
        return complex(*fields["complex"])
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
    own = {name: options.pop(name, usual) for name, usual in _OWN.items()}
    f = f if isinstance(f, Function) else function_of(f)
    return StaticArguments(f, checked(options), np.dtype(dtype), fingerprint, **own)
