"""The two established methods for higher-order Fréchet derivatives, for comparison on small matrices.

Both return dense arrays, take time exponential in the order, and have no error control.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from . import functions
from .api.objects import unpacked
from .api.parsing import DirectionsLike, parse
from .errors import InputError, SpectrumError, TooLargeError
from .functions import FunctionLike
from .operators.operator import MatrixLike, Operator
from .support import memory
from .support.arrays import EPS

__all__ = ["complex_step", "higham_relton"]

# Its square is lost in rounding, and its product with a small result does not underflow.
_TINY_STEP = 2.0**-60
# SciPy's dense matrix functions hold about this many copies of their argument, expm_multiply of its vectors.
_DENSE_COPIES, _ACTION_COPIES = 10, 5
# A complex value and its indices, in the copies made while the block matrix is built and shifted.
_BYTES_PER_NONZERO = 80
# Matrix products in the Padé approximant of expm, before squaring.
_PADE_PRODUCTS = 8
# expm_multiply takes about this many products for each unit of the norm, and this many at least.
_PRODUCTS_PER_NORM, _LEAST_PRODUCTS = 4, 20
# A multiply-add in a sparse product takes about as long as this many in a dense one.
_SPARSE_PENALTY = 15
# Undoing a balancing magnifies errors, so it must cut the norm by this factor to be worth it.
_BALANCING_GAIN = 100
# More dense multiply-adds than this take hours.
_MAX_WORK = 1e15
# Beyond this order not one column of the block matrix fits in any memory.
_MAX_ORDER = 50


@dataclass(frozen=True)
class _Recipe:
    """How SciPy evaluates f at a dense matrix X."""

    # The last n columns of f(X), from X and n.
    columns: Callable[[np.ndarray, int], np.ndarray]
    # Where f is singular; with `cut`, also everywhere on the real axis to the left, and SciPy takes a Schur form.
    singularity: float | None = None
    cut: bool = False
    # The t of exp(tz).
    rate: complex | None = None


def higham_relton(f: FunctionLike, A: MatrixLike, directions: DirectionsLike, *, method: str = "auto") -> np.ndarray:
    """Return the derivative as the corner of f(X_k), where X_0 = A and X_i = [[X_(i-1), I ⊗ E_i], [0, X_(i-1)]].

    N. J. Higham and S. D. Relton, SIAM J. Matrix Anal. Appl. 35(3), 2014. X_k has 2^k n rows.

    Parameters
    ----------
    f, A, directions
        As for `frechet`. f is an exponential, a power, ``"log"``, ``"log1p"`` or ``"log1p_over_z"``: SciPy has no
        other matrix function that is sound at repeated eigenvalues, which X_k always has.
    method : {"auto", "dense", "action"}
        ``"dense"`` evaluates f(X_k). ``"action"``, for exponentials, applies `scipy.sparse.linalg.expm_multiply` to
        the sparse X_k. ``"auto"`` takes the one that needs less work.

    Raises
    ------
    TooLargeError
        If the block matrix cannot fit in memory, or would take hours.
    SpectrumError
        If f is not differentiable on the spectrum of A, or the result overflows.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.baselines.higham_relton("exp", [[0.0]], [(0, 0), (0, 0)]).round(6)
    array([[1.]])
    """
    return _derivative(f, A, directions, method, by_complex_step=False)


def complex_step(f: FunctionLike, A: MatrixLike, directions: DirectionsLike, *, method: str = "auto") -> np.ndarray:
    """Return the derivative as Im L^(k-1)(A + ihE_k; E_1, ..., E_(k-1)) / h, for real f, A and directions.

    A. H. Al-Mohy and B. Arslan, Numer. Algorithms 87, 2021. The inner derivative comes from the block matrix of
    `higham_relton`, with half as many rows; arguments and errors are the same. For exponentials and integer powers
    h is tiny and costs no accuracy. The other functions go through a complex Schur form, which would swamp a tiny
    step, so they get about two thirds of the digits.

    >>> import sparsefrechet as sf
    >>> sf.baselines.complex_step("exp", [[0.0]], [(0, 0), (0, 0)]).round(6)
    array([[1.]])
    """
    return _derivative(f, A, directions, method, by_complex_step=True)


def _derivative(
    f: FunctionLike, A: MatrixLike, directions: DirectionsLike, method: str, by_complex_step: bool
) -> np.ndarray:
    recipe, (entries, nodes) = _recipe(functions.resolve(f)), unpacked(A)
    matrix = Operator(entries)
    n, parsed = matrix.n, parse(directions, matrix.n, nodes)
    if method not in ("auto", "dense", "action"):
        raise InputError(f"method must be 'auto', 'dense' or 'action', not {method!r}")
    if method == "action" and recipe.rate is None:
        raise InputError("method: SciPy has an action for exponentials only; use method='dense'")
    if not parsed:
        raise InputError("directions is empty; give at least one")
    if len(parsed) > _MAX_ORDER:
        raise TooLargeError(f"directions: the block matrix of order {len(parsed)} cannot fit in memory; use frechet")
    levels = len(parsed) - by_complex_step
    # Before any direction is expanded, since one that is dense takes n² numbers.
    _require(8 * _ACTION_COPIES * 2**levels * n * n, 2**levels * n)
    base, terms = matrix.csr, [direction.tosparse() for direction in parsed]
    is_complex = any(part.dtype.kind == "c" for part in (base, *terms)) or isinstance(recipe.rate, complex)
    if by_complex_step and is_complex:
        raise InputError("complex_step needs real f, A and directions; use higham_relton for complex ones")
    method = _choose(method, recipe, base, terms[:levels], 16 if is_complex or by_complex_step else 8)
    balance = _balancing(base)
    base, *terms = (sp.diags_array(1 / balance) @ part @ sp.diags_array(balance) for part in (base, *terms))
    length, step = _scales(recipe, base)
    # Directions of the natural length keep the corner block from being lost beside the others.
    exponents = [math.frexp(_norm(term))[1] - math.frexp(length)[1] for term in terms]
    terms = [_ldexp(term, -exponent) for term, exponent in zip(terms, exponents, strict=True)]
    if by_complex_step:
        base = base + 1j * step * terms.pop()
    with np.errstate(all="ignore"):
        corner = _corner(recipe, _block_matrix(base, terms), n, method)
        corner = corner.imag / step if by_complex_step else corner if is_complex else corner.real
        result = _ldexp(balance[:, None] * corner / balance, sum(exponents))
    if not np.isfinite(result).all():
        raise SpectrumError("the result overflows; for exp, shift A by a multiple of I, or scale the directions down")
    return result


def _recipe(f: functions.Function) -> _Recipe:
    if f.name == "exp":
        return _Recipe(lambda X, n: _expm(f.parameter * X)[:, -n:], rate=f.parameter)
    if f.name == "power":
        return _power_recipe((f.parameter or 0.0).real)
    if f.name == "log":
        return _Recipe(lambda X, n: scipy.linalg.logm(X)[:, -n:], 0.0, cut=True)
    if f.name == "log1p":
        return _Recipe(lambda X, n: _log1p(X)[:, -n:], -1.0, cut=True)
    if f.name == "log1p_over_z":
        return _Recipe(_log1p_over_z, -1.0, cut=True)
    raise InputError(f"f: SciPy cannot evaluate {f.name} at a block matrix with repeated eigenvalues; use frechet")


def _power_recipe(p: float) -> _Recipe:
    if p.is_integer():
        return _Recipe(lambda X, n: np.linalg.matrix_power(X, int(p))[:, -n:], 0.0 if p < 0 else None)
    if p == 0.5:
        return _Recipe(lambda X, n: _sqrtm(X)[:, -n:], 0.0, cut=True)
    if p == -0.5:
        return _Recipe(lambda X, n: np.linalg.solve(_sqrtm(X), _last_columns(len(X), n)), 0.0, cut=True)
    return _Recipe(lambda X, n: scipy.linalg.fractional_matrix_power(X, p)[:, -n:], 0.0, cut=True)


def _expm(X: np.ndarray) -> np.ndarray:
    # For triangular X, scipy.linalg.expm subtracts exponentials of neighbouring diagonal entries, however close.
    return scipy.linalg.expm(X) if all(scipy.linalg.bandwidth(X)) else scipy.sparse.linalg.expm(X)


def _sqrtm(X: np.ndarray) -> np.ndarray:
    root = scipy.linalg.sqrtm(X)
    # SciPy 1.13 returns extended precision for complex input, which LAPACK does not take.
    return root.astype(complex if np.iscomplexobj(root) else float, copy=False)


def _log1p(X: np.ndarray) -> np.ndarray:
    return scipy.linalg.logm(X + np.eye(len(X)))


def _log1p_over_z(X: np.ndarray, n: int) -> np.ndarray:
    """The divided difference of log1p between X and 0, which holds for singular X too."""
    bordered = np.block([[X, _last_columns(len(X), n)], [np.zeros((n, len(X) + n))]])
    return _log1p(bordered)[:-n, -n:]


def _choose(method: str, recipe: _Recipe, A: sp.csr_array, terms: list[sp.csr_array], itemsize: int) -> str:
    """Return the method to use, or refuse if it cannot fit or finish."""
    n, copies = A.shape[0], 2 ** len(terms)
    size, nonzeros = copies * n, copies * (A.nnz + n + sum(term.nnz for term in terms) / 2)
    norm = abs(recipe.rate or 0) * _norm(A) + len(terms) + 1
    nbytes = {"dense": itemsize * _DENSE_COPIES * size**2, "action": itemsize * _ACTION_COPIES * size * n}
    work = {
        "dense": (_PADE_PRODUCTS + math.log2(norm)) * size**3,
        "action": _SPARSE_PENALTY * (_PRODUCTS_PER_NORM * norm + _LEAST_PRODUCTS) * nonzeros * n,
    }
    if method == "auto":
        dense_suits = recipe.rate is None or (work["dense"] <= work["action"] and memory.fits(nbytes["dense"]))
        method = "dense" if dense_suits else "action"
    _require(nbytes[method] + _BYTES_PER_NONZERO * nonzeros, size)
    if work[method] > _MAX_WORK:
        raise TooLargeError(f"method {method!r} would take hours on the block matrix with {size} rows; use frechet")
    return method


def _require(nbytes: float, size: int) -> None:
    memory.require(nbytes, f"the block matrix with {size} rows", "use frechet")


def _balancing(A: sp.csr_array) -> np.ndarray:
    """Return the powers of two d that make diag(d)^-1 A diag(d) well scaled, or ones if A already is."""
    # SciPy also casts the scales to integers, for a permutation that is not used here.
    with np.errstate(invalid="ignore"):
        balanced, (scales, _) = scipy.linalg.matrix_balance(A.toarray(), permute=False, separate=True)
    return scales if _BALANCING_GAIN * _norm(balanced) < _norm(A) else np.ones(A.shape[0])


def _scales(recipe: _Recipe, A: sp.csr_array) -> tuple[float, float]:
    """Return the distance over which f(A) changes much, and the complex step relative to it."""
    if recipe.singularity is None:
        return (1 / abs(recipe.rate) if recipe.rate else _norm(A)), _TINY_STEP
    shifted = A.toarray() - recipe.singularity * np.eye(A.shape[0])
    eigenvalues, singular_values = np.linalg.eigvals(shifted), scipy.linalg.svdvals(shifted)
    clearance = np.where(recipe.cut & (eigenvalues.real < 0), abs(eigenvalues.imag), abs(eigenvalues)).min()
    rounding = EPS * singular_values[0]
    if clearance <= A.shape[0] * rounding:
        place = f"{'at or left of' if recipe.cut else 'at'} {recipe.singularity:g}"
        raise SpectrumError(f"A has an eigenvalue {place}, up to rounding, where f is not differentiable; shift A")
    length = max(singular_values[-1], rounding)
    # The cube root balances the truncation error h² against the rounding error 1/h.
    reach = min(length, clearance)
    return length, (rounding / reach) ** (1 / 3) * reach / length if recipe.cut else _TINY_STEP


def _block_matrix(A: sp.csr_array, terms: list[sp.csr_array]) -> sp.csr_array:
    X = A
    for level, term in enumerate(terms):
        X = sp.block_array([[X, sp.kron(sp.eye_array(2**level), term, format="csr")], [None, X]], format="csr")
    return X


def _corner(recipe: _Recipe, X: sp.csr_array, n: int, method: str) -> np.ndarray:
    if method == "action":
        return scipy.sparse.linalg.expm_multiply(recipe.rate * X, _last_columns(X.shape[0], n))[:n]
    return recipe.columns(X.toarray(), n)[:n]


def _last_columns(size: int, n: int) -> np.ndarray:
    return np.eye(size, n, k=n - size)


def _norm(matrix: sp.csr_array | np.ndarray) -> float:
    return float(abs(matrix).sum(axis=0).max())


def _ldexp(array: Any, exponent: int) -> Any:
    """Multiply by 2**exponent, in two halves because that number itself may be out of range."""
    return array * np.ldexp(1.0, exponent // 2) * np.ldexp(1.0, exponent - exponent // 2)
