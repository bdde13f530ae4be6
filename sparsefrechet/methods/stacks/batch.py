"""A batch: matrices of one family with their directions, times and vectors, and the jobs that the kernels get."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...kernels.short import SMALL
from ...kernels.stack import NO_INDICES, Family, Listing, frozen
from ...operators.block import states_of
from ...operators.directions import Directions
from ...operators.single_direction import Entrywise
from ...problem.options import Options
from ...support import rates
from ...support.arrays import TINY, row_norms
from ...support.threads import parallel_map

# Threads that finish early take over parts of the others.
PARTS_PER_THREAD = 2


def are_real(*values: Any) -> bool:
    return not any(map(np.iscomplexobj, values))


@lru_cache(maxsize=32)
def _table(lengths: tuple[int, ...], counts: tuple[int, ...]) -> np.ndarray:
    runs = zip(pairwise(np.cumsum([0, *lengths]).tolist()), states_of(counts).links, strict=True)
    table = [(*run, *pair) for run, pairs in runs for pair in zip(*pairs, strict=True)]
    return np.array(table, np.int64).reshape(-1, 4)


@dataclass(frozen=True)
class Links:
    """Scaled directions, as the kernels take them. All arrays but the table have a row for each member, or one."""

    table: np.ndarray
    listing: Listing
    changes: np.ndarray
    couplings: np.ndarray
    # The logarithm of what turns the last state into the derivative, and the product of their largest entries.
    log_factors: np.ndarray
    peaks: np.ndarray
    order: int = 0
    states: int = 1

    @staticmethod
    @cache
    def none() -> "Links":
        empty = np.zeros((0, 4), np.int64), Listing(NO_INDICES, NO_INDICES), np.zeros((1, 0))
        return Links(*empty, np.zeros((1, 2)), np.zeros(1), np.ones(1))

    @staticmethod
    def of(directions: Directions, by_entries: bool = False) -> "Links":
        """They get the norm one together: in the 2-norm, or `by_entries` in the 1-norm and the maximum norm."""
        if not (groups := len(directions.counts)):
            return Links.none()
        lists, log_factor, peak, by_lines = [], 0.0, 1.0, 0.0
        for each, count in zip(directions.distinct, directions.counts, strict=True):
            (rows, columns, entries), known = each.triplets(), by_entries or isinstance(each, Entrywise)
            lines = max(each.bound(1), each.bound(np.inf)) if known else np.inf
            size = groups * (lines if by_entries else each.bound(2))
            lists.append((rows.astype(np.uint32), columns.astype(np.uint32), entries / size))
            log_factor += count * math.log(size) + math.lgamma(count + 1)
            peak, by_lines = peak * (np.abs(entries).max() if by_entries else 0.0) ** count, by_lines + lines / size
        rows, columns, entries = lists[0] if groups == 1 else map(np.concatenate, zip(*lists, strict=True))
        table, numbers = _table(tuple(len(each[0]) for each in lists), directions.counts), np.array([log_factor, peak])
        given = table, Listing(rows, columns), entries[None], np.array([[1.0, by_lines]]), numbers[:1], numbers[1:]
        return Links(*given, directions.order, directions.states)

    @staticmethod
    def listed(listing: Listing, changes: Sequence[np.ndarray], bounds: np.ndarray, sizes: np.ndarray) -> "Links":
        """Each direction is rows of parameters with `bounds` on their norms, and is divided by its `sizes`."""
        if not (order := len(changes)):
            return Links.none()
        scales, width = np.where(sizes > 0, sizes, 1.0), changes[0].shape[1]
        scaled = np.hstack(
            np.broadcast_arrays(*(each / own[:, None] for each, own in zip(changes, scales, strict=True)))
        )
        tiled = Listing(np.tile(listing.rows, order), np.tile(listing.columns, order))
        if listing.sources is not None and listing.weights is not None:
            sources = (listing.sources + width * np.arange(order, dtype=np.uint32)[:, None]).ravel()
            tiled = replace(tiled, sources=sources, weights=np.tile(listing.weights, order))
        couplings = (bounds / scales).sum(axis=0)[:, None].repeat(2, axis=1)
        peaks = np.prod(np.broadcast_arrays(*(np.abs(each).max(axis=1) for each in changes)), axis=0)
        with np.errstate(divide="ignore"):
            log_factors = np.log(sizes).sum(axis=0)
        table = _table((len(listing.rows),) * order, (1,) * order)
        return Links(table, tiled, scaled, couplings, log_factors, peaks, order, 2**order)

    @staticmethod
    def on(family: Family, changes: Sequence[np.ndarray]) -> "Links":
        """The same for rows of values, each of which gets its own scale."""
        if not changes:
            return Links.none()
        listing, count = family.listing, len(family.slots)
        lines = np.append(listing.rows, listing.columns + family.n), np.tile(np.arange(count), 2)
        sums = sp.csr_array((np.ones(2 * count), lines), (2 * family.n, count))
        bounds = np.array(np.broadcast_arrays(*((sums @ np.abs(each).T).max(axis=0) for each in changes)))
        return Links.listed(listing, changes, bounds, len(changes) * bounds)

    def arrays(self, dtype: np.dtype, transpose: bool) -> tuple:
        return self.table, self.listing.arrays(dtype, transpose), frozen(self.changes, dtype), self.couplings


@dataclass(frozen=True)
class Matrices:
    """The block operators of the members: rows of `parameters` of the family, or of its transpose, and the links."""

    family: Family
    parameters: np.ndarray
    links: Links
    transpose: bool = False

    @property
    def real(self) -> bool:
        return are_real(self.parameters, self.links.changes, self.family.listing.weights)

    @property
    def entries(self) -> float:
        """About how many numbers a term reads for each column."""
        return (self.family.size + 2 * self.family.n + len(self.links.listing.rows)) * self.links.states

    def arrays(self, dtype: np.dtype) -> tuple:
        family, parameters = self.family, frozen(self.parameters, dtype)
        matrix = family.listing.arrays(dtype), family.mirrored_slots if self.transpose else family.slots, parameters
        return family.layout, matrix, self.links.arrays(dtype, self.transpose)

    def picks(self, members: np.ndarray) -> np.ndarray:
        return members[:, None] % (len(self.parameters), len(self.links.changes))


@dataclass(frozen=True)
class Batch:
    """Each array has a first axis for the members, of length one where they share it.

    The `times` are by times and columns, with one column where all share them. `block` is by rows and columns, and
    `weights` by times too. With a block alone, the actions are wanted; with weights alone, the sum of the actions on
    them; with both, the gradient of weights^T action.
    """

    matrices: Matrices
    times: np.ndarray
    block: np.ndarray | None
    weights: np.ndarray | None
    members: int

    @property
    def real(self) -> bool:
        return self.matrices.real and are_real(self.block, self.weights)

    @property
    def by_time(self) -> bool:
        return self.weights is None

    @cached_property
    def shape(self) -> tuple[int, int, int, int]:
        """Members, times, groups of columns that have their own times, and the columns in a group."""
        vectors = self.weights if self.block is None else self.block
        assert vectors is not None
        return self.members, *self.times.shape[1:], vectors.shape[-1] // self.times.shape[2]  # type: ignore[return-value]

    def of(self, members: np.ndarray) -> "Batch":
        def taken(each: Any) -> Any:
            return each if each is None or len(each) == 1 else each[members]

        links, parameters = self.matrices.links, taken(self.matrices.parameters)
        rows = {name: taken(getattr(links, name)) for name in ("changes", "couplings", "log_factors", "peaks")}
        matrices = replace(self.matrices, parameters=parameters, links=replace(links, **rows))
        return Batch(matrices, taken(self.times), taken(self.block), taken(self.weights), len(members))

    def lanes(self, vectors: np.ndarray) -> np.ndarray:
        """Return a view of a block or of weights as members by times by groups by columns by rows."""
        vectors = vectors if vectors.ndim == 4 else vectors[:, None]
        split = vectors.reshape(*vectors.shape[:3], *self.shape[2:]).transpose(0, 1, 3, 4, 2)
        return split if split.shape[:4] == self.shape else np.broadcast_to(split, (*self.shape, vectors.shape[2]))


@dataclass(frozen=True)
class Found:
    """The results of the members, their errors over what the tolerance allows, and the terms that were summed."""

    values: np.ndarray
    shortfalls: np.ndarray
    terms: int = 0


def as_block(lanes: np.ndarray) -> np.ndarray:
    """Turn groups by columns by rows, on the last axes, into rows by columns."""
    return lanes.reshape(*lanes.shape[:-3], -1, lanes.shape[-1]).swapaxes(-1, -2)


def _norms(values: np.ndarray, axes: int) -> np.ndarray:
    return row_norms(values.reshape(*values.shape[:axes], -1))


def judged(batch: Batch, values: np.ndarray, errors: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Put the jobs of each member together. A norm whose square leaves the range of doubles meets no tolerance."""
    if batch.by_time:
        values, errors = as_block(values), np.hypot.reduce(errors, axis=2)
    elif batch.block is None:
        values, errors = as_block(values.sum(axis=1)), np.hypot.reduce(errors.sum(axis=1), axis=1)[:, None]
    else:
        values, errors = values.sum(axis=(1, 2)), errors.sum(axis=(1, 2))[:, None]
    sizes = _norms(values, 1 + batch.by_time).reshape(errors.shape)
    allowed = options.rtol * np.maximum(sizes - errors, 0) * (sizes > SMALL) + options.atol
    return values, np.fmin(errors / (allowed + TINY * (errors == 0)) + 0 * sizes, np.inf).max(axis=1)


def in_threads(run: Callable[[slice], None], jobs: int, seconds: float, workers: int) -> None:
    """Run all jobs, which together take about these seconds, in parts."""
    threads = int(max(min(workers, jobs, 3 * seconds / rates.THREAD_START), 1))
    if threads == 1:
        return run(slice(None))
    count = min(PARTS_PER_THREAD * threads, jobs)
    parallel_map(run, [slice(jobs * part // count, jobs * (part + 1) // count) for part in range(count)], threads)
    return None
