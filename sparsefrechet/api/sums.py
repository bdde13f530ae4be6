"""A sum of answers to several questions, judged as one: where its terms cancel, they are asked for again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..info import Info
from ..methods.contract import BLIND_STEP, FINEST, FINEST_FIRST, Obstacle, judged, relative, worst_report
from ..problem.options import Options
from ..support import rounding
from ..support.arrays import EPS, TINY, norm

MAX_TRIES = 4
# The terms get FIRST_SHARE of the tolerance, since a second try doubles the cost; then SHARE of what the sum allows.
FIRST_SHARE, SHARE = 0.05, 0.4
# This tolerance is enough for the size of an error.
ROUGH = 0.1


@dataclass(frozen=True)
class Found:
    """A term's values, with the sizes and the errors of what they were made from, in the units of the sum."""

    values: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    info: Info


@dataclass(frozen=True)
class Term:
    """A linear map of a computed `vector`: `taken` of what `ask` answers, with errors times `gain`.

    `vector` takes the noise that stands for its rounding, or None. With `timed`, the answer has an axis of times.
    """

    vector: Callable[[rounding.Noise | None], np.ndarray]
    ask: Callable[[np.ndarray, Options], tuple[np.ndarray, Info]]
    taken: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda answer, vector: answer
    gain: Callable[[np.ndarray], float] = lambda vector: 1.0
    timed: bool = False
    # A bound on the rounding of the vector, which is measured only if that is not small enough.
    rounding_bound: float = np.inf

    @cached_property
    def plain(self) -> np.ndarray:
        return self.vector(None)

    def found(self, vector: np.ndarray, options: Options, by_time: bool) -> Found:
        gain = self.gain(vector)
        atol = options.atol / max(gain, TINY)
        answer, info = self.ask(vector, replace(options, atol=min(atol, 1 / TINY)))
        sizes, estimate = _norms(answer, self.timed), info.error_estimate or 0.0
        errors = np.where(sizes > 0, estimate * sizes, np.inf if estimate else 0.0)
        errors = errors if info.message else np.fmin(errors, options.rtol * sizes + atol)
        if not by_time:
            sizes, errors = np.hypot.reduce(sizes, keepdims=True), np.hypot.reduce(errors, keepdims=True)
        return Found(self.taken(answer, vector), gain * sizes, gain * errors if gain else 0 * sizes, info)

    def noise(self, sizes: np.ndarray, negligible: np.ndarray, options: Options, by_time: bool) -> np.ndarray:
        """Return what the rounding of the vector adds to the error. It takes further runs only if it may matter."""

        def shift(noise: rounding.Noise) -> np.ndarray:
            return self.vector(noise) - self.plain

        def response(change: np.ndarray) -> np.ndarray:
            found = self.found(change, replace(options, rtol=ROUGH, atol=ROUGH * negligible.min()), by_time)
            return _norms(found.values, by_time) + found.errors

        # The fast parts of the vector may decay while its noise stays.
        gains = np.maximum(sizes / (norm(self.plain) or np.nan), self.timed * self.gain(self.plain))
        if (self.rounding_bound * gains <= negligible).all():
            return self.rounding_bound * gains
        if not (change := next(rounding.estimates(shift))) or (change * gains <= negligible).all():
            return np.nan_to_num(change * gains)
        first = next(estimates := rounding.estimates(shift, response))
        return first if (first <= negligible).all() else np.fmin(first, next(estimates))


def _norms(values: np.ndarray, by_time: bool) -> np.ndarray:
    return np.array([norm(each) for each in (values if by_time else [values])])


def _next_rtol(found: Found, allowed: np.ndarray, before: float) -> float | None:
    """Ask again for a term whose error is not allowed, and for one that has missed a needlessly tight rtol."""
    rtol = float(np.clip(np.nanmin(allowed / found.sizes, initial=1.0) / 2, FINEST, ROUGH))
    if found.info.message:
        return rtol if rtol > 2 * before else None
    return rtol if (found.errors > np.maximum(allowed, FINEST * found.sizes)).any() else None


@np.errstate(all="ignore")
def summed(terms: Sequence[Term], options: Options, by_time: bool = False) -> tuple[np.ndarray, Info]:
    """Return the sum and its report. With `by_time`, the tolerance holds for each item of the first axis."""
    rtol = max(FIRST_SHARE * options.rtol, min(SHARE * options.rtol, FINEST_FIRST))
    wanted = dict.fromkeys(range(len(terms)), replace(options, rtol=rtol, atol=SHARE * options.atol / len(terms)))
    found, asked = dict[int, Found](), dict[int, Options]()
    noise: Any = None
    for _ in range(MAX_TRIES):
        for i, own in wanted.items():
            new, asked[i] = terms[i].found(terms[i].plain, own, by_time), own
            if i not in found or not new.info.message or not new.errors.sum() > found[i].errors.sum():
                found[i] = new
        total: Any = sum(each.values for each in found.values())
        info = worst_report([each.info for each in found.values()])
        if info.converged is None:  # there is no error control
            return total, info
        sizes, errors = _norms(total, by_time), sum(each.errors + EPS * each.sizes for each in found.values())
        goals = options.rtol * sizes + options.atol
        if noise is None:
            negligible = FIRST_SHARE * goals / len(terms)
            noise = sum(term.noise(found[i].sizes, negligible, options, by_time) for i, term in enumerate(terms))
        if (met := np.all(errors + noise <= goals)) and not info.message:
            break
        aims = np.where(errors < sizes, goals, np.maximum(goals, BLIND_STEP * options.rtol * errors))
        allowed = SHARE * aims / len(terms)
        atol = SHARE * options.atol / len(terms) if options.entrywise else float(allowed.min()) / 2
        rtols = {i: _next_rtol(each, allowed, asked[i].rtol) for i, each in found.items()}
        wanted = {i: replace(options, rtol=rtol, atol=atol) for i, rtol in rtols.items() if rtol}
        if not wanted or not np.isfinite(allowed).all():
            break
    estimate = max(map(relative, errors + noise, sizes))
    return total, judged(replace(info, rtol=options.rtol), estimate, info.message or ("" if met else Obstacle.ROUNDING))
