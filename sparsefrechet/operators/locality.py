"""The rows within some distance of the nonzero entries of a start vector, in the graph of A and of the directions.

A polynomial of that degree times the vector is exactly zero on all other rows, and a resolvent decays with distance.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .graph import ball
from .operator import Operator
from .pattern import Pattern
from .single_direction import Direction, Factored

# For a series: on fewer rows, or beyond this share of them, cutting the rows out costs more than it saves.
MIN_ROWS, MAX_SHARE = 20_000, 0.25
# The search goes this much further than it is asked to, so that it serves for a somewhat higher degree too.
HEAD_ROOM = 1.3


class Locality:
    def __init__(self, operator: Operator, directions: Sequence[Direction], starts: Sequence[np.ndarray]) -> None:
        self.operator, self.directions, self.starts = operator, directions, starts
        # The rows within `radius` steps, and the least radius that is known to reach too many.
        self.found: np.ndarray | None = None
        self.radius, self.too_far = 0.0, np.inf if starts and operator.has_entries and operator.n >= MIN_ROWS else 0.0

    @cached_property
    def _seeds(self) -> np.ndarray:
        mask = np.logical_or.reduce([np.zeros(self.operator.n, bool), *(start.any(axis=1) for start in self.starts)])
        for pair in (pair for each in self.directions if isinstance(each, Factored) for pair in each.pairs):
            mask[pair[0].rows] = mask[pair[1].rows] = True
        return np.flatnonzero(mask)

    def window(self, radius: float, share: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the sorted rows within the radius, and the places of the outermost; None beyond this share of rows."""
        most, steps = int(share * self.operator.n), int(min(radius, self.operator.n))
        if len(self._seeds) > most or (found := ball(self.operator.pattern.graph, self._seeds, steps, most)) is None:
            return None
        if links := [abs(each.tosparse()) for each in self.directions if not isinstance(each, Factored)]:
            joint = sum((each + each.T for each in links), self.operator.pattern.graph.csr()).tocsr()
            return ball(Pattern(joint.indptr, joint.indices), self._seeds, steps, most)
        return found

    def rows(self, degree: float) -> np.ndarray | None:
        """Return the rows for a series of about this degree; None for all, as with no starts."""
        if degree >= self.too_far:
            return None
        if HEAD_ROOM * degree > self.radius:
            if (found := self.window(radius := HEAD_ROOM**2 * degree + 10, MAX_SHARE)) is None:
                self.too_far = degree / HEAD_ROOM
                return None
            self.found, self.radius = found[0], radius
        return self.found

    def share(self, degree: float) -> float:
        rows = self.rows(degree)
        return 1.0 if rows is None else len(rows) / self.operator.n

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return an array of times by rows by anything on all rows."""
        if values.shape[1] == self.operator.n:
            return values
        full = np.zeros((len(values), self.operator.n, *values.shape[2:]), values.dtype)
        full[:, self.found] = values
        return full
