"""trace f(A), and its gradient as entries of f'(A): from eigenvectors, or for exp by scaling and squaring."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ... import spectrum
from ...info import Info
from ...operators.directions import Directions
from ...operators.single_direction import Entrywise
from ...problem import Problem
from ...problem.questions import Action
from ...problem.traces import Trace
from ...support.arrays import EPS, TINY, norm
from .. import eigenbasis
from ..contract import Answer, Pause
from . import spectral, taylor


def _judged(problem: Problem, values: np.ndarray, error: float, info: Info) -> Answer:
    values = (values.real if problem.real else values.astype(complex)).reshape(problem.asked(Trace).shape)
    return Answer.of(problem, values, norm(values), {"rounding": float(error + TINY)}, 0.0, info)


def _answer(problem: Problem, entries: Trace, table: np.ndarray, error: float, info: Info) -> Answer:
    """`table` holds the wanted columns of f(A) or f'(A), and `error` bounds the Frobenius norm of theirs."""
    wanted = table[entries.rows, np.searchsorted(entries.distinct_columns, entries.columns)]
    gain = Entrywise(entries.coefficients).bound(2)
    return _judged(problem, entries.term(wanted, wanted), gain * error, info)


def _by_eigenvalues(problem: Problem) -> Iterator[Answer]:
    points = spectral.decomposed(problem, vectors=False)[0]
    if (near := spectral.expanded(problem, points)) is not None:
        error = (near.errors + eigenbasis.backward_error(points) * near.changes / near.radii).sum()
        if np.isfinite(error + abs(total := near.values.sum())):
            yield _judged(problem, np.asarray(total), error, spectral.INFO)


def _by_eigenvectors(problem: Problem, entries: Trace) -> Iterator[Answer]:
    points, vectors = spectral.decomposed(problem)
    if (near := spectral.expanded(problem, points)) is None:
        return
    slopes, bounds = near.coefficients[1] / near.radii, near.changes / near.radii
    table = (vectors * slopes) @ vectors[entries.distinct_columns].conj().T
    # A change of A mixes each eigenvector with the others, by at most the second derivative at the worse of the two.
    moved = near.errors / near.radii + eigenbasis.ROUNDINGS * EPS * len(points) ** 0.5 * bounds
    moved += eigenbasis.backward_error(points) * np.maximum(bounds, np.abs(slopes)) / near.radii
    if np.isfinite(error := 2 * norm(moved)) and np.isfinite(norm(table)):
        yield _answer(problem, entries, table, error, spectral.INFO)


def _cannot_improve(problem: Problem, best: Answer | None) -> bool:
    """Eigenvalues are rounded relative to the largest, so near a cut they do no better than solves have done."""
    operator, cut = problem.operator, problem.f.cut
    if best is None or cut is None or not spectrum.is_known(operator, problem.f, problem.options.spectrum):
        return False
    nearest, farthest = spectrum.enclose(operator, problem.f, problem.options.spectrum).moduli(cut.branch)
    return best.error * nearest < best.size * EPS * farthest


def _as_action(problem: Problem, columns: np.ndarray) -> Problem:
    units = np.zeros((problem.operator.n, len(columns)))
    units[columns, np.arange(len(columns))] = 1
    return replace(problem, question=Action(Directions.of([]), units))


def _by_squaring(problem: Problem, entries: Trace, rate: complex) -> Iterator[Answer | Pause]:
    for step in taylor.run(_as_action(problem, entries.distinct_columns), None):
        if isinstance(step, Pause):
            yield step
        elif (estimate := step.info.error_estimate or 0.0) < np.inf:
            table = (rate if entries.by else 1) * np.asarray(step.finish()[0])
            yield _answer(problem, entries, table, estimate * norm(table), replace(step.info, message=""))


def cost(problem: Problem) -> float | str:
    if not isinstance(seconds := spectral.cost(problem), str) or problem.f.rate is None:
        return seconds
    return taylor.cost(_as_action(problem, np.zeros(1, dtype=int)))


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    entries = problem.asked(Trace)
    if isinstance(spectral.cost(problem), str) and problem.f.rate is not None:
        return _by_squaring(problem, entries, problem.f.rate)
    if _cannot_improve(problem, best):
        return iter(())
    return _by_eigenvectors(problem, entries) if entries.by else _by_eigenvalues(problem)
