"""The types of users' arguments, and the checks of the options."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..operators.operator import MatrixLike
from ..problem.options import Options
from ..support.arrays import is_integer
from ..support.protocols import Solver, UsersRule
from ..support.records import changed

# No rule needs more, and a slip of the finger should not fill the memory.
MAX_NODES = 2**17
_USUAL = Options()


class Keywords(TypedDict, total=False):
    """The options as users write them; see `frechet`."""

    rtol: float
    atol: float
    solver: Solver
    rule: str | UsersRule
    nodes: int | None
    spectrum: ArrayLike | None
    workers: int | None
    executor: Executor | None
    progress: bool | Callable[[int, int], None]
    mass: MatrixLike | None
    nullspace: ArrayLike | None
    entrywise: bool


def checked(given: Mapping[str, Any], defaults: Options | None = None) -> Options:
    """Return `defaults` with the `given` options in their place, or raise InputError."""
    if not given:
        return defaults or _USUAL
    for name in given.keys() - Keywords.__annotations__:
        raise InputError(f"{name!r} is not an option; the options are {', '.join(Keywords.__annotations__)}")
    options = changed(defaults or _USUAL, **given)
    for name, limit in (("rtol", 1.0), ("atol", float("inf"))):
        value = getattr(options, name)
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < limit:
            raise InputError(f"{name} must be a number from 0 to below {limit:g}, not {value!r}")
    if not isinstance(options.entrywise, bool | np.bool_):
        raise InputError(f"entrywise must be True or False, not {options.entrywise!r:.60}")
    if not options.rtol and not options.atol:
        raise InputError("rtol and atol are both zero; one of them must be positive")
    for name in ("nodes", "workers"):
        if (value := getattr(options, name)) is not None and not (is_integer(value) and 0 < value <= MAX_NODES):
            raise InputError(f"{name} must be None or an integer from 1 to {MAX_NODES}, not {value!r}")
    if options.executor is not None and not callable(getattr(options.executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {options.executor!r:.60}"
        )
    for name in given.keys() & {"mass", "nullspace"}:  # a prepared call must not see later changes
        options = changed(options, **{name: given[name] if callable(given[name]) else deepcopy(given[name])})
    automatic = all(isinstance(each, str) and each == "auto" for each in (options.solver, options.rule))
    if automatic and options.spectrum is None:  # a short call imports none of the following
        return options
    from .. import solvers
    from ..methods import rules
    from ..spectrum import claims

    solvers.check(options.solver)
    rules.check(options.rule)
    return options if options.spectrum is None else replace(options, spectrum=claims.parse(options.spectrum))
