"""The one way from a question to its answer, and the warning that goes with a missed tolerance."""

import time
import warnings
from typing import Any

import numpy as np

from .. import planner
from ..errors import AccuracyWarning, InputError
from ..functions import Function
from ..info import Info
from ..methods.contract import NotReal, judged
from ..problem import Problem
from ..problem.fitting import Jacobian
from ..problem.options import Options
from ..problem.questions import Action, Question
from ..solvers import Workspace
from ..support.memory import refusing
from ..support.progress import reporting
from ..support.records import changed
from ..support.threads import available_cores, blas_threads

# Below this many rows of a sparse and of a full A, BLAS threads cost more in waiting than they save.
THREADED_BLAS_ROWS, THREADED_FULL_ROWS = 1000, 250


def ask(f: Function, workspace: Workspace, question: Question, options: Options) -> tuple[Any, Info]:
    """Return the value, whose type follows the question, and its report. The caller warns."""
    started, matrix = time.perf_counter(), workspace.matrix
    if not matrix.has_adjoint and (
        not f.exponentials or not isinstance(question, Action | Jacobian) or options.select_quadrature
    ):
        raise InputError(
            "A is a LinearOperator without rmatvec, which only actions of exp, phi, cos and sin can do without; "
            "give it one (matvec again, if Hermitian)"
        )
    threaded = matrix.n >= (THREADED_FULL_ROWS if matrix.full else THREADED_BLAS_ROWS)
    threads = (options.workers or available_cores()) if threaded else 1
    with (
        np.errstate(all="ignore"),  # overflow on a poor contour is expected, and judged from the sums
        blas_threads(threads),
        refusing("the derivative", "raise rtol, or free some"),
        reporting(options.progress) as progress,
        workspace.call() as work,
    ):
        work.threads = threads
        problem = Problem(f, workspace, question, options, matrix.real and question.real and f.seems_real, progress)
        try:
            value, info = planner.solve(problem)
        except NotReal:
            value, info = planner.solve(changed(problem, real=False))
    if f.cut and f.cut.error > options.rtol and info.converged:
        cause = "the density is not smooth; split its support at each jump, kink or spike, and add up the results"
        info = judged(info, f.cut.error, cause)
    timings = {"spectrum": work.spectrum_seconds, "quadrature": 0.0, **info.timings}
    timings["total"] = time.perf_counter() - started
    counts = {"factorizations": work.factorizations, "products": work.products}
    return value, changed(info, **counts, timings=timings, rtol=options.rtol if options.nodes is None else None)


def warn_if_missed(rtol: float, estimate: float | None, cause: str) -> None:
    """Warn at the caller of the public function that calls this, if there is a cause."""
    if cause:
        message = f"the tolerance was not met (rtol {rtol:.1e}, estimated relative error {estimate:.1e}): {cause}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
