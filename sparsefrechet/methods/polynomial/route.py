"""The choices for one product exp(t X) b: the ellipse of its Faber series, the time steps, and the rows to work on.

The Faber polynomials of A are bounded on an ellipse round its numerical range, or on a disc from an induced norm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import lgamma
from typing import Self

import numpy as np

from ...kernels.cost_model import CostModel
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import Recurrence
from ...operators.block import BlockOperator, States, states_of
from ...operators.enclosure import Box
from ...operators.locality import Locality
from ...operators.operator import Operator
from ...operators.reordering import Reordering, reordering
from ...operators.single_direction import Direction
from ...problem import Problem
from ...solvers.arnoldi import PROBE_WEIGHT, PROBES
from ...spectrum import scaled
from ...spectrum.box import Boxes, Price
from ...support import rates
from ...support.arrays import EPS, log, norm
from ...support.probes import generator
from ...support.steps import Stepwise
from ..contract import Pause
from ..flows import Flow, flows_of, without_phase
from .steps import Stepping, Steps, best_stepping
from .sweeps import Sweep

# A step may cancel by the factor rtol / EPS over exp(LOG_RESERVE); the logarithm of that is clipped to these limits.
LOG_RESERVE, LOG_CANCELLATION = 11.0, (2.0, 7.0)
# The bound on rounding is further from the truth for a derivative, and a miss costs a second run.
LOG_RESERVE_PER_ORDER = 1.5
# The first try allows for a result that is exp(LOG_MARGIN) times smaller than the starting vector suggests.
LOG_MARGIN = 5.0
# An ellipse is at least this large, over the rate: a smaller one would make the scaled directions huge.
LEAST_RADIUS = 0.25
# An ellipse meets the corners of the box where the tangent of its parameter is one of these.
TANGENTS = np.array([0.002, 0.006, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 0.8, 1.0])
TANGENTS = np.append(TANGENTS, 1 / TANGENTS[-2::-1])
# A centre this near the real axis, relative to the height, is moved onto it: a complex shift costs another pass.
NEARLY_REAL = 0.05
# The powers of a matrix-free A that are probed; the root of the last one makes the probes' safety factor nearly 1.
POWERS = 24
# A series of so many products repays a new order of the rows.
REORDERED_PRODUCTS = 150


def _ellipses_round(box: Box, least: float) -> list[Ellipse]:
    """Return ellipses through the corners of the box, whose longer half-axis is at least `least`."""
    centre, width, height = box.centre, box.half.real, box.half.imag
    if abs(centre.imag) <= NEARLY_REAL * height:
        centre, height = centre.real, height + abs(centre.imag)
    if max(width, height) < least:
        width, height = (least, height) if width >= height else (width, least)
    if not (width and height):
        return [Ellipse.with_axes(centre, width, height, box.gain)]
    secants = np.hypot(1, TANGENTS)
    widths, heights = (width * secants).tolist(), (height * secants / TANGENTS).tolist()
    return [Ellipse.with_axes(centre, *axes, box.gain) for axes in zip(widths, heights, strict=True)]


def _gershgorin_discs(operator: Operator, least: float) -> list[Ellipse]:
    """Return discs that hold Gershgorin's, by rows and by columns. For a generator, one gives uniformisation."""
    if operator.hermitian or not operator.has_entries:
        return []
    found, diagonal = [], operator.diagonal
    for radii, kind in zip(operator.radii, (np.inf, 1.0), strict=True):
        centre = float((diagonal.real + radii).max() + (diagonal.real - radii).min()) / 2
        found.append(Ellipse(centre, max(float((np.abs(diagonal - centre) + radii).max()), least), 0.0, kind))
    return found


def _probed_disc(operator: Operator, least: float) -> Ellipse:
    """Return a disc for an A with no adjoint: ||M|| <= ||M G|| / PROBE_WEIGHT for all but 5e-5 of Gaussian G."""
    probes = generator(3).standard_normal((operator.n, PROBES))
    centre = float(np.vdot(probes, operator.apply(probes)).real / np.vdot(probes, probes))
    logs, log_size = [0.0], -np.log(PROBE_WEIGHT)
    for _ in range(POWERS):
        probes = operator.apply(probes) - centre * probes
        size = norm(probes)
        probes, log_size = probes / (size or 1.0), log_size + log(size)
        logs.append(log_size)
    # Every power is a product of POWERS-th ones and a lower one.
    radius = max(float(np.exp(logs[-1] / POWERS)), least)
    return Ellipse(centre, radius, 0.0, gain=float(np.exp((logs - np.arange(POWERS + 1) * np.log(radius)).max())))


