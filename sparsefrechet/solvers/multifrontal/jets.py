"""Truncated Taylor series in several variables. A factorisation on them gives its own derivatives, to any order."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

State = tuple[int, ...]


def below(state: State) -> Iterable[State]:
    return product(*(range(power + 1) for power in state))


@dataclass(frozen=True)
class Jets:
    """Each state holds the powers of the variables in one term; it comes after all that divide it."""

    states: tuple[State, ...] = ((),)

    @staticmethod
    def of(wanted: Iterable[State]) -> "Jets":
        return Jets(tuple(sorted({part for state in wanted for part in below(state)})))

    @cached_property
    def numbers(self) -> dict[State, int]:
        return {state: number for number, state in enumerate(self.states)}

    @cached_property
    def products(self) -> np.ndarray:
        """The table of multiplication: each row has a state, and two whose product it is."""
        triples = ((state, part, tuple(np.subtract(state, part))) for state in self.states for part in below(state))
        return np.array([[self.numbers[each] for each in triple] for triple in triples])

    def layers(self, sides: int) -> np.ndarray:
        """The same for layers. Each state has one for the matrix, and with two sides one for its transpose.

        A row has the layer of the product, those of both factors on its side, and that of the second on the other.
        """
        table = sides * self.products.take([0, 1, 2, 2], axis=1)
        return table if sides == 1 else np.stack([table + [0, 0, 0, 1], table + [1, 1, 1, 0]], 1).reshape(-1, 4)
