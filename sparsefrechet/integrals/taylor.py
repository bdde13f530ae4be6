"""The power series of the derivative: the limit of ever wider circles, summed exactly.

On a graded matrix or far from a hub, the derivative of exp is smaller by many orders than the
terms on any contour round the whole spectrum. If A has no negative entry off the diagonal, the
series of exp(A + cI) has none either, and nothing cancels.
"""

from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import chains
from ..arrays import EPS, LOG_HUGE, log, norm, padded, row_norms
from ..functions import Function
from ..jit import kernel
from ..memory import fits
from ..solvers.structure import ball
from . import finish
from .basis import Basis
from .layout import Layout
from .problem import Problem

# Multiplications that the series may take, ten seconds or so, and its most terms.
MAX_WORK = 3e10
MAX_TERMS = 6000
# The first try reaches this far below the size that the quadrature could vouch for.
HEAD_ROOM = 60.0
# Up to this many rows, the vectors themselves are the cheapest coordinates.
WHOLE_ROWS = 500
# Smaller entries would turn subnormal, and slow.
FLUSH = 1e-300
# Below this share of the largest coefficient, flushed entries could matter.
UNDERFLOW = 1e-270


@dataclass(frozen=True)
class Series:
    """`error` and `size` are in units of exp(log_scale)."""

    value: Any
    size: float
    error: float
    log_scale: float
    terms: int


@kernel
def _powers(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, out: np.ndarray) -> None:
    for step in range(1, len(out)):
        before, new = out[step - 1], out[step]
        for row in range(len(new)):
            total = before[0] * 0
            for entry in range(indptr[row], indptr[row + 1]):
                total += data[entry] * before[indices[entry]]
            new[row] = total if abs(total.real) + abs(total.imag) > FLUSH else 0


def _sequences(csr: sp.csr_array, starts: np.ndarray, count: int) -> np.ndarray:
    """Return P^p x for each start x: sources by powers by rows."""
    out = np.empty((len(starts), count, starts.shape[1]), np.result_type(starts, csr.dtype))
    out[:, 0] = starts
    for block in out:
        _powers(
            csr.indptr.view(f"u{csr.indptr.itemsize}"), csr.indices.view(f"u{csr.indices.itemsize}"), csr.data, block
        )
    return out


def _convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the product of two series of one length; a path's series starts late, which saves most of the work."""
    count, starts = len(first), [int(np.argmax(series != 0)) for series in (first, second)]
    product, rest = np.zeros(count, np.result_type(first, second)), count - sum(starts)
    if rest > 0 and first[starts[0]] and second[starts[1]]:
        product[count - rest :] = np.convolve(first[starts[0] :][:rest], second[starts[1] :][:rest])[:rest]
    return product


