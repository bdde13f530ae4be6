"""log det of a definite A, and its derivatives, from one factorisation. Its pivots prove that A is definite.

The value is the sum of their logarithms, and the gradient is the selected inverse. Both are exact for a matrix near A,
so a bound on the condition number bounds their errors. Where that is too coarse, reruns measure them.
"""

from collections.abc import Iterator

import numpy as np

from ..errors import SolverError, SpectrumError
from ..info import Info
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..operators.pencil import with_diagonal
from ..problem import Problem
from ..problem.traces import Trace
from ..solvers import costs, factors
from ..solvers.contract import NotDefinite
from ..solvers.multifrontal.condition import InverseBounds
from ..solvers.multifrontal.factor import Factor
from ..solvers.multifrontal.selected import RESCALING, SelectedInverse
from ..spectrum import SupportRequest, claims
from ..support import rates
from ..support.arrays import EPS, norm
from ..support.rounding import Noise, measured
from .contract import Answer, Method, goal

# With its diagonal scaled to one, A is changed by this many roundings, and more for the root of the widest front.
ROUNDINGS, FRONT_ROUNDINGS = 2.0, 0.25
# A scaled eigenvalue within this many roundings of zero cannot be told from it.
SINGULAR_ROUNDINGS = 4.0
# The share of the tolerance for A; the rest is for a mass matrix.
SHARE = 0.8
# No column of the inverse is found in fewer products than this.
LEAST_PRODUCTS = 100
# The other direct back ends hand out no supernodes. One that is named is used only while its solves are few.
DIRECT = ("cholmod", "rslab", "superlu", "banded", "dense")
INFO = Info(solver="multifrontal", solver_reason="A is definite: one factorisation", rule="none")


def _not_definite() -> SpectrumError:
    return SpectrumError(
        "A is not positive definite to working precision: an eigenvalue lies on the cut (-inf, 0] of the logarithm; "
        "if A is singular, as a Laplacian is, pass its null vectors as nullspace=; or else shift A by a multiple of I"
    )


def _factor(problem: Problem, system: Operator, selected: SelectedInverse) -> Factor:
    """Return the factor of -A. Without further terms it is the one that solves share."""
    plain = selected.graph is with_diagonal(system.pattern.graph)[0] and len(selected.jets.states) == 1
    try:
        kept = factors.factorize(system, "multifrontal", 0.0, problem.budget).factor.supernodal if plain else None
    except NotDefinite:
        raise _not_definite() from None
    if not ((factor := kept or selected.factor(0.0)).pivots[: system.n].real < 0).all():
        raise _not_definite()
    return factor


def _backward_error(system: Operator, factor: Factor) -> float:
    if system.nnz == system.n:  # nothing is eliminated
        return 0.0
    return EPS * (ROUNDINGS + FRONT_ROUNDINGS * float((factor.tree.widths + factor.tree.heights).max()) ** 0.5)


def _bound(problem: Problem, system: Operator, selected: SelectedInverse, factor: Factor) -> float:
    """Return a bound on the error of the value, or of the gradient; or raise if A is singular to working precision."""
    question, change = problem.asked(Trace), _backward_error(system, factor)

    def solve(block: np.ndarray) -> np.ndarray:
        return factor.solve(np.pad(block, ((0, factor.border), (0, 0))) if factor.border else block)[: system.n]

    bounds = factor.bounds = factor.bounds or InverseBounds(system.diagonal.real, solve)
    bounds.norm_below(1 / (SINGULAR_ROUNDINGS * EPS), solve)
    if not SINGULAR_ROUNDINGS * EPS * bounds.least < 1:
        raise _not_definite()
    if question.is_varied or selected.border:
        return np.inf
    if not question.by:
        return change * bounds.trace
    # Each entry of the inverse changes by a share of the geometric mean of its diagonal entries.
    share = change * bounds.norm_below(problem.options.rtol / (2 * change + EPS), solve) + EPS
    roots = np.sqrt(np.abs(factor.inverse()[0][selected.graph.diagonal_places()]))
    return share * norm(abs(question.coefficients) @ (roots[question.rows] * roots[question.columns]))


def _found(problem: Problem, operator: Operator, offset: float = 0.0) -> tuple[np.ndarray, float]:
    """Return the answer, plus an `offset` for the value, and its error."""
    system, question = operator.system, problem.asked(Trace)
    wanted = (question.rows, question.columns) if question.by else (np.zeros(0, int),) * 2
    selected = SelectedInverse(operator, wanted, question.directions, question.of_mass, squared=False)
    error = _bound(problem, system, selected, factor := _factor(problem, system, selected))

    def terms(made: Factor, rerun: bool = False) -> np.ndarray:
        if question.by:
            return -np.exp(question.directions.log_size) * (question.coefficients @ selected.entries(made, rerun)[0])
        return np.log(np.abs(made.pivots) / (RESCALING if rerun else 1.0))

    def shift(noise: Noise) -> np.ndarray:
        moved = terms(selected.factor(0.0, noise=noise), rerun=True) - first
        return moved if question.by else moved.sum(keepdims=True)

    first = terms(factor)
    found = first if question.by else first.sum(keepdims=True) - selected.log_scale + offset
    floor = 2 * EPS * (norm(first) if question.by else float(np.abs(first).sum()) + abs(offset))
    if error and not error <= (allowed := SHARE * goal(problem, norm(found), 0.0) - floor):
        error = min(measured(shift, allowed), error)
    return found, error + floor


def _run(problem: Problem, best: Answer | None) -> Iterator[Answer]:
    operator, question, offset, error = problem.operator, problem.asked(Trace), 0.0, 0.0
    if problem.options.spectrum is not None:
        claims.accept(operator, problem.options.spectrum, SupportRequest.of(problem.f))
    if isinstance(operator, Generalized) and not question.by and not operator.metric.is_identity:
        (of_mass,), error = _found(problem, operator.metric.matrix)
        offset = -of_mass
    found, own = _found(problem, operator, offset)
    if not np.isfinite(size := norm(found)):
        raise SolverError("the inverse of A leaves the range of double precision; scale A")
    value = found.reshape(question.shape).astype(float if problem.real else complex, copy=False)
    yield Answer.of(problem, value, size, {"rounding": error + own}, 0.0, INFO)


def _cost(problem: Problem, best: Answer | None) -> float | str:
    operator, question, options = problem.operator, problem.asked(Trace), problem.options
    if problem.f.name != "log" or not (operator.self_adjoint and operator.system.has_entries):
        return "it is for the logarithm of a Hermitian matrix with known entries"
    if question.of_mass.order or question.by == "mass":
        return "it takes no derivative by the mass"
    columns = len(question.distinct_columns)
    by_columns = columns * LEAST_PRODUCTS * (rates.SPARSE * operator.nnz + rates.NUMPY_CALL)
    seconds = 0.0 if 2 * columns > operator.n else sum(costs.selected_seconds(operator, np.zeros(1), 1))
    allowed = ("auto", "multifrontal", *(DIRECT if by_columns > max(seconds, rates.AFFORDABLE) else ()))
    if options.rule != "auto" or options.nodes is not None or options.solver not in allowed:
        return "a rule or a solver was named"
    return 0.0 if question.is_varied or seconds < max(by_columns, rates.AFFORDABLE) else seconds


def is_the_only_way(problem: Problem) -> bool:
    """Without a factor, the value would take a solve for each row. So a factor that cannot fit ends the call."""
    return not problem.asked(Trace).by and not isinstance(_cost(problem, None), str)


METHOD = Method("determinant", _cost, _run, conclusive=True)
