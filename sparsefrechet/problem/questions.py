"""What can be asked about a derivative. Each question knows its own zeros, and the parts that it is a sum of."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..lowrank import LowRankMatrix
from ..lowrank.factor import Factor
from ..lowrank.matrix import from_svd
from ..operators.directions import Directions
from ..operators.graph import closure
from ..operators.operator import Operator
from ..support.arrays import norm

# The test for a zero runs once for each subset of the directions.
MAX_STATES = 2**13


# One question has times that span no more than this ratio: poles and contours for one end do little for the other.
MAX_SPAN = 128.0
# Columns share a series while their vectors have this many numbers, and in multiples of what fills a register.
SHARED_NUMBERS, REGISTER = 2**17, 8


def spans(times: np.ndarray) -> list[np.ndarray]:
    """Return the places of the times that are not zero, in groups of one sign and a limited span, by rising modulus."""
    groups = []
    for sign in 1, -1:
        order = np.argsort(sign * times, kind="stable")[np.count_nonzero(sign * times <= 0) :]
        while len(order):
            first = np.searchsorted(sign * times[order], abs(times[order[-1]]) / MAX_SPAN)
            order, own = order[:first], order[first:]
            groups.append(own)
    return groups


def shared_columns(n: int) -> int:
    """Return how many columns with their own times share a series. It is as long as the longest time needs."""
    return REGISTER * max(SHARED_NUMBERS // (REGISTER * n), 1)


def by_time(shares: np.ndarray, n: int) -> Iterator[tuple[np.ndarray, np.ndarray | None, float]]:
    """Split columns by the sign of their times, or into groups of like times, or else by the times themselves.

    Yield the mask of each part, its shares, and their unit.
    """
    keys = shares if len(shares) <= shared_columns(n) else np.argsort(np.argsort(shares)) // shared_columns(n)
    keys = np.sign(shares) if shares.min() < 0 else keys
    for own in (keys == key for key in np.unique(keys)):
        longest = float(shares[own][np.abs(shares[own]).argmax()])
        yield own, shares[own] / longest if np.ptp(shares[own]) else None, longest


@dataclass(frozen=True)
class Resolvents:
    """A Kronecker form: exp(log_scale) times the weighted sum of chains of `stack`, or its real part if `real`."""

    stack: np.ndarray
    weights: np.ndarray
    log_scale: float
    real: bool
    # The logarithm of about its Frobenius norm, and whether the rule may have missed eigenvalues.
    log_norm: float
    doubtful: bool = False


Value = LowRankMatrix | np.ndarray | Resolvents


@dataclass(frozen=True)
class Part:
    """A subproblem for z -> f(time z). `taken(answer)` is added at the index `place`, with errors times `gain`."""

    question: "Question"
    taken: Callable[[Any], np.ndarray] = np.asarray
    place: Any = ...
    gain: float = 1.0
    time: float = 1.0
    # Whether what is taken is a small share of the answer: entries on a pattern, or one inner product.
    sampled: bool = False


class Question(ABC):
    # The vectors that the derivative multiplies, and the times at which it is wanted; None for neither.
    block: Any
    times: Any
    # Where each column has a time of its own: that time, as a share of the one in f. There are no other `times` then.
    shares: np.ndarray | None = None
    # `plain`: it asks for one derivative or its action. `forward_only`: a series can answer it with no adjoint of A.
    plain: ClassVar[bool] = False
    forward_only: ClassVar[bool] = False

    @property
    @abstractmethod
    def order(self) -> int: ...

    @property
    def degree_needed(self) -> int:
        """The answer is zero for a power of lower degree."""
        return self.order

    @property
    def real(self) -> bool:
        return True

    @abstractmethod
    def zero(self, n: int, dtype: type) -> Value: ...

    @property
    def shares_a_series(self) -> bool:
        """Whether one series suits all columns."""
        return self.shares is None or (self.shares.min() > 0 and len(self.shares) <= shared_columns(len(self.block)))

    def is_nonnegative(self, sign: float) -> bool:
        """Say whether the answer has no negative entry if sign A has none off its diagonal, for f = exp(sign z)."""
        return False

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        """Return why the answer is zero, where that is quick to see; `degree` is that of a power f."""
        return ""

    def is_cut_off(self, operator: Operator) -> bool:
        """Say whether the answer is zero because no path in A links the directions."""
        return False

    def rows_in_play(self, operator: Operator) -> np.ndarray:
        """Return the rows that the resolvents reach; eigenvalues of the rest do not matter."""
        return np.arange(operator.n)

    def norms(self, value: Any) -> np.ndarray:
        """Return the sizes that the tolerance is relative to: one, or one for each time."""
        return np.array([norm(each) for each in (value if self.forward_only and self.times is not None else [value])])

    def parts(self) -> list[Part]:
        return []

    def of_slope(self, factor: complex) -> "Question | None":
        """Return the same question, asked of g where f' = factor g, if there is one."""
        return None


