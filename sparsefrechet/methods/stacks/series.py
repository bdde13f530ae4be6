"""Short exponentials of a batch, and their gradients: one job of the kernels for each member, time and group."""

from math import prod
from typing import Any

import numpy as np

from ...kernels import short
from ...kernels.short import ERROR, FOUND, LARGE, NORM, SMALL, TERMS
from ...kernels.stack import Listing
from ...problem.options import Options
from ...support import rates
from .batch import Batch, Found, Matrices, in_threads, judged

# Few series are shorter than this.
LEAST_TERMS = 20
# The share of the tolerance at which a series stops, which is small since a user's loop adds up the errors of many.
# For a gradient it is a share of its bound by norms.
SHARE, GRADIENT_SHARE = 0.02, 1e-3
# Beyond this order the derivative is too small a part of the vector for a bound by norms.
MAX_ORDER = 3
# A job may take this many times what the planner adds to an action, since the planner would take one at a time.
PATIENCE = 4.0
# With fewer entries, a vector gains nothing from sharing the reading of A with others.
SHARED_FROM_ENTRIES = 2000
# The numbers that the terms of one gradient may fill.
RECORD_NUMBERS = 2**20


def term_seconds(numbers: float, real: bool) -> float:
    return rates.SLICED * numbers * (1 if real else 2)


def most_terms(numbers: float, order: int, real: bool, seconds: float) -> int:
    """Return how many terms, which each read so many numbers, take this long; 0 where no series is worth trying."""
    terms = int(seconds / term_seconds(numbers, real))
    return terms if terms >= LEAST_TERMS and order <= MAX_ORDER else 0


