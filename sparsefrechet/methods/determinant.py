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
from ..solvers.multifrontal.factor import Factor
from ..solvers.multifrontal.selected import RESCALING, SelectedInverse
from ..spectrum import SupportRequest, claims
from ..support import rates
from ..support.arrays import EPS, norm
from ..support.probes import RISK, generator
from ..support.rounding import Noise, measured
from .contract import Answer, Method, goal

# Random vectors that bound the inverse, and the least squared weight that they have together along any one direction.
PROBES = 4
LEAST_WEIGHT = (8 * RISK) ** 0.5
# With its diagonal scaled to one, A is changed by this many roundings, and more for the root of the widest front.
ROUNDINGS, FRONT_ROUNDINGS = 2.0, 0.25
# A scaled eigenvalue within this many roundings of zero cannot be told from it.
SINGULAR_ROUNDINGS = 4.0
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


def _inverse_bounds(system: Operator, factor: Factor) -> tuple[float, float]:
    """Return bounds on the norm and on the trace of the inverse of A, scaled to a diagonal of ones."""
    if factor.bounds is None:
        roots, padding = np.sqrt(system.diagonal.real)[:, None], ((0, factor.border), (0, 0))
        probes = generator().standard_normal((system.n, PROBES))
        once = roots * factor.solve(np.pad(roots * probes, padding))[: system.n]
        twice = roots * factor.solve(np.pad(roots * once, padding))[: system.n]
        if not SINGULAR_ROUNDINGS * EPS * norm(twice) < norm(once):
            raise _not_definite()
        largest = (norm(twice) ** 2 / LEAST_WEIGHT) ** 0.25
        factor.bounds = largest, min(abs(np.einsum("ij,ij", probes, once)) / LEAST_WEIGHT, system.n * largest)
    return factor.bounds


def _backward_error(system: Operator, factor: Factor) -> float:
    if system.nnz == system.n:  # nothing is eliminated
        return 0.0
    return EPS * (ROUNDINGS + FRONT_ROUNDINGS * float((factor.tree.widths + factor.tree.heights).max()) ** 0.5)


def _found(problem: Problem, operator: Operator, question: Trace, offset: float = 0.0) -> tuple[np.ndarray, float]:
    """Return the answer plus `offset`, and its error."""
    system, wanted = operator.system, (question.rows, question.columns) if question.by else (np.zeros(0, int),) * 2
    selected = SelectedInverse(operator, wanted, question.directions, question.of_mass, squared=False)
    factor, scale = _factor(problem, system, selected), -np.exp(question.directions.log_size)
    largest, total = _inverse_bounds(system, factor)
    change = _backward_error(system, factor)

    def values(made: Factor, rerun: bool = False) -> np.ndarray:
        if question.by:
            return scale * (question.coefficients @ selected.entries(made, rerun)[0])
        return np.log(np.abs(made.pivots) / (RESCALING if rerun else 1.0))

    found = first = values(factor)
    if question.by:
        roots = np.sqrt(np.abs(factor.inverse()[0][selected.graph.diagonal_places()]))
        error = (change * largest + EPS) * norm(
            abs(question.coefficients) @ (roots[question.rows] * roots[question.columns])
        )
        floor = EPS * norm(first)
    else:
        found, error = np.array([first.sum() - selected.log_scale + offset]), change * total
        floor = 2 * EPS * (float(np.abs(first).sum()) + abs(offset))
    allowed = goal(problem, norm(found), 0.0) / 2 - floor
    if question.is_varied or selected.border or not error <= allowed and error:

        def shift(noise: Noise) -> np.ndarray:
            moved = values(selected.factor(0.0, noise=noise), rerun=True) - first
            return moved if question.by else moved.sum(keepdims=True)

        error = np.fmin(np.inf if question.is_varied or selected.border else error, measured(shift, allowed))
    return found, float(error + floor)


def _run(problem: Problem, best: Answer | None) -> Iterator[Answer]:
    operator, question, offset, error = problem.operator, problem.asked(Trace), 0.0, 0.0
    if problem.options.spectrum is not None:
        claims.accept(operator, problem.options.spectrum, SupportRequest.of(problem.f))
    if isinstance(operator, Generalized) and not question.by and not operator.metric.is_identity:
        (of_mass,), error = _found(problem, operator.metric.matrix, question)
        offset = -of_mass
    found, own = _found(problem, operator, question, offset)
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
    seconds = sum(costs.selected_seconds(operator, np.zeros(1), 1))
    by_columns = len(question.distinct_columns) * LEAST_PRODUCTS * (rates.SPARSE * operator.nnz + rates.NUMPY_CALL)
    allowed = ("auto", "multifrontal", *(DIRECT if by_columns > max(seconds, rates.AFFORDABLE) else ()))
    if options.rule != "auto" or options.nodes is not None or options.solver not in allowed:
        return "a rule or a solver was named"
    return 0.0 if question.is_varied or seconds < max(by_columns, rates.AFFORDABLE) else seconds


def is_the_only_way(problem: Problem) -> bool:
    """Without a factor, the value would take a solve for each row. So a factor that cannot fit ends the call."""
    return not problem.asked(Trace).by and not isinstance(_cost(problem, None), str)


METHOD = Method("determinant", _cost, _run, conclusive=True)