@dataclass(frozen=True, eq=False)
class Route:
    """exp(rate X) on `start`. The last `kept` states are wanted, at about that many `times`."""

    problem: Problem
    operator: Operator
    directions: Sequence[Direction]
    counts: tuple[int, ...]
    rate: complex
    start: np.ndarray
    locality: Locality
    times: int
    kept: int = 1
    # What earlier tries have shown, as logarithms: by how much they missed, and how much the solution grows.
    log_margin: float = 0.0
    growth: float | None = None
    # Other states than those of the `counts`, and the order that a reverse pass adds to theirs.
    states: States | None = None
    more_order: int = 0
    # Whether its rows may be put in another order.
    reorders: bool = False
    _steppings: dict[Box | None, Stepping] = field(default_factory=dict, init=False)
    _prices: dict[Box | None, float] = field(default_factory=dict, init=False)

    # The flows that add up to a problem's answer, and the phase that they take out of A.
    flows = staticmethod(flows_of)
    without_phase = staticmethod(without_phase)

    @classmethod
    def of(cls, problem: Problem, flow: Flow, seeds: list[np.ndarray] | None = None) -> Self:
        """The series runs on the rows that it reaches from the `seeds`, by default the block; for [], on all."""
        assert flow.block is not None
        distinct, times = flow.directions.distinct, len(problem.output_times)
        locality = Locality(flow.operator, distinct, [flow.block] if seeds is None else seeds)
        given = flow.operator, distinct, flow.directions.counts, flow.rate, flow.block, locality, times
        return cls(problem, *given, reorders=True)

    @cached_property
    def augmented(self) -> BlockOperator:
        states = states_of(self.counts) if self.states is None else self.states
        return BlockOperator(self.operator, self.directions, [1.0] * len(self.directions), states, shares=self.shares)

    @property
    def shares(self) -> np.ndarray | None:
        return self.problem.question.shares

    @property
    def order(self) -> int:
        return self.augmented.states.order + self.more_order

    @cached_property
    def cost_model(self) -> CostModel:
        return CostModel(self.augmented, self.start.shape[1])

    @cached_property
    def _discs(self) -> list[Ellipse]:
        operator, least = self.operator, LEAST_RADIUS / abs(self.rate)
        discs = _gershgorin_discs(operator, least) if operator.has_adjoint else [_probed_disc(operator, least)]
        return discs if self.shares is None else [replace(x, radius=max(x.radius, abs(x.centre))) for x in discs]

    @cached_property
    def box(self) -> Box | None:
        """The box round the numerical range when the search for it ended; another call may tighten the operator's."""
        box = self.operator.scaled_box or self.operator.box
        return box and (box if self.shares is None else box.with_multiples(float(self.shares.min())))

    def expected_growth(self, box: Box | None) -> float:
        """Most flows keep their size. This guess only chooses the steps, and the next try corrects it."""
        bound = min([each.support(self.rate) for each in self._discs] + ([box.support(self.rate)] if box else []))
        reached = max(self.rate.real * end for end in box.inner) if box and self.operator.self_adjoint else 0.0
        return min(bound, max(reached, 0.0) if self.growth is None else self.growth)

    def log_tolerance(self, radius: float) -> float:
        """Return the logarithm of the expected size of the flow over the error that it may have."""
        per_row = max(self.problem.options.rtol, EPS) / len(self.start) ** 0.5
        log_tolerance = LOG_MARGIN + self.log_margin - np.log(per_row)
        # A derivative is mostly far below its bound: it averages out, or the direction is large only on fast modes.
        log_tolerance += self.order * (1 + 0.75 * np.log1p(abs(self.rate) * radius))
        return float(log_tolerance + lgamma(self.problem.f.phi_index + 1))

    def stepping(self, box: Box | None) -> Stepping:
        if box not in self._steppings:
            ellipses = (_ellipses_round(box, LEAST_RADIUS / abs(self.rate)) if box else []) + self._discs
            order, rtol = self.order, max(self.problem.options.rtol, EPS)
            spare = np.log(rtol / EPS) - LOG_RESERVE - LOG_RESERVE_PER_ORDER * min(order, 2)
            loss, growth = min(max(spare, LOG_CANCELLATION[0]), LOG_CANCELLATION[1]), self.expected_growth(box)
            log_tolerance = self.log_tolerance(min(each.radius for each in ellipses))
            fitted = partial(best_stepping, ellipses, self.rate, growth, loss, log_tolerance, order)
            best = fitted(1)
            # Each time adds up the terms of its own step only, so many times can repay shorter steps.
            while self.times > 4 * best.steps:
                if not self._price(shorter := fitted(2 * best.steps)) < 0.95 * self._price(best):
                    break
                best = shorter
            self._steppings[box] = best
        return self._steppings[box]

    def price(self, box: Box | None) -> float:
        if box not in self._prices:
            self._prices[box] = self._price(self.stepping(box))
        return self._prices[box]

    def _price(self, stepping: Stepping) -> float:
        steps, degree, oscillates = stepping.steps, stepping.degree, bool(self.rate.imag)
        is_complex = not self.augmented.real or self.start.dtype.kind == "c" or (oscillates and steps > 1)
        share = self.locality.share(float(steps) * degree)
        numbers = share * self.start.size * (1 + is_complex)
        # Powers on a disc have Poisson's weights, which are large only near their mean.
        used = degree if stepping.ellipse.d else min(degree, 2 * (2 * stepping.log_tolerance * degree) ** 0.5)
        recording = (self.times - 1) * numbers * self.kept * (1 + oscillates) * (used * rates.RECORD + 2.5 * rates.PASS)
        recording += (self.times - 1) * degree * rates.SPECIAL / 2
        overhead = steps * (rates.STEP + rates.PASSES * numbers * len(self.augmented.states))
        return steps * self.cost_model.seconds(is_complex, share, degree) + recording + overhead

    def bounded(self, price: Price) -> Iterator[Pause]:
        """Find a box for A that is as tight as repays itself; a longer search waits for its turn."""
        if self.operator.has_adjoint:
            yield from map(Pause, search := Stepwise(scaled.box(self.operator, self.rate, price)))
            self.operator.scaled_box = search.result
            yield from map(Pause, () if search.result else Boxes(self.operator).tighten(price))

    def log_factor(self) -> float:
        """Return the logarithm of the factor that turns the last state into the derivative."""
        return float(self.log_scales @ self.counts) + sum(lgamma(count + 1) for count in self.counts)

    @cached_property
    def log_scales(self) -> np.ndarray:
        kind = self.stepping(self.box).ellipse.norm
        return np.array([np.log(each.bound(kind)) + np.log(abs(self.rate)) for each in self.directions])

    def arranged(self, start: np.ndarray, terms: int) -> tuple[BlockOperator, np.ndarray, Reordering | None]:
        """Return the scaled X and the start on the rows that the series reaches, or in a better order, and that."""
        augmented = replace(self.augmented, scales=np.exp(-self.log_scales).tolist())
        if (rows := self.locality.rows(terms)) is not None:
            return augmented.restricted(rows), start[rows], None
        lanes = len(augmented.states) * start[0].nbytes // 8
        long = terms * (1 + 3 * self.more_order) * (1 + lanes / 4) >= REORDERED_PRODUCTS
        if self.reorders and long and not self.cost_model.regular and (found := reordering(self.operator, lanes)):
            return found.of(augmented), start[found.order], found
        return augmented, start, None

    def steps(self, times: np.ndarray, transposed_start: np.ndarray | None = None) -> Steps:
        """Return the series, ready to run. With `transposed_start`, it is that of the transposes on that block."""
        stepping = self.stepping(self.box)
        augmented, start, order = self.arranged(
            self.start if transposed_start is None else transposed_start, stepping.terms
        )
        if transposed_start is not None:
            augmented, stepping = augmented.transposed(), replace(stepping, ellipse=stepping.ellipse.transposed())
        problem, wanted = self.problem, len(augmented.states) - self.kept
        recurrence = Recurrence(augmented, wanted, problem.workers, problem.progress, stepping.terms, self.cost_model)
        return Steps(recurrence, start, self.rate, times, stepping, self.box, self.price(self.box), order)

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> "Route":
        """Return the route for the next try; this very one if nothing would change."""
        stepping, growth = self.stepping(self.box), min(sweep.growth for sweep in sweeps)
        cancelled = (stepping.ellipse.support(self.rate) - growth) / stepping.steps
        shorter = cancelled > LOG_CANCELLATION[1] + 2 and growth < (np.inf if self.growth is None else self.growth - 2)
        if not log_tolerance and not shorter:
            return self
        return replace(self, log_margin=self.log_margin + log_tolerance, growth=growth if shorter else self.growth)
