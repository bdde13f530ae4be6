"""exp of the block operator X, by scaling and squaring of a Taylor polynomial.

A function of X is known by one n-by-n matrix for each state, and two such jets multiply as truncated polynomials do.
The errors are bounded through the norms of the states. Where that is too much, they are measured by reruns with one
more squaring, and with noise in every step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import ceil, factorial, lgamma, log, log2, prod

import numpy as np

from ...info import Info
from ...operators.block import states_of
from ...problem import Problem
from ...support import rates
from ...support.arrays import EPS, norm, row_norms
from ...support.memory import require
from ...support.rounding import RERUNS, Noise, estimates
from ..contract import Answer, Pause
from ..flows import Flow, Flowed, answer_of, flows_of

# The polynomial is one in Y^4, whose coefficients combine Y to Y^4 (Paterson and Stockmeyer).
POWERS, DEGREE = 4, 20
_DEGREES = np.arange(1, DEGREE + 1).reshape(-1, POWERS)
_INVERSE_FACTORIALS = np.array([1 / factorial(p) for p in range(1, DEGREE + 1)]).reshape(-1, POWERS)
# With ||Y^4||^(1/4) below this, the tail is about the size of rounding.
RADIUS = 1.3
# The norm of Y itself may be at most two to this power, however small its powers are.
MAX_EXCESS = 6
# exp - I keeps slow modes exact while the norm of exp is in this range; outside it, exp itself is squared and rescaled.
NEAR_IDENTITY = (0.5, 1e8)
# Smaller entries than this share of the largest may have underflowed.
UNDERFLOW = 1e-140
# The noise in one step stands for the roundings of all its products.
STEP_ROUNDINGS = 16.0
MAX_STATES = 2**9
# The jets that are held at once.
COPIES = 14


@dataclass(frozen=True)
class _Jets:
    # Triples of states: the product of the first two adds to the third. Those with an empty first state are left out.
    triples: list[tuple[int, int, int]]
    orders: np.ndarray
    by_order: np.ndarray

    def product(self, first: np.ndarray, second: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.matmul(first[0], second, out=out)
        for left, right, target in self.triples:
            out[target] += first[left] @ second[right]
        return out

    def norms(self, jet: np.ndarray) -> np.ndarray:
        """Return the sum of the Frobenius norms of the states of each order."""
        return row_norms(jet.reshape(*jet.shape[:-2], -1)) @ self.by_order


@cache
def _jets(counts: tuple[int, ...]) -> _Jets:
    states = states_of(counts)
    fitting = [np.flatnonzero((states.counts + row <= counts).all(axis=1)).tolist() for row in states.counts]
    triples = [(left, right, left + right) for left in range(1, len(states)) for right in fitting[left]]
    return _Jets(triples, states.orders, 1.0 * (states.orders[:, None] == np.arange(states.order + 1)))


def _polynomial(jets: _Jets, powers: np.ndarray, halvings: int, more: int) -> tuple[np.ndarray, int, float]:
    """Return exp(Y) - I for Y = powers[0] 2^(halvings - squarings), the squarings, and a bound on its error."""
    for p in range(1, POWERS):
        jets.product(powers[p - 1], powers[0], powers[p])
    sizes = jets.norms(powers).sum(axis=1).tolist()
    radius = sizes[-1] ** (1 / POWERS)
    squarings = max(halvings + ceil(log2(max(radius / RADIUS, 2.0**-MAX_EXCESS))), 0) + more
    scale = 2.0 ** (halvings - squarings)
    coefficients = _INVERSE_FACTORIALS * scale**_DEGREES
    parts = (coefficients @ powers.reshape(POWERS, -1).view(float)).view(powers.dtype).reshape(-1, *powers.shape[1:])
    total = parts[-1]
    for part in parts[-2::-1]:
        part += jets.product(powers[-1], total)
        total = part
    tail = sum((radius * scale) ** DEGREE * size * scale**p / factorial(DEGREE + p) for p, size in enumerate(sizes, 1))
    magnitude = sum((sizes[0] * scale) ** p / factorial(p - 1) for p in range(1, POWERS + 1))
    return total, squarings, 2 * tail + 4 * EPS * np.exp(radius * scale) * magnitude


def _abscissa(A: np.ndarray) -> float:
    """Return Gershgorin's bound on the numerical abscissa, so that ||exp(A)|| <= exp(abscissa)."""
    part = A / 2 + A.conj().T / 2
    return float((np.abs(part).sum(axis=1) - np.abs(part.diagonal()) + part.diagonal().real).max())


