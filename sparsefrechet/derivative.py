"""The entry points: `frechet`, `frechet_action` and `prepare`."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from . import functions, roots, spectrum
from .answers import exact_zero
from .control import Driver
from .directions import as_block, group, parse
from .errors import AccuracyWarning, InputError
from .functions import Function
from .info import Info
from .integrals import Problem
from .lowrank import LowRankMatrix
from .matrix import as_matrix
from .memory import available_bytes, refusing
from .options import Options
from .progress import reporting
from .solvers import Workspace
from .threads import available_cores, blas_threads

# Below this many rows, BLAS threads cost more in waiting than they save.
THREADED_BLAS_ROWS = 1000
# The share of the free memory that `prepare` may fill with factorisations, unless told.
DEFAULT_MEMORY_SHARE = 0.25


def _is_real(f: Function, workspace: Workspace, options: Options) -> bool:
    """Say whether f is real on the real axis, as far as the spectrum shows."""
    if f.real is not None:
        return f.real
    points = spectrum.enclose(workspace, f, options.spectrum).outline[:64]
    points = points + (1e-3 + 2e-3j) * np.maximum(np.abs(points), 1e-3)
    return bool(np.allclose(f(points.conj()), f(points).conj(), rtol=1e-13, atol=0))


class Prepared:
    """f and A, with the spectrum and the factorisations kept between calls; made by `prepare`.

    Attributes
    ----------
    info : Info or None
        The report of the latest call.
    """

    def __init__(self, f: Any, workspace: Workspace, options: Options) -> None:
        self._f, self._workspace, self._options = functions.resolve(f), workspace, options
        self.info: Info | None = None

    def with_options(self, f: Any = None, **options: Any) -> "Prepared":
        """Return a sibling with another function or other options, which shares what is kept of A."""
        return Prepared(self._f if f is None else f, self._workspace, self._options.updated(**options))

    def frechet(self, directions: Any) -> LowRankMatrix:
        """Return the derivative in these directions; see `frechet`."""
        return self._warned(self._derivative(directions))

    def action(self, directions: Any, b: Any) -> np.ndarray:
        """Return the derivative times b; see `frechet_action`."""
        return self._warned(self._action(directions, b))

    def _derivative(self, directions: Any) -> LowRankMatrix:
        result = self._compute(directions, None)
        result.info = self.info
        return result

    def _action(self, directions: Any, b: Any) -> np.ndarray:
        product = self._compute(directions, as_block(b, self._workspace.matrix.n, "b"))
        return product[:, 0] if np.ndim(b) == 1 else product

    def _warned(self, result: Any) -> Any:
        """Warn at the caller of the public function that called this."""
        info = self.info
        if info is not None and info.converged is False:
            warnings.warn(
                f"the tolerance was not met (rtol {self._options.rtol:.1e}, estimated relative error "
                f"{info.error_estimate:.1e}): {info.message}",
                AccuracyWarning,
                stacklevel=3,
            )
        return result

    def _problem(self, directions: Any, block: np.ndarray | None) -> Problem:
        workspace, options = self._workspace, self._options
        parsed = parse(directions, workspace.matrix.n)
        if not parsed and block is None:
            raise InputError("directions is empty; give at least one, or use frechet_action(f, A, [], b) for f(A) b")
        real = workspace.matrix.real and all(each.real for each in parsed) and (block is None or np.isrealobj(block))
        real = real and _is_real(self._f, workspace, options)
        workers = options.workers or available_cores()
        return Problem(workspace, group(parsed), block, real, options.solver, workers, options.executor)

    def _solve(self, problem: Problem) -> tuple[Any, Info]:
        f, options, block = self._f, self._options, problem.block
        fixed = options.nodes is not None
        if any(not each.rank for each in problem.directions.distinct) or (block is not None and not block.any()):
            spectrum.enclose(problem.workspace, f, options.spectrum)  # f must be differentiable all the same
            return exact_zero(problem, f, "a direction or b is zero", fixed)
        if f.degree is not None and 0 <= f.degree < problem.order:
            return exact_zero(problem, f, "the order is above the degree of f", fixed)
        with reporting(options.progress) as report:
            if (peeled := roots.peeled(problem, f, options)) is not None:
                if not peeled.error:
                    return exact_zero(problem, f, "A b is zero", fixed)
                driver = Driver(peeled.problem, peeled.f, peeled.options, report, enclosure=peeled.enclosure)
                return peeled.judged(*driver.run())
            driver = Driver(problem, f, options, report)
            result, info = driver.run()
        if options.spectrum is not None and not f.pole_order:
            seen = result if block is not None else result.svd()[0]
            spectrum.claims.check_on(problem.workspace.matrix, driver.enclosure, spectrum.Need.of(f), seen)
        return result, info

    def _compute(self, directions: Any, block: np.ndarray | None) -> Any:
        workspace, started = self._workspace, time.perf_counter()
        workspace.begin_call()
        before = workspace.factorizations
        threads = (self._options.workers or available_cores()) if workspace.matrix.n >= THREADED_BLAS_ROWS else 1
        # Overflow on a poor contour is expected, and judged from the sums.
        with np.errstate(all="ignore"), blas_threads(threads), refusing("the derivative", "raise rtol, or free some"):
            try:
                result, info = self._solve(self._problem(directions, block))
            finally:
                workspace.end_call()
        total = time.perf_counter() - started
        timings = {**info.timings, "quadrature": total - sum(info.timings.values()), "total": total}
        self.info = replace(info, factorizations=workspace.factorizations - before, timings=timings)
        return result


def prepare(f: Any, A: Any, *, memory: float | None = None, **options: Any) -> Prepared:
    """Return an object whose `frechet` and `action` keep the spectrum and factorisations between calls.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. A is copied, so later changes to it have no effect.
    memory : float, optional
        The bytes that kept factorisations may take; by default a quarter of the free memory.
    """
    if memory is not None and (isinstance(memory, bool) or not isinstance(memory, Real) or not memory >= 0):
        raise InputError(f"memory must be a number of bytes, not {memory!r}")
    checked, resolved = Options().updated(**options), functions.resolve(f)
    budget = DEFAULT_MEMORY_SHARE * available_bytes() if memory is None else memory
    return Prepared(resolved, Workspace(as_matrix(A), budget), checked)


def frechet(
    f: Any,
    A: Any,
    directions: Any,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    solver: Any = "auto",
    rule: Any = "auto",
    nodes: int | None = None,
    spectrum: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | Callable[[int, int], None] = False,
) -> LowRankMatrix:
    """Return L = d^k f(A + t_1 E_1 + ... + t_k E_k) / (dt_1 ... dt_k) at t = 0, as a factored matrix.

    Either ``||L - exact||_F <= rtol * ||exact||_F + atol``, or the call emits AccuracyWarning and
    ``L.info.converged`` is false.

    Parameters
    ----------
    f : str or Function
        One of `functions.NAMES`, or a function from `sparsefrechet.functions`.
    A : sparse matrix, array or LinearOperator
        Square; never modified.
    directions : list
        E_1 .. E_k, each ``(i, j)``, ``edge(i, j)``, ``(u, v)``, a matrix or a `LowRankMatrix`.
    rtol, atol : float
        The tolerance.
    solver : str or object
        "auto", "banded", "superlu", "cholmod", "amg", "krylov", "dense", or a solver object.
    rule : str or object
        "auto", the name of a quadrature rule, or a rule object.
    nodes : int, optional
        A fixed node count, which turns the error control off.
    spectrum : (lo, hi) or complex points, optional
        An interval, or points whose convex hull holds the spectrum.
    workers : int, optional
        Threads; by default one for each available core.
    executor : Executor or Dask client, optional
        Spreads the nodes, where each takes a factorisation.
    progress : bool or callable(done, total)
        Show, or report, the nodes as they are done.

    Raises
    ------
    SpectrumError
        If f is not differentiable on the spectrum, or the result would overflow.
    """
    options = Options(rtol, atol, solver, rule, nodes, spectrum, workers, executor, progress)
    once = Prepared(functions.resolve(f), Workspace(as_matrix(A)), options)
    return once._warned(once._derivative(directions))


def frechet_action(f: Any, A: Any, directions: Any, b: Any, **options: Any) -> np.ndarray:
    """Return L @ b for directions of any rank, with no n-by-n array; with no directions, f(A) @ b.

    The options are those of `frechet`, and the tolerance applies to the product.
    """
    once = prepare(f, A, memory=0, **options)
    return once._warned(once._action(directions, b))
