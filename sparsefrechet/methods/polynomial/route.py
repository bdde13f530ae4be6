"""The way of one flow: on which ellipse, in how many steps, on which rows, and at what cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import lgamma

import numpy as np

from ...kernels.cost_model import CostModel
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import Recurrence
from ...operators.block import BlockOperator, States, states_of
from ...operators.enclosure import Box
from ...operators.locality import Locality
from ...operators.operator import Operator
from ...operators.single_direction import Direction
from ...problem import Problem
from ...spectrum.box import Boxes, Price
from ...support import rates
from ...support.arrays import EPS
from ..contract import Pause
from . import regions
from .steps import Stepping, Steps, best_shape
from .sweeps import Sweep

# Of the digits between the tolerance and rounding, these are kept from a step's cancellation, which has these limits.
LOG_RESERVE, BUDGETS = 11.0, (2.0, 7.0)
# The bound on rounding is further from the truth for a derivative, and a miss costs a second run.
LOG_RESERVE_PER_ORDER = 1.5
# The first try allows for a result that is smaller by this many digits than the start suggests.
LOG_MARGIN = 5.0
# An ellipse is at least this large, over the rate: a smaller one would make the scaled directions huge.
LEAST_RADIUS = 0.25


@dataclass(frozen=True, eq=False)
class Route:
    """exp(rate X) on `start`. The last `kept` states are wanted, at about that many `times`."""

    problem: Problem
    operator: Operator
    directions: Sequence[Direction]
    counts: tuple[int, ...]
    rate: complex
    start: np.ndarray
    kept: int
    times: int
    locality: Locality
    # What earlier tries have shown: the digits that were lacking, and the logarithm of the solution's growth.
    log_margin: float = 0.0
    growth: float | None = None
    # Other states than those of the `counts`, and the order of the derivatives that are taken besides theirs.
    states: States | None = None
    more_order: int = 0

    @cached_property
    def augmented(self) -> BlockOperator:
        states = states_of(self.counts) if self.states is None else self.states
        return BlockOperator(self.operator, self.directions, [1.0] * len(self.directions), states)

    @property
    def order(self) -> int:
        return self.augmented.states.order + self.more_order

    @cached_property
    def _cost_model(self) -> CostModel:
        return CostModel(self.augmented, self.start.shape[1])

    @cached_property
    def _discs(self) -> list[Ellipse]:
        operator, least = self.operator, LEAST_RADIUS / abs(self.rate)
        return regions.discs(operator, least) if operator.has_adjoint else [regions.probed_disc(operator, least)]

    @cached_property
    def _shapes(self) -> dict[Box | None, Stepping]:
        return {}

    @cached_property
    def _prices(self) -> dict[Box | None, float]:
        return {}

    @cached_property
    def box(self) -> Box | None:
        """The box when the search for it was over; another call may tighten the workspace's."""
        return self.operator.box

    def expected_growth(self, box: Box | None) -> float:
        """Most flows keep their size. This guess only chooses the steps, and the next try corrects it."""
        bound = min([each.support(self.rate) for each in self._discs] + ([box.support(self.rate)] if box else []))
        reached = max(self.rate.real * end for end in box.inner) if box and self.operator.hermitian else 0.0
        return min(bound, max(reached, 0.0) if self.growth is None else self.growth)

    def log_tolerance(self, radius: float) -> float:
        """Return how far below the expected size of the flow its error should stay."""
        log_tolerance = (
            LOG_MARGIN + self.log_margin - np.log(max(self.problem.options.rtol, EPS) / len(self.start) ** 0.5)
        )
        # A derivative is mostly far below its bound: it averages out, or the direction is large only on fast modes.
        log_tolerance += self.order * (1 + 0.75 * np.log1p(abs(self.rate) * radius))
        return float(log_tolerance + lgamma(self.problem.f.phi_index + 1))

    def shape(self, box: Box | None) -> Stepping:
        if box not in self._shapes:
            ellipses = (regions.round_box(box, LEAST_RADIUS / abs(self.rate)) if box else []) + self._discs
            order, rtol = self.order, max(self.problem.options.rtol, EPS)
            budget = min(
                max(np.log(rtol / EPS) - LOG_RESERVE - LOG_RESERVE_PER_ORDER * min(order, 2), BUDGETS[0]), BUDGETS[1]
            )
            log_tolerance = self.log_tolerance(min(each.radius for each in ellipses))
            fitted = partial(best_shape, ellipses, self.rate, self.expected_growth(box), budget, log_tolerance, order)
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

    def _price(self, shape: Stepping) -> float:
        times, states = self.times, len(self.augmented.states)
        terms = float(shape.steps) * shape.degree
        turns = bool(self.rate.imag)
        is_complex = not self.augmented.real or self.start.dtype.kind == "c" or (turns and shape.steps > 1)
        share = self.locality.share(terms)
        numbers = share * self.start.size * (1 + is_complex)
        # Powers on a disc have Poisson's weights, which are large only near their mean.
        used = (
            shape.degree if shape.ellipse.d else min(shape.degree, 2 * (2 * shape.log_tolerance * shape.degree) ** 0.5)
        )
        recording = (times - 1) * numbers * self.kept * (1 + turns) * (used * rates.RECORD + 2.5 * rates.PASS)
        recording += (times - 1) * shape.degree * rates.SPECIAL / 2
        return (
            shape.steps * self._cost_model.seconds(is_complex, share, shape.degree)
            + recording
            + shape.steps * (rates.STEP + rates.PASSES * numbers * states)
        )

    def bounded(self, price: Price) -> Iterator[Pause]:
        """Find a box for A that is as tight as repays itself; a longer search waits for its turn."""
        if self.operator.has_adjoint:
            yield from map(Pause, Boxes(self.operator).tighten(price))

    def log_factor(self) -> float:
        """Return the logarithm of what the full state must be multiplied by, to be the derivative."""
        return float(self.log_scales @ self.counts) + sum(lgamma(count + 1) for count in self.counts)

    @cached_property
    def log_scales(self) -> np.ndarray:
        kind = self.shape(self.box).ellipse.norm
        return np.array([np.log(each.bound(kind)) + np.log(abs(self.rate)) for each in self.directions])

    def steps(self, times: np.ndarray, transposed_start: np.ndarray | None = None) -> Steps:
        """With `transposed_start`, for the transposes of A and of the directions on that."""
        shape, augmented = self.shape(self.box), replace(self.augmented, scales=np.exp(-self.log_scales).tolist())
        rows = self.locality.rows(shape.steps * shape.degree)
        start = self.start if transposed_start is None else transposed_start
        if rows is not None:
            augmented, start = augmented.restricted(rows), start[rows]
        if transposed_start is not None:
            augmented, shape = augmented.transposed(), replace(shape, ellipse=shape.ellipse.transposed())
        recurrence = Recurrence(
            augmented,
            len(augmented.states) - self.kept,
            self.problem.workers,
            self.problem.progress,
            shape.steps * shape.degree,
            self._cost_model,
        )
        return Steps(recurrence, start, self.rate, times, shape, self.box, self.price(self.box))

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> "Route":
        """Return the route for the next try; this very one if nothing would change."""
        shape, growth = self.shape(self.box), min(sweep.growth for sweep in sweeps)
        cancelled = (shape.ellipse.support(self.rate) - growth) / shape.steps
        shorter = cancelled > BUDGETS[1] + 2 and growth < (np.inf if self.growth is None else self.growth - 2)
        if not log_tolerance and not shorter:
            return self
        return replace(self, log_margin=self.log_margin + log_tolerance, growth=growth if shorter else self.growth)
