"""Boxes round the numerical range in norms that see through the scaling of A.

A diagonal similarity changes no rounding, so a series can run on A itself while its bounds come from D^-1 A D. They
hold in the user's norm up to the condition number of D, which costs only its logarithm in terms.

No diagonal scaling makes the first-order form [[0, I], [-K, -C]] of a wave equation nearly skew. The energy
u^H (K + e) u + v^H v does, so that is its norm.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

import numpy as np

from ..operators.enclosure import Box
from ..operators.operator import Operator
from ..support.arrays import EPS
from . import bounds
from .box import Boxes, Price
from .second_order import SecondOrder

# Finding a scaling takes about this many products, and is tried where the series costs this many times as much.
SEARCH_PRODUCTS, WORTHWHILE = 200, 3.0
# A scaled box must divide the price by this, since its rounding may have to be measured.
ADVANTAGE = 2.0
# A scaling that does not shrink the norm by the first factor hides real growth, unless its spread is below the second.
SHRINKING, HARMLESS_SPREAD = 2.0, 1e3
MAX_SPREAD = 1e50

Search = Generator[float, None, Box | None]


def _energy_box(stiffness: Box, damping: Box, rate: float, speeds: np.ndarray, spread: float) -> Box:
    """With S the root of the Hermitian part of K + e, the matrix is [[0, S], [-S, -C]] plus (e - skew part) / S."""
    below, skew = max(-stiffness.low.real, 0.0), max(stiffness.high.imag, -stiffness.low.imag)
    slowest = max(1 / rate, (below + skew) ** 0.5)
    fastest, rest = (
        (max(stiffness.high.real, 0.0) + below + slowest**2) ** 0.5,
        (below + slowest**2 + skew) / (2 * slowest),
    )
    height = fastest + rest + max(damping.high.imag, -damping.low.imag)
    low, high = complex(min(damping.low.real, 0) - rest, -height), complex(max(damping.high.real, 0) + rest, height)
    gain = spread * max(fastest / speeds.min(), 1) / min(slowest / speeds.max(), 1)
    return Box(low, high, (high.real, low.real), float(gain), abs(low))


def _energy(system: SecondOrder, rate: float, price: Price) -> Search:
    stiffness, damping, spread = system.stiffness, system.damping, system.stiffness.gain
    if stiffness.has_entries and not stiffness.hermitian:  # as where a lumped mass has been divided out
        if (spread := float(np.exp(np.ptp(logs := bounds.symmetrizing_logs(stiffness))))) > MAX_SPREAD:
            return None
        stiffness, damping = bounds.rescaled(stiffness, logs), bounds.rescaled(damping, logs)
        Boxes(stiffness).weigh(np.exp(logs.min() - logs))
    box = partial(_energy_box, damping=Boxes(damping).box, rate=rate, speeds=np.abs(system.speeds), spread=spread)
    return (yield from _tightened(stiffness, box, price))


def _tightened(operator: Operator, box: Callable[[Box], Box], price: Price) -> Generator[float, None, Box]:
    boxes = Boxes(operator)
    yield from boxes.tighten(lambda own: price(box(own)))
    return box(boxes.box)


def _balanced(operator: Operator, price: Price) -> Search:
    """Try Osborne's balancing, and the scaling that makes the magnitudes symmetric."""
    found = []
    for logs in bounds.balancing_logs(operator), bounds.symmetrizing_logs(operator):
        scaled, spread = bounds.rescaled(operator, logs), float(np.exp(np.ptp(logs)))
        if spread < (MAX_SPREAD if SHRINKING * scaled.norm < operator.norm else HARMLESS_SPREAD):
            found.append((scaled, partial(_in_scaled_norm, spread, scaled.norm)))
    if not found:
        return None
    return (yield from _tightened(*min(found, key=lambda each: price(each[1](Boxes(each[0]).box))), price))


def _in_scaled_norm(spread: float, norm: float, box: Box) -> Box:
    rounding = 8 * EPS * (1 + np.log(spread)) * norm * (1 + 1j)  # that of the scaled entries
    return replace(box, low=box.low - rounding, high=box.high + rounding, gain=spread, norm=norm)


def box(operator: Operator, rate: complex, price: Price) -> Search:
    """Return a box for exp(rate A) that is far better than the Euclidean one, if a scaling gives that."""
    if not operator.system.has_entries or operator.self_adjoint or operator.dense:
        return None
    plain = Boxes(operator)
    seconds, search = price(plain.box), SEARCH_PRODUCTS * plain.product
    if system := SecondOrder.of(operator):
        found = yield from _energy(system, abs(rate), price)
    elif operator.has_entries and seconds > WORTHWHILE * search and _looks_scaled(operator):
        yield WORTHWHILE * search
        found = yield from _balanced(operator, price)
    else:
        return None
    return found if found and ADVANTAGE * price(found) < seconds else None


def _looks_scaled(operator: Operator) -> bool:
    """No scaling changes the products a_ij a_ji, so they show how small the parts of A could become."""
    own, mirrored = (np.append(np.abs(operator.csr.data), 0)[each] for each in operator.pattern.mirrors)
    least = operator.pattern.graph.csr(np.sqrt(own) * np.sqrt(mirrored)).sum(axis=1).max()
    uneven = not np.allclose(own, mirrored, 1e-3, 0) and (own * mirrored).all() and not operator.diagonal.any()
    return bool(2 * ADVANTAGE * least < operator.norm or uneven)
