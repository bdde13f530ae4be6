"""A block operator as the passes that the kernel runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..operators.block import BlockOperator
from ..operators.orderings import natural_band
from ..operators.pattern import Pattern
from ..operators.single_direction import Factored
from ..support.arrays import entry_rows
from ..support.rounding import Noise
from .kernel import AHEAD, FAN, MAX_COUNT, fan_out, flush, multiply, multiply_blocks, multiply_slices, start_term
from .slices import WINDOW, slices_of
from .stencils import BLOCK, Stencils, stencils_of
from .tasks import Task

# Stencils and slices repay their making over this many terms and multiplications; stencils have this many lanes.
STENCIL_TERMS, STENCIL_WORK, STENCIL_LANES = 25, 3e5, 4
# A row costs as much as this many entries, besides its own.
ROW_ENTRIES = 4
# A vector of this size is beyond the caches that are near the core.
PREFETCH_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class _Part:
    """A real matrix, the number that it is multiplied by, and the states that it leads from and to."""

    csr: sp.csr_array
    weight: complex
    sources: list[int]
    targets: list[int]
    # None unless the matrix is square and canonical.
    pattern: Pattern | None

    @cached_property
    def stencils(self) -> Stencils | None:
        return stencils_of(self.pattern, self.csr.data) if self.pattern else None

    @cached_property
    def slices(self) -> tuple[np.ndarray, ...] | None:
        return slices_of(self.pattern, self.csr.data) if self.pattern else None

    def perturbed(self, noise: Noise) -> "_Part":
        csr = self.csr
        return replace(self, csr=sp.csr_array((noise.on(csr.data), csr.indices, csr.indptr), csr.shape))


class _Fan:
    """Parts on the union of their patterns."""

    def __init__(self, parts: list[_Part]) -> None:
        self.parts, union = parts, sum((abs(part.csr) for part in parts[1:]), abs(parts[0].csr))
        rows = entry_rows(union.indptr)
        data = np.column_stack([np.ravel(part.csr[rows, union.indices]) for part in parts])
        self.arrays = union.indptr.astype(np.int32), union.indices.astype(np.int32), data


def _real_parts(
    csr: sp.csr_array, weight: complex, sources: list[int], targets: list[int], own: Pattern | None = None
) -> Iterator[_Part]:
    """Most entries of a complex matrix are often purely real or purely imaginary, so each part drops its zeros."""
    for values, unit in ((csr.data.real, 1), (csr.data.imag, 1j)) if csr.dtype.kind == "c" else ((csr.data, 1),):
        part = csr
        if csr.dtype.kind == "c" or csr.indices.dtype != np.int32 or not values.flags.c_contiguous:
            part = sp.csr_array((values.copy(), csr.indices.astype(np.int32), csr.indptr.astype(np.int32)), csr.shape)
            part.eliminate_zeros()
        if part.nnz:
            square = part.shape[0] == part.shape[1] and part.has_canonical_format
            pattern = own if own and part is csr else Pattern.of(part) if square else None
            yield _Part(part, weight * unit, sources, targets, pattern)


def _windows(weights: np.ndarray) -> Iterator[tuple[int, int]]:
    """Cover the lanes that have a weight by few windows, each of a width that the kernel has."""
    left = np.flatnonzero(weights).tolist()
    while left:
        covered = [lane for lane in left if lane < left[0] + MAX_COUNT]
        count = min(1 << (covered[-1] - covered[0]).bit_length(), 1 << len(weights).bit_length() - 1)
        start = min(left[0], len(weights) - count)
        yield start, count
        left = [lane for lane in left if lane >= start + count]


def padded_width(lanes: int) -> int:
    """Return the lanes that are stored: a few idle ones cost less than another pass."""
    return lanes if lanes <= 2 else -(-lanes // 4) * 4


def whole_term(
    passes: Sequence[Task], shift: float, damping: float, least: float, forcing: Sequence[Task]
) -> list[Task]:
    """Return the tasks that start a term, add the passes and the forcing, and flush it. Stencils take on both ends."""
    tasks, by_stencils = list(passes), [i for i, task in enumerate(passes) if task.kernel is multiply_blocks]
    starts = by_stencils[:1] == [0]
    # A pass for the rest of the rows may follow that of the stencils.
    ends = (
        not forcing
        and starts
        and all(task.kernel is multiply and task.arguments[4] for task in tasks[by_stencils[-1] + 1 :])
    )
    for place in {0, by_stencils[-1]} if starts else ():
        *given, _, _, _, _, width = tasks[place].arguments
        tasks[place] = multiply_blocks(
            *given, not place, shift, damping, least * (ends and place == by_stencils[-1]), width
        )
    return [start_term(shift, damping, starts), *tasks, *forcing, flush(least, ends)]


class Passes:
    """The real matrices of X. A direction U W^T with dense vectors goes through extra rows that hold W^T x."""

    def __init__(self, augmented: BlockOperator, noise: Noise | None = None) -> None:
        operator, every = augmented.operator, list(range(len(augmented.states)))
        self.n, self.states, self.rank, self.shares = operator.n, len(every), 0, augmented.shares
        csr = operator.transposed if augmented.transpose else operator.csr
        own = operator.pattern.transposed if augmented.transpose else operator.pattern
        self.parts = list(_real_parts(csr, 1.0, every, every, own))
        rights = []
        for direction, scale, links in zip(augmented.directions, augmented.scales, augmented.states.links, strict=True):
            if isinstance(direction, Factored) and direction.entry_count > direction.stored_count + operator.n:
                left, right = direction.factors
                shape = (operator.n, operator.n + self.rank + direction.rank)
                csr = sp.csr_array((left.data, left.indices + operator.n + self.rank, left.indptr), shape)
                rights.append(right)
                self.rank += direction.rank
            else:
                csr = direction.tosparse()
            self.parts += _real_parts(csr, scale, links[0].tolist(), links[1].tolist())
        self.inner = list(_real_parts(sp.vstack(rights, format="csr"), 1.0, every, every)) if rights else []
        if noise:
            self.parts, self.inner = ([part.perturbed(noise) for part in parts] for parts in (self.parts, self.inner))

    @cached_property
    def _fans(self) -> list[_Fan]:
        """Join directions that lead from the empty state to neighbouring ones, as those of a Jacobian do."""
        first = [part for part in self.parts if part.sources == [0] and part.csr.shape[1] == self.n]
        groups = (first[start : start + FAN] for start in range(0, len(first) - FAN + 1, FAN))
        return [_Fan(group) for group in groups if (np.diff([part.targets[0] for part in group]) == 1).all()]

    @cached_property
    def bandwidth(self) -> int:
        """How many rows further one product can reach."""
        if self.rank:
            return self.n
        return max((natural_band(part.pattern).width if part.pattern else self.n for part in self.parts), default=0)

    def cuts(self, chunks: int) -> np.ndarray:
        """Return the rows between chunks that have about equally many entries; none if equal rows will do."""
        pattern = self.parts[0].pattern if self.parts else None
        if chunks == 1 or pattern is None or not pattern.has_hubs():
            return np.zeros(0, np.int64)
        before = pattern.indptr[::WINDOW] + ROW_ENTRIES * np.arange(0, self.n + 1, WINDOW)
        return np.append(WINDOW * np.searchsorted(before, before[-1] * np.arange(chunks) / chunks), self.n)

    def tasks(self, per_state: int, scale: float, imaginary_shift: float, terms: int) -> tuple[list[Task], list[Task]]:
        """Return the passes of the inner products and of scale X - i imaginary_shift, for about this many terms."""
        width, every = padded_width(self.states * per_state), list(range(self.states))
        fans = self._fans if per_state == 1 and width > STENCIL_LANES else []
        fanned = {part for fan in fans for part in fan.parts}
        by_lane = scale if self.shares is None else scale * self.shares.repeat(per_state // len(self.shares))
        parts = [(part, by_lane) for part in self.parts if part not in fanned]
        if imaginary_shift:
            parts += [(next(_real_parts(sp.eye_array(self.n, format="csr"), -1j, every, every)), imaginary_shift)]
        inner = [task for part in self.inner for task in self._tasks_of(part, 1.0, per_state, 0)]
        outer = [task for part, factor in parts for task in self._tasks_of(part, factor, per_state, terms)]
        for fan in fans:
            weights = np.array([scale * complex(part.weight).real for part in fan.parts])
            outer.append(fan_out(*fan.arrays, weights, fan.parts[0].targets[0]))
        return [flush(np.inf, False), *inner] if self.rank else [], outer

    def _tasks_of(self, part: _Part, factor: float | np.ndarray, per_state: int, terms: int) -> Iterator[Task]:
        width, weight, csr = padded_width(self.states * per_state), complex(part.weight), part.csr
        worthwhile = terms >= STENCIL_TERMS and terms * csr.nnz >= STENCIL_WORK
        plain = width == MAX_COUNT and self.states == 1  # with states, most passes serve only a few lanes
        stencils = part.stencils if worthwhile and (width <= STENCIL_LANES or plain) else None
        slices = part.slices if worthwhile and not stencils else None
        prefetched = csr.nnz - AHEAD if 8 * width * self.n >= PREFETCH_BYTES else 0
        # i (a + ib) = -b + ia: the kernel swaps the two lanes, and the weights supply the sign.
        lanes = factor * np.array([-weight.imag, weight.imag] * (per_state // 2) if weight.imag else weight.real)
        for distance in {target - source for source, target in zip(part.sources, part.targets, strict=True)}:
            spread = np.zeros(width)
            for source, target in zip(part.sources, part.targets, strict=True):
                if target - source == distance:
                    spread[target * per_state : (target + 1) * per_state] = lanes
            for start, count in [(0, width)] if stencils else _windows(spread):
                weights = np.array(spread[start : start + count].tolist() * (MAX_COUNT // count))
                spread[start : start + count] = 0
                given = weights, bool(weight.imag), start - distance * per_state
                if stencils:
                    yield multiply_blocks(*stencils, *given, False, 0.0, 0.0, 0.0, width)
                if slices:
                    yield multiply_slices(*slices, *given, start, count)
                elif not stencils or self.n % BLOCK:
                    yield multiply(csr.indptr, csr.indices, csr.data, prefetched, bool(stencils), *given, start, count)
