"""A slice whose series is too long for the kernels, as questions to the planner.

Vectors are lanes by rows, as in the kernels. The bits of a state's number say which directions it has used.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .. import functions
from ..api.call import ask
from ..api.parsing import parse
from ..methods.contract import SHARE, Obstacle
from ..operators.directions import Directions
from ..operators.operator import Operator
from ..operators.single_direction import Direction
from ..problem.fitting import PatternGradient
from ..problem.options import Options
from ..problem.questions import Action, Question
from ..support.arrays import EPS, norm
from ..support.memory import default_budget
from .terms import Terms

# A gradient by all entries costs as much as the derivatives along so many terms.
FEW_TERMS = 2
# Along a term of this norm, the entries of such a gradient cancel, so it has a derivative of its own.
STIFF = 1000.0


class Planned:
    """exp of the matrix, with its derivatives along the changes. `cause` tells of an error that has no bound."""

    def __init__(self, matrix: sp.sparray, changes: Sequence[sp.sparray], options: Options, rtol: float) -> None:
        self.operator, self.states, self.cause = Operator(matrix), 2 ** len(changes), ""
        self.directions = parse(changes[::-1], self.operator.n)
        # The planner would spend long on a tolerance that the rounding of A forbids.
        rtol = max(rtol, min(EPS * self.operator.norm, SHARE * options.rtol))
        self.options = replace(options, rtol=rtol, progress=False, memory=default_budget())

    def _splits(self, more: Sequence[Direction] = ()) -> Iterator[tuple[int, Directions, np.ndarray]]:
        """Yield each set of directions, and the states that have used none of them."""
        for used in range(self.states):
            own = [each for bit, each in enumerate(self.directions) if used >> bit & 1]
            yield used, Directions.of([*own, *more]), np.flatnonzero(np.arange(self.states) & used == 0)

    def _asked(self, question: Question, atol: float = 0.0) -> tuple[np.ndarray, float]:
        value, info = ask(functions.exp(), self.operator, question, replace(self.options, atol=atol))
        if info.message not in (Obstacle.NONE, Obstacle.ROUNDING, Obstacle.TERMS, Obstacle.SOLVER, Obstacle.NODES):
            self.cause = info.message
        error = (info.error_estimate or 0.0) * (norm(value) or 1.0)
        return value, error if info.message else min(error, self.options.rtol * norm(value) + atol)

    def action(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the image of x, and its error."""
        states, n, error = x.reshape(self.states, -1, x.shape[1]), x.shape[1], 0.0
        image = np.zeros_like(states)
        for used, directions, free in self._splits():
            found, own = self._asked(Action(directions, states[free].reshape(-1, n).T))
            image[free | used] += found.T.reshape(len(free), -1, n)
            error += own
        return image.reshape(x.shape), error

    def _on_pattern(self, x: np.ndarray, y: np.ndarray, pattern: sp.csr_array) -> tuple[np.ndarray, float]:
        n, total, error = x.shape[2], np.zeros((1, pattern.nnz), x.dtype), 0.0
        for used, directions, free in self._splits():
            block, weights = (each.reshape(-1, n).T for each in (x[free], y[self.states - 1 - used - free]))
            found, own = self._asked(PatternGradient(directions, block, weights[None], np.ones(1), pattern))
            total, error = total + found, error + own
        return total, error

    def _along(self, x: np.ndarray, y: np.ndarray, term: sp.sparray) -> tuple[complex, float]:
        n, total, error = x.shape[2], 0j, 0.0
        for used, directions, free in self._splits(parse([term], n)):
            block, weights = (each.reshape(-1, n).T for each in (x[free], y[self.states - 1 - used - free]))
            found, own = self._asked(Action(directions, block), self.options.rtol * norm(block))
            total, error = total + (weights * found).sum(), error + own * norm(weights)
        return total if x.dtype.kind == "c" else total.real, error

    def gradient(self, x: np.ndarray, y: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by the amplitudes and their errors. Each state of y meets its complement in x."""
        x, y = (each.reshape(self.states, -1, terms.n) for each in (x, y))
        values, errors, alone = np.zeros(terms.count, x.dtype), np.zeros(terms.count), terms.bounds > STIFF
        if (~alone).sum() > FEW_TERMS:
            on_pattern, error = self._on_pattern(x, y, terms.places.pattern)
            values[:], errors[:] = terms.by_amplitudes(on_pattern), error * terms.bounds * terms.n**0.5
        for j in np.flatnonzero(alone) if (~alone).sum() > FEW_TERMS else range(terms.count):
            values[j], errors[j] = self._along(x, y, terms.matrix(np.eye(1, terms.count, int(j))[0]))
        return values, errors
