"""The operations on a trace. It stands in for f(A) as a matrix of one row, so u and b are numbers."""

from dataclasses import replace

import numpy as np

from ..api.call import ask
from ..api.traces import check_hermitian
from ..errors import InputError
from ..functions import Function
from ..info import Info
from ..operators.directions import Directions
from ..operators.operator import Operator
from ..operators.single_direction import Direction
from ..problem.options import Options
from ..problem.traces import Trace
from ..support.arrays import entry_rows
from .arguments import StaticArguments
from .core import Estimate, directions_of
from .entries import Entries
from .slots import Slots


def _derivative(
    f: Function, entries: Entries, operator: Operator, along: dict[str, list[Direction]], slot: str, options: Options
) -> tuple[np.ndarray, Info]:
    """`along` has the changes of A and of M, by their slots. With an open `slot` among those, it is a gradient."""
    along, pattern = {name: list(each) for name, each in along.items()}, entries.places.pattern
    if slot in along:
        changes = np.arange(pattern.nnz), entry_rows(pattern.indptr), pattern.indices, np.ones(pattern.nnz)
        question = Trace.of(operator, changes, (pattern.nnz,), Directions.of(along["e"]))
    elif slot := "m" if along["m"] else "e" if along["e"] else "":
        question = Trace.along(operator, [along[slot].pop()], along["e"])
    else:
        return ask(f, operator, Trace.value(operator), options)
    question = replace(question, of_mass=Directions.of(along["m"]), by="mass" if slot == "m" else "A")
    return ask(f, operator, question, options)


def of_trace(
    static: StaticArguments,
    entries: Entries,
    times: np.ndarray,
    slots: Slots[np.ndarray],
    members: int,
    options: Options,
) -> Estimate:
    """The members differ only in u and b."""
    f, operator, along = static.f, entries.operator(), {name: directions_of(entries, slots, name) for name in "em"}
    by_A, by_M = (len(along[name]) + (slots.open == name) for name in "em")
    if static.definite:
        check_hermitian(operator)
    if by_M and entries.null is not None and by_A + by_M > 1:
        raise InputError("with nullspace, a trace has no higher derivative that involves mass; stop its gradient")
    if by_M and f.name == "log" and entries.null is None:  # it is log det A - log det M
        assert operator.metric is not None
        _, info = _derivative(f, entries, operator, {"e": [], "m": []}, "u", replace(options, atol=1e300))
        found = np.zeros(entries.places.pattern.nnz if slots.open in along else 1)
        if not by_A:
            slot = slots.open.replace("m", "e")
            found, info = _derivative(f, entries, operator.metric.matrix, {"e": along["m"], "m": []}, slot, options)
        found = -found
    else:
        found, info = _derivative(f, entries, operator, along, slots.open, options)
    factors = [np.broadcast_to(each, (members, *each.shape[1:])).reshape(members, -1) for each in slots["ub"]]
    if slots.open in along:
        weights = (factors[0] * factors[1]).sum(axis=1, keepdims=True)
        return Estimate.of(weights * entries.places.listed(found[None]), info, by_time=False)
    return Estimate.of((factors[0] * found).reshape(members, *slots.result_shape(0, 1)), info, slots.open == "u")
