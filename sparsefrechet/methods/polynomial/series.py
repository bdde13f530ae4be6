"""The Taylor series of the derivative of exp or of a power, in P = (t A + c I) / radius, as in uniformisation.

On a graded matrix or far from a hub, the derivative of exp is smaller by many orders than the
terms on any contour round the whole spectrum. If A has no negative entry off the diagonal, the
series of exp(A + cI) has none either, and nothing cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import lgamma

import numpy as np
import scipy.sparse as sp

from ...functions import Function
from ...info import Info
from ...kernels.powers import FLUSH, Powers, convolve, correlate
from ...lowrank.basis import Basis
from ...operators.layout import Layout, RightHandSides
from ...problem import Problem
from ...support import rates
from ...support.arrays import EPS, LOG_HUGE, log, norm, padded, span
from ...support.memory import fits
from ..assembly import assembled
from ..contract import Answer, Pause

MAX_TERMS = 6000
MAX_TRIES = 3
# The first try resolves a result that is exp(HEAD_ROOM) times smaller than another method's bound on it.
HEAD_ROOM = 100.0
# Up to this many rows, the vectors themselves are the cheapest coordinates.
WHOLE_ROWS = 500
# What a product of two series costs in overhead, in multiplications.
CALL_WORK = 1e5
# The chains of directions with more pairs of vectors than this take too long.
MAX_RANK = 400
# Below this share of the largest coefficient, flushed entries could matter.
UNDERFLOW = 1e-270


def _chain_series(problem: Problem, layout: Layout, moments: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Return the series of the core's entries, by the subset recurrence; moments[w, u] is that of w^T P^r u."""
    directions, starts = problem.directions, np.cumsum([0, *layout.ranks])
    one = np.eye(1, moments.shape[2])[0]
    level = {
        (state, s, s): layout.scales[s] * one
        for g, state in directions.successors((0,) * len(directions.counts))
        for s in range(starts[g], starts[g + 1])
    }
    for links in range(directions.order - 1):
        following: dict[tuple[tuple[int, ...], int, int], np.ndarray] = {}
        for (used, s, p), series in level.items():
            for g, state in directions.successors(used):
                for t in range(starts[g], starts[g + 1]):
                    link = moments[layout.right_of[p], layout.left_of[t]] * layout.scales[t]
                    product = convolve(series, link) if links else series[0] * link
                    following[state, s, t] = following.get((state, s, t), 0) + product
        level = {key: series for key, series in following.items() if series.any()}
    cores: dict[tuple[int, int], np.ndarray] = {}
    for (_, s, t), series in level.items():
        pair = int(layout.left_of[s]), int(layout.right_of[t])
        cores[pair] = cores.get(pair, 0) + series
    return cores


@dataclass(frozen=True)
class _Operands:
    """P, the right-hand sides on its rows, any block that the result multiplies, and the coefficients."""

    step: sp.coo_array
    rhs: RightHandSides
    block: np.ndarray | None
    coefficients: np.ndarray

    def majorant(self) -> "_Operands | None":
        """Return the same with all magnitudes; None if nothing has a sign to lose."""
        arrays = [self.step.data, self.rhs.plain, self.rhs.transposed]
        if all(np.isrealobj(each) and (each >= 0).all() for each in arrays):
            return None
        rhs = replace(self.rhs, plain=np.abs(arrays[1]), transposed=np.abs(arrays[2]))
        return replace(self, step=abs(self.step), rhs=rhs)


