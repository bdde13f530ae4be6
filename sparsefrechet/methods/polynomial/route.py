"""The way of one flow: on which ellipse, in how many steps, on which rows, and at what cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import lgamma

import numpy as np

from ...problem import Problem
from ...problem.block import BlockOperator, States, states_of
from ...problem.directions import Direction
from ...problem.enclosure import Box
from ...solvers import Workspace
from ...solvers.series.ellipse import Ellipse
from ...solvers.series.recurrence import Recurrence
from ...solvers.series.speed import RECORD_SECONDS, Speed
from ...spectrum.box import Boxes, Price
from ...support.arrays import EPS
from ..contract import Pause
from . import regions
from .locality import Locality
from .steps import Shape, Steps, best_shape
from .sweeps import Sweep

# Of the digits between the tolerance and rounding, these are kept from a step's cancellation, which has these limits.
RESERVED_DIGITS, BUDGETS = 11.0, (2.0, 7.0)
# The bound on rounding is further from the truth for a derivative, and a miss costs a second run.
DERIVATIVE_DIGITS = 1.5
# The first try allows for a result that is smaller by this many digits than the start suggests.
SPARE_DIGITS = 5.0
# An ellipse is at least this large, over the rate: a smaller one would make the scaled directions huge.
LEAST_RADIUS = 0.25
# What a step costs besides its terms: in Python, and for each number of a vector.
STEP_SECONDS, STEP_SECONDS_PER_NUMBER = 4e-4, 2e-8


@dataclass(frozen=True, eq=False)
class Route:
    """exp(rate X) on `start`. The last `kept` states are wanted, at about that many `times`."""

    problem: Problem
    workspace: Workspace
    directions: Sequence[Direction]
    counts: tuple[int, ...]
    rate: complex
    start: np.ndarray
    kept: int
    times: int
    locality: Locality
    # What earlier tries have shown: the digits that were lacking, and the logarithm of the solution's growth.
    more_digits: float = 0.0
    growth: float | None = None
    # Other states than those of the `counts`, and the order of the derivatives that are taken besides theirs.
    states: States | None = None
    more_order: int = 0

    @cached_property
    def operator(self) -> BlockOperator:
        states = states_of(self.counts) if self.states is None else self.states
        return BlockOperator(self.workspace.matrix, self.directions, [1.0] * len(self.directions), states)

    @property
    def order(self) -> int:
        return self.operator.states.order + self.more_order

    @cached_property
    def _speed(self) -> Speed:
        return Speed(self.operator, self.start.shape[1])

    @cached_property
    def _discs(self) -> list[Ellipse]:
        matrix, least = self.workspace.matrix, LEAST_RADIUS / abs(self.rate)
        return regions.discs(matrix, least) if matrix.has_adjoint else [regions.probed_disc(matrix, least)]

    @cached_property
    def _shapes(self) -> dict[Box | None, Shape]:
        return {}

    @cached_property
    def _prices(self) -> dict[Box | None, float]:
        return {}

    @cached_property
    def box(self) -> Box | None:
        """The box when the search for it was over; another call may tighten the workspace's."""
        return self.workspace.box

    def expected_growth(self, box: Box | None) -> float:
        """Most flows keep their size. This guess only chooses the steps, and the next try corrects it."""
        bound = min([each.edge(self.rate) for each in self._discs] + ([box.edge(self.rate)] if box else []))
        reached = max(self.rate.real * end for end in box.inner) if box and self.workspace.matrix.hermitian else 0.0
        return min(bound, max(reached, 0.0) if self.growth is None else self.growth)

    def digits(self, radius: float) -> float:
        """Return how far below the expected size of the flow its error should stay."""
        digits = SPARE_DIGITS + self.more_digits - np.log(max(self.problem.options.rtol, EPS) / len(self.start) ** 0.5)
        # A derivative is mostly far below its bound: it averages out, or the direction is large only on fast modes.
        digits += self.order * (1 + 0.75 * np.log1p(abs(self.rate) * radius))
        return float(digits + lgamma(self.problem.f.integrals + 1))

    def shape(self, box: Box | None) -> Shape:
        if box not in self._shapes:
            ellipses = (regions.round_box(box, LEAST_RADIUS / abs(self.rate)) if box else []) + self._discs
            order, rtol = self.order, max(self.problem.options.rtol, EPS)
            budget = min(
                max(np.log(rtol / EPS) - RESERVED_DIGITS - DERIVATIVE_DIGITS * min(order, 2), BUDGETS[0]), BUDGETS[1]
            )
            digits = self.digits(min(each.radius for each in ellipses))
            fitted = partial(best_shape, ellipses, self.rate, self.expected_growth(box), budget, digits, order)
            shape = fitted(1)
            # Each time adds up the terms of its own step only, so many times can repay shorter steps.
            while self.times > 4 * shape.steps and self._price(shorter := fitted(2 * shape.steps)) < 0.95 * self._price(
                shape
            ):
                shape = shorter
            self._shapes[box] = shape
        return self._shapes[box]

    def price(self, box: Box | None) -> float:
        if box not in self._prices:
            self._prices[box] = self._price(self.shape(box))
        return self._prices[box]

    def _price(self, shape: Shape) -> float:
        times, states = self.times, len(self.operator.states)
        terms = float(shape.steps) * shape.degree
        turns = bool(self.rate.imag)
        is_complex = not self.operator.real or self.start.dtype.kind == "c" or (turns and shape.steps > 1)
        share = self.locality.share(terms)
        numbers = share * self.start.size * (1 + is_complex)
        # Powers on a disc have Poisson's weights, which are large only near their mean.
        used = shape.degree if shape.ellipse.d else min(shape.degree, 2 * (2 * shape.digits * shape.degree) ** 0.5)
        recording = (times - 1) * numbers * self.kept * (1 + turns) * (used * RECORD_SECONDS + 5e-9)
        recording += (times - 1) * shape.degree * 1e-7
        return (
            shape.steps * self._speed.seconds(is_complex, share, shape.degree)
            + recording
            + shape.steps * (STEP_SECONDS + STEP_SECONDS_PER_NUMBER * numbers * states)
        )

    def bounded(self, price: Price) -> Iterator[Pause]:
        """Find a box for A that is as tight as repays itself; a longer search waits for its turn."""
        if self.workspace.matrix.has_adjoint:
            yield from map(Pause, Boxes(self.workspace).tighten(price))

    def log_factor(self) -> float:
        """Return the logarithm of what the full state must be multiplied by, to be the derivative."""
        return float(self.log_scales @ self.counts) + sum(lgamma(count + 1) for count in self.counts)

    @cached_property
    def log_scales(self) -> np.ndarray:
        kind = self.shape(self.box).ellipse.norm
        return np.array([np.log(each.bound(kind)) + np.log(abs(self.rate)) for each in self.directions])

    def steps(self, times: np.ndarray, transposed_start: np.ndarray | None = None) -> Steps:
        """With `transposed_start`, for the transposes of A and of the directions on that."""
        shape, operator = self.shape(self.box), replace(self.operator, scales=np.exp(-self.log_scales).tolist())
        rows = self.locality.rows(shape.steps * shape.degree)
        start = self.start if transposed_start is None else transposed_start
        if rows is not None:
            operator, start = operator.restricted(rows), start[rows]
        if transposed_start is not None:
            operator, shape = operator.transposed(), replace(shape, ellipse=shape.ellipse.transposed())
        recurrence = Recurrence(
            operator,
            len(operator.states) - self.kept,
            self.problem.workers,
            self.problem.progress,
            shape.steps * shape.degree,
            self._speed,
        )
        return Steps(recurrence, start, self.rate, times, shape, self.box, self.price(self.box))

    def again(self, sweeps: Sequence[Sweep], digits: float) -> "Route":
        """Return the route for the next try; this very one if nothing would change."""
        shape, growth = self.shape(self.box), min(sweep.growth for sweep in sweeps)
        cancelled = (shape.ellipse.edge(self.rate) - growth) / shape.steps
        shorter = cancelled > BUDGETS[1] + 2 and growth < (np.inf if self.growth is None else self.growth - 2)
        if not digits and not shorter:
            return self
        return replace(self, more_digits=self.more_digits + digits, growth=growth if shorter else self.growth)
