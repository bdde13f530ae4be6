"""What the patterns of A and the directions alone say of a derivative."""

import numpy as np
import scipy.sparse as sp

from . import Problem
from .entries import TraceEntries
from .fitting import Composite, Jacobian, PatternGradient
from .graph import reachable
from .questions import Action, Derivative, KroneckerForm

# The test runs once for each subset of the directions.
MAX_STATES = 2**13


def _closure(csr: sp.csr_array, mask: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that can be reached along the rows of `csr`."""
    reached = np.zeros_like(mask)
    reached[reachable(csr, np.flatnonzero(mask))] = True
    return reached


def _filled(block: np.ndarray) -> np.ndarray:
    return np.asarray(block.any(axis=1))


def plain_zero(problem: Problem) -> str:
    """Return why the answer is zero, where that is quick to see."""
    question, degree = problem.question, problem.f.degree
    if degree is not None and 0 <= degree < problem.order:
        return "the order is above the degree of f"
    if isinstance(question, TraceEntries):
        return "the trace does not depend on these entries" * question.vanish(problem.matrix, degree)
    if isinstance(question, Action | Composite) and not question.block.any():
        return "b is zero"
    if isinstance(question, Composite) and not isinstance(question, Jacobian) and not question.weights.any():
        return "u is zero"
    if isinstance(question, Composite) and not isinstance(question, PatternGradient):
        return "the directions are zero" * (not any(each.size for each in question.parameters))
    if isinstance(question, PatternGradient) and not question.pattern.nnz:
        return "the pattern is empty"
    empty = not isinstance(question, KroneckerForm) and not all(each.size for each in question.directions.distinct)
    return "a direction is zero" * empty


def _cannot_meet(problem: Problem, question: Composite) -> bool:
    """Say whether no walk through A and the directions leads from the block to where it would count."""
    directions = question.directions.distinct if isinstance(question, PatternGradient) else question.parameters

    def reached(block: np.ndarray, transpose: bool) -> np.ndarray:
        links, mask = [each.transposed() if transpose else each for each in directions], _filled(block)
        csr = problem.matrix.csr if transpose else problem.matrix.transposed
        for _ in range(question.order):
            mask = _closure(csr, mask)
            mask = np.logical_or.reduce([mask, *(each.image(mask) for each in links)])
        return _closure(csr, mask)

    if isinstance(question, Jacobian):
        start = _closure(problem.matrix.transposed, _filled(question.block))
        return not any(each.image(start).any() for each in directions)
    forward = reached(question.block, False)
    if not isinstance(question, PatternGradient):
        return not (forward & _filled(question.weights)).any()
    return not (
        reached(np.abs(question.weights).max(axis=0), True)[question.rows] & forward[question.pattern.indices]
    ).any()


def is_zero(problem: Problem) -> bool:
    """Say whether every chain of directions is broken, because A has no path between two of its links."""
    matrix, question = problem.matrix, problem.question
    if isinstance(question, Composite):
        return matrix.has_entries and _cannot_meet(problem, question)
    if (
        not matrix.has_entries
        or not isinstance(question, Derivative | Action)
        or question.directions.states > MAX_STATES
    ):
        return False
    directions = question.directions
    known: dict[bytes, np.ndarray] = {}

    def resolved(mask: np.ndarray) -> np.ndarray:
        key = np.packbits(mask).tobytes()
        if key not in known:
            known[key] = _closure(matrix.transposed, mask)
        return known[key]

    start = np.ones(matrix.n, dtype=bool) if problem.block is None else resolved(_filled(problem.block))
    level = {(0,) * len(directions.counts): start}
    for _ in range(directions.order):
        following: dict[tuple[int, ...], np.ndarray] = {}
        for used, mask in level.items():
            for g, state in directions.successors(used):
                following[state] = following.get(state, False) | directions.distinct[g].image(mask)
        level = {state: resolved(mask) for state, mask in following.items() if mask.any()}
    return not level


def rows_in_play(problem: Problem) -> np.ndarray:
    """Return the rows that resolvents of the directions reach; eigenvalues of the rest do not matter."""
    matrix, question = problem.matrix, problem.question
    if isinstance(question, KroneckerForm | Composite):
        return np.arange(matrix.n)
    starts = np.zeros(matrix.n, dtype=bool) if problem.block is None else _filled(problem.block)
    ends = np.zeros(matrix.n, dtype=bool)
    if isinstance(question, TraceEntries):
        starts[question.pairs[:, 0]] = ends[question.pairs[:, 1]] = True
    else:
        for u, w in (pair for direction in question.directions.distinct for pair in direction.pairs):
            starts[u.rows], ends[w.rows] = True, True
    reached = _closure(matrix.transposed, starts)
    return np.flatnonzero(reached | _closure(matrix.csr, ends) if problem.block is None else reached)