class _Expansion:
    """The sum over p and q of P^p u h[p + q] w^T P^q, for each pair of a left vector u and a right vector w.

    A first pass finds only sizes. They say which few powers matter, and a second pass keeps those.
    """

    def __init__(self, problem: Problem, layout: Layout, operands: _Operands) -> None:
        self.operands, rhs = operands, operands.rhs
        self.left, self.right = Powers(operands.step), Powers(operands.step.T)
        every, (support, tests) = slice(0, len(operands.coefficients)), rhs.test_vectors()
        support = np.arange(rhs.plain.shape[1])[support]
        samples, self.left_norms = zip(*(self.left.walk(u, every, support) for u in rhs.plain), strict=True)
        cores = _chain_series(problem, layout, (np.stack(samples) @ tests.T).transpose(2, 0, 1))
        self.right_norms = {t: self._right_norms(rhs.transposed[t], every) for t in {t for _, t in cores}}
        self.hankels = {pair: correlate(operands.coefficients, series) for pair, series in cores.items()}
        self.weights = {
            (s, t): correlate(np.abs(h), self.right_norms[t]) * self.left_norms[s] for (s, t), h in self.hankels.items()
        }
        self.mass = float(sum(weights.sum() for weights in self.weights.values()))

    def _right_norms(self, w: np.ndarray, steps: slice) -> np.ndarray:
        block = self.operands.block
        if block is None:
            return self.right.walk(w, steps, np.zeros(0))[1]
        rows = np.flatnonzero(block.any(axis=1))
        return np.abs(self.right.walk(w, steps, rows)[0]) @ np.abs(block[rows]).sum(axis=1)

    def sum(self, real: bool, tolerance: float) -> tuple[Basis, np.ndarray, Basis, float]:
        """Return the bases and the core, in units of `mass`, and the error of what was left out."""
        rhs, block = self.operands.rhs, self.operands.block
        n, count = rhs.plain.shape[1], len(self.operands.coefficients)
        left = Basis(n, real, n <= WHOLE_ROWS)
        right = Basis(n, real, left.whole) if block is None else Basis(block.shape[1], real, whole=True)
        least = tolerance * self.mass / (count * len(self.hankels))
        core, lost = np.zeros((0, 0), float if real else complex), 4 * tolerance

        def coordinates(basis: Basis, vectors: np.ndarray, norms: np.ndarray, shares: np.ndarray) -> tuple:
            nonlocal lost
            norms = np.maximum(norms, FLUSH)[:, None]
            found, dropped = basis.absorb([vectors / norms], shares / self.mass, tolerance / count)
            lost += dropped
            used = span(shares / self.mass @ np.abs(found), tolerance / (basis.n * len(self.hankels)))
            return found[:, used], used, norms

        for (s, t), h in self.hankels.items():
            ps = span(self.weights[s, t], least)
            if ps.start == ps.stop:
                continue
            shares = correlate(np.abs(h), self.left_norms[s]) * self.right_norms[t]
            qs = span(shares, least)
            us = self.left.walk(rhs.plain[s], ps, np.arange(n))[0]
            ws = self.right.walk(rhs.transposed[t], qs, np.arange(n))[0]
            a, rows, a_norms = coordinates(left, us, self.left_norms[s][ps], self.weights[s, t][ps])
            ws = ws if block is None else ws @ block
            b, columns, b_norms = coordinates(right, ws, self.right_norms[t][qs], shares[qs])
            hankel = np.lib.stride_tricks.sliding_window_view(np.append(h, np.zeros(count)), count)[ps, qs] * a_norms
            hankel *= b_norms.T / self.mass
            core = padded(core, (left.size, right.size))
            core[rows, columns] += np.linalg.multi_dot([a.T, hankel, b])
        return left, core, right, lost


def _log_coefficients(f: Function, order: int, radius: float, shift: float, count: int) -> np.ndarray:
    """Return the logarithms of the coefficients of P^(order + d), where P = (t A + shift I) / radius."""
    if f.rate is None:
        return np.where(np.arange(count) == count - 1, (count - 1) * np.log(radius), -np.inf)
    degrees = np.arange(count)
    return np.concatenate([[0.0], np.cumsum(np.log(radius / (order + degrees[1:])))]) - shift - lgamma(order + 1)


def _terms_needed(radius: float, log_allowed: float) -> int:
    """Return N such that the sum of radius^j / j! from N on is below exp(log_allowed)."""
    degrees = np.arange(1, MAX_TERMS + 2)
    tails = np.cumsum(np.log(radius / degrees)) - np.log(np.maximum(1 - radius / (degrees + 1), 1e-300))
    enough = (tails <= log_allowed) & (degrees > radius)
    return int(degrees[np.argmax(enough)]) if enough.any() else MAX_TERMS + 1