def _chain_series(problem: Problem, layout: Layout, moments: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Return the series of the core's entries, by the subset recurrence; moments[w, u] is that of w^T P^r u."""
    grouped, starts = problem.directions, np.cumsum([0, *layout.ranks])
    one = np.eye(1, moments.shape[2])[0]
    level = {
        (state, s, s): layout.scales[s] * one
        for g, state in grouped.successors((0,) * len(grouped.counts))
        for s in range(starts[g], starts[g + 1])
    }
    for links in range(grouped.order - 1):
        following: dict[tuple[tuple[int, ...], int, int], np.ndarray] = {}
        for (used, s, p), series in level.items():
            for g, state in grouped.successors(used):
                for t in range(starts[g], starts[g + 1]):
                    link = moments[layout.right_of[p], layout.left_of[t]] * layout.scales[t]
                    product = _convolve(series, link) if links else series[0] * link
                    following[state, s, t] = following.get((state, s, t), 0) + product
        level = {key: series for key, series in following.items() if series.any()}
    cores: dict[tuple[int, int], np.ndarray] = {}
    for (_, s, t), series in level.items():
        pair = int(layout.left_of[s]), int(layout.right_of[t])
        cores[pair] = cores.get(pair, 0) + series
    return cores


def _correlate(coefficients: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return h[d], the sum over r of coefficients[d + r] series[r]."""
    return _convolve(coefficients[::-1], series)[::-1]


def _span(weights: np.ndarray, least: float) -> slice:
    heavy = np.flatnonzero(weights > least)
    return slice(heavy[0], heavy[-1] + 1) if len(heavy) else slice(0, 0)


class _Expansion:
    """The sum over p and q of P^p u h[p + q] w^T P^q, for each pair of a left and a right source."""

    def __init__(
        self, problem: Problem, layout: Layout, step: sp.csr_array, sources: Any, block: Any, coefficients: Any
    ):
        count = len(coefficients)
        self.left = _sequences(step, sources.plain, count)
        self.right = _sequences(step.T.tocsr(), sources.transposed, count)
        support, tests = sources.test_vectors()
        cores = _chain_series(problem, layout, (self.left[:, :, support] @ tests.T).transpose(2, 0, 1))
        if block is not None:
            self.right = self.right @ block
        self.hankels = {pair: _correlate(coefficients, series) for pair, series in cores.items()}
        # Sums of magnitudes, as squares of such small entries would underflow.
        self.left_norms, self.right_norms = np.abs(self.left).sum(axis=2), np.abs(self.right).sum(axis=2)
        self.weights = {
            (s, t): _correlate(np.abs(h), self.right_norms[t]) * self.left_norms[s]
            for (s, t), h in self.hankels.items()
        }
        self.mass = float(sum(weights.sum() for weights in self.weights.values()))

    def sum(self, real: bool, tolerance: float, whole_right: bool) -> tuple[Basis, np.ndarray, Basis, float]:
        """Return the bases and the core, in units of `mass`, and the error of what was left out."""
        n, count = self.left.shape[2], self.left.shape[1]
        left = Basis(n, real, n <= WHOLE_ROWS)
        right = Basis(self.right.shape[2], real, left.whole or whole_right)
        least = tolerance * self.mass / (count * max(len(self.hankels), 1))
        core, lost = np.zeros((0, 0)), 0.0
        for (s, t), h in self.hankels.items():
            rows = _span(self.weights[s, t], least)
            if rows.start == rows.stop:
                continue
            weights = _correlate(np.abs(h), self.left_norms[s])
            columns = _span(weights * self.right_norms[t], least)
            hankel = np.lib.stride_tricks.sliding_window_view(np.append(h, np.zeros(count)), count)[rows, columns]
            sides = []
            for basis, vectors, norms, shares in (
                (left, self.left[s, rows], self.left_norms[s, rows], self.weights[s, t][rows]),
                (right, self.right[t, columns], self.right_norms[t, columns], (weights * self.right_norms[t])[columns]),
            ):
                norms = np.maximum(norms, FLUSH)[:, None]
                coordinates, dropped = basis.absorb([vectors / norms], shares / self.mass, tolerance / count)
                used = _span(np.abs(coordinates).max(axis=0, initial=0), tolerance / basis.n)
                sides.append((coordinates[:, used], used, norms))
                lost += dropped
            (a, a_used, a_norms), (b, b_used, b_norms) = sides
            core = padded(core, (left.size, right.size)).astype(float if real else complex, copy=False)
            core[a_used, b_used] += np.linalg.multi_dot([a.T, hankel / self.mass * a_norms * b_norms.T, b])
        return left, core, right, lost + 4 * tolerance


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


def applies(problem: Problem, f: Function) -> bool:
    has_series = f.rate is not None or (f.degree or 0) > 0
    return (
        has_series
        and problem.order > 0
        and problem.workspace.matrix.has_entries
        and problem.solver in ("auto", "krylov")
    )


def series(problem: Problem, layout: Layout, f: Function, rtol: float, log_guess: float) -> Series | None:
    """Return the derivative by its series, or None if that is out of reach; exp(log_guess) is above its norm."""
    matrix, order = problem.workspace.matrix, problem.order
    rate = f.rate or 1.0
    shift = 0.0 if f.rate is None else -float((rate * matrix.diagonal).real.min())
    shifted = sp.csr_array(rate * matrix.csr + sp.eye_array(matrix.n) * shift)
    magnitudes = abs(shifted)
    radius = float(np.sqrt(magnitudes.sum(axis=0).max() * magnitudes.sum(axis=1).max())) or 1.0
    log_factor = problem.log_factor + order * np.log(abs(rate))
    # The terms of degree j + k add at most radius^j / j! times the product of the directions' norms.
    log_bound = log_factor - chains.log_repeats(layout.counts) - shift + order * np.log(4.0 * max(layout.ranks))
    log_bound += 0.0 if problem.block is None else log(norm(problem.block))
    log_wanted = log_guess - HEAD_ROOM
    for _ in range(3):
        count = _terms_needed(radius, log_wanted + np.log(rtol / 100) - log_bound) if f.rate else f.degree - order + 1  # type: ignore[operator]
        found = ball(matrix.graph, layout.support, count, matrix.n)
        assert found is not None
        rows, sources = found[0], len(layout.left) + len(layout.right)
        work = chains.work(layout.counts, len(layout.scales)) * count**2 + 30.0 * count * sources * len(rows)
        if count > MAX_TERMS or work > MAX_WORK or not fits(48.0 * count * sources * len(rows)):
            return None
        logs = _log_coefficients(f, order, radius, shift, count)
        step = (shifted if len(rows) == matrix.n else shifted[rows][:, rows]) / radius
        vectors = layout.sources(matrix.n, rows, symmetric=False)
        block = None if problem.block is None else problem.block[rows]
        expansion = _Expansion(problem, layout, step, vectors, block, np.exp(logs - logs.max()))
        log_scale = log_factor + logs.max() + log(expansion.mass)
        if f.rate is None or (expansion.mass > UNDERFLOW and log_scale - np.log(len(rows)) >= log_wanted):
            break
        log_wanted = max(log_scale, log_factor + logs.max() + np.log(UNDERFLOW)) - np.log(len(rows)) - 5
    else:
        return None
    majorant = expansion.mass
    if not all(_one_signed(x) for x in (step.data, vectors.plain, vectors.transposed, 1.0 if block is None else block)):
        absolute = type(vectors)(np.abs(vectors.plain), np.abs(vectors.transposed), vectors.left, vectors.right)
        majorant = _Expansion(
            problem, layout, abs(step), absolute, None if block is None else np.abs(block), np.exp(logs - logs.max())
        ).mass
    if not expansion.mass:
        return None if majorant else Series(finish.zero(problem), 0.0, 0.0, 0.0, count)
    tolerance = max(rtol * 1e-3 / len(rows), EPS / 100)
    left, core, right, lost = expansion.sum(problem.real, tolerance, block is not None)
    core, size = core * (rate / abs(rate)) ** order, norm(core)
    if log_scale + log(size) > LOG_HUGE:
        return None
    # Roundings of one sign are rare: they add up like the square root of their number.
    rounding = 2 * EPS * (np.sqrt(count) + abs(shift) + radius) * majorant / expansion.mass * _spread(core)
    tail = 0.0 if f.rate is None else rtol / 100 * np.exp(log_wanted - log_scale)
    value, cut = finish.result(problem, rows, left, core, right, log_scale, rtol * size / 4)
    return Series(value, size, float(lost + rounding + tail + cut), log_scale, count)


def _one_signed(values: Any) -> bool:
    return not np.iscomplexobj(values) and bool(np.all(values >= 0))


def _spread(core: np.ndarray) -> float:
    """Return the Frobenius norm over the sum of magnitudes, which `mass` is measured in."""
    return float(np.hypot.reduce(row_norms(core)) / max(np.abs(core).sum(), FLUSH)) if core.size else 1.0
