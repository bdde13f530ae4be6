"""The rows that a polynomial of some degree reaches from a start on few of them. On the others it is exactly zero."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...problem.directions import Direction, Factored
from ...problem.graph import ball
from ...problem.matrix import Matrix

# On fewer rows, or beyond this share of them, cutting the rows out costs more than it saves.
MIN_ROWS, MAX_SHARE = 20_000, 0.25
# The search goes this much further than it is asked to, so that it serves for a somewhat higher degree too.
HEAD_ROOM = 1.3


class Locality:
    def __init__(self, matrix: Matrix, directions: Sequence[Direction], starts: Sequence[np.ndarray]) -> None:
        """With no starts, all rows are used."""
        self.matrix, self.directions, self.starts = matrix, directions, starts
        # The rows within `radius` steps, and the least radius that is known to reach too many.
        self.found: np.ndarray | None = None
        self.radius, self.too_far = 0.0, np.inf if starts and matrix.has_entries and matrix.n >= MIN_ROWS else 0.0

    @cached_property
    def _seeds(self) -> np.ndarray:
        mask = np.logical_or.reduce([start.any(axis=1) for start in self.starts])
        for pair in (pair for each in self.directions if isinstance(each, Factored) for pair in each.pairs):
            mask[pair[0].rows] = mask[pair[1].rows] = True
        return np.flatnonzero(mask)

    def _search(self, radius: int) -> np.ndarray | None:
        most = int(MAX_SHARE * self.matrix.n)
        if len(self._seeds) > most or (found := ball(self.matrix.graph, self._seeds, radius, most)) is None:
            return None
        if links := [abs(each.tosparse()) for each in self.directions if not isinstance(each, Factored)]:
            found = ball(
                sum((each + each.T for each in links), abs(self.matrix.graph)).tocsr(), self._seeds, radius, most
            )
        return found and found[0]

    def rows(self, degree: float) -> np.ndarray | None:
        """Return the sorted rows; None for all. The degree may be a prediction that is a little too low."""
        if degree >= self.too_far:
            return None
        if HEAD_ROOM * degree > self.radius:
            radius = int(min(HEAD_ROOM**2 * degree + 10, self.matrix.n))
            if (found := self._search(radius)) is None:
                self.too_far = degree / HEAD_ROOM
                return None
            self.found, self.radius = found, radius
        return self.found

    def share(self, degree: float) -> float:
        rows = self.rows(degree)
        return 1.0 if rows is None else len(rows) / self.matrix.n

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return an array of times by rows by anything on all rows."""
        if values.shape[1] == self.matrix.n:
            return values
        full = np.zeros((len(values), self.matrix.n, *values.shape[2:]), values.dtype)
        full[:, self.found] = values
        return full