class InDirections(Question):
    """A question about the derivative in given directions."""

    directions: Directions

    @property
    def order(self) -> int:
        return self.directions.order

    @property
    def real(self) -> bool:
        return self.directions.real and np.isrealobj(self.block)

    def is_nonnegative(self, sign: float) -> bool:
        forwards = self.block is not None and all(each is None or each.min() >= 0 for each in (self.times, self.shares))
        return forwards and self.block.min() >= 0 and self.directions.have_sign(sign)


class _Plain(InDirections):
    plain = True

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        return "b is zero" if self.block is not None and not self.block.any() else self.directions.why_zero()

    def is_cut_off(self, operator: Operator) -> bool:
        if self.directions.states > MAX_STATES:
            return False
        known: dict[bytes, np.ndarray] = {}

        def resolved(mask: np.ndarray) -> np.ndarray:
            if (key := np.packbits(mask).tobytes()) not in known:
                known[key] = closure(operator.pattern.transposed, mask)
            return known[key]

        start = np.ones(operator.n, dtype=bool) if self.block is None else resolved(self.block.any(axis=1))
        level = {(0,) * len(self.directions.counts): start}
        for _ in range(self.order):
            following: dict[tuple[int, ...], np.ndarray] = {}
            for used, mask in level.items():
                for g, state in self.directions.successors(used):
                    following[state] = following.get(state, False) | self.directions.distinct[g].image(mask)
            level = {state: resolved(mask) for state, mask in following.items() if mask.any()}
        return not level

    def rows_in_play(self, operator: Operator) -> np.ndarray:
        starts, ends = np.zeros((2, operator.n), dtype=bool)
        for u, w in (pair for direction in self.directions.distinct for pair in direction.pairs):
            starts[u.rows], ends[w.rows] = True, self.block is None
        starts |= self.block is not None and self.block.any(axis=1)
        return np.flatnonzero(closure(operator.pattern.transposed, starts) | closure(operator.pattern, ends))


@dataclass(frozen=True)
class Derivative(_Plain):
    """All of L(A; directions), as a factored matrix."""

    directions: Directions
    block = times = None

    def zero(self, n: int, dtype: type) -> LowRankMatrix:
        empty = Factor(n, np.zeros(0, dtype=int), np.zeros((0, 0), dtype))
        return from_svd(empty, np.zeros(0), empty)

    def norms(self, value: LowRankMatrix) -> np.ndarray:
        return np.array([value.norm()])


@dataclass(frozen=True)
class Action(_Plain):
    """L(A; directions) times the columns of `block`; with no directions, f(A) times them.

    With `times`, which are positive and rise to 1, the same for each z -> f(t z), along a first axis.
    """

    directions: Directions
    block: np.ndarray
    times: np.ndarray | None = None
    shares: np.ndarray | None = None
    forward_only = True

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros(self.block.shape if self.times is None else (len(self.times), *self.block.shape), dtype)

    def parts(self) -> list[Part]:
        if self.shares is not None:
            return [
                Part(
                    Action(self.directions, self.block[:, own], shares=shares),
                    place=(..., np.flatnonzero(own).tolist()),
                    time=time,
                )
                for own, shares, time in by_time(self.shares, len(self.block))
            ]
        times = [] if self.times is None else self.times.tolist()
        return [Part(replace(self, times=None), place=place, time=time) for place, time in enumerate(times)]


@dataclass(frozen=True)
class KroneckerForm(Question):
    """The derivative in all directions at once, in a form that can be multiplied with them."""

    order: int = 1
    block = times = None

    def zero(self, n: int, dtype: type) -> Resolvents:
        return Resolvents(np.zeros((1, n, n)), np.zeros(1), 0.0, True, -np.inf)
