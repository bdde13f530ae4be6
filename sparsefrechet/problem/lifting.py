"""A question about A, as one about the operator that a mass matrix and a null space make of it."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..operators.directions import Directions
from ..operators.generalized import Generalized, Lifted
from ..operators.single_direction import Direction, Factored
from ..support.arrays import EPS, along_rows, norm, power_of_two
from ..support.probes import generator
from .questions import Question

# A projection rounds by this share of what it is given; what is left below that is zero.
PROJECTION_ROUNDING = 8 * EPS


def lifted(question: Question, operator: Generalized) -> tuple[Question, float]:
    """Return the question, and the relative error of its data where the projection has cancelled most of them."""
    losses = [0.0]

    def is_left(before: np.ndarray, after: np.ndarray) -> bool:
        if left := norm(after) > PROJECTION_ROUNDING * norm(before):
            losses.append(PROJECTION_ROUNDING * (norm(before) / norm(after) - 1))
        return left

    def vectors(given: np.ndarray, transpose: bool) -> np.ndarray:
        project = partial(operator.project, transpose=transpose)
        found = along_rows(project, along_rows(project, given))
        return np.ascontiguousarray(found) if is_left(given, found) else np.zeros_like(found)

    def direction(given: Direction) -> Direction:
        if operator.null.size and given.size:
            probe = generator().standard_normal((operator.n, 2))
            inside = operator.project(given.apply(operator.project(probe)).conj(), True)
            if not is_left(given.apply(probe), inside):
                return Factored(operator.n, ())
        return cast(Direction, Lifted(given, operator, operator.n))

    own, fields = vars(question), dict[str, Any]()
    for name in own.keys() & {"block", "weights"} if operator.null.size else ():
        fields[name] = vectors(own[name], name == "weights")
    if "directions" in own:
        distinct = tuple(map(direction, own["directions"].distinct))
        sizes = tuple(power_of_two(each.size) for each in distinct)
        fields["directions"] = Directions(distinct, own["directions"].counts, sizes)
    if "parameters" in own:
        fields["parameters"] = tuple(map(direction, own["parameters"]))
    if "pencil" in own:
        fields["pencil"] = operator
    return replace(cast(Any, question), **fields), max(losses)
