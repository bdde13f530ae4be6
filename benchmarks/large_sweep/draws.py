"""Random choices that the tables share."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from numpy.random import Generator

T = TypeVar("T")


def decades(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def pick(rng: Generator, choices: Sequence[T]) -> T:
    return choices[rng.integers(len(choices))]


def weighted(rng: Generator, weights: Mapping[T, float]) -> T:
    total = sum(weights.values())
    return list(weights)[rng.choice(len(weights), p=[weight / total for weight in weights.values()])]
