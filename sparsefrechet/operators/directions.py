"""The directions of one derivative, as a multiset."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import lgamma, log, prod

from ..support.arrays import power_of_two
from .single_direction import Direction


@dataclass(frozen=True)
class Directions:
    """Distinct directions, how often each occurs, and a power of two near the size of each.

    A state says how many of each are used; with no repeats, that is a subset of the directions.
    """

    distinct: tuple[Direction, ...]
    counts: tuple[int, ...]
    sizes: tuple[float, ...]

    @staticmethod
    def of(directions: Sequence[Direction]) -> "Directions":
        distinct: list[Direction] = []
        counts: list[int] = []
        for direction in directions:
            for index, earlier in enumerate(distinct):
                if direction.equals(earlier):
                    counts[index] += 1
                    break
            else:
                distinct.append(direction)
                counts.append(1)
        return Directions(tuple(distinct), tuple(counts), tuple(power_of_two(each.size) for each in distinct))

    @property
    def order(self) -> int:
        return sum(self.counts)

    @property
    def rank(self) -> int:
        return sum(direction.rank for direction in self.distinct)

    @property
    def real(self) -> bool:
        return all(direction.real for direction in self.distinct)

    @property
    def states(self) -> int:
        return prod(count + 1 for count in self.counts)

    @cached_property
    def lowest(self) -> int:
        """The place of a direction of the lowest rank."""
        return min(range(len(self.distinct)), key=lambda g: self.distinct[g].rank)

    def have_sign(self, sign: float) -> bool:
        """Say whether each is real, and sure to have no entry of the other sign."""
        return all(each.real and each.has_sign(sign) for each in self.distinct)

    def why_zero(self) -> str:
        return "a direction is zero" * (not all(each.size for each in self.distinct))

    def without(self, g: int) -> "Directions":
        """Return the directions that are left when one use of number g is taken out."""
        counts = [count - (place == g) for place, count in enumerate(self.counts)]
        left = [place for place, count in enumerate(counts) if count]
        distinct, sizes = tuple(self.distinct[i] for i in left), tuple(self.sizes[i] for i in left)
        return Directions(distinct, tuple(counts[i] for i in left), sizes)

    def successors(self, used: tuple[int, ...]) -> list[tuple[int, tuple[int, ...]]]:
        """Return each direction that is not used up, with the state once it is used again."""
        return [(g, (*used[:g], count + 1, *used[g + 1 :])) for g, count in enumerate(used) if count < self.counts[g]]

    def chain_work(self, rank: int) -> float:
        """Return about how many multiplications the sum of all chains takes, for that many pairs of vectors."""
        lowest = self.distinct[self.lowest].rank if self.distinct else 1
        return self.states * float(rank) ** 2 * min(lowest, rank / 8)

    @cached_property
    def scaled(self) -> list[Direction]:
        return [each.times(1 / size) for each, size in zip(self.distinct, self.sizes, strict=True)]

    @property
    def log_size(self) -> float:
        """The logarithm of what scaling every direction to size one takes out of the result."""
        return sum(count * log(size) for count, size in zip(self.counts, self.sizes, strict=True))

    @property
    def log_factor(self) -> float:
        """The same, with the number of orderings that repeats make equal."""
        return self.log_size + sum(lgamma(count + 1) for count in self.counts)
