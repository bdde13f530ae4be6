"""The gradient of a series by entries of A, by reverse-mode differentiation of its recurrence.

With Y = (X - centre) / radius, the terms are x_(p+1) = Y x_p - d x_(p-1). Clenshaw's recurrence

    y_p = c_p w + Y^T y_(p+1) - d y_(p+2)

gives the gradient of w^T sum c_p x_p as the sum of y_(p+1) x_p^T / radius, and y_0 is its gradient by x_0, which drives
the step before. The x_p are computed again from checkpoints, so memory grows with the logarithm of the terms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..support import lanes
from ..support.arrays import log, norm, power_of_two
from ..support.jit import plain_kernel, reordering_kernel, unsigned
from ..support.memory import available_bytes, require
from ..support.threads import parallel_map
from .ellipse import Ellipse
from .kernel import FAN, SAMPLED
from .recurrence import Recurrence, Stepper, real_rows, state_norms

# The terms are recorded in pieces that fill this, within these limits; the kernel takes four at a time.
PIECE_BYTES, PIECE_TERMS = 2**24, (12, 256)
# Each level of checkpoints fills about this, within these limits.
CHECKPOINT_BYTES, CHECKPOINTS = 2**27, (4, 32)
# Rows whose part of the pattern stays in the cache for all terms of a piece.
TILE_ROWS = 512
# A tile spans this many mean distances from the diagonal, or it would read each far entry of a term only once.
TILE_REACHES = 8
# So many neighbouring lanes are summed in vector registers.
RUN = 8
# Fewer multiplications do not repay threads.
THREADED_WORK = 2e6

State = TypeVar("State")


@reordering_kernel
def _contract(pattern: tuple, rows: tuple, records: tuple, scale: float, out: np.ndarray, links: np.ndarray) -> None:
    """Add y[-1 - t] x[t]^T over t to each stored entry. A link is a lane of x, a lane of y, and a row of `out`."""
    (indptr, indices), (first, end, tile, x_lanes, y_lanes), (x, y, terms) = pattern, rows, records
    last = len(y) - 1
    for top in range(first, end, tile):
        for link in range(len(links)):
            x_lane, y_lane, target = np.uint64(links[link, 0]), links[link, 1], out[links[link, 2]]
            for t in range(0, terms, 4):
                x0, x1, x2, x3 = x[t], x[t + 1], x[t + 2], x[t + 3]
                for row in range(top, min(top + tile, end)):
                    at = np.uint64(row * y_lanes + y_lane)
                    y0, y1 = scale * y[last - t, at], scale * y[last - t - 1, at]
                    y2, y3 = scale * y[last - t - 2, at], scale * y[last - t - 3, at]
                    for entry in range(indptr[row], indptr[row + 1]):
                        at = np.uint64(indices[entry]) * np.uint64(x_lanes) + x_lane
                        target[entry] += y0 * x0[at] + y1 * x1[at] + y2 * x2[at] + y3 * x3[at]


@plain_kernel
def _contract_fans(pattern: tuple, rows: tuple, records: tuple, scale: float, out: np.ndarray) -> None:
    """The same for lane 0 of x with lanes 1, 2, ... of y, a register at a time; `out` is fans by entries by FAN."""
    (indptr, indices), (first, end, tile, x_lanes, y_lanes), (x, y, terms) = pattern, rows, records
    (xs, ys), dx, dy, zero = lanes.pointers((x, y)), x.shape[1], y.shape[1], lanes.zeros(FAN)
    for top in range(first, end, tile):
        for fan in range(len(out)):
            target = lanes.doubles_at(np.int64(out.ctypes.data) + fan * out.strides[0])
            for t in range(0, terms, 4):
                for row in range(top, min(top + tile, end)):
                    at = (len(y) - 1 - t) * dy + row * y_lanes + 1 + FAN * fan
                    y0, y1 = lanes.load(ys, at, zero), lanes.load(ys, at - dy, zero)
                    y2, y3 = lanes.load(ys, at - 2 * dy, zero), lanes.load(ys, at - 3 * dy, zero)
                    for entry in range(np.int64(indptr[row]), np.int64(indptr[row + 1])):
                        at = t * dx + np.int64(indices[np.uint64(entry)]) * x_lanes
                        total = lanes.multiply_add(xs[at], y0, lanes.multiply_add(xs[at + dx], y1, zero))
                        total = lanes.multiply_add(xs[at + 2 * dx], y2, lanes.multiply_add(xs[at + 3 * dx], y3, total))
                        total = lanes.multiply_add(scale, total, lanes.load(target, FAN * entry, zero))
                        lanes.store(target, FAN * entry, total)


@plain_kernel
def _contract_runs(
    pattern: tuple, rows: tuple, records: tuple, scale: float, out: np.ndarray, runs: np.ndarray
) -> None:
    """The same for real links that each stand for a run of neighbouring lanes, whose number follows them."""
    (indptr, indices), (first, end, tile, x_lanes, y_lanes), (x, y, terms) = pattern, rows, records
    (xs, ys), dx, dy, zero = lanes.pointers((x, y)), x.shape[1], y.shape[1], lanes.zeros(RUN)
    for top in range(first, end, tile):
        for run in range(len(runs)):
            x_lane, y_lane, target, length = runs[run, 0], runs[run, 1], out[runs[run, 2]], runs[run, 3]
            for t in range(0, terms, 2):
                for row in range(top, min(top + tile, end)):
                    own = lanes.moved(ys, (len(y) - 1 - t) * dy + row * y_lanes + y_lane)
                    for entry in range(indptr[row], indptr[row + 1]):
                        other = lanes.moved(xs, t * dx + np.int64(indices[entry]) * x_lanes + x_lane)
                        one = two = zero
                        for k in range(0, length, RUN):
                            one = lanes.multiply_add(lanes.load(own, k, zero), lanes.load(other, k, zero), one)
                            two = lanes.multiply_add(
                                lanes.load(own, k - dy, zero), lanes.load(other, k + dx, zero), two
                            )
                        even, odd = lanes.pair_sums(lanes.multiply_add(1.0, one, two))
                        target[entry] += scale * (even + odd)


def _contractions(links: np.ndarray, dtype: np.dtype) -> list[tuple[Callable, tuple]]:
    """Return kernels with their last arguments. Links in neighbouring lanes with one row of the result go in runs."""
    if _is_fanned(links, dtype):
        return [(_contract_fans, ())]
    starts = np.flatnonzero(np.append(True, (np.diff(links, axis=0) != (1, 1, 0)).any(axis=1)))
    lengths = np.diff(starts, append=len(links))
    whole = lengths // RUN * RUN * (dtype.kind != "c")
    single = np.arange(len(links)) >= (starts + whole).repeat(lengths)
    found = (_contract_runs, np.column_stack([links[starts], whole])[whole > 0]), (_contract, links[single])
    return [(kernel, (own,)) for kernel, own in found if len(own)]


def _is_fanned(links: np.ndarray, dtype: np.dtype) -> bool:
    """Say whether the links are those of a real Hessian with enough parameters to fill most of a register."""
    numbers = np.arange(len(links))
    return dtype.kind != "c" and len(links) >= FAN - 1 and np.array_equal(links.T, [0 * numbers, numbers + 1, numbers])


@plain_kernel
def _largest_magnitude(bits: np.ndarray) -> int:
    """Magnitudes of doubles are ordered as their bits are, and a maximum of integers runs in vector registers."""
    largest = 0
    for i in range(len(bits)):
        largest = max(largest, bits[i] & (2**63 - 1))
    return largest


def _peak(record: np.ndarray, term: np.ndarray) -> float:
    """Return a bound on the entries of all recorded terms, over the 2-norm of this one of them."""
    largest = np.int64(_largest_magnitude(record.view(np.int64).ravel())).view(float)
    return float(largest) * (record.itemsize / 8) ** 0.5 / (norm(term) or 1.0)


def _last_term(back: Stepper, coefficients: np.ndarray, forcings: np.ndarray) -> np.ndarray:
    back.vectors[0] *= 2  # y_2 meets the doubled constant term
    back.drive(2 * len(back.record), coefficients[:, :1], forcings)
    return back.vectors[0].copy()


def backwards(
    state: State, first: int, end: int, advanced: Callable[[State, int, int], State], kept: int
) -> Iterator[tuple[int, State]]:
    """Yield the states at `end - 1` down to `first`, holding up to `kept` of them on each level."""
    if end - first == 1:
        yield first, state
        return
    parts = min(kept, end - first)
    spans = list(pairwise(first + (end - first) * part // parts for part in range(parts + 1)))
    states = [state]
    for span in spans[:-1]:
        states.append(advanced(states[-1], *span))
    for span in reversed(spans):
        yield from backwards(states.pop(), *span, advanced, kept)


@dataclass(frozen=True)
class Drive:
    """The weights w, each with the step in which it counts, its coefficients there, and the logarithm of their unit."""

    weights: np.ndarray
    steps: np.ndarray
    coefficients: np.ndarray
    log_units: np.ndarray


@dataclass(frozen=True)
class _Checkpoint:
    """Two terms, and the sums of those before them in the step, in units of exp(log_unit)."""

    vectors: np.ndarray
    sums: np.ndarray | None
    log_unit: float
    # The size of the step's start.
    size: float


@dataclass(frozen=True)
class Gradient:
    values: np.ndarray
    log_unit: float
    # The logarithm of the largest product of the sizes of x_0 and of what drives y, in any step.
    log_mass: float
    # The share of a bound by 2-norms that is left on the pattern, where an entry of one term meets few of the other.
    share: float
    # The sum of p^2 ||y_p|| ||x_0||, by which a rounding in every term of a Chebyshev series can add up.
    exposure: float


@dataclass(frozen=True, eq=False)
class Reverse:
    """Each step but the last is the series `whole`, times exp(log_growth). `backward` holds the transposes."""

    forward: Recurrence
    backward: Recurrence
    ellipse: Ellipse
    whole: np.ndarray
    log_growth: float

    def _started(self, x: np.ndarray, log_unit: float) -> _Checkpoint:
        size = power_of_two(length := float(np.abs(x).max(initial=0)))
        x = x / size
        norms = state_norms(x[:, None], self.ellipse.norm) if length else np.zeros(1)
        return _Checkpoint(x[None], None, log_unit + np.log(size), float(norms[0]))

    def _load(self, stepper: Stepper, state: _Checkpoint, piece: int) -> int:
        """Return the number by which the kernel knows the first term of the piece; only the true term 2 may be 2."""
        stepper.vectors[1] = 0
        stepper.vectors[: len(state.vectors)] = state.vectors
        return len(stepper.record) if piece else 0

    def _advanced(self, stepper: Stepper, last_step: int, state: _Checkpoint, first: int, end: int) -> _Checkpoint:
        size, rows = len(stepper.record), real_rows(self.whole[None])
        pieces = -(-(len(self.whole) - 1) // size)
        for step, piece in (divmod(place, pieces) for place in range(first, end)):
            coefficients, number = rows[:, piece * size + 1 : (piece + 1) * size + 1], self._load(stepper, state, piece)
            if step == last_step:
                coefficients, sums = coefficients[:0], np.zeros((0, *state.vectors.shape[1:]), state.vectors.dtype)
            else:
                sums = rows[:, :1, None] * state.vectors[:1] if state.sums is None else state.sums.copy()
            stepper.add(number + 1, coefficients, sums)
            if piece + 1 < pieces:
                state = replace(state, vectors=stepper.vectors.copy(), sums=sums)
            else:
                total = sums[0] + 1j * sums[1] if len(sums) > 1 else sums[0]
                state = self._started(total, state.log_unit + self.log_growth)
        return state

    def run(self, start: np.ndarray, drive: Drive, pattern: sp.csr_array, links: np.ndarray, least: float) -> Gradient:
        """A link is a lane of x, one of y, and a row of the result; a lane is one column of one state."""
        degree, last_step, columns = len(self.whole) - 1, int(drive.steps[-1]), start.shape[1]
        x, y = self.forward.augmented.started(start), self.backward.augmented.started(start)
        size = int(min(np.clip(PIECE_BYTES // max(x.nbytes, y.nbytes), *PIECE_TERMS), degree + 3)) // 4 * 4
        outputs = int(links[:, 2].max()) + 1
        needed = (size + 8) * 2.0 * (x.nbytes + y.nbytes) + 2.0 * outputs * pattern.nnz * x.itemsize
        require(needed, "the terms of the series", "pass fewer columns or directions at once")
        ahead = self.forward.stepper(self.ellipse, x, size, least)
        back = self.backward.stepper(self.ellipse.transposed(), y, size, least)
        each = 4 * ahead.vectors[0].nbytes
        kept = int(max(CHECKPOINT_BYTES // each, np.clip(available_bytes() // (4 * each), *CHECKPOINTS)))
        first, pieces = np.zeros_like(ahead.vectors[0]), -(-degree // size)
        first[:, : x[0].size] = x.reshape(len(x), -1)
        advanced = partial(self._advanced, ahead, last_step)
        states = backwards(self._started(first, 0.0), 0, (last_step + 1) * pieces, advanced, kept)
        indices = unsigned(pattern.indptr), unsigned(pattern.indices)
        firsts = pattern.indices[np.minimum(pattern.indptr[:-1], pattern.nnz - 1)]
        tile = int(max(TILE_ROWS, TILE_REACHES * np.abs(firsts - np.arange(len(firsts))).mean()))
        threads = back.threads if pattern.nnz * size * len(links) > THREADED_WORK else 1
        spans = list(pairwise(len(x) * part // threads for part in range(threads + 1)))
        fanned, log_unit, log_mass = _is_fanned(links, x.dtype), -np.inf, -np.inf
        values = np.zeros((-(-outputs // FAN), pattern.nnz, FAN) if fanned else (outputs, pattern.nnz), x.dtype)
        contractions = _contractions(links, x.dtype)
        carried: tuple[np.ndarray, float] | None = None
        longest = max(np.diff(pattern.indptr).max(), np.bincount(pattern.indices).max())
        met, share, exposure = float(longest * len(links)) ** 0.5, 1.0 * fanned, 0.0
        for place, state in states:
            step, piece = divmod(place, pieces)
            if piece == pieces - 1:
                forcings, coefficients, log_y, mass = self._driven(drive, step, carried, back, columns)
                back.vectors[...], log_step = 0, state.log_unit + log_y
                log_mass = max(log_mass, log_step + float(log(mass * state.size)))
                if log_step > log_unit:
                    values *= np.exp(log_unit - log_step)
                    exposure *= np.exp(log_unit - log_step)
                    log_unit = log_step
            lo, terms = piece * size, min(size, degree - piece * size)
            number = self._load(ahead, state, piece)
            ahead.kept(0)[...] = state.vectors[0]
            ahead.keep(number + 1, number + terms)
            ahead.record[terms:] = back.record[: size - terms] = 0
            back.drive(2 * size - terms, coefficients[:, lo + terms : lo : -1], forcings)
            sampled = np.arange(terms - 1, -1, -SAMPLED)
            sizes = np.array([norm(back.record[size - terms + t]) for t in sampled]) * np.exp(log_step - log_unit)
            exposure += SAMPLED * float(sizes @ (lo + terms - sampled + SAMPLED) ** 2) * state.size
            if share < 1:
                sides = (ahead.record, state.vectors[0]), (back.record, back.vectors[1])
                share = max(share, met * max(parallel_map(lambda side: _peak(*side), sides, threads)))
            given = (ahead.record, back.record, terms), float(np.exp(log_step - log_unit)), values
            rows = [(*span, tile, ahead.lanes, back.lanes) for span in spans]
            for contract, paired in contractions:
                parallel_map(lambda span: contract(indices, span, *given, *paired), rows, threads)  # noqa: B023
            if step and not piece:
                carried = _last_term(back, coefficients, forcings), log_y + self.log_growth
        values = values.transpose(0, 2, 1).reshape(-1, pattern.nnz)[:outputs] if fanned else values
        return Gradient(
            values / self.ellipse.radius, log_unit, log_mass, min(share, 1.0), exposure / self.ellipse.radius
        )

    def summed(self, like: np.ndarray, drive: Drive, least: float) -> Gradient:
        """Return the last state of y_0, with no forward run."""
        degree, y, columns = len(self.whole) - 1, self.backward.augmented.started(like), like.shape[1]
        size = int(min(np.clip(PIECE_BYTES // y.nbytes, *PIECE_TERMS), degree + 3)) // 4 * 4
        require((size + 8 + len(drive.weights)) * 2.0 * y.nbytes, "the terms of the series", "pass fewer times at once")
        back, carried, log_mass = self.backward.stepper(self.ellipse.transposed(), y, size, least), None, -np.inf
        for step in range(int(drive.steps[-1]), -1, -1):
            forcings, coefficients, log_y, mass = self._driven(drive, step, carried, back, columns)
            back.vectors[...], log_mass = 0, max(log_mass + self.log_growth, log_y + float(log(mass)))
            for lo in range((degree - 1) // size * size, -1, -size):
                terms = min(size, degree - lo)
                back.drive(2 * size - terms, coefficients[:, lo + terms : lo : -1], forcings)
            carried = _last_term(back, coefficients, forcings), log_y + self.log_growth
        return Gradient(back.vectors[0, :, y[0].size - columns : y[0].size], log_y, log_mass, 1.0, 0.0)

    def _driven(
        self, drive: Drive, step: int, carried: tuple[np.ndarray, float] | None, back: Stepper, columns: int
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Return the forcing vectors of a step, laid out as the record is, and their coefficients, unit and size."""
        own = slice(*np.searchsorted(drive.steps, [step, step + 1]))
        coefficients, logs = drive.coefficients[own], drive.log_units[own]
        forcings = np.zeros((len(logs) + bool(carried), back.record.shape[1]), back.record.dtype)
        vectors = forcings[:, : back.vectors[0].size].reshape(len(forcings), -1, back.lanes)
        vectors[: len(logs), :, :columns] = drive.weights[own]
        if carried:
            vectors[-1], logs = carried[0], np.append(logs, carried[1])
            coefficients = np.vstack([coefficients, self.whole])
        sizes = log(np.array([state_norms(each[:, None], self.ellipse.transposed().norm)[0] for each in vectors]))
        log_unit = float((logs + sizes).max()) if np.isfinite(sizes).any() else float(logs.max())
        scales = np.where(np.isfinite(sizes), np.exp(np.minimum(logs - log_unit, 700)), 0)
        mass = float(np.exp(logs + sizes - log_unit).sum())
        return forcings, coefficients * scales[:, None], log_unit, mass
