"""The gradient of trace f(A), as entries of f'(A): from eigenvectors, or for exp by scaling and squaring."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...info import Info
from ...operators.directions import Directions
from ...problem import Problem
from ...problem.entries import TraceEntries
from ...problem.questions import Action
from ...support.arrays import EPS, TINY, norm
from .. import eigenbasis
from ..contract import Answer, Pause
from . import spectral, taylor


def _answer(problem: Problem, entries: TraceEntries, table: np.ndarray, error: float, info: Info) -> Answer:
    """`table` holds the wanted columns of f'(A), and `error` bounds the Frobenius norm of theirs."""
    wanted = table[entries.rows, np.searchsorted(entries.distinct_columns, entries.columns)]
    values = entries.term(wanted, wanted).reshape(entries.shape)
    values = values.real if problem.real else values.astype(complex)
    uses = np.bincount(entries.index).max() * len(entries.pairs) / entries.shape[0]
    return Answer.of(problem, values, norm(values), {"rounding": float(uses**0.5 * error + TINY)}, 0.0, info)


def _by_eigenvectors(problem: Problem, entries: TraceEntries) -> Iterator[Answer]:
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


def _as_action(problem: Problem, columns: np.ndarray) -> Problem:
    units = np.zeros((problem.operator.n, len(columns)))
    units[columns, np.arange(len(columns))] = 1
    return replace(problem, question=Action(Directions.of([]), units))


def _by_squaring(problem: Problem, entries: TraceEntries, rate: complex) -> Iterator[Answer | Pause]:
    for step in taylor.run(_as_action(problem, entries.distinct_columns), None):
        if isinstance(step, Pause):
            yield step
        elif (estimate := step.info.error_estimate or 0.0) < np.inf:
            table = rate * np.asarray(step.finish()[0])
            yield _answer(problem, entries, table, estimate * norm(table), replace(step.info, message=""))


def cost(problem: Problem) -> float | str:
    if not isinstance(seconds := spectral.cost(problem), str) or problem.f.rate is None:
        return seconds
    return taylor.cost(_as_action(problem, np.zeros(1, dtype=int)))


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    entries = problem.asked(TraceEntries)
    if isinstance(spectral.cost(problem), str) and problem.f.rate is not None:
        return _by_squaring(problem, entries, problem.f.rate)
    return _by_eigenvectors(problem, entries)