class Runner:
    """Calls the kernels on jobs whose vectors are lanes by rows, with this many `columns` in a state.

    A job is a member, a factor for its matrix, and a vector. The calls return what the kernels find of each.
    """

    def __init__(self, matrices: Matrices, dtype: np.dtype, columns: int, most_terms: int, workers: int) -> None:
        self.matrices, self.dtype, self.columns = matrices, dtype, columns
        self.most_terms, self.workers, self._problem = most_terms, workers, matrices.arrays(dtype)
        self._kind = (1j, (0, 0)) if dtype.kind == "c" else (0.0, (0,))

    def _room(self, numbers: int) -> tuple[np.ndarray, np.ndarray]:
        family, entries = self.matrices.family, len(self.matrices.links.listing.rows)
        return np.empty(short.SERIES_ROOM + 4 * (family.size + family.n)), np.empty(numbers + entries, self.dtype)

    def seconds(self, jobs: int) -> float:
        term = term_seconds(self.matrices.entries * self.columns, self.dtype.kind != "c")
        return jobs * (LEAST_TERMS * term + rates.JOB)

    def in_turn(self, picks: np.ndarray, factors: np.ndarray, x: np.ndarray, tolerance: float, chained: bool) -> Any:
        """Overwrite each x with its image, in this thread."""
        found, wanted = np.empty((len(x), FOUND)), x.shape[1] if chained else self.columns
        given = (picks, factors), (x, found), (tolerance, self.most_terms, self.columns, wanted), chained
        short.exponentials(self._problem, *given, *self._kind, self._room(2 * x[0].size))
        return found

    def exponentials(self, members: np.ndarray, factors: np.ndarray, x: np.ndarray, tolerance: float) -> np.ndarray:
        picks, found = self.matrices.picks(members), np.empty((len(x), FOUND))

        def run(part: slice) -> None:
            found[part] = self.in_turn(picks[part], factors[part], x[part], tolerance, False)

        in_threads(run, len(x), self.seconds(len(x)), self.workers)
        return found

    def gradients(
        self, members: np.ndarray, factors: np.ndarray, sides: tuple, wanted: Listing, count: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also return the gradients by the `count` parameters of the listing. The `sides` x and y are overwritten."""
        (x, y), picks, listing = sides, self.matrices.picks(members), wanted.arrays(self.dtype)
        out, found, size = np.zeros((len(x), count), self.dtype), np.empty((len(x), FOUND)), x[0].size
        numbers = min((3 * self.most_terms + 20) * size, max(RECORD_NUMBERS, 4 * LEAST_TERMS * size))

        def run(part: slice) -> None:
            given = (picks[part], factors[part]), (x[part], y[part], out[part], found[part]), listing
            limits = tolerance, self.most_terms, self.columns, 0
            short.gradients(self._problem, *given, limits, *self._kind, self._room(numbers))

        in_threads(run, len(x), 3 * self.seconds(len(x)), self.workers)
        return out, found


def _started(lanes: np.ndarray, states: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return vectors with these lanes in the empty state, over powers of two that bring them near one; and those."""
    x = np.zeros((prod(lanes.shape[:3]), states * lanes.shape[3], lanes.shape[4]), dtype)
    x[:, : lanes.shape[3]] = lanes.reshape(-1, *lanes.shape[3:])
    parts = x.reshape(len(x), -1).view(float)
    scales = np.exp2(np.frexp(np.maximum(np.abs(parts).max(axis=1), SMALL))[1] - 1)
    parts /= scales[:, None]
    return x, scales


def _jobs(batch: Batch, runner: Runner, rate: complex, wanted: Listing, chosen: np.ndarray, share: float) -> tuple:
    """Return the results of the chosen members and their errors, both by members, times and groups; and the terms."""
    links, (_, times, groups, columns) = batch.matrices.links, batch.shape
    shape, members = (len(chosen), times, groups), chosen.repeat(times * groups)
    factors = np.multiply(rate, batch.times[chosen % len(batch.times)], dtype=runner.dtype).ravel()
    given = (batch.lanes(each)[chosen] for each in (batch.block, batch.weights) if each is not None)
    sides, scales = zip(*(_started(each, links.states, runner.dtype) for each in given), strict=True)
    units, vanishes = prod(scales), ~np.all([each.any(axis=(1, 2)) for each in sides], axis=0)
    if links.order:
        logs = links.log_factors[members % len(links.log_factors)] + links.order * np.log(np.abs(factors))
        units, vanishes = units * np.exp(logs), vanishes | (logs == -np.inf)
    if len(sides) == 1:
        found = runner.exponentials(members, factors, sides[0], SHARE * share)
        values, errors = sides[0][:, -columns:], found[:, ERROR]
    else:
        values, found = runner.gradients(members, factors, sides, wanted, len(wanted.rows), GRADIENT_SHARE * share)
        errors = found[:, ERROR] * wanted.longest ** np.where(found[:, NORM], 1.0, 0.5 * batch.matrices.family.repeats)
    errors = np.where(vanishes | (units > SMALL) & (units < LARGE), errors * units, np.inf)
    np.multiply(values.T, units, out=values.T)
    return values.reshape(*shape, *values.shape[1:]), errors.reshape(shape), int(found[:, TERMS].sum())


def longest(entries: float, jobs: float, columns: int, order: int, real: bool) -> int:
    """Return the most terms for a job, of which so many have one matrix."""
    shared = jobs if entries > SHARED_FROM_ENTRIES else 1
    return most_terms(entries * columns, order, real, PATIENCE * rates.PLANNING / shared)


@np.errstate(all="ignore")
def solve(
    batch: Batch, rate: complex, options: Options, wanted: Listing | None = None, most: int = 2**62
) -> Found | None:
    """Answer for f = exp(rate z). A gradient is by the entries of `wanted`, by default those of the family."""
    matrices, (members, times, groups, columns) = batch.matrices, batch.shape
    real = batch.real and not isinstance(rate, complex)
    jobs = times * groups * members / len(matrices.parameters)
    if not (terms := longest(matrices.entries, jobs, columns, matrices.links.order, real)):
        return None
    runner = Runner(matrices, np.dtype(float if real else complex), columns, min(terms, most), options.threads)
    given = batch, runner, rate, wanted or matrices.family.listing
    values, errors, terms = _jobs(*given, np.arange(members), options.rtol)
    values, shortfalls = judged(batch, values, errors, options)
    if len(again := np.flatnonzero((shortfalls > 1) & np.isfinite(errors).all(axis=(1, 2)))):
        found, errors, more = _jobs(*given, again, 0.0)
        (values[again], shortfalls[again]), terms = judged(batch, found, errors, options), terms + more
    return Found(values, shortfalls, terms)
