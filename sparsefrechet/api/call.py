"""The one way from a question to its answer, and the warning that goes with a missed tolerance."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from ..errors import AccuracyWarning, InputError
from ..functions import Function, FunctionLike, resolve
from ..info import Info
from ..methods import short
from ..methods.contract import NotReal, judged
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..problem import Problem
from ..problem.lifting import lifted
from ..problem.options import Options
from ..problem.questions import Question, Value
from ..support.memory import refusing
from ..support.progress import reporting
from ..support.records import changed
from ..support.threads import blas_threads
from . import entrywise
from .objects import operator_of
from .options import checked
from .reduction import reduced

Result = TypeVar("Result")
# Below this many rows of a sparse and of a full A, BLAS threads cost more in waiting than they save.
THREADED_BLAS_ROWS, THREADED_DENSE_ROWS = 1000, 250


def _planned(problem: Problem) -> tuple[Value, Info]:
    from .. import planner  # with the solvers, it is most of the time that importing takes
    from ..solvers.factors import trimmed

    operator, options = problem.operator, problem.options
    threaded = operator.n >= (THREADED_DENSE_ROWS if operator.dense else THREADED_BLAS_ROWS)
    operator.work.threads = problem.workers if threaded else 1
    with (
        np.errstate(all="ignore"),  # overflow on a poor contour is expected, and judged from the sums
        blas_threads(operator.work.threads),
        refusing("the derivative", "raise rtol, or free some"),
        reporting(options.progress) as progress,
        trimmed(operator, problem.budget),
    ):
        try:
            return planner.solve(changed(problem, progress=progress))
        except NotReal:
            return planner.solve(changed(problem, progress=progress, real=False))


def ask(f: Function, operator: Operator, question: Question, options: Options) -> tuple[Any, Info]:
    """Return the value, whose type follows the question, and its report. The caller warns."""
    started, work = time.perf_counter(), operator.work
    if not operator.has_adjoint and (not f.exponentials or not question.forward_only or options.select_quadrature):
        raise InputError(
            "A is a LinearOperator without rmatvec, which only actions of exp, phi, cos and sin can do without; "
            "give it one (matvec again, if Hermitian)"
        )
    work.start()
    operator, loss = reduced(operator, options), 0.0
    if isinstance(operator, Generalized):
        question, loss = lifted(question, operator)
    problem = Problem(
        f, operator, question, options, operator.real and question.real and f.seems_real, budget=options.memory
    )
    value, info = entrywise.solve(problem, _planned) if options.entrywise else short.solve(problem) or _planned(problem)
    if problem.real and f.growth and isinstance(value, np.ndarray) and value.size and value.min() < 0:
        sign = np.sign(f.growth.real)
        if operator.has_entries and question.is_nonnegative(sign) and sign in operator.metzler_signs:
            np.maximum(value, 0, out=value)
    if f.cut and f.cut.error > options.rtol and info.converged:
        cause = "the density is not smooth; split its support at each jump, kink or spike, and add up the results"
        info = judged(info, f.cut.error, cause)
    if loss and info.error_estimate is not None:
        lost = loss > options.rtol and not loss * question.norms(value).max() <= options.atol
        cause = "a vector or a direction lies so near the null space that what is left of it is mostly rounding"
        info = judged(info, info.error_estimate + loss, info.message or cause * bool(lost))
    timings = {"spectrum": work.spectrum_seconds, "quadrature": 0.0, **info.timings}
    timings["total"] = time.perf_counter() - started
    counts = {"factorizations": work.factorizations, "products": work.products}
    return value, changed(info, **counts, timings=timings, rtol=options.rtol if options.nodes is None else None)


def warn_if_missed(rtol: float, estimate: float | None, cause: str, stacklevel: int = 3) -> None:
    """Warn at the caller of the public function that calls this, if there is a cause."""
    if cause:
        message = f"the tolerance was not met (rtol {rtol:.1e}, estimated relative error {estimate:.1e}): {cause}"
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)


def served(
    work: Callable[..., tuple[Result, Info]], f: FunctionLike, A: object, *given: object, options: Mapping[str, Any]
) -> Result:
    """Check f, A and the options of a public call, do its `work` on the `given` arguments, and warn its caller."""
    settings = checked(options)
    value, info = work(resolve(f), operator_of(A), *given, settings)
    warn_if_missed(settings.rtol, info.error_estimate, info.message, stacklevel=4)
    return value
