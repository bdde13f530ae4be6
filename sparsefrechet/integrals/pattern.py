"""What the patterns of A and the directions alone say of a derivative."""

import numpy as np
import scipy.sparse as sp

from ..chains import state_count
from ..solvers.structure import reachable
from .problem import Problem

# The test runs once for each subset of the directions.
MAX_STATES = 2**13


def _closure(csr: sp.csr_array, mask: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that can be reached along the rows of `csr`."""
    reached = np.zeros_like(mask)
    reached[reachable(csr, np.flatnonzero(mask))] = True
    return reached


def _filled(block: np.ndarray) -> np.ndarray:
    return np.asarray(block.any(axis=1))


def is_zero(problem: Problem) -> bool:
    """Say whether every chain of directions is broken, because A has no path between two of its links."""
    matrix, grouped = problem.workspace.matrix, problem.directions
    if not matrix.has_entries or state_count(grouped.counts) > MAX_STATES:
        return False
    known: dict[bytes, np.ndarray] = {}

    def resolved(mask: np.ndarray) -> np.ndarray:
        key = np.packbits(mask).tobytes()
        if key not in known:
            known[key] = _closure(matrix.transposed, mask)
        return known[key]

    start = np.ones(matrix.n, dtype=bool) if problem.block is None else resolved(_filled(problem.block))
    level = {(0,) * len(grouped.counts): start}
    for _ in range(grouped.order):
        following: dict[tuple[int, ...], np.ndarray] = {}
        for used, mask in level.items():
            for g, state in grouped.successors(used):
                following[state] = following.get(state, False) | grouped.distinct[g].image(mask)
        level = {state: resolved(mask) for state, mask in following.items() if mask.any()}
    return not level


def rows_in_play(problem: Problem) -> np.ndarray:
    """Return the rows that resolvents of the directions reach; eigenvalues of the rest do not matter."""
    matrix = problem.workspace.matrix
    starts = np.zeros(matrix.n, dtype=bool) if problem.block is None else _filled(problem.block)
    ends = np.zeros(matrix.n, dtype=bool)
    for direction in problem.directions.distinct:
        for u, w in direction.pairs:
            starts[u.rows], ends[w.rows] = True, True
    reached = _closure(matrix.transposed, starts)
    return np.flatnonzero(reached | _closure(matrix.csr, ends) if problem.block is None else reached)
