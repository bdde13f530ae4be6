"""The schedule of a quadrature, which says how accurately to solve at each node, and the running sum of each rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ...operators.enclosure import Enclosure
from ...problem import Problem
from ...solvers.contract import COARSEST_SOLVE, Request
from ...support.arrays import power_of_two
from ..rules import Rule
from ..rules.rule import thinned

# A larger forecast of the cancellation says more about the contour than about the derivative.
MAX_EXPECTED_CANCELLATION = 1e4
FINEST_SOLVE = 1e-300
Values = TypeVar("Values")


def _importance(rule: Rule, enclosure: Enclosure, distance: np.ndarray, order: int) -> np.ndarray:
    """Forecast each term's size relative to the sum, from scalars in place of A."""
    nearest, weights = distance.min(), rule.weights / (np.abs(rule.weights).max() or 1.0)
    resolvents = nearest / (rule.nodes - thinned(enclosure.outline, 32)[:, None])
    importance = np.full(len(distance), 1e-300)
    # Away from the spectrum, a term falls like all k + 1 resolvents if the directions are local, and like one if they
    # are spread out. The forecast takes the larger.
    reach = float(np.abs(enclosure.points - enclosure.points[0]).max()) / 16
    leaving = ((nearest + reach) / (distance + reach)) ** order
    for power, damping in ((1, leaving), (order + 1, 1.0)):
        total = np.fmax(np.abs(resolvents**power @ weights).max(), 1e-30)
        importance = np.fmax(importance, np.abs(weights) * (nearest / distance) ** power * damping / total)
    return importance * np.clip(importance.sum(), 1, MAX_EXPECTED_CANCELLATION) / importance.sum()


class Sum:
    """The sum of one rule's terms: `core` times exp(log_scale), in the coordinates of its integrand."""

    def __init__(self, rule: Rule, log_factor: float) -> None:
        self.rule = rule
        self.core = np.zeros((0, 0))
        # The norm of each term, and a bound on what solves and compression lost; in the units of `core`.
        self.sizes = np.zeros(len(rule.nodes))
        self.inexact = 0.0
        self.log_base = rule.log_scale + log_factor
        self.exponent = -(10**6)

    @property
    def log_scale(self) -> float:
        return self.log_base + self.exponent * np.log(2)

    @property
    def mass(self) -> float:
        """The sum of the norms of the terms. Its ratio to the norm of their sum measures cancellation."""
        return float(self.sizes.sum())

    def ratio(self, other: "Sum") -> float:
        """Return the unit of `other` in the unit of this sum."""
        return float(np.exp(other.log_base - self.log_base) * np.exp2(min(other.exponent - self.exponent, 1000)))

    def raise_exponent(self, exponent: int) -> None:
        if exponent > self.exponent:
            shrink = np.exp2(float(self.exponent - exponent))
            self.core, self.sizes, self.inexact = self.core * shrink, self.sizes * shrink, self.inexact * shrink
            self.exponent = exponent

    def join(self, part: "Sum") -> np.ndarray:
        """Take in the sizes of a sum over other nodes of the rule, and return its core in this sum's unit."""
        self.raise_exponent(part.exponent)
        part.raise_exponent(self.exponent)
        self.sizes, self.inexact = self.sizes + part.sizes, self.inexact + part.inexact
        return part.core

    def admit(self, place: np.ndarray, sizes: np.ndarray, errors: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """Record terms of norm sizes * 2^exponents, and return the weights that bring them to this sum's unit."""
        weights = self.rule.weights[place]
        own, spans = np.frexp(np.abs(weights))[1].clip(-1000, 1000), np.frexp(sizes + errors)[1]
        present = (weights != 0) & (sizes + errors != 0)
        if present.any():
            self.raise_exponent(int((own + spans + exponents)[present].max()))
        shifts = np.minimum(own + exponents - self.exponent, 1000)
        scaled = np.where(present, weights * np.exp2(-own) * np.exp2(shifts), 0)
        self.sizes[place] = np.abs(scaled) * sizes
        self.inexact += float(np.abs(scaled) @ errors)
        return scaled


@dataclass(frozen=True)
class Terms(Generic[Values]):
    """The terms at the nodes `index` of a schedule, with their norms and their errors, all times 2^exponents."""

    index: np.ndarray
    values: Values
    sizes: np.ndarray
    errors: np.ndarray
    exponents: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """The nodes of some rules as one request, with the rule and the place in it that each comes from."""

    rules: list[Rule]
    request: Request
    owner: np.ndarray
    place: np.ndarray
    # The error that may be made, relative to the sum of the terms' sizes.
    tolerance: float

    @staticmethod
    def of(problem: Problem, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float) -> "Schedule":
        """Share the relative error `accuracy` among the nodes; real data needs one of each conjugate pair."""
        rules = [rule.folded() if problem.real else rule for rule in rules]
        nodes = np.concatenate([rule.nodes for rule in rules])
        owner = np.repeat(np.arange(len(rules)), [len(rule.nodes) for rule in rules])
        place = np.concatenate([np.arange(len(rule.nodes)) for rule in rules])
        distance = enclosure.distance(nodes)
        distance[distance == 0] = 1e-8 * np.abs(nodes).max() or 1.0  # a named rule may cross the enclosure
        shares = [_importance(rule, enclosure, distance[owner == i], problem.order) for i, rule in enumerate(rules)]
        allowed = np.concatenate([accuracy / (len(each) * each) for each in shares]).clip(FINEST_SOLVE, COARSEST_SOLVE)
        first = np.argsort(-np.concatenate(shares), kind="stable")
        request = Request(nodes[first], allowed[first], distance[first], power_of_two(distance.min()))
        return Schedule(rules, request, owner[first], place[first], accuracy / max(each.sum() for each in shares))

    def part(self, share: slice) -> "Schedule":
        return replace(self, request=self.request.part(share), owner=self.owner[share], place=self.place[share])

    def weights(self, terms: Terms, sums: list[Sum]) -> np.ndarray:
        """Record the terms in their sums, and return the weights that bring each to the unit of its sum."""
        weights, place = np.zeros(len(terms.index), dtype=complex), self.place[terms.index]
        for number, total in enumerate(sums):
            mine = self.owner[terms.index] == number
            weights[mine] = total.admit(place[mine], terms.sizes[mine], terms.errors[mine], terms.exponents[mine])
        return weights
