"""An enclosure of the spectrum that can be trusted, as tight as the function needs and no costlier."""

import time
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..functions import Function
from ..operators.enclosure import Enclosure
from ..operators.operator import Operator
from ..support import rates
from ..support.arrays import EPS
from ..support.steps import Stepwise
from . import claims, general, hermitian
from .eigenvalues import eigenvalues
from .request import Search, SupportRequest

__all__ = ["SupportRequest", "claims", "enclose", "is_known", "search"]

# Up to here the eigenvalues cost less than bounds on them.
FEW_ROWS = 32
# Beyond this norm of t A, the rounding of computed eigenvalues shows in their exponentials.
MAX_RESOLVED = 1e13
# An eigenvalue within this many roundings of the imaginary axis cannot be told from one on it.
AXIS_ROUNDINGS = 64.0


def _beside_axis(operator: Operator, request: SupportRequest) -> Enclosure:
    """Enclose a spectrum that must keep clear of the imaginary axis."""
    if operator.n > general.QUICK_BLOCK:
        region = general.round_pole(operator, request)
        if operator.self_adjoint or region.side() or np.abs(region.points.imag).max() < region.hole / 2:
            return region
        if operator.n > general.MAX_BLOCK:
            return replace(region, doubt="the eigenvalues could not be bounded away from the imaginary axis")
    found = eigenvalues(operator, request)
    rounding = 0.0 if operator.self_adjoint else AXIS_ROUNDINGS * EPS * operator.norm
    for value in found.points[np.abs(found.points.real) <= rounding]:
        raise request.violated(value)
    return found


def _enclose(operator: Operator, request: SupportRequest, sharp: bool) -> Search:
    if request.axis:
        return _beside_axis(operator, request)
    small = operator.n <= general.QUICK_BLOCK
    if operator.hermitian and operator.has_entries and request.rate * operator.norm > MAX_RESOLVED:
        return hermitian.free_interval(operator, request, allow_zero=False) or hermitian.interval(operator, request)
    if operator.n <= FEW_ROWS or (small and request.pole):
        return eigenvalues(operator, request)
    if request.pole:
        return general.round_pole(operator, request)
    if not operator.self_adjoint:
        return (yield from general.enclose(operator, request, sharp))
    if not sharp and (free := hermitian.free_interval(operator, request, allow_zero=not small)):
        return free
    yield rates.EIGENVALUES * operator.n**3 / 4 if small else rates.LANCZOS * operator.nnz
    return eigenvalues(operator, request) if small else hermitian.interval(operator, request)


def _key(f: Function, claimed: np.ndarray | None, sharp: bool) -> Hashable:
    request = SupportRequest.of(f)  # at a pole, what matters is the least modulus, which a claim does not give
    return request, None if claimed is None or request.pole else claimed.tobytes(), sharp


def is_known(operator: Operator, f: Function, claimed: np.ndarray | None) -> bool:
    return _key(f, claimed, False) in operator.enclosures


def _from_earlier_values(operator: Operator, request: SupportRequest, key: Hashable) -> Enclosure | None:
    """Return the enclosure of earlier values on this pattern, if Weyl's inequality confirms it."""
    kept, change = operator.recall(key)
    if kept is None:
        return None
    earlier, was_hermitian, factorized = kept
    if not change:  # the search's factorisations serve as poles, and a repeated call must give the same bits
        return None if factorized else earlier
    if not (was_hermitian and operator.hermitian) or earlier.doubt or request.pole:
        return None
    lo, hi = earlier.real_range
    slack = request.slack(-lo if request.direction.real < 0 else hi)
    if not request.rate and request.branch is None:  # either end may be near a singularity
        slack = min(slack, request.slack(lo))
    return Enclosure.interval(lo - change, hi + change) if change <= slack / 2 else None


def _in_the_2_norm(found: Enclosure, gain: float) -> Enclosure:
    outer = found.numerical_range and _in_the_2_norm(found.numerical_range, gain)
    return found if gain == 1 else replace(found, gain=found.gain * gain, numerical_range=outer)


def search(operator: Operator, f: Function, claimed: np.ndarray | None = None, sharp: bool = False) -> Search:
    """Do what `enclose` does, and announce the seconds of each costly step."""
    request, key, work = SupportRequest.of(f), _key(f, claimed, sharp), operator.work
    if key not in operator.enclosures:
        started, before = time.perf_counter(), work.factorizations
        found: Enclosure | None
        if claimed is not None and not request.pole:
            found = claims.accept(operator, claimed, request)
        elif (found := None if sharp else _from_earlier_values(operator, request, key)) is None:
            steps = Stepwise(_enclose(operator, request, sharp))
            for seconds in steps:
                work.spectrum_seconds += time.perf_counter() - started
                yield seconds
                if key in operator.enclosures:  # another method has finished the same search meanwhile
                    return operator.enclosures[key]
                started = time.perf_counter()
            operator.remember(key, (found := steps.result, operator.hermitian, work.factorizations > before))
        operator.enclosures[key] = _in_the_2_norm(found, operator.gain)
        work.spectrum_seconds += time.perf_counter() - started
    return operator.enclosures[key]


def enclose(operator: Operator, f: Function, claimed: np.ndarray | None = None, sharp: bool = False) -> Enclosure:
    """Return a region that holds the spectrum; raise SpectrumError if f is singular on the spectrum.

    `sharp` asks for a tighter one than the first, whatever it costs.
    """
    return Stepwise(search(operator, f, claimed, sharp)).finish()
