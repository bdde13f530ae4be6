"""exp(t X) x as a Faber series on an ellipse, in equal time steps that are short enough not to cancel.

The ellipse holds the numerical range, on which Beckermann's theorem bounds the norm of each Faber polynomial by 2.

With P the series of one step and T its tail, the error after m steps is T times the sum of m products of m - 1 factors
P or P + T, all applied to x. Each of those is the solution one step before the end, to within the error there. So the
bound on truncation needs no bound on how later steps amplify earlier errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...info import Info
from ...kernels import kernel
from ...kernels.ellipse import Ellipse, exp_coefficients, exp_degrees
from ...kernels.recurrence import Recurrence, state_norms
from ...operators.enclosure import Box
from ...operators.locality import HEAD_ROOM
from ...operators.reordering import Reordering
from ...support.arrays import EPS, norm, power_of_two
from ...support.memory import require
from ...support.rounding import Noise
from .sweeps import Sweep, check_growth, for_run, report

# The tail of a derivative of order k is bounded by Cauchy's estimate on the level curve |w| = exp(LEVEL k / degree).
LEVEL = 1.5
# Coefficients are computed until they are exp(LOG_MARGIN) times smaller than the last one that is used.
LOG_MARGIN = 14.0
# The longest series of one step; its coefficients must stay quick to compute and to hold.
MAX_DEGREE = 200_000
# The weights of a step must not span more than the range of doubles.
MAX_EXPONENT = 500.0


@dataclass(frozen=True)
class Stepping:
    """An ellipse, the number of time steps, and the degree and the log(1 / tolerance) of the series in each step."""

    ellipse: Ellipse
    steps: int
    degree: int
    log_tolerance: float

    @property
    def terms(self) -> int:
        return self.steps * self.degree


def best_stepping(
    ellipses: Sequence[Ellipse], rate: complex, growth: float, loss: float, log_tolerance: float, order: int, least: int
) -> Stepping:
    """Return the stepping with the fewest terms and at least `least` steps.

    The solution is taken to grow by exp(growth), and a step may lose the factor exp(loss) to cancellation.
    """
    supports, radii, ds, gains = np.array([(each.support(rate), each.radius, each.d, each.gain) for each in ellipses]).T
    excess = np.maximum(supports - growth, 0)
    steps = np.maximum(np.ceil(excess / loss), least)
    if 3 * abs(rate) * radii.max() + log_tolerance > MAX_DEGREE:  # at the level 1, no degree is higher than this
        longest = exp_degrees(rate * radii / steps, ds)(np.array([log_tolerance]))
        steps *= np.ceil(longest / MAX_DEGREE) ** np.where(ds > 0.999, 2, 1)
    degrees_for = exp_degrees(rate * radii / steps, ds)
    needed = log_tolerance + excess / steps + 2 * np.log(steps) + (order + 1) * np.log(gains)
    degrees = degrees_for(needed)
    if order:  # Cauchy's estimate of the derivative of the tail
        levels = LEVEL * order / degrees
        margins = abs(rate) * radii * np.expm1(levels) * (1 - np.abs(ds) * np.exp(-levels))
        needed = needed + order * np.maximum(np.log(order / margins), 0)
        degrees = degrees_for(needed + LEVEL * order) + order
    # A step costs a few terms besides its own.
    best = int(np.argmin(np.nan_to_num(steps * (degrees + 4), nan=np.inf)))
    steps, degree = (int(np.fmin(each[best], 1e18)) for each in (steps, degrees))
    return Stepping(ellipses[best], steps, degree, float(needed[best]))


@dataclass(frozen=True, eq=False)
class Steps:
    """The flow from `start` up to each of the `times`, which are positive and rise to at most 1.

    The directions of the recurrence are scaled so that rate times each has at most norm one.
    """

    recurrence: Recurrence
    start: np.ndarray
    rate: complex
    times: np.ndarray
    stepping: Stepping
    box: Box | None
    seconds: float
    # The order of the rows, if it is not that of A.
    reordering: Reordering | None = None

    @property
    def terms(self) -> int:
        return self.stepping.terms

    def coefficients(
        self, ellipse: Ellipse, lengths: np.ndarray, log_tolerance: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients for these lengths of time, and bounds on what they leave out."""
        spare = LOG_MARGIN + 2 * level * self.stepping.degree
        rows = exp_coefficients(ellipse, self.rate * lengths, log_tolerance + spare)
        sizes = np.abs(rows) * (2 * ellipse.gain * np.exp(np.minimum(level * np.arange(rows.shape[1]), 300)))
        allowed = np.exp(-log_tolerance)[:, None] / 2
        dropped = (np.cumsum(sizes, axis=1) <= allowed) | (np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1] <= allowed)
        dropped[:, int(HEAD_ROOM * self.stepping.degree) + 1 :] = True  # the rows were chosen for no more terms
        # Beyond those that were computed, the coefficients fall faster than geometrically.
        tails = (sizes * dropped).sum(axis=1) + 2 * ellipse.gain * rows.shape[1] * np.exp(-log_tolerance - LOG_MARGIN)
        return np.where(dropped, 0, rows)[:, : max(np.flatnonzero(~dropped.all(axis=0))[-1] + 1, 2)], tails

    def growth_rates(self, ellipse: Ellipse) -> tuple[float, float, float]:
        """Return, for unit time: the support function of the ellipse, the least bound on log growth, and rounding."""
        operator, support = self.recurrence.augmented.operator, ellipse.support(self.rate)
        tightest = min(support, self.box.support(self.rate)) if self.box and ellipse.norm == 2 else support
        # Each of the three parts of a term rounds by half a unit, and that acts like a change of A.
        sizes_of_parts = (
            min(operator.norm, self.box.norm if self.box and ellipse.norm == 2 else np.inf)
            + abs(ellipse.centre)
            + ellipse.radius
        )
        return support, tightest, operator.precision / 2 * abs(self.rate) * sizes_of_parts

    def step_of_times(self) -> np.ndarray:
        return np.minimum(np.ceil(self.times * self.stepping.steps), self.stepping.steps).astype(int) - 1

    def _carried(self, errors: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Propagate errors from the states of each order to higher ones over these lengths of time, ignoring growth."""
        total, term = errors.copy(), errors
        for j in range(1, errors.shape[1]):
            term = term[:, :-1] * (lengths[:, None] * len(self.recurrence.augmented.directions) / j)
            total[:, j:] += term
        return total

    def run(self, noise: Noise | None = None) -> Sweep:
        recurrence, augmented, count = self.recurrence.with_noise(noise), self.recurrence.augmented, self.stepping.steps
        ellipse, least = for_run(self.stepping.ellipse, noise)
        order, orders, wanted = augmented.states.order, augmented.states.orders, slice(recurrence.first_wanted, None)
        by_order = orders[:, None] == np.arange(order + 1)
        level = LEVEL * order / self.stepping.degree
        # The radius of Cauchy's estimate: a step this long in each direction keeps A inside the level curve.
        reach = ellipse.margin(level) * abs(self.rate) / max(len(augmented.directions), 1)
        weights, (support, tightest, drift) = reach**orders, self.growth_rates(ellipse)

        x = augmented.started(self.start / (size := power_of_two(norm(self.start))))
        nbytes = x.nbytes * (8 + 6 * len(self.times) * len(orders[wanted]) / len(orders))
        require(nbytes, "the terms of the series", "ask for fewer times or columns at once")
        sizes, log_unit, growth = state_norms(x, ellipse.norm), float(np.log(size)), np.inf
        truncated, rounded = 0.0, np.zeros((1, order + 1))
        one_step = self.coefficients(ellipse, np.array([1 / count]), np.array([self.stepping.log_tolerance]), level)
        step_of = self.step_of_times()
        parts = []
        for step in range(int(step_of[-1]) + 1):
            times = self.times[slice(*np.searchsorted(step_of, [step, step + 1]))]
            inside = times[times < 1]
            lengths = np.append(np.maximum(inside - step / count, 0), 1 / count)
            rows, tails = one_step
            if len(inside):  # early in time the derivative is small, and needs a tighter tolerance
                log_tolerances = self.stepping.log_tolerance - order * np.log(np.append(inside, 1))
                rows, tails = self.coefficients(ellipse, lengths, log_tolerances, level)
            sums = recurrence.sums(ellipse, x, rows[-1:], rows[:-1], least)
            check_growth(sums.sizes[:, 0], sizes[0], ellipse.gain)

            # Each row's errors, in the unit of this step times exp(length * support).
            sums.sizes[0], fading = sizes, np.exp(lengths * (tightest - support))
            remaining = np.minimum(2 * np.cumsum(np.abs(rows[:, ::-1]), axis=1)[:, :: -kernel.SAMPLED], 1)
            fresh = (remaining[:, :, None] * sums.sizes).max(axis=1) @ by_order * (4 * EPS + drift * lengths[:, None])
            roundings = self._carried(rounded * fading[:, None] + fresh + least * x.size * rows.shape[1], lengths)
            own = len(orders) * tails * (weights @ sizes + truncated)
            spread = ellipse.gain * np.exp(lengths * reach * len(augmented.directions) * ellipse.gain)
            truncations = own + truncated * spread * fading
            truncations[-1] = own[-1] * (step + 1)
            x = sums.whole[0]
            if len(times):
                rounding = roundings[:, orders[wanted]] * ellipse.gain ** (order + 1)
                found = log_unit + lengths * support, truncations[:, None] / weights[wanted], rounding
                parts += [(sums.wanted, *(each[:-1] for each in found))] if len(inside) else []
                parts += [(x[None, :, wanted], *(each[-1:] for each in found))] if len(inside) < len(times) else []

            before, sizes = sizes, state_norms(x, ellipse.norm)
            growth = min(growth, support + count * float(np.log(max(sizes[0], least) / max(before[0], least))))
            if step < step_of[-1]:
                size = power_of_two(max(sizes.max(), least))
                x, sizes, truncated, rounded = x / size, sizes / size, truncations[-1] / size, roundings[-1:] / size
                log_unit += support / count + np.log(size)
        values, log_units, *bounds = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        # The 2-norm is at most the 1-norm, and at most sqrt(n) times the maximum norm.
        truncation, rounding = (each * (np.sqrt(len(x)) if ellipse.norm > 2 else 1) for each in bounds)
        floor = 4 * EPS + drift * self.times + EPS * np.abs(log_units) * np.sqrt(count)
        return Sweep(values, log_units, truncation, rounding, floor, growth)

    def report(self) -> Info:
        stepping, ellipse = self.stepping, self.stepping.ellipse
        rule = "taylor" if not ellipse.d else "chebyshev" if abs(ellipse.d) == 1 else "faber"
        reason = f"products only: {stepping.steps} step(s) of degree about {stepping.degree}"
        return report(rule, reason, self.terms, ellipse.outline())
