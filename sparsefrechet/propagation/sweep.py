"""One pass over the slices at one tolerance, with bounds on its errors.

An error of one slice goes through all later ones. Gershgorin's discs bound how much they magnify it, in three norms;
one of these is exact for unitary slices, and one for those of a Markov chain.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isqrt, prod

import numpy as np

from ..kernels.short import ERROR, FOUND, GROWTH, LARGE, SMALL, TERMS
from ..methods.stacks import series
from ..methods.stacks.batch import Links, Matrices
from ..problem.options import Options
from ..support import rates
from ..support.arrays import EPS, log, norm, scaled_row_norms
from ..support.memory import require
from ..support.progress import Progress
from ..support.threads import parallel_map
from .planned import Planned
from .terms import Terms

# A segment has as many slices as the root of their number, or as fill these bytes.
SEGMENT_BYTES = 2**22
# The kernel returns this often, to report progress and to let Ctrl-C through.
CALL_SECONDS = 0.1


@dataclass(frozen=True)
class Vectors:
    """Vectors, and the logarithms of bounds on their errors that go through later slices in each of the three norms."""

    values: np.ndarray
    log_errors: np.ndarray

    @staticmethod
    def exact(vector: np.ndarray) -> "Vectors":
        return Vectors(vector[None], np.full((1, 3), -np.inf))

    def __getitem__(self, chosen: slice) -> "Vectors":
        return Vectors(self.values[chosen], self.log_errors[chosen])

    @property
    def last(self) -> "Vectors":
        return Vectors(self.values[-1:].copy(), self.log_errors[-1:])

    def after(self, first: "Vectors") -> "Vectors":
        return Vectors(*(np.concatenate(pair) for pair in zip(vars(first).values(), vars(self).values(), strict=True)))

    @property
    def errors(self) -> np.ndarray:
        return _in_the_2_norm(self.log_errors, self.values[0].size)

    @property
    def sizes(self) -> np.ndarray:
        return scaled_row_norms(self.values.reshape(len(self.values), -1))


def _in_the_2_norm(logs: np.ndarray, size: int) -> np.ndarray:
    return np.exp(np.fmin.reduce(logs + np.log(size) * np.array([0, 0.5, 0.5]), axis=1))


@dataclass(eq=False)
class Sweep:
    """The `changes` of the amplitudes are scaled so that each has about norm one over all slices together.

    `tolerances` are those of a slice in the kernels and in the planner. The kernels take the terms from `noisy`.
    """

    terms: Terms
    noisy: Terms
    amplitudes: np.ndarray
    changes: Sequence[np.ndarray]
    dtype: np.dtype
    columns: int
    tolerances: tuple[float, float]
    options: Options
    progress: Progress
    causes: list[str] = field(default_factory=list)
    products: int = 0

    @cached_property
    def _runners(self) -> list[series.Runner]:
        family, count = self.noisy.family, len(self.changes)
        bounds = (
            np.abs(self.changes).reshape(count, *self.amplitudes.shape) @ self.terms.bounds if count else np.zeros(0)
        )
        links = Links.listed(
            family.listing, [each.astype(self.dtype) for each in self.changes], bounds, np.ones((count, 1))
        )
        matrices, real = Matrices(family, self.amplitudes.astype(self.dtype), links), self.dtype.kind != "c"
        most = series.most_terms(matrices.entries * self.columns, 0, real, series.PATIENCE * rates.PLANNING)
        given = self.dtype, self.columns, 0 if self.options.select_quadrature else most, self.options.threads
        return [series.Runner(replace(matrices, transpose=each), *given) for each in (False, True)]

    @property
    def _shape(self) -> tuple[int, int]:
        return 2 ** len(self.changes) * self.columns, self.terms.n

    @cached_property
    def segments(self) -> list[np.ndarray]:
        slices, nbytes = len(self.amplitudes), self.dtype.itemsize * prod(self._shape)
        length = min(max(isqrt(slices - 1) + 1, SEGMENT_BYTES // nbytes), slices)
        require(8.0 * length * nbytes, "the states of the slices", "pass fewer columns at once")
        return np.split(np.arange(slices), range(length, slices, length))

    def started(self, block: np.ndarray) -> np.ndarray:
        """Return a block, or a stack of them, as lanes in the empty state."""
        lanes = np.zeros((*block.shape[:-2], *self._shape), self.dtype)
        lanes[..., : self.columns, :] = block.swapaxes(-1, -2)
        return lanes

    def _planned(self, number: int, transpose: bool, work: Callable[[Planned], tuple]) -> tuple:
        matrix, *changes = (self.terms.matrix(each[number], transpose) for each in (self.amplitudes, *self.changes))
        found = work(planned := Planned(matrix, changes, self.options, self.tolerances[1]))
        self.causes += [planned.cause] * bool(planned.cause)
        return found

    def through(self, start: Vectors, slices: np.ndarray, added: np.ndarray | None, transpose: bool) -> Vectors:
        """Return the vector after each of the slices. Before each, one of `added` joins it."""
        x = np.zeros((len(slices), *self._shape), self.dtype) if added is None else added.copy()
        runner, found, done = self._runners[transpose], np.empty((len(slices), FOUND)), 0
        each = max(int(CALL_SECONDS / runner.seconds(1)), 1) if runner.most_terms else 1
        while done < len(slices):
            x[done] += x[done - 1] if done else start.values[-1]
            part, before = slice(done, done + each), x[done].copy()
            ones = np.ones(len(slices[part]), self.dtype)
            found[part] = runner.in_turn(runner.matrices.picks(slices[part]), ones, x[part], self.tolerances[0], True)
            count = int(np.append(found[part, ERROR] < np.inf, False).argmin())
            if not count:
                x[done], found[done, ERROR] = self._planned(slices[done], transpose, lambda each: each.action(before))  # noqa: B023
                found[done, ERROR], count = min(found[done, ERROR], np.finfo(float).max), 1
            elif count < len(ones):  # the slice that was declined starts afresh
                x[done + count] = 0 if added is None else added[done + count]
            done += count
            self.progress.advance(count)
        self.products += int(found[:, TERMS].sum()) * self._shape[0]
        growth = np.cumsum(np.fmin(found[:, GROWTH:], LARGE), axis=0)
        fresh = np.concatenate([start.log_errors[-1:], log(found[:, ERROR : ERROR + 1]) - growth])
        # Beside so large a growth, the logarithm of an error would be rounded away.
        unknown = np.maximum.accumulate(np.abs(growth)) * EPS > 1e-3
        return Vectors(x, np.where(unknown, np.inf, growth + np.logaddexp.accumulate(fresh)[1:]))

    def forwards(self, block: np.ndarray, segments: Sequence[np.ndarray]) -> Iterator[Vectors]:
        x = Vectors.exact(self.started(block))
        for slices in segments:
            yield (x := self.through(x, slices, None, False))

    def backwards(self, y: Vectors, slices: np.ndarray, weights: np.ndarray) -> tuple[Vectors, Vectors]:
        """Return what meets the state after each slice, and what is left. The last slices of all have `weights`."""
        first = len(self.amplitudes) - len(weights)
        added = np.zeros((len(slices), *self._shape), self.dtype)
        added[slices >= first] = self.started(weights[slices[slices >= first] - first])
        found = self.through(y, slices[::-1], added[::-1], True)
        met = found[:-1].after(y)[::-1]
        return Vectors(np.add(added, met.values, out=added), met.log_errors), found.last

    def _by_amplitudes(self, slices: np.ndarray, x: Vectors, y: Vectors) -> tuple[np.ndarray, np.ndarray]:
        runner, sizes, bounds = self._runners[0], (x.sizes, y.sizes), self.terms.bounds
        given = (x.values.copy(), y.values.copy()), self.noisy.family.listing, self.terms.count, self.tolerances[0]
        values, found = runner.gradients(slices, np.ones(len(slices), self.dtype), *given)
        safe = [(size == 0) | (size > SMALL**0.5) & (size < LARGE**0.5) for size in sizes]
        errors = np.where(safe[0] & safe[1], found[:, ERROR], np.inf)[:, None] * np.where(bounds > 0, bounds, np.nan)
        for place in np.flatnonzero(np.isinf(errors).any(axis=1)):
            sides = x.values[place], y.values[place], self.terms
            values[place], errors[place] = self._planned(slices[place], False, lambda each: each.gradient(*sides))  # noqa: B023
        self.products += int(found[:, TERMS].sum()) * self._shape[0]
        self.progress.advance(len(slices))
        carried = np.nan_to_num([x.errors * (sizes[1] + y.errors), y.errors * sizes[0]], posinf=np.inf).sum(axis=0)
        carried = np.where(carried > 0, carried * _in_the_2_norm(found[:, GROWTH:], x.values[0].size), 0)
        return values, np.nan_to_num(errors + carried[:, None] * bounds, posinf=np.inf)

    def gradient(self, weights: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, float]:
        """The states of a segment are computed again from its start, beside the adjoint ones."""
        segments, y = self.segments, Vectors.exact(np.zeros(self._shape, self.dtype))
        self.progress.plan(4 * len(self.amplitudes) - len(segments) - len(segments[-1]))
        starts = [Vectors.exact(self.started(block)), *(x.last for x in self.forwards(block, segments[:-1]))]
        values, errors = np.zeros(self.amplitudes.shape, self.dtype), np.zeros(self.amplitudes.shape)
        runner = self._runners[0]
        for slices in reversed(segments):
            start = starts.pop()
            passes: list[Callable] = [
                lambda: self.through(start, slices[:-1], None, False).after(start) if len(slices) > 1 else start,  # noqa: B023
                lambda: self.backwards(y, slices, weights),  # noqa: B023
            ]
            side_by_side = runner.most_terms and runner.seconds(len(slices)) > rates.THREAD_START / 2
            x, (met, y) = parallel_map(lambda each: each(), passes, runner.workers if side_by_side else 1)
            values[slices], errors[slices] = self._by_amplitudes(slices, x, met)
        return values, norm(errors)