def _exponential(flow: Flow, time: float, noise: Noise | None) -> tuple[np.ndarray, float, float]:
    """Return the flow at this time, a bound on its error, and the logarithm of their unit."""
    perturbed, jets, counts = noise.on if noise else np.asarray, _jets(flow.directions.counts), flow.directions.counts
    A, order = perturbed(flow.operator.toarray() * (flow.rate * time)), sum(counts)
    n, dense = len(A), [each.toarray() for each in flow.directions.distinct]
    if not (size := norm(A)) < np.inf:
        return np.zeros_like(A if flow.block is None else flow.block), np.inf, 0.0
    halvings, phase = ceil(log2(max(size, 1.0))), flow.rate / abs(flow.rate)
    powers = np.zeros((POWERS, len(jets.orders), n, n), np.result_type(A, *dense))
    np.multiply(A, 2.0**-halvings, out=powers[0, 0])
    log_factor = sum(lgamma(count + 1) for count in counts)
    for E, count, (_, targets) in zip(dense, counts, states_of(counts).links, strict=True):
        length = norm(E) * order
        np.divide(E, length / phase, out=powers[0, targets[0]])
        log_factor += count * (log(length) + log(abs(flow.rate) * time))
    jet, squarings, error = _polynomial(jets, powers, halvings, int(noise is not None))
    log_factor += order * (squarings - halvings) * log(2)

    errors, halves = np.full(order + 1, error), 0.5 ** np.arange(order + 1)
    abscissa = _abscissa(A) if squarings > 2 else np.inf
    diagonal, near_identity, log_unit = np.arange(n), True, 0.0
    for done in range(squarings + 1):
        jet = perturbed(jet)
        sizes = stored = jets.norms(jet)
        if near_identity:
            whole = max(stored[0] ** 2 + 2 * jet[0].trace().real + n, 0) ** 0.5
            sizes = np.concatenate([[min(whole + 1e-6, stored[0] + 1)], stored[1:]])
            if done == squarings or not NEAR_IDENTITY[0] < whole < NEAR_IDENTITY[1]:
                jet[0, diagonal, diagonal] += 1
                near_identity, stored = False, sizes
                errors[0] += EPS * (whole + 1)
        if done == squarings:
            break
        unit = 1.0 if near_identity else max(stored.max(), UNDERFLOW)
        rounding = 2 * EPS * (np.convolve(stored, stored)[: order + 1] + 2 * stored * near_identity)
        sizes[0] = min(sizes[0], np.exp(abscissa * 2.0 ** (done - squarings) - log_unit) + errors[0])
        errors = (np.convolve(2 * sizes + errors, errors)[: order + 1] + rounding) * halves / unit**2
        squared = jets.product(jet, jet)
        if near_identity:
            squared += 2 * jet
        squared *= (halves / unit**2)[jets.orders, None, None]
        jet, log_unit = squared, 2 * (log_unit + log(unit))
    error = float(errors[-1] + EPS * stored[-1] * (2 + abs(log_unit)))
    if flow.block is None:
        return jet[-1], error + UNDERFLOW, log_unit + log_factor
    length = norm(flow.block)
    return jet[-1] @ (flow.block / length), error + UNDERFLOW, log_unit + log_factor + log(length)


def _flowed(problem: Problem, flow: Flow, noise: Noise | None = None) -> Flowed:
    found = []
    for time in problem.output_times.tolist():
        found.append(_exponential(flow, time, noise))
        problem.progress.advance(1)
    values, errors, log_units = zip(*found, strict=True)
    return Flowed(np.array(values), {"rounding": np.array(errors)}, np.array(log_units))


def _sizes(values: np.ndarray) -> np.ndarray:
    return row_norms(values.reshape(len(values), -1))


def _measured(problem: Problem, flow: Flow, own: Flowed) -> Iterator[Flowed]:
    """Yield the flow with ever closer estimates of its error."""

    def shift(noise: Noise) -> np.ndarray:
        other = _flowed(problem, flow, noise)
        ratios = np.exp(other.log_units - own.log_units)[:, None, None]
        return (other.values * ratios - own.values)[:, : problem.operator.n]

    floor = EPS * _sizes(own.values) * (2 + np.abs(own.log_units)) + UNDERFLOW
    for error in estimates(shift, _sizes, STEP_ROUNDINGS):
        yield Flowed(own.values, {"rounding": np.fmin(own.errors["rounding"], error + floor)}, own.log_units)


def cost(problem: Problem) -> float | str:
    f, operator, directions = problem.f, problem.operator, problem.directions
    if not f.exponentials or directions.states > MAX_STATES:
        return "it is for exponentials, at moderate order"
    n = operator.n + f.phi_index * problem.columns
    rate = f.exponentials[0][1]
    size = norm(operator.toarray()) / operator.n**0.5 if operator.dense else operator.norm
    products = 7 + log2(1 + min(abs(rate) * size, 1e300))
    pairs = prod((count + 1) * (count + 2) // 2 for count in directions.counts)
    weight = 1 if problem.real and not rate.imag else 3
    per_pair = weight * n * n * (n * rates.SQUARING + rates.PASS) + rates.NUMPY_CALL
    per_time = products * (pairs * per_pair + 6 * rates.NUMPY_CALL)
    return per_time * len(problem.output_times) * (1 if problem.real else len(f.exponentials))


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    flows = flows_of(problem)
    nbytes = 16.0 * COPIES * problem.directions.states * flows[0].operator.n ** 2
    require(nbytes, "scaling and squaring", "lower the order")
    info = Info(solver="none", solver_reason="A is small or full: scaling and squaring", rule="taylor", nodes=DEGREE)
    problem.progress.plan(steps := len(flows) * len(problem.output_times))
    first = [_flowed(problem, flow) for flow in flows]
    yield answer_of(problem, flows, first, info)
    measurements = [_measured(problem, flow, own) for flow, own in zip(flows, first, strict=True)]
    for reruns in (1, RERUNS - 1):
        yield Pause(reruns * float(cost(problem)))
        problem.progress.plan(reruns * steps)
        yield answer_of(problem, flows, list(map(next, measurements)), info)
