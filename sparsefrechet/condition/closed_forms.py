"""The cases in which theory gives both levels of the absolute condition number."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..api.derivative import derivative
from ..errors import SpectrumError
from ..functions import Function
from ..operators.operator import Operator
from ..problem.options import Options
from ..spectrum import SupportRequest
from ..spectrum.eigenvalues import eigenvalues
from ..support.arrays import EPS, log
from ..support.probes import generator
from .extremes import DENSE_ROWS, distance_by_solves, extreme_eigenvalue, inverse_norm
from .measured import Measured

# The eigenvalue aims at this share of the tolerance: the formulas magnify its error by a few.
EIGENVALUE_SHARE = 0.05
# The derivatives of f at one point are cheap to have this accurately.
SCALAR_RTOL = 1e-12
# Products with two matrices that commute differ by no more than this, relative to their terms.
COMMUTATOR_TOLERANCE = 16 * EPS
# Spectral and numerical abscissa that differ by this much, relative to the norm, differ by rounding.
ABSCISSA_TOLERANCE = 64 * EPS
_LOOSE_EIGENVALUE = "the extreme eigenvalue of A could not be had that accurately"


@dataclass(frozen=True)
class ClosedForm:
    reason: str
    levels: tuple[Measured, Measured]


def _linear(f: Function, operator: Operator, rtol: float) -> ClosedForm | None:
    if f.degree not in (0, 1):
        return None
    return ClosedForm("f is constant or linear", (Measured(0.0 if f.degree else -np.inf), Measured(-np.inf)))


def _is_normal(operator: Operator) -> bool:
    """Say whether the Hermitian and the skew part commute, row by row on random vectors."""
    adjoint = operator.transposed.conj()
    even, odd = (operator.csr + adjoint) / (2 * operator.norm), (operator.csr - adjoint) / (2 * operator.norm)
    even = even - even.diagonal().mean() * sp.eye_array(operator.n)  # a large shift would hide the commutator
    probes = generator().standard_normal((operator.n, 2))
    terms = abs(even) @ (abs(odd) @ abs(probes)) + abs(odd) @ (abs(even) @ abs(probes))
    return bool((abs(even @ (odd @ probes) - odd @ (even @ probes)) <= COMMUTATOR_TOLERANCE * terms).all())


def _abscissa(operator: Operator, rate: complex, rtol: float) -> tuple[float, float] | None:
    """Return max Re(rate * eigenvalue) and its error, if the numerical range reaches no further."""
    share = EIGENVALUE_SHARE * rtol
    if operator.hermitian:
        if not (weight := abs(rate.real)):
            return 0.0, 0.0
        value, error = extreme_eigenvalue(operator, SupportRequest(rate=weight), np.sign(rate.real), share)
        return weight * value, weight * error
    small = operator.n <= DENSE_ROWS
    if not small and not (operator.has_entries and _is_normal(operator)):
        return None
    scaled = rate * (operator.toarray() if small else operator.csr)
    hermitian_part = Operator((scaled + scaled.conj().T) / 2, operator.work)
    value, error = extreme_eigenvalue(hermitian_part, SupportRequest(rate=1.0), 1.0, share)
    gap = abs(value - np.linalg.eigvals(scaled).real.max()) if small else 0.0
    # Where the gap is no rounding error, the formula holds only as a bound.
    return (value, error + gap) if gap <= min(ABSCISSA_TOLERANCE * abs(rate) * operator.norm, rtol / 2) else None


def _exponential(f: Function, operator: Operator, rtol: float) -> ClosedForm | None:
    if f.rate is None or (found := _abscissa(operator, f.rate, rtol)) is None:
        return None
    first = Measured(found[0] + np.log(abs(f.rate)), float(np.expm1(found[1])), _LOOSE_EIGENVALUE)
    reason = "exp of a matrix whose numerical range ends at an eigenvalue, as that of a normal matrix does"
    return ClosedForm(reason, (first, first * Measured(np.log(abs(f.rate)))))


def _scalar_derivative(f: Function, point: float, order: int) -> Measured:
    found = derivative(f, Operator([[point]]), [(0, 0)] * order, Options(rtol=SCALAR_RTOL))[0]
    return Measured(float(log(found.norm())), found.info.error_estimate or 0.0, found.info.message)


def _distance(operator: Operator, branch: float, rtol: float) -> Measured:
    """Return the smallest eigenvalue less `branch`; raise SpectrumError unless that is positive."""
    request = SupportRequest(-1.0, branch=branch)
    if operator.n <= DENSE_ROWS:
        eigenvalues(operator, request)  # refuses an eigenvalue on the cut
    negated, error = extreme_eigenvalue(operator, request, -1.0, rtol)
    distance = max(-negated - branch, EPS * min(error, operator.norm))
    found = Measured(float(log(distance)), error / distance)
    sharper = distance_by_solves(operator, branch, rtol / 2) if found.error > rtol else None
    return sharper if sharper and sharper.error < found.error else found


def _stieltjes(f: Function, operator: Operator, rtol: float) -> ClosedForm | None:
    """The theorem needs only that f' is, up to sign, a mixture of decaying exponentials right of the branch point."""
    exponent = f.degree if f.cut is None else f.cut.exponent or 0.0
    if not operator.hermitian or exponent is None or exponent >= 1:
        return None
    # f'' changes by at most `steepness` times the relative change of the distance to the branch point.
    branch, steepness = (f.cut.branch if f.cut else 0.0), 2 - exponent if exponent else 3
    try:
        distance = _distance(operator, branch, rtol / (2 * steepness))
    except SpectrumError:
        if f.cut is None:  # a pole admits an indefinite A, which the theorem does not
            return None
        raise
    if exponent:  # a power, whose logarithm cannot overflow
        first = Measured(np.log(abs(exponent)) + (exponent - 1) * distance.log)
        second = first * Measured(np.log(1 - exponent) - distance.log)
    else:
        first, second = (_scalar_derivative(f, branch + distance.value, order) for order in (1, 2))
    moved = Measured(0.0, steepness * distance.error, _LOOSE_EIGENVALUE)
    reason = "a Stieltjes-type function of a Hermitian matrix: the derivative of f at the smallest eigenvalue"
    return ClosedForm(reason, (first * moved, second * moved))


def _inverse(f: Function, operator: Operator, rtol: float) -> ClosedForm | None:
    if f.degree != -1:
        return None
    size = inverse_norm(operator, f, EIGENVALUE_SHARE * rtol)
    square = size * size
    return ClosedForm("the inverse: a power of ||A^-1||_2", (square, square * size * Measured(np.log(2))))


def closed_form(f: Function, operator: Operator, rtol: float) -> ClosedForm | None:
    """Return the first closed form whose assumptions f and A are seen to meet."""
    attempts = (case(f, operator, rtol) for case in (_linear, _exponential, _stieltjes, _inverse))
    return next((found for found in attempts if found), None)
