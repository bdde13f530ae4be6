"""Condition numbers of levels 1 and 2, and Kronecker forms."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from .. import functions
from ..api.call import THREADED_BLAS_ROWS, warn_if_missed
from ..api.objects import operator_of
from ..api.options import Keywords, checked
from ..api.reduction import refuse
from ..errors import InputError, TooLargeError
from ..functions import Function, FunctionLike
from ..operators.operator import MatrixLike, Operator
from ..problem.options import Options
from ..support.arrays import EPS, is_integer, log, norm
from ..support.memory import refusing, require
from ..support.threads import available_cores, blas_threads
from . import kronecker, norms
from .closed_forms import closed_form
from .measured import Measured

__all__ = ["Condition", "cond", "kronecker_form"]

METHODS = ("auto", "iteration")
# What is aimed at where only atol is given.
DEFAULT_RTOL = 1e-12
# Dense products gain from BLAS threads sooner than sparse solves do.
THREADED_ROWS = THREADED_BLAS_ROWS // 10
# The form, a complex partial sum, and the products that make it.
FORM_COPIES = 4
# The rule is tested in 2^order products; only a 1-by-1 matrix has a form of higher order that fits.
MAX_ORDER = 15


@dataclass(frozen=True)
class Condition:
    """A condition number in the Frobenius norm, and what kind of value it is.

    Attributes
    ----------
    value : float
    kind : {"exact", "upper_bound", "estimate"}
        ``"exact"``: a closed form. ``"upper_bound"``: at level 2, from ||K^(2)||_2. ``"estimate"``: at level 1, from
        the norm iteration; at either level, any value that missed the tolerance.
    reason : str
        The closed form or the iteration that gave the value.
    converged, error_estimate
        Whether the tolerance was met, and the estimated relative error; None where `nodes` fixed a rule.
    """

    value: float
    kind: str
    reason: str
    converged: bool | None
    error_estimate: float | None

    def __float__(self) -> float:
        return self.value


def _threads(operator: Operator, options: Options) -> int:
    return (options.workers or available_cores()) if operator.n >= THREADED_ROWS else 1


def _condition(
    f: Function, operator: Operator, level: int, relative: bool, method: str, options: Options
) -> tuple[Measured, str]:
    """Return the number, and the closed form that gave it if one did."""
    rtol = max(options.rtol or DEFAULT_RTOL, EPS) / (2 if relative else 1)
    if relative and level == 1:
        norms.check_relative(operator.n)
    known = closed_form(f, operator, rtol) if method == "auto" else None

    def absolute(order: int) -> Measured:
        return known.levels[order - 1] if known else norms.kronecker_norm(f, operator, order, options, rtol)

    found = absolute(level)
    if relative:
        size = norms.function_norm(f, operator, options, rtol) if level == 1 else absolute(1)
        if size.log == -np.inf:
            what = "f(A)" if level == 1 else "the level-1 condition number"
            raise InputError(f"{what} is zero or underflows, so nothing can be relative to it; use relative=False")
        found = found * norms.matrix_norm(operator) / size
    return found.rounded(), known.reason if known else ""


def cond(
    f: FunctionLike,
    A: MatrixLike,
    level: int = 1,
    relative: bool = False,
    *,
    method: str = "auto",
    **options: Unpack[Keywords],
) -> Condition:
    """Return the condition number of f at A in the Frobenius norm, or at level 2 that of the condition number.

    Level 1 is c1 = max ||L(A; E)|| / ||E||. Level 2 is c2, the largest rate at which c1 changes with A. Where no
    closed form applies, the bound ||K^(2)||_2 stands for c2.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to the value. Closed forms need no quadrature, and so no `solver`,
        `rule`, `nodes`, `spectrum` or `executor`.
    level : {1, 2}
    relative : bool
        Return c1 ||A|| / ||f(A)||, or c2 ||A|| / c1.
    method : {"auto", "iteration"}
        ``"iteration"`` takes the norm of the Kronecker form even where there is a closed form.

    Raises
    ------
    TooLargeError
        If the iteration is needed above 1,000 rows, or ||f(A)|| above 5,000.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> round(sf.cond("sqrt", [[4, 0], [0, 9]]).value, 6)
    0.25
    """
    if not is_integer(level) or level not in (1, 2):
        raise InputError(f"level must be 1 or 2, not {level!r:.60}")
    if not isinstance(relative, bool | np.bool_):
        raise InputError(f"relative must be True or False, not {relative!r:.60}")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method is {method!r:.60}; use one of {', '.join(METHODS)}")
    settings, resolved, operator = checked(options), functions.resolve(f), operator_of(A)
    refuse(settings, "cond")
    with np.errstate(all="ignore"), blas_threads(_threads(operator, settings)), refusing("cond", "free some"):
        found, formula = _condition(resolved, operator, level, relative, method, settings)
        value = found.value
    met, reason = found.meets(settings), formula or f"Lanczos iteration for ||K^({level})||_2"
    warn_if_missed(settings.rtol, found.error, found.cause_of_missing(settings))
    if met and not formula and settings.nodes is not None:
        return Condition(value, "estimate", reason, None, None)
    if met and not formula and level == 2:  # the iteration approaches the norm from below
        return Condition(value * (1 + found.error), "upper_bound", reason, True, float(found.error))
    return Condition(value, "exact" if met and formula else "estimate", reason, met, float(found.error))


def kronecker_form(f: FunctionLike, A: MatrixLike, order: int = 1, **options: Unpack[Keywords]) -> np.ndarray:
    """Return the n^(2 order)-by-n^2 matrix K of the derivative, for the column-major vec.

    At order 1, K vec(E) = vec L(A; E). At order k, K vec(E) is the vec of the form of order k - 1 that is left when
    one direction is fixed at E.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to K.
    order : int

    Raises
    ------
    TooLargeError
        If K cannot fit in memory; the message gives its size.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.kronecker_form("exp", [[0, 1], [0, 0]]).shape
    (4, 4)
    """
    if not is_integer(order) or order < 1:
        raise InputError(f"order must be an integer of at least 1, not {order!r:.60}")
    settings, resolved, operator = checked(options), functions.resolve(f), operator_of(A)
    refuse(settings, "kronecker_form")
    n, order = operator.n, int(order)
    what = f"the Kronecker form of order {order}, with {n}^{2 * order} rows and {n}^2 columns,"
    way_out = "use cond for its norm, or frechet for the directions that matter"
    if order > MAX_ORDER:
        raise TooLargeError(f"{what} is beyond the highest order, {MAX_ORDER}; {way_out}")
    real = operator.real and resolved.real
    require(FORM_COPIES * (8.0 if real else 16.0) * n ** (2 * order + 2), f"building {what}", way_out)
    if resolved.degree is not None and 0 <= resolved.degree < order:
        return np.zeros((n ** (2 * order), n * n), float if real else complex)
    with np.errstate(all="ignore"), blas_threads(_threads(operator, settings)), refusing(what, way_out):
        terms, frobenius = norms.resolvents(
            resolved, norms.with_entries(operator), order, settings, settings.rtol or DEFAULT_RTOL
        )
        form = kronecker.written_out(terms, order)
        size = norm(form)
        found = Measured(float(log(size)) + terms.log_scale, frobenius.error, frobenius.cause).rounded()
        if size:
            form /= size
            form *= found.value
    warn_if_missed(settings.rtol, found.error, found.cause_of_missing(settings))
    return form
