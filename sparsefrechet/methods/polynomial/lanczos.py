"""exp(t A) b by Lanczos, for a Hermitian A with hubs: a series would pay for all of its wide and nearly empty interval.

From A V = V T + beta v e_m^T, the error is beta g(A) v, where g(x) = e_m^T exp[T, x] e_1 is a divided difference. That
holds whether or not V has stayed orthogonal (Druskin, Greenbaum and Knizhnerman), and |g| rises with x. So the bound
needs only the top of the spectrum. Where Gershgorin's is too high, the Lanczos polynomials show it, given a
start that has some weight there. A positive b has that on the Perron vector; else a random one runs in the same passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, eigh_tridiagonal
from scipy.special import exprel

from ...errors import SolverError
from ...kernels.cost_model import CostModel, is_compiled, threads_for
from ...kernels.lanczos import LANES, Lanczos
from ...operators.block import BlockOperator, states_of
from ...operators.reordering import reordering
from ...problem import Problem
from ...problem.questions import Action
from ...spectrum import hermitian, lanczos
from ...support import rates
from ...support.arrays import EPS, FIRST_LOOK, LOG_HUGE, TINY, norm, power_of_two
from ...support.memory import available_bytes
from ...support.probes import RISK, generator
from ..assembly import answer_with
from ..contract import Answer, Pause, goal
from .route import REORDERED_PRODUCTS
from .sweeps import report

# On fewer rows, all methods are quick.
MIN_ROWS = 2000
MAX_STEPS, FIRST_CHECK = 1500, 8
# Gershgorin's top serves if it is within this of a Rayleigh quotient, in the exponent.
SLACK = 2.0
# A step, and the eigenvalues of T, round as a change of A by so many roundings of the norm of |A| does.
ROUNDINGS = 4.0
# The bound aims at this share of the tolerance. Convergence quickens, so only a share of the steps ahead is taken.
AIM, STRIDE = 0.8, 0.75
# The basis may fill this share of the free memory.
MEMORY_SHARE = 0.3


def _lanes(problem: Problem) -> int:
    return (problem.columns + 1) * (1 if problem.real else 2)


def _expected_steps(problem: Problem) -> int:
    """A hub of degree d has eigenvalues at its diagonal entry, or near the root of d."""
    operator, rtol = problem.operator, max(problem.options.rtol, EPS)
    typical = float(np.abs(operator.values[:: 1 + operator.nnz // FIRST_LOOK]).mean())
    width = np.ptp(operator.diagonal.real) + typical * operator.pattern.longest_row() ** 0.5 / 4
    return FIRST_CHECK + int(min((abs(problem.f.rate or 0) * width * -np.log(rtol)) ** 0.5, 1e9))


def _most_steps(problem: Problem) -> int:
    return min(int(MEMORY_SHARE * available_bytes() / (16 * problem.asked(Action).block.size)), MAX_STEPS)


def _step_seconds(problem: Problem) -> float:
    term = CostModel(BlockOperator(problem.operator, [], [], states_of(())), problem.columns).term(not problem.real)
    return term + rates.PASS * problem.operator.n * problem.columns


def cost(problem: Problem, best: Answer | None = None) -> float | str:
    operator, question = problem.operator, problem.question
    plain = isinstance(problem.f.rate, float) and not problem.order and question.shares is None
    if problem.options.select_quadrature or not plain:
        return "it is for exp(t A) b with a real t, and no solver or rule named"
    if not is_compiled(operator) or operator.dense or operator.n < MIN_ROWS or operator.nnz >= 2**31:
        return "it is for a large sparse A"
    if not operator.pattern.has_hubs() or not operator.hermitian:
        return "A is not Hermitian, or has no hubs"
    if _lanes(problem) > LANES or (steps := _expected_steps(problem)) > _most_steps(problem):
        return "its basis would be too large"
    return rates.SET_UP + steps * _step_seconds(problem) / rates.THREADS


@dataclass(frozen=True)
class _Projected:
    """The coordinates of exp(t A) v at each time, and their errors, in units of exp(log_units)."""

    coordinates: np.ndarray
    truncation: np.ndarray
    rounding: np.ndarray
    log_units: np.ndarray


def _projected(alphas: np.ndarray, betas: np.ndarray, rates_t: np.ndarray, end: float, size: float) -> _Projected:
    """`end` bounds the spectrum on the side that grows, and `size` is at least the norm of |A|."""
    try:
        values, vectors = eigh_tridiagonal(alphas, betas[:-1], check_finite=False)
    except (LinAlgError, ValueError) as error:
        raise SolverError(f"the Ritz values were not found ({error})") from None
    exponents = np.outer(rates_t, values)
    tops = exponents.max(axis=1, keepdims=True)
    below = exponents - (highest := np.clip(rates_t[:, None] * end, tops, tops + LOG_HUGE / 2))
    growth, terms = np.exp(highest - tops)[:, 0] * np.abs(rates_t), exprel(below) * vectors[-1]
    truncation = growth * betas[-1] * (np.abs(terms @ vectors[0]) + EPS * np.abs(terms) @ np.abs(vectors[0]))
    coordinates = (np.exp(exponents - tops) * vectors[0]) @ vectors.T
    rounding = ROUNDINGS * EPS * size * growth * np.sqrt(exprel(2 * below) @ vectors[0] ** 2)
    rounding += EPS * (len(alphas) + np.abs(tops[:, 0])) * np.linalg.norm(coordinates, axis=1)
    return _Projected(coordinates, truncation, rounding, tops[:, 0])


def _perron_weight(problem: Problem, sign: float, vector: np.ndarray) -> float:
    """Return the least squared weight that this unit vector can have on the top eigenvector of sign A."""
    if vector.dtype.kind == "c" or sign not in problem.operator.metzler_signs:
        return 0.0
    return max(float(vector.min()), -float(vector.max()), 0.0) ** 2


class _Run:
    """`top` bounds sign A from above. The last column has at least the squared `weight` there, if that is to fall."""

    def __init__(self, problem: Problem) -> None:
        self.problem, operator = problem, problem.operator
        block, rate = problem.asked(Action).block, problem.f.rate or 0
        self.sign, self.rates = np.sign(rate.real), rate.real * problem.output_times
        self.expected, self.lengths = _expected_steps(problem), np.array([norm(each) for each in block.T])
        self.columns, self.top, self.size = np.flatnonzero(self.lengths), np.inf, norm(operator.values)
        start = np.asarray(block[:, self.columns] / self.lengths[self.columns], float if problem.real else complex)
        self.weight, by_chance = _perron_weight(problem, self.sign, start[:, -1]), RISK**2 / operator.n
        if self.weight < by_chance or operator.diagonal.any():
            known = hermitian.gershgorin(operator).times(self.sign)
            self.top, self.size = known.hi, min(self.size, operator.norm)
            if abs(rate) * (known.hi - known.inner_hi) <= SLACK:
                self.weight = 0.0
            elif self.weight < by_chance:
                start, self.weight = np.column_stack([start, generator().standard_normal(operator.n)]), by_chance
        augmented = BlockOperator(operator, [], [], states_of(()))
        self.order = reordering(operator, _lanes(problem)) if self.expected >= REORDERED_PRODUCTS else None
        if self.order:
            augmented, start = self.order.of(augmented), start[self.order.order]
        steps = self.expected, _most_steps(problem)
        threads = threads_for(_step_seconds(problem), self.expected, problem.workers)
        self.recurrence = Lanczos(augmented, start, len(self.columns), steps, threads, power_of_two(self.size))

    def projected(self) -> list[_Projected]:
        if self.weight:
            alphas, betas = self.recurrence.tridiagonal(self.recurrence.columns - 1)
            seen = lanczos.range_of(alphas, np.maximum(betas, TINY), self.weight).times(self.sign)
            self.top = min(self.top, seen.hi + lanczos.RITZ_ROUNDINGS * EPS * self.size)
        each = map(self.recurrence.tridiagonal, range(len(self.columns)))
        return [_projected(alphas, betas, self.rates, self.sign * self.top, self.size) for alphas, betas in each]

    def joined(self, found: list[_Projected]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the unit at each time, each column's share of it, and the errors of all columns together."""
        logs = np.array([each.log_units for each in found]) + np.log(self.lengths[self.columns])[:, None]
        shares = np.exp(logs - logs.max(axis=0))
        errors = (
            np.hypot.reduce(shares * [getattr(each, name) for each in found]) for name in ("truncation", "rounding")
        )
        return logs.max(axis=0), shares, next(errors), next(errors)

    def shortfalls(self, found: list[_Projected]) -> tuple[float, float]:
        """Return the largest error over the tolerance, and the same for truncation alone."""
        log_units, shares, truncation, rounding = self.joined(found)
        sizes = np.hypot.reduce(shares * [np.linalg.norm(each.coordinates, axis=1) for each in found])
        goals = AIM * np.array([goal(self.problem, *each) for each in zip(sizes, log_units, strict=True)])
        return float(((truncation + rounding) / goals).max()), float((truncation / np.maximum(goals, rounding)).max())

    def answer(self, found: list[_Projected]) -> Answer:
        (log_units, shares, truncation, rounding), problem = self.joined(found), self.problem
        values = np.zeros((len(self.rates), *problem.asked(Action).block.shape), float if problem.real else complex)
        for j, (column, each) in enumerate(zip(self.columns, found, strict=True)):
            vectors = self.recurrence.combined(j, each.coordinates * shares[j, :, None])
            values[:, :, column] = vectors.take(self.order.places, axis=1) if self.order else vectors
        info = report("lanczos", "products only: A is Hermitian, with hubs", self.recurrence.terms, np.zeros(0))
        answers = []
        for time, value in enumerate(values):
            errors = {"truncation": float(truncation[time]), "rounding": float(rounding[time])}
            answers.append(answer_with(problem, value, norm(value), errors, float(log_units[time]), info))
        return answers[0] if problem.times is None else Answer.joined(answers)


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    state, before, earlier = _Run(problem), 0, np.inf
    steps, most = max(state.expected // 2, FIRST_CHECK), state.recurrence.most
    problem.progress.plan(state.expected)
    while True:
        state.recurrence.advance(steps := min(steps, most))
        problem.progress.advance(steps - before)
        shortfall, of_truncation = state.shortfalls(found := state.projected())
        # Rounding counts less once the top of the spectrum is known more closely, and no less after that.
        stalled = not of_truncation > 0.1 and not shortfall < earlier / 2
        if shortfall <= 1 or steps == most or stalled:
            break
        rate = np.log(earlier / shortfall) / (steps - before)
        more = STRIDE * np.log(shortfall) / rate + 1 if 0 < rate < np.inf else steps / 4
        before, earlier, steps = steps, shortfall, steps + int(np.clip(more, 1 + steps / 50, 2 + steps / 3))
        if steps > 2 * state.expected:
            yield Pause(steps * _step_seconds(problem) / rates.THREADS)
    problem.progress.plan(0)
    answer = state.answer(found)
    state.recurrence.release()
    yield answer
