"""A sector round the numerical range of a stiff matrix, in a norm that suits it.

Let H and N be the Hermitian and the skew part of A, and S = tip M - H positive definite. Then the numerical range
lies in the sector with that tip whose slope is the norm of S^-1/2 N S^-1/2.

A Markov chain that is not reversible has a Euclidean range thousands high. But if A has no negative entry off its
diagonal, and p and l are positive with A p <= s p and A^T l <= s l, then D^-1 A D with D = sqrt(p / l) has a Hermitian
part below s, and mostly a thin sector. A ring does oscillate, and its slope shows that.
"""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, SpectrumError
from ..operators.enclosure import Enclosure
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..solvers import fill
from ..support import rates
from ..support.arrays import EPS, absolute_row_sums, entry_rows
from ..support.probes import RISK, generator
from . import bounds, hermitian, lanczos
from .request import SupportRequest
from .second_order import SecondOrder

# In units of 1 / t beyond the spectrum: the shift s, and the tip.
SHIFT, TIP = 1.0, 2.0
# A steeper sector takes too many nodes.
MAX_SLOPE = 50.0
# Lanczos stops when its bound on the squared slope is within this factor, or is below the square of this slope.
SLACK, FLAT = 2.0, 0.3
MAX_STEPS = 60
# The shift moves left this often at most, if so many steps of inverse iteration show room for this many 1 / t.
MAX_MOVES, INVERSE_STEPS, MOVE = 4, 6, 3.0
# The rounding of S must be below this share of its least eigenvalue, as scaled by its diagonal.
MAX_ROUNDING = 1e-2
# A scaling with more spread than this is no longer a matter of a few more steps.
MIN_SCALE = 1e-30


def _weights(operator: Operator, sign: float, right: float, unit: float) -> tuple[np.ndarray, float] | None:
    """Return D, and a bound on the spectrum that is no larger than `right`; None if that was no bound."""
    for moves in range(MAX_MOVES, -1, -1):
        if (factor := hermitian.factorize(operator, sign * (shift := right + SHIFT * unit), False, True)) is None:
            return None
        p, left = (sign * factor.solve(np.ones((operator.n, 1)), transpose) for transpose in (False, True))
        if not min(p.min(), left.min()) > 0:
            return None
        # Where all mass leaks away, the spectrum ends further left. Collatz and Wielandt bound it from both sides.
        bound, x = right, left
        for _ in range(INVERSE_STEPS * (moves and shift - 1 / max(p.min(), left.min()) < right - MOVE * unit)):
            before, x = x / x.max(), sign * factor.solve(x / x.max(), True)
            bound = min(bound, shift - float((before / x).min())) if x.min() > 0 else bound
        if bound > right - MOVE * unit:
            break
        right = bound
    return np.sqrt(p / left)[:, 0], right


def _balancing(operator: Operator) -> np.ndarray | None:
    if not operator.has_entries:
        return None
    logs = bounds.balancing_logs(operator)
    return np.exp(logs) if 2 * bounds.rescaled(operator, logs).norm < operator.norm else None


def _slope(definite: Operator, skew: sp.csr_array, most: float) -> float:
    """Bound the norm of S^-1/2 N S^-1/2, by Lanczos on -(S^-1 N)^2 in the inner product of S."""
    if (factor := hermitian.definite_factor(definite, 0.0)) is None or definite.diagonal.real.min() <= 0:
        return np.inf
    if not skew.data.any():
        return FLAT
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


def _of_pencil(
    csr: sp.csr_array, mass: sp.csr_array, inverse_norm: float, like: Operator, tip: float, most: float
) -> np.ndarray | None:
    """Return the corners for the pencil of `csr` and `mass`, whose pattern is like that of the operator."""
    half = csr / 2
    definite = Operator(tip * mass - (half + (mirror := half.conj().T.tocsr())), like.work)
    definite.fill = like.system.fill
    if not (slope := _slope(definite, half - mirror, most)) <= most:
        return None
    return tip - definite.norm * inverse_norm * np.array([0, 1 - 1j * slope, 1 + 1j * slope])


def _found(corners: np.ndarray | None, sign: float, gain: float, scaling: np.ndarray | None = None) -> Enclosure | None:
    if corners is None:
        return None
    found = Enclosure(sign * corners, True, gain, scaling=scaling)
    return replace(found, likely=Enclosure.interval(*found.real_range))


def _of_scaled(
    operator: Operator, sign: float, tip: float, scaling: np.ndarray | None, most: float
) -> Enclosure | None:
    csr, metric = operator.stiffness.csr if isinstance(operator, Generalized) else operator.csr, operator.metric
    ratios = 1.0 if scaling is None else scaling[csr.indices] / scaling[entry_rows(csr.indptr)]
    scaled = sp.csr_array((csr.data * (sign * ratios), csr.indices, csr.indptr), csr.shape)
    mass = (metric.matrix.csr, metric.inverse_norm) if metric else (sp.eye_array(operator.n), 1.0)
    return _found(
        _of_pencil(scaled, *mass, operator, tip, most), sign, 1.0 if scaling is None else 1 / scaling.min(), scaling
    )


def _of_damped_waves(
    operator: Operator, system: SecondOrder, sign: float, unit: float, most: float
) -> Enclosure | None:
    """In the norm of the energy, damping that grows with the stiffness leaves only slow waves."""
    stiffness, speeds = system.stiffness, np.abs(system.speeds)
    if not stiffness.self_adjoint or not system.damping.norm > unit:
        return None
    if hermitian.gershgorin(stiffness).lo < -(unit**2) and not hermitian.definite_factor(stiffness, -(unit**2)):
        return None
    energy, inverse_mass = system.energy(2 * unit**2), stiffness.metric.inverse_norm if stiffness.metric else 1.0
    # H M^-1 A needs no solve: H is M on the velocities, and M is diagonal on the positions.
    left, right = np.zeros((2, operator.n))
    left[system.positions] = operator.metric.scales[system.positions] ** 2 if operator.metric else 1.0
    right[system.velocities] = 1.0
    csr = operator.stiffness.csr if isinstance(operator, Generalized) else operator.csr
    weighted = sign * (energy @ sp.diags_array(left) + sp.diags_array(right)) @ csr
    inverse_norm = inverse_mass * max(float(speeds.max()) / unit, 1.0) ** 2
    gain = (float(absolute_row_sums(energy).max()) * inverse_norm) ** 0.5
    return _found(_of_pencil(weighted, energy, inverse_norm, operator, TIP * unit, most), sign, gain)


def enclose(
    operator: Operator, request: SupportRequest, right: float, most: float
) -> Generator[float, None, Enclosure | None]:
    """Try `right` as the end of the spectrum of A / direction. None means that it is not, or a slope above `most`."""
    sign, unit, most = request.direction.real, 1 / request.rate, min(most, MAX_SLOPE)
    yield rates.SECTOR * operator.system.nnz
    if seconds := fill.counting_seconds(operator):
        yield fill.WORTHWHILE * seconds
        fill.count(operator)
    direct = hermitian.affordable(operator, definite=False)[0]
    yield 2 * direct.factor + MAX_STEPS * direct.solve
    with suppress(SolverError, SpectrumError):
        if system := SecondOrder.of(operator):
            return _of_damped_waves(operator, system, sign, unit, most)
        metzler = sign in operator.metzler_signs
        if found := _weights(operator, sign, right, unit) if metzler else (_balancing(operator), right):
            scaling = None if found[0] is None else found[0] / found[0].max()
            if scaling is None or scaling.min() > MIN_SCALE:
                return _of_scaled(operator, sign, found[1] + TIP * unit, scaling, most)
    return None
