"""The least that the quadrature takes. Its real cost is known only after an enclosure, which may itself be dear."""

import numpy as np

from ... import spectrum
from ...problem import Problem
from ...problem.questions import Action, Derivative
from ...spectrum.general import EXP_HEIGHT, MAX_BLOCK, QUICK_BLOCK
from ..flows import unturned_workspace

# Fitting a rule and summing it on a tiny matrix; and for each entry of A, the simplest enclosure.
RULE_SECONDS, ENTRY_SECONDS = 4e-3, 3e-8
# For each entry of A: a basis for one state, and a polygon that needs scalings and Lanczos.
BASIS_SECONDS, POLYGON_SECONDS = 2e-7, 4e-6
# For each of the n^3 steps of finding all eigenvalues.
EIGENVALUE_SECONDS = 1e-9
# The nodes double with this much height of t A. Bounds on the height can be far too large, so they count only so far.
DOUBLING_HEIGHT, MAX_HEIGHT = 15.0, 300.0


def set_up_seconds(problem: Problem) -> float:
    return RULE_SECONDS * (1 if problem.times is None else len(problem.times)) + ENTRY_SECONDS * problem.matrix.nnz


def _height(problem: Problem) -> float:
    """Return half the height of the numerical range of t A, if another method has bounded it; otherwise zero."""
    phase, workspace = unturned_workspace(problem)
    if workspace.box is None or not np.isfinite(workspace.box.half):
        return 0.0
    turns = [1j * phase * rate for _, rate in problem.f.exponentials]
    return max(((workspace.box.edge(turn) + workspace.box.edge(-turn)) / 2 for turn in turns), default=0.0)


def least_seconds(problem: Problem) -> float:
    matrix, height = problem.matrix, _height(problem)
    seconds = set_up_seconds(problem)
    if isinstance(problem.question, Action | Derivative) and problem.f.exponentials:
        directions = problem.directions
        seconds += BASIS_SECONDS * matrix.nnz * directions.states * (4 * directions.rank > matrix.n)
    seconds *= 1 + min(height, MAX_HEIGHT) / DOUBLING_HEIGHT
    if matrix.hermitian or spectrum.is_known(problem.workspace, problem.f, problem.options.spectrum):
        return seconds
    needs_eigenvalues = matrix.n <= QUICK_BLOCK or (matrix.n <= MAX_BLOCK and height > EXP_HEIGHT)
    seconds += EIGENVALUE_SECONDS * matrix.n**3 * needs_eigenvalues
    return seconds + POLYGON_SECONDS * matrix.nnz * min(height / EXP_HEIGHT, 1.0)
