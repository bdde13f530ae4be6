"""A sector round the numerical range of a stiff matrix, in a norm that suits it.

Let H and N be the Hermitian and the skew part of A, and S = tip M - H positive definite. Then the numerical range
lies in the sector with that tip whose slope is the norm of S^-1/2 N S^-1/2.

A Markov chain that is not reversible has a Euclidean range thousands high. But if A has no negative entry off its
diagonal, and p and l are positive with A p <= s p and A^T l <= s l, then D^-1 A D with D = sqrt(p / l) has a Hermitian
part below s, and mostly a thin sector. A ring does oscillate, and its slope shows that.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, SpectrumError
from ..operators.enclosure import Enclosure
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..solvers import fill
from ..support import rates
from ..support.arrays import EPS, entry_rows, norm
from ..support.probes import RISK, generator
from . import hermitian, lanczos
from .request import SupportRequest

# In units of 1 / t beyond the spectrum: the shift s, and the tip.
SHIFT, TIP = 1.0, 2.0
# A steeper sector takes too many nodes.
MAX_SLOPE = 50.0
# Lanczos stops when its bound on the squared slope is within this factor, or is below the square of this slope.
SLACK, FLAT = 2.0, 0.3
MAX_STEPS = 60
# The rounding of S must be below this share of its least eigenvalue, as scaled by its diagonal.
MAX_ROUNDING = 1e-2
# A scaling with more spread than this is no longer a matter of a few more steps.
MIN_SCALE = 1e-30


def _scaling(operator: Operator, sign: float, shift: float) -> np.ndarray | None:
    if (factor := hermitian.factorize(operator, sign * shift, definite=False, keep=True)) is None:
        return None
    right, left = (sign * factor.solve(np.ones((operator.n, 1)), transpose)[:, 0] for transpose in (False, True))
    if not min(right.min(), left.min()) > 0:
        return None
    scaling = np.sqrt(right / left)
    return scaling / scaling.max() if scaling.min() > MIN_SCALE * scaling.max() else None


def _slope(definite: Operator, skew: sp.csr_array, most: float) -> float:
    """Bound the norm of S^-1/2 N S^-1/2, by Lanczos on -(S^-1 N)^2 in the inner product of S."""
    if (factor := hermitian.definite_factor(definite, 0.0)) is None or definite.diagonal.real.min() <= 0:
        return np.inf
    factor.for_many_solves()

    def solve(vector: np.ndarray) -> np.ndarray:
        return -factor.solve(vector[:, None])[:, 0]

    # This start has a weight of about one or more along every eigenvector, however slow, and `total` along all.
    roots = np.sqrt(definite.diagonal.real)
    start = solve(noise := roots * generator().standard_normal(definite.n))
    total, scaled_norm = np.vdot(start, noise).real, (definite.apply_magnitudes(1 / roots) / roots).max()
    if not EPS * total < MAX_ROUNDING:
        return np.inf
    weight = RISK**2 / (scaled_norm * total)
    for seen in lanczos.ranges_from(lambda x: -solve(skew @ solve(skew @ x)), start, weight, MAX_STEPS, definite.apply):
        if seen.hi <= max(SLACK * seen.inner_hi, FLAT**2) or seen.inner_hi > most**2:
            break
    return (1 + 2 * MAX_ROUNDING) * max(seen.hi, FLAT**2) ** 0.5


def _scaled_slope(operator: Operator, sign: float, tip: float, scaling: np.ndarray | None, most: float) -> float:
    csr = operator.stiffness.csr if isinstance(operator, Generalized) else operator.csr
    ratios = 1.0 if scaling is None else scaling[csr.indices] / scaling[entry_rows(csr.indptr)]
    half = sp.csr_array((csr.data * (sign / 2 * ratios), csr.indices, csr.indptr), csr.shape)
    mirror, mass = half.conj().T.tocsr(), operator.metric.matrix.csr if operator.metric else sp.eye_array(operator.n)
    definite = Operator(tip * mass - (half + mirror), operator.work)
    definite.fill = operator.system.fill
    return _slope(definite, half - mirror, most) if norm((half - mirror).data) else FLAT


def enclose(
    operator: Operator, request: SupportRequest, right: float, left: float, most: float
) -> Generator[float, None, Enclosure | None]:
    """The spectrum of A / direction has real parts from -left to right. None means a slope above `most`."""
    sign, unit, most = request.direction.real, 1 / request.rate, min(most, MAX_SLOPE)
    yield rates.SECTOR * operator.system.nnz
    if seconds := fill.counting_seconds(operator):
        yield fill.WORTHWHILE * seconds
        fill.count(operator)
    direct = hermitian.affordable(operator, definite=False)[0]
    yield 2 * direct.factor + MAX_STEPS * direct.solve
    try:
        scaling = _scaling(operator, sign, right + SHIFT * unit) if sign in operator.metzler_signs else None
        slope = _scaled_slope(operator, sign, tip := right + TIP * unit, scaling, most)
    except (SolverError, SpectrumError):
        return None
    if not slope <= most:
        return None
    # With no negative entry off its diagonal, H is at least twice its least diagonal entry less its largest eigenvalue.
    end = -left if scaling is None else 2 * float((sign * operator.diagonal).min()) - tip
    corners = np.array([tip, end + 1j * slope * (tip - end), end - 1j * slope * (tip - end)])
    found = Enclosure(sign * corners, True, 1.0 if scaling is None else 1 / scaling.min(), scaling=scaling)
    return replace(found, likely=Enclosure.interval(*found.real_range))