class _Truncation:
    """How many terms reach down to exp(log_wanted), on which rows, and at what cost."""

    def __init__(self, problem: Problem, log_wanted: float) -> None:
        f, operator, directions, rate = problem.f, problem.operator, problem.directions, problem.f.rate or 1.0
        self.problem, self.layout = problem, Layout.of(directions, problem.block)
        self.shift = 0.0 if f.rate is None else -float((rate * operator.diagonal).real.min())
        diagonal = np.abs(rate * operator.diagonal + self.shift) - np.abs(rate * operator.diagonal)
        sums = [float((abs(rate) * each + diagonal).max()) for each in (operator.row_sums, operator.column_sums)]
        self.radius = float(np.sqrt(max(sums[0], 0)) * np.sqrt(max(sums[1], 0))) or 1.0
        # The terms of degree j + k add at most radius^j / j! times the product of the directions' norms.
        log_bound = directions.log_size - self.shift + problem.order * np.log(4 * abs(rate) * self.layout.scales.sum())
        log_bound += 0.0 if problem.block is None else log(norm(problem.block))
        if f.degree is None:
            self.log_tail = log_wanted + np.log(max(problem.options.rtol, EPS) / 100)
            self.count = _terms_needed(self.radius, self.log_tail - log_bound)
        else:
            self.log_tail, self.count = -np.inf, f.degree - problem.order + 1
        self.rows = (self.layout.locality(operator).window(self.count, 1.0) or (np.arange(operator.n),))[0]
        work = directions.states * directions.rank**3 / 8 * (self.count**2 + CALL_WORK)
        vectors = len(self.layout.left + self.layout.right)
        work += 10.0 * self.count * vectors * len(self.rows) * operator.nnz / operator.n
        feasible = self.count <= MAX_TERMS and fits(64.0 * self.count * len(self.rows))
        self.seconds = work * rates.LOOP if feasible else np.inf

    def expand(self) -> tuple[_Expansion, float]:
        """Return the series, and the logarithm of its unit."""
        problem, operator, rows, rate = self.problem, self.problem.operator, self.rows, self.problem.f.rate or 1.0
        csr = operator.csr if len(rows) == operator.n else operator.csr[rows][:, rows]
        step = sp.coo_array(rate * csr + sp.eye_array(len(rows), format="csr") * self.shift) / self.radius
        logs = _log_coefficients(problem.f, problem.order, self.radius, self.shift, self.count)
        block = None if problem.block is None else problem.block[rows]
        operands = _Operands(step, self.layout.rhs(operator.n, rows, symmetric=False), block, np.exp(logs - logs.max()))
        operator.work.count(products=2 * self.count * len(self.layout.left + self.layout.right))
        log_unit = problem.directions.log_factor + problem.order * np.log(abs(rate)) + logs.max()
        return _Expansion(problem, self.layout, operands), log_unit

    def answers(self, expansion: _Expansion, log_unit: float) -> Iterator[Answer]:
        problem, rate, rtol = self.problem, self.problem.f.rate or 1.0, max(self.problem.options.rtol, EPS)
        reason = "the terms of the power series do not cancel"
        info = Info(solver="none", solver_reason=reason, rule="taylor", nodes=self.count)
        unsigned = expansion.operands.majorant()
        majorant = expansion.mass if unsigned is None else _Expansion(problem, self.layout, unsigned).mass
        if not majorant:
            yield Answer.of(problem, problem.zero(), 0.0, {}, 0.0, info)
        if not expansion.mass:
            return
        left, core, right, lost = expansion.sum(problem.real, max(rtol / (100 * len(self.rows)), EPS / 100))
        size, log_scale = norm(core), log_unit + np.log(expansion.mass)
        if log_scale + log(size) <= LOG_HUGE:
            # Each term carries a rounding for each product in it; without signs, so does each entry of the sum.
            exposed = size if unsigned is None and problem.block is None else majorant / expansion.mass
            core = (rate / abs(rate)) ** problem.order * core
            value, cut = assembled(problem, self.rows, left, core, right, log_scale, rtol * size / 4)
            errors = {"truncation": np.exp(self.log_tail - log_scale), "compression": lost + cut}
            errors["rounding"] = 2 * EPS * (self.count + abs(log_scale)) * exposed
            yield Answer.of(problem, value, size, errors, log_scale, info)


def cost(problem: Problem, best: Answer | None) -> float | str:
    f, options = problem.f, problem.options
    if best is None:
        return "it needs a bound on the size of the result from another method"
    if options.solver not in ("auto", "krylov") or options.rule != "auto" or options.nodes is not None:
        return "a solver or a rule was named"
    if (f.rate is None and (f.degree or 0) <= 0) or not problem.operator.has_entries:
        return "it is for exp and for powers of a matrix with known entries"
    if problem.times is not None:
        return "it is for one time"
    if not 0 < problem.directions.rank <= MAX_RANK:
        return "it is for directions of low rank"
    return 20 * rates.SET_UP + 5 * rates.PASSES * problem.operator.nnz


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    assert best is not None
    bound = best.size + sum(error for error in best.errors.values() if error < np.inf)
    log_wanted = float(log(bound) + best.log_unit) - HEAD_ROOM
    for _ in range(MAX_TRIES):
        truncation = _Truncation(problem, log_wanted)
        yield Pause(truncation.seconds)
        expansion, log_unit = truncation.expand()
        # The Frobenius norm is at least the sum of magnitudes over the number of rows.
        log_size = log_unit + np.log(max(expansion.mass, UNDERFLOW) / len(truncation.rows))
        if problem.f.degree is not None or (expansion.mass > UNDERFLOW and log_size >= log_wanted):
            yield from truncation.answers(expansion, log_unit)
        if problem.f.degree is not None or log_size >= log_wanted:
            return
        log_wanted = log_size - 1
