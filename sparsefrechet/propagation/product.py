"""The error control of a product of exponentials: the tolerance is shared among the slices, and judged on the whole.

Where the bounds on later slices are too coarse, reruns with noise measure the error, as for a single series.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..errors import SpectrumError
from ..info import Info
from ..methods.contract import BLIND_STEP, FINEST, FINEST_FIRST, SHARE, Obstacle, judged, relative
from ..problem.options import Options
from ..support.arrays import EPS, TINY, scaled_row_norms
from ..support.memory import require
from ..support.progress import reporting
from ..support.rounding import Noise, estimates
from .sweep import Sweep, Vectors
from .terms import Terms

# The first tolerance allows for a derivative that is this share of its bound by norms, for each order.
FIRST_SHARE = 0.01
# A rerun's tolerance is this much tighter, so that it shows the truncation too.
RERUN_SHARE = 0.05
INFO = Info(method="polynomial", solver="none", solver_reason="one series for each slice", rule="faber", function="exp")

# Gives rows of values, which each have their own tolerance, and their errors; with noise in the data, for a rerun.
Run = Callable[[Sweep, Callable[[np.ndarray], np.ndarray]], tuple[np.ndarray, np.ndarray]]


def _sizes(values: np.ndarray) -> np.ndarray:
    return scaled_row_norms(values.reshape(len(values), -1))


@dataclass(frozen=True)
class Product:
    """The derivative of the product along `changes` of the amplitudes, which are slices by terms."""

    terms: Terms
    amplitudes: np.ndarray
    changes: Sequence[np.ndarray] = ()

    def _is_nonnegative(self, *data: np.ndarray) -> bool:
        terms, off = self.terms, self.terms.places.rows != self.terms.places.cols
        signs = [
            np.bincount(terms.sources[off & (side * terms.weights > 0)], minlength=terms.count) for side in (1, -1)
        ]
        metzler = not any(
            (side * self.amplitudes[:, each > 0] < 0).any() for side, each in zip((1, -1), signs, strict=True)
        )
        return metzler and not self.changes and min(each.min() for each in data) >= 0

    @np.errstate(all="ignore")
    def _controlled(
        self, run: Run, data: Sequence[np.ndarray], share: float, options: Options
    ) -> tuple[np.ndarray, Info]:
        started, terms, order = time.perf_counter(), self.terms, len(self.changes)
        dtype = np.result_type(terms.weights, self.amplitudes, *self.changes, *data)
        scales = [order * float((np.abs(each) @ terms.bounds).sum()) for each in self.changes]
        changes, unit = [each / (scale or 1.0) for each, scale in zip(self.changes, scales, strict=True)], prod(scales)
        tolerance, sweeps = SHARE * options.rtol * share * FIRST_SHARE**order / len(self.amplitudes), []
        with reporting(options.progress) as progress:

            def swept(tolerances: tuple[float, float], noise: Noise | None = None) -> tuple[np.ndarray, np.ndarray]:
                perturbed = noise.on if noise else np.asarray
                noisy = replace(terms, weights=perturbed(terms.weights).astype(dtype))
                given = perturbed(self.amplitudes), changes, dtype, data[0].shape[-1], tolerances, options, progress
                sweeps.append(Sweep(terms, noisy, *given))
                values, errors = run(sweeps[-1], perturbed)
                return (values * unit, errors * unit) if order else (values, errors)

            def allowed(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
                return options.rtol * np.maximum(_sizes(values) - errors, 0) + options.atol

            values, errors = swept(tolerances := (tolerance, max(tolerance, FINEST_FIRST)))
            if not np.isfinite(values).all():
                raise SpectrumError("the result would overflow; scale the terms, or add a multiple of I to one")
            if not (errors <= allowed(values, errors)).all():
                gain = max(SHARE * float(np.nan_to_num(allowed(values, errors) / errors, nan=1.0).min()), BLIND_STEP**2)
                values, errors = swept(tolerances := (0.0, max(gain * tolerances[1], FINEST / RERUN_SHARE)))
            causes, tighter = sweeps[-1].causes, (0.0, RERUN_SHARE * tolerances[1])
            measured = estimates(lambda noise: swept(tighter, noise)[0] - values, _sizes)
            while not (errors <= allowed(values, errors)).all() and (found := next(measured, None)) is not None:
                errors = np.fmin(errors, found + 4 * EPS * len(self.amplitudes) ** 0.5 * _sizes(values) + TINY)
        met, estimate = (errors <= allowed(values, errors)).all(), max(map(relative, errors, _sizes(values)))
        info = replace(INFO, order=order, rtol=options.rtol, products=sum(each.products for each in sweeps))
        info = replace(info, timings={"total": time.perf_counter() - started})
        return values, judged(info, estimate, next(iter(causes), "" if met else Obstacle.ROUNDING))

    def _clipped(self, found: tuple[np.ndarray, Info], *data: np.ndarray) -> tuple[np.ndarray, Info]:
        if found[0].dtype.kind != "c" and found[0].min() < 0 and self._is_nonnegative(*data):
            np.maximum(found[0], 0, out=found[0])
        return found

    def states(self, block: np.ndarray, every: bool, options: Options) -> tuple[np.ndarray, Info]:
        """Return the block after each slice, or after the last, along a first axis."""
        require(32.0 * block.size * every * len(self.amplitudes), "the states of all slices", "ask for the last alone")

        def run(sweep: Sweep, perturbed: Callable) -> tuple[np.ndarray, np.ndarray]:
            sweep.progress.plan(len(self.amplitudes))
            kept: list[tuple[np.ndarray, np.ndarray]] = []
            for x in sweep.forwards(perturbed(block), sweep.segments):
                own = x if every else x.last
                kept[len(kept) * every :] = [(own.values[:, -sweep.columns :].swapaxes(1, 2).copy(), own.errors)]
            values, errors = map(np.concatenate, zip(*kept, strict=True))
            # Before any direction has acted, a derivative is zero.
            acted = np.all([np.cumsum(each.any(axis=1)) > 0 for each in self.changes] or [np.ones(1, bool)], axis=0)
            return values, np.where(acted[-len(errors) :], errors, 0)

        return self._clipped(self._controlled(run, [block], 1.0, options), block)

    def transposed(self, weights: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
        """Return the derivative by the start of the sum of weights^T x over the last slices."""

        def run(sweep: Sweep, perturbed: Callable) -> tuple[np.ndarray, np.ndarray]:
            sweep.progress.plan(len(self.amplitudes))
            y, given = Vectors.exact(sweep.started(0 * weights[0])), perturbed(weights)
            for slices in reversed(sweep.segments):
                y = sweep.backwards(y, slices, given)[1]
            return y.values[:, -sweep.columns :].swapaxes(1, 2), y.errors

        values, info = self._clipped(self._controlled(run, [weights], 0.1, options), weights)
        return values[0], info

    def gradient(self, weights: np.ndarray, block: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
        """Return the derivatives of that sum by the amplitudes."""
        if (paired := block.any(axis=0) & weights.any(axis=(0, 1))).any():
            block, weights = block[:, paired], weights[..., paired]
        else:
            block = 0 * block

        def run(sweep: Sweep, perturbed: Callable) -> tuple[np.ndarray, np.ndarray]:
            values, error = sweep.gradient(perturbed(weights), perturbed(block))
            return values[None], np.array([error])

        values, info = self._controlled(run, [block, weights], FIRST_SHARE / self.terms.n**0.5, options)
        return values[0], info
