"""The search for the contour on which the terms are smallest, and so cancel least."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...support.arrays import log
from .forms.contract import Integrand
from .rules import Family, Rule
from .sums import Sum

STEPS = (1.0, 0.5, 0.25, 0.125)
# The search moves if the terms shrink by exp(GAIN). It stops if they change by less than exp(FLAT) within one step.
GAIN, FLAT = 0.5, 4.0
MAX_TRIALS = 60


def log_mass(integrand: Integrand, rule: Rule) -> float:
    """Return the logarithm of the sum of the terms' sizes, without adding the terms."""
    schedule = integrand.schedule([rule])
    total = Sum(schedule.rules[0], integrand.form.log_factor)
    for solutions in integrand.solve(schedule.request):
        schedule.weights(integrand.chain(solutions, schedule.request.unit), [total])
    return float(log(total.mass + total.inexact) + total.log_scale)


def best_contour(family: Family, score_of: Callable[[Family], float]) -> tuple[Family, float] | None:
    """Return the best reshaping of `family` and its score, by a compass search over the two shape parameters."""
    reshape = family.reshape
    if reshape is None:
        return None

    @cache
    def trial(p: float, q: float) -> tuple[float, Family | None]:
        shaped = reshape(p, q) if trial.cache_info().currsize < MAX_TRIALS else None
        score = np.inf if shaped is None else score_of(shaped)
        return (score if score > -np.inf else np.inf), shaped  # no terms at all is underflow, not success

    point = np.zeros(2)
    for step in STEPS:
        moved = True
        while moved:
            moved = False
            for move in np.array([(1, 0), (-1, 0), (0, 1), (0, -1)]) * step:
                while trial(*(point + move))[0] < trial(*point)[0] - GAIN:
                    point, moved = point + move, True
        rises = [trial(*(point + move))[0] - trial(*point)[0] for move in ((step, 0), (-step, 0))]
        if not min(rises) > -GAIN or max(rises) < FLAT or not point.any():
            break
    score, found = trial(*point)
    return (found, score) if found is not None and score < np.inf else None
