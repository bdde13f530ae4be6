"""Quadrature rules, one file for each family, and the choice among them."""

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...support.arrays import as_double
from ...support.protocols import UsersRule
from . import cauchy, conformal, exponential, keyhole, steps, stieltjes
from .rule import Family, Rule, Target

__all__ = ["NAMES", "Family", "Rule", "Target", "check", "choose"]

_NAMED: dict[str, Callable[[Target], Family]] = {
    "parabola": exponential.parabola,
    "hyperbola": exponential.hyperbola,
    "cotangent": exponential.cotangent,
    "hht1": conformal.hht1,
    "hht2": conformal.hht2,
    "hht3": conformal.hht3,
    "gauss_jacobi": stieltjes.gauss_jacobi,
    "elliptic": stieltjes.elliptic,
}
NAMES = ("auto", *_NAMED)

# For "auto": the first that accepts the function and the spectrum.
_AUTOMATIC: tuple[Callable[[Target], Family | None], ...] = (
    exponential.fitted,
    steps.fitted,
    stieltjes.fitted,
    conformal.fitted,
    keyhole.keyhole,
    cauchy.pole,
    cauchy.analytic,
)


def check(rule: object) -> None:
    if not (rule in NAMES if isinstance(rule, str) else callable(getattr(rule, "nodes_and_weights", None))):
        raise InputError(f"rule is {rule!r:.60}; use one of {', '.join(NAMES)}, or an object with nodes_and_weights")


def _users(given: UsersRule, target: Target) -> Family:
    def rule(m: int) -> Rule:
        nodes, weights = given.nodes_and_weights(target.f, target.enclosure.outline.copy(), m)
        nodes, weights = as_double(nodes, "the rule's nodes") + 0j, as_double(weights, "the rule's weights") + 0j
        if nodes.ndim != 1 or nodes.shape != weights.shape or not len(nodes):
            raise InputError(f"the rule gave nodes of shape {nodes.shape} and weights of shape {weights.shape}")
        return Rule(np.asarray(nodes), np.asarray(weights))

    name = str(getattr(given, "name", type(given).__name__))
    return Family(name, rule, lambda log_tolerance: log_tolerance + 2 * target.order)


def choose(rule: str | UsersRule, target: Target) -> Family:
    if not isinstance(rule, str):
        return _users(rule, target)
    if rule != "auto":
        return _NAMED[rule](target)
    return next(family for fit in _AUTOMATIC if (family := fit(target)))
