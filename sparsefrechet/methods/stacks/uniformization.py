"""Actions of exp and their gradients to the relative accuracy of each entry, where no term is negative.

Directions and weights may have signs. A second run on their magnitudes then shows the size of the terms of each entry.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import DomainError, InputError
from ...kernels import uniformization as kernels
from ...kernels.uniformization import FLUSH, SCALE
from ...problem.options import Options
from ...support import rates
from ...support.arrays import EPS, TINY, entry_rows
from ...support.memory import require
from . import squaring
from .batch import Batch, Found, Matrices, as_block, in_threads

# The first series reaches this far below the sum of b; the next, this share of what the least entry allows.
FIRST_TAIL, SHARE = 1e-30, 0.25
LEAST_RADIUS = 0.25
# A series is summed at once if it takes no more than the first seconds. It may take the second where nothing else has
# helped, unless its rounding may exceed the tolerance.
QUICK_SECONDS, MAX_SECONDS = 0.3, 120.0
NEWTON_STEPS = 8
# From this radius on, a small matrix is squared, in parts of about so many numbers. Beyond the last, no digit is left.
SQUARED_FROM, SQUARED_NUMBERS, MAX_RADIUS = 500.0, 2**20, 1e14
# Bounding a matrix takes as long as so many products, and a term this long besides its own.
BOUND_PRODUCTS, TERM_SECONDS = 15, 2e-8
FLOAT = np.dtype(float)
LOG_FLOOR = np.log(FLUSH) - np.log(SCALE)


def _degrees(radii: np.ndarray, log_tails: np.ndarray) -> np.ndarray:
    """Return N at which Chernoff's bound on the Poisson weights from N - 1 on is that small. Newton's steps descend."""
    degrees = radii + np.sqrt(-2 * log_tails * radii) - log_tails
    for _ in range(NEWTON_STEPS):
        slopes = np.log(degrees / radii)
        degrees = (degrees - radii - log_tails) / slopes
    return np.ceil(degrees) + 1


def _spans(vectors: np.ndarray) -> np.ndarray:
    filled: Any = vectors.reshape(len(vectors), -1, vectors.shape[-1]).any(axis=1)
    return np.column_stack([filled.argmax(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1)])


@dataclass(frozen=True)
class _Jobs:
    """One for each member and group of columns. x and u have entries up to one, in units of signs exp(logs)."""

    matrices: Matrices
    members: np.ndarray
    rates: np.ndarray
    shares: np.ndarray
    x: np.ndarray | None
    u: np.ndarray | None
    logs: np.ndarray
    signs: np.ndarray
    pattern: sp.csr_array | None
    workers: int

    @cached_property
    def bandwidth(self) -> int:
        listing, widths = self.matrices.links.listing, [self.matrices.family.bandwidth]
        widths += [np.abs(listing.rows.astype(int) - listing.columns).max(initial=0)]
        if self.pattern is not None:
            widths += [np.abs(entry_rows(self.pattern.indptr) - self.pattern.indices).max(initial=0)]
        return int(max(widths))

    @property
    def sides(self) -> list[np.ndarray]:
        return [each for each in (self.x, self.u) if each is not None]

    @cached_property
    def spans(self) -> list[np.ndarray]:
        return list(map(_spans, self.sides))

    def is_narrow(self, degrees: np.ndarray) -> np.ndarray:
        """Say whether a series of this degree is sure not to reach all rows."""
        return np.ptp(self.spans[0], axis=1) + 2 * self.bandwidth * degrees < self.matrices.family.n

    def magnitudes(self) -> "_Jobs | None":
        links = self.matrices.links
        if not any((each < 0).any() for each in (*self.sides, links.changes, self.rates[: links.order and None])):
            return None
        signs = np.sign(self.rates[np.argmax(np.abs(self.rates))])
        x, u = (None if each is None else np.abs(each) for each in (self.x, self.u))
        matrices = replace(self.matrices, links=replace(links, changes=signs * np.abs(links.changes)))
        return replace(self, matrices=matrices, x=x, u=u)

    def bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the shifts, the radii, and the least entries off the diagonal."""
        family, (tables, matrix, _) = self.matrices.family, self.matrices.arrays(FLOAT)
        picks, found = self.matrices.picks(self.members), np.empty((len(self.members), 4))

        def run(part: slice) -> None:
            room = np.empty(16 + 2 * family.size + 4 * family.n)
            kernels.bound(tables, matrix, (picks[part], self.rates[part]), found[part], room)

        in_threads(run, len(found), len(found) * BOUND_PRODUCTS * rates.SLICED * family.size, self.workers)
        right = found[:, 2:].min(axis=1) + self.matrices.links.couplings[picks[:, 1], 1]
        rounding = (family.listing.longest + 8) * EPS * (np.abs(found[:, 0]) + np.abs(right))
        return -found[:, 0], np.maximum(right - found[:, 0] + rounding, LEAST_RADIUS), found[:, 1]

    def seconds(self, degrees: np.ndarray) -> np.ndarray:
        """The rows that are reached grow with each term."""
        n, lanes = self.matrices.family.n, self.sides[0].shape[-2]
        share = np.minimum((np.ptp(self.spans[0], axis=1) + self.bandwidth * degrees) / n, 1)
        passes = 4 if len(self.sides) > 1 else 1
        return (
            degrees
            * lanes
            * passes
            * (rates.SLICED * share * (self.matrices.entries + n * self.shares.shape[1]) + TERM_SECONDS)
        )

    @property
    def dense_rows(self) -> int:
        return self.matrices.family.n * self.matrices.links.states * len(self.sides)

    def run(self, chosen: np.ndarray, plans: np.ndarray, squared: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the results, the same with no direction or derivative, and whether a series has open ends."""
        if not squared.any():
            return self._summed(chosen, plans)
        each, places = max(SQUARED_NUMBERS // (self.dense_rows**2 * self.shares.shape[1]), 1), np.flatnonzero(squared)
        parts = [self._squared(chosen[own], plans[own]) for own in np.split(places, range(each, len(places), each))]
        parts += [] if squared.all() else [self._summed(chosen[~squared], plans[~squared])]
        order = np.argsort(np.argsort(~squared, kind="stable"))
        return tuple(np.concatenate(each)[order] for each in zip(*parts, strict=True))

    def _squared(self, chosen: np.ndarray, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        """A gradient is the corner of the exponential of [[X, x u^T], [0, X]], transposed."""
        n, shares, (shifts, radii) = self.matrices.family.n, self.shares[chosen], plans.T[:2, :, None]
        X = squaring.block_matrices(self.matrices, self.members[chosen], self.rates[chosen])
        X, sides, closed = (
            shares[..., None, None] * X[:, None],
            [each[chosen] for each in self.sides],
            np.zeros(len(X), bool),
        )
        if len(sides) > 1:
            link, count = np.zeros_like(X), sides[0][0].size
            link[..., :n, -n:] = sides[0].swapaxes(1, 2)[:, None] @ sides[1] / count
            X = np.block([[X, link], [0 * X, X]])
        found = squaring.exponentials(X.reshape(-1, *X.shape[2:]), (shares * shifts).ravel(), (shares * radii).ravel())
        growth = shares * (radii - shifts)
        found = found.reshape(X.shape) * (SCALE * np.exp(growth - growth.max(axis=1, keepdims=True)))[..., None, None]
        last, plain = found[..., X.shape[2] // len(sides) - n :, :n][..., :n, :], found[..., :n, :n]
        if self.u is None:
            return *(sides[0][:, None] @ each.swapaxes(2, 3) for each in (last, plain)), closed
        if self.x is None or self.pattern is None:
            return *((sides[0] @ each).sum(axis=1) for each in (last, plain)), closed
        states = self.matrices.links.states
        corner = found[..., : states * n, states * n :].reshape(*shares.shape, states, n, states, n)
        full = np.einsum("jtscsr,jt->jrc", corner, count * shares * self.rates[chosen, None])
        plain = np.einsum("jtcr,jtrs,jcs->j", sides[1], plain, sides[0])[:, None]
        return full[:, entry_rows(self.pattern.indptr), self.pattern.indices], plain, closed

    def _summed(self, chosen: np.ndarray, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        matrices, columns, n = self.matrices, self.sides[0].shape[-2], self.matrices.family.n
        problem, picks = matrices.arrays(FLOAT), matrices.picks(self.members[chosen])
        lanes = matrices.links.states * columns
        count, times, degree = len(chosen), self.shares.shape[1], int(plans[:, 2].max())
        x, u = np.zeros((count, lanes, n)), np.zeros((count, times, lanes, n))
        if self.x is not None:
            np.multiply(self.x[chosen], SCALE, out=x[:, :columns])
        if self.u is not None:
            u[:, :, :columns] = self.u[chosen]
        plans = np.ascontiguousarray(np.column_stack([plans, self.spans[0][chosen], self.spans[-1][chosen]]))
        kept = 2 * int(degree**0.5 + 1) * (self.pattern is not None) + 4
        room = 3 * matrices.family.size + len(matrices.links.listing.rows) + times * (degree + 1) + kept * lanes * n
        require(8.0 * room * min(count, self.workers), "the terms of the series", "pass fewer times or columns at once")
        pattern = sp.csr_array((n, n)) if self.pattern is None else self.pattern
        wanted = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        y, out, open_ends = np.empty_like(x), np.zeros((count, pattern.nnz)), np.zeros(count)

        def run(part: slice) -> None:
            given = problem, (picks[part], self.rates[chosen[part]]), (plans[part], self.shares[chosen[part]])
            limits = (columns, self.bandwidth), np.empty(room)
            if self.u is None:
                kernels.sums(*given, (x[part], u[part], open_ends[part]), *limits)
            else:
                kernels.gradients(*given, (x[part], u[part], y[part], out[part]), wanted, *limits)

        in_threads(run, count, float(self.seconds(plans[:, 2].max())[chosen].sum()), self.workers)
        if self.u is None:
            return u[:, :, -columns:], u[:, :, :columns], open_ends > 0
        if self.x is None:
            return SCALE * y[:, -columns:], SCALE * y[:, :columns], np.ones(count, bool)
        plain = np.einsum("jcn,jcn->j", y[:, :columns], x[:, :columns])[:, None]
        return np.multiply(out, (self.rates[chosen] / plans[:, 1])[:, None], out=out), plain, np.ones(count, bool)


def _jobs(batch: Batch, rate: float, pattern: sp.csr_array | None, workers: int) -> _Jobs:
    members, _, groups, _ = batch.shape
    times = np.broadcast_to(batch.times, batch.shape[:3]).swapaxes(1, 2).reshape(members * groups, -1)
    longest = times[np.arange(len(times)), np.abs(times).argmax(axis=1)]
    sides, logs, signs = [], np.zeros(len(times)), np.ones(len(times))
    for given in batch.block, batch.weights:
        if given is not None:
            lanes = batch.lanes(given).swapaxes(1, 2)[:, :, : 1 if given.ndim == 3 else None]
            given = lanes.reshape(len(times), *lanes.shape[2 + (given.ndim == 3) :])
            exponents = np.frexp(np.abs(given).reshape(len(given), -1).max(axis=1))[1].clip(-1000, 1000)
            if given.ndim == 4:  # weights of one sign, as those of minus a log-likelihood, need no second run
                signs = np.where(given.reshape(len(given), -1).max(axis=1) > 0, 1.0, -1.0)
            given = given * (signs * np.exp2(-exponents)).reshape(-1, *[1] * (given.ndim - 1))
            logs = logs + np.log(2) * exponents
        sides.append(given)
    shares, numbers = np.ascontiguousarray(np.nan_to_num(times / longest[:, None])), np.arange(members).repeat(groups)
    # Horner's rule is that of the transpose.
    matrices = replace(batch.matrices, transpose=batch.matrices.transpose != (batch.block is None))
    return _Jobs(matrices, numbers, rate * longest, shares, sides[0], sides[1], logs, signs, pattern, workers)


def _joined(batch: Batch, by_jobs: np.ndarray) -> np.ndarray:
    by_groups = by_jobs.reshape(batch.members, -1, *by_jobs.shape[1:])
    if by_jobs.ndim == 2:
        return by_groups.sum(axis=1) if by_groups.shape[1] > 1 else by_jobs
    return as_block(by_groups.swapaxes(1, 2) if batch.by_time else by_groups)


def check(rate: complex | None, real: bool) -> float:
    if rate is None or not real or isinstance(rate, complex):
        raise InputError("entrywise is for exp(t) with a real t, of real data, and with no mass or nullspace")
    return rate


@np.errstate(all="ignore")
def solve(batch: Batch, rate: float, options: Options, pattern: sp.csr_array | None, patient: bool) -> Found:
    """A gradient is on the `pattern`. Members that do not suit, or take too long, have an infinite shortfall.

    Without the option `entrywise`, an entry counts as no larger than it is, so the tolerance holds for the norm too.
    """
    jobs, links = _jobs(batch, rate, pattern, options.threads), batch.matrices.links
    (shifts, radii, least), unsigned = jobs.bounds(), jobs.magnitudes()
    refused = (least < 0) | (jobs.shares < 0).any(axis=1)
    if not options.signed and jobs.x is not None:
        refused |= (jobs.x < 0).any(axis=(1, 2))
    if refused.all():
        raise DomainError("entrywise needs t A with no negative entry off its diagonal, and none in b")
    own = jobs.members % len(links.log_factors)
    log_units = jobs.logs + (jobs.shares * (radii - shifts)[:, None]).max(axis=1)
    log_scales = log_units + links.log_factors[own] + (links.order and links.order * np.log(np.abs(jobs.rates)))
    # No entry of any term of the series exceeds exp(log_masses).
    log_masses = log_scales + sum(np.log(np.abs(each).reshape(len(each), -1).sum(axis=1)) for each in jobs.sides)
    log_masses += np.log(np.abs(jobs.rates)) if pattern is not None else 0
    log_tails, chosen, terms = np.full(len(radii), np.log(FIRST_TAIL)), np.flatnonzero(~refused), 0
    shape = (
        (*jobs.shares.shape[1 : 1 + batch.by_time], *jobs.sides[0].shape[-2:]) if pattern is None else (pattern.nnz,)
    )
    atol, log_scale = options.atol / (1 if pattern is None else batch.shape[2]) + TINY, 2 * np.log(SCALE)
    # What is too small for a double is so before the weights multiply it.
    atol += 0.0 if batch.weights is None else TINY * float(np.abs(batch.weights).max())
    values, shortfalls = np.zeros((len(radii), prod(shape))), np.full(len(radii), np.inf)
    lengths = 2 * (batch.matrices.family.listing.longest + links.listing.longest) + 8
    roundings = 4 * np.abs(shifts) + 4 * np.abs(np.nan_to_num(log_scales, neginf=0)) + 4 * log_scale

    def needed(allowed: Any) -> np.ndarray:
        return np.clip(np.log(SHARE * allowed) - log_masses, LOG_FLOOR, log_tails)

    if pattern is None:  # entries that are not reached may be as large as the tail
        log_tails = np.where(jobs.is_narrow(_degrees(radii, log_tails)), needed(atol), log_tails)
    squared = (radii > SQUARED_FROM) & (radii < MAX_RADIUS) & (jobs.dense_rows <= squaring.MAX_ROWS)
    log_tails[squared] = LOG_FLOOR
    for _ in range(2):
        degrees, allowed = _degrees(radii, log_tails), np.full(len(radii), np.inf)
        relative = EPS * (np.where(squared, squaring.roundings(radii, jobs.dense_rows), degrees * lengths) + roundings)
        patience = np.where((relative < options.rtol) & patient, MAX_SECONDS, QUICK_SECONDS)
        shortfalls[chosen] = np.inf
        if not len(chosen := chosen[(squared | (jobs.seconds(degrees) < patience))[chosen]]):
            break
        plans, terms = (
            np.column_stack([shifts, radii, degrees])[chosen],
            terms + int((degrees * ~squared)[chosen].sum()),
        )
        found = jobs.run(chosen, plans, squared[chosen])
        majorant, plain, open_ends = found if unsigned is None else unsigned.run(chosen, plans, squared[chosen])
        arrays = tuple(np.ascontiguousarray(each).reshape(len(chosen), -1) for each in (found[0], majorant, plain))
        units = np.exp((np.array([log_scales, log_units]) - log_scale) / 2)
        tails = np.exp(log_masses + np.array([LOG_FLOOR + np.log(degrees * prod(shape)), log_tails]))
        numbers = np.vstack([units, links.peaks[own] * options.entrywise, relative, tails]).T[chosen]
        verdicts = np.empty((len(chosen), 2))
        numbers = np.ascontiguousarray(np.column_stack([numbers, open_ends]))
        kernels.judge(arrays, numbers, float(options.rtol), atol, verdicts)
        shortfalls[chosen], allowed[chosen] = verdicts.T
        if len(chosen) == len(values):
            values = arrays[0]
        else:
            values[chosen] = arrays[0]
        chosen, log_tails = chosen[((needed(allowed) < log_tails) & (shortfalls > 1))[chosen]], needed(allowed)
    values[jobs.signs < 0] *= -1
    return Found(_joined(batch, values.reshape(-1, *shape)), shortfalls.reshape(batch.members, -1).max(axis=1), terms)
