"""The least that the quadrature takes. Its real cost is known only after an enclosure, which may itself be dear."""

from ... import spectrum
from ...problem import Problem
from ...problem.questions import Action, Derivative
from ...solvers.two_pass import MAX_SOURCES, MIN_ROWS
from ...spectrum import hermitian
from ...spectrum.box import Boxes
from ...spectrum.general import EXP_HEIGHT, MAX_BLOCK, QUICK_BLOCK, dear_work
from ..flows import unturned_workspace

# Fitting a rule and summing it on a tiny matrix; and for each entry of A, the simplest enclosure.
RULE_SECONDS, ENTRY_SECONDS = 4e-3, 3e-8
# For each entry of A: a basis for one state; a sum after an interval by Lanczos; and after a polygon by scalings too.
BASIS_SECONDS, LANCZOS_SECONDS, POLYGON_SECONDS = 2e-7, 1e-6, 4e-6
# The second of these, where the sum needs no stored vectors.
TWO_PASS_SECONDS = 1e-7
# For each of the n^3 steps of finding all eigenvalues.
EIGENVALUE_SECONDS = 1e-9
FEW_ROWS = 100
# The nodes double with this much height of t A. Bounds on the height can be far too large, so they count only so far.
DOUBLING_HEIGHT, MAX_HEIGHT = 15.0, 300.0


def set_up_seconds(problem: Problem) -> float:
    return RULE_SECONDS * (1 if problem.times is None else len(problem.times)) + ENTRY_SECONDS * problem.matrix.nnz


def _height(problem: Problem) -> float:
    """Return half the height of the numerical range of t A."""
    if not problem.f.exponentials or not problem.matrix.has_entries or problem.options.select_quadrature:
        return 0.0
    phase, workspace = unturned_workspace(problem)
    turns = [1j * phase * rate for _, rate in problem.f.exponentials]
    if workspace.matrix.hermitian and not any(turn.real for turn in turns):
        return 0.0
    box = Boxes(workspace).box
    return max((box.edge(turn) + box.edge(-turn)) / 2 for turn in turns)


def least_seconds(problem: Problem) -> float:
    matrix, f, seconds = problem.matrix, problem.f, set_up_seconds(problem)
    if not isinstance(problem.question, Action | Derivative):  # no other method waits
        return seconds
    if f.exponentials and 4 * problem.directions.rank > matrix.n:
        seconds += BASIS_SECONDS * matrix.nnz * problem.directions.states
    height = _height(problem)
    seconds *= 1 + min(height, MAX_HEIGHT) / DOUBLING_HEIGHT
    if not matrix.has_entries or spectrum.is_known(problem.workspace, f, problem.options.spectrum):
        return seconds
    if matrix.hermitian:
        has_hubs = f.exponentials and hermitian.has_hubs(problem.workspace, hermitian.gershgorin(problem.workspace))
        in_two_passes = problem.block is None and problem.directions.rank <= MAX_SOURCES / 2 and matrix.n >= MIN_ROWS
        return seconds + (TWO_PASS_SECONDS if in_two_passes else LANCZOS_SECONDS) * matrix.nnz * bool(has_hubs)
    polygon = POLYGON_SECONDS * matrix.nnz * min(height / EXP_HEIGHT, 1.0)
    if not f.exponentials or matrix.n > MAX_BLOCK or not height:
        return seconds + polygon
    if matrix.full and matrix.n > FEW_ROWS:  # even a first polygon would take longer than another method's answer
        return seconds + EIGENVALUE_SECONDS * matrix.n**3
    if (work := dear_work(matrix, spectrum.SpectralEdge.of(f))) is None:
        return min(seconds, 2 * set_up_seconds(problem))  # the box is high only where exp is negligible
    return seconds + polygon + EIGENVALUE_SECONDS * work * (matrix.n <= QUICK_BLOCK or height > EXP_HEIGHT)
