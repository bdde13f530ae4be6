"""The norms that have no closed form: of the Kronecker forms, and of f(A)."""

from dataclasses import replace

import numpy as np

from ..api.call import ask
from ..api.derivative import action
from ..errors import TooLargeError
from ..functions import Function
from ..operators.operator import Operator
from ..problem.options import Options
from ..problem.questions import KroneckerForm, Resolvents
from ..support.arrays import EPS, log, norm
from . import kronecker
from .extremes import ROUNDINGS, two_norm
from .measured import Measured

# The iteration works on dense n-by-n matrices; beyond this size a step takes a minute.
MAX_ITERATION_ROWS = 1000
# It stops after this many steps, or this many multiplications: most of an hour.
MAX_STEPS, MAX_WORK = 3000, 1e13
# ||f(A)||_F takes all eigenvalues or all columns of f(A); beyond this size that is many minutes.
MAX_RELATIVE_ROWS = 5000
# Columns of f(A) that are computed together.
COLUMNS = 1000
# The norm of a difference of Kronecker forms is not asked for below this: rounding would only be chased.
FINEST_RULE = 1e-13
# The error of a Kronecker form is judged on a few random samples, which may show this much less than there is.
SAMPLE_SAFETY = 4.0


def with_entries(operator: Operator) -> Operator:
    return operator if operator.has_entries else Operator(operator.toarray())


def resolvents(
    f: Function, operator: Operator, order: int, options: Options, rtol: float
) -> tuple[Resolvents, Measured]:
    """Return the Kronecker form of this order, aiming at the relative error `rtol`, and its Frobenius norm."""
    terms, info = ask(f, operator, KroneckerForm(order), replace(options, rtol=rtol / SAMPLE_SAFETY, atol=0.0))
    # The sum may miss its own aim and still be good enough for the caller, who judges the error.
    error = np.inf if terms.doubtful else SAMPLE_SAFETY * (info.error_estimate or 0.0)
    return terms, Measured(terms.log_norm, error, info.message or "the quadrature is not that accurate")


def kronecker_norm(f: Function, operator: Operator, order: int, options: Options, rtol: float) -> Measured:
    """Return ||K||_2 for the Kronecker form of order 1 or 2."""
    n = operator.n
    if n > MAX_ITERATION_ROWS:
        raise TooLargeError(
            f"cond of {f.label} needs a norm iteration on dense matrices here, which is limited to "
            f"{MAX_ITERATION_ROWS:,} rows, and A has {n:,}; closed forms have no limit (exp of a normal matrix, "
            "roots and logarithms of a positive definite one, inv), nor has `gradient` for one quantity of interest"
        )
    if f.degree is not None and 0 <= f.degree < order:
        return Measured(-np.inf)
    # ||K||_F is at most n times ||K||_2, and the rule's error is known relative to the former.
    aim = max(rtol / (2 * n), min(rtol / 2, FINEST_RULE))
    terms, frobenius = resolvents(f, with_entries(operator), order, options, aim)
    most = int(min(MAX_STEPS, MAX_WORK / (4 * terms.stack.size * n)))
    found = two_norm(kronecker.gram(terms, order), n * n, rtol / 2, most) * Measured(terms.log_scale)
    spread = float(np.clip(np.nan_to_num(np.exp(frobenius.log - found.log)), 1, n))
    return found * Measured(0.0, spread * frobenius.error, frobenius.cause)


def check_relative(n: int) -> None:
    if n > MAX_RELATIVE_ROWS:
        raise TooLargeError(
            f"the relative condition number needs ||f(A)||_F, and so all of f(A), which is limited to "
            f"{MAX_RELATIVE_ROWS:,} rows, and A has {n:,}; use relative=False"
        )


def matrix_norm(operator: Operator) -> Measured:
    return Measured(float(log(norm(with_entries(operator).csr.data))))


def _from_eigenvalues(f: Function, operator: Operator) -> Measured:
    values = np.linalg.eigvalsh(operator.toarray())

    def log_norm(points: np.ndarray) -> float:
        if f.rate is None:
            return float(log(norm(f(points))))
        shift = float((f.rate * points).real.max())
        return shift + float(log(norm(np.exp(f.rate * points - shift))))

    size = log_norm(values)
    change = log_norm(values + ROUNDINGS * EPS * np.abs(values).max()) - size
    return Measured(size, abs(change) if np.isfinite(change) else np.inf, "||f(A)|| is not that accurate")


def function_norm(f: Function, operator: Operator, options: Options, rtol: float) -> Measured:
    """Return ||f(A)||_F."""
    n = operator.n
    if operator.hermitian:
        return _from_eigenvalues(f, operator)
    operator, options = with_entries(operator), replace(options, rtol=rtol, atol=0.0)
    sizes, errors, cause = [], [], ""
    for start in range(0, n, COLUMNS):
        columns, info = action(f, operator, [], np.eye(n, min(COLUMNS, n - start), -start), None, options)
        sizes.append(norm(columns))
        errors.append(info.error_estimate or 0.0)
        cause = cause or info.message
    return Measured(float(log(norm(np.array(sizes)))), max(errors), cause)
