"""Where to put the poles of a rational Krylov space, and how many steps it then takes."""

from itertools import combinations_with_replacement

import numpy as np

from ..operators.enclosure import Enclosure
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from .arnoldi import MAX_STEPS
from .chebyshev import interval
from .contract import Request
from .shared import joukowski
from .window import decay_lengths

# So many poles at most are chosen from about so many candidates, whose gaps to the spectrum grow geometrically.
MAX_POLES, CANDIDATES = 6, 24
# No more poles are tried once one more leaves this share of the steps.
LEAST_GAIN = 0.95
# A pole on a node solves it at once, but that says nothing of the steps in between.
MAX_RATE = 5.0
# A shift that is factorised already replaces the first candidate if its gap to the spectrum is within these factors.
REUSE = (0.2, 4.0)


def _rates(enclosure: Enclosure, nodes: np.ndarray, pole: float, gap: float) -> np.ndarray:
    """Return the convergence rate at each node: that of polynomials in (pole - A)^-1 on the image of the spectrum."""
    spectrum = gap / (pole - enclosure.outline[:: 1 + len(enclosure.outline) // 64])
    images = gap / (pole - nodes + 1e-9 * gap)
    lo, hi = interval(Enclosure(spectrum, convex=False))
    lengths = 1 / np.maximum(joukowski(images - 1j * spectrum.imag.mean(), lo, hi).real, 1e-300)
    if height := float(np.ptp(spectrum.imag)) / 2:
        lengths += height / np.abs(images[:, None] - spectrum).min(axis=1)
    return np.fmin(1 / lengths, MAX_RATE)


def _pencil_range(operator: Operator, enclosure: Enclosure) -> tuple[float, float]:
    """A null space that the enclosure leaves out is still one of zM - A."""
    lo, hi = interval(enclosure)
    return (min(lo, 0.0), max(hi, 0.0)) if isinstance(operator, Generalized) and operator.null.size else (lo, hi)


def is_definite_at(operator: Operator, enclosure: Enclosure, shifts: np.ndarray) -> bool:
    lo, hi = _pencil_range(operator, enclosure)
    grounded = (shifts == 0) & (enclosure.distance(np.zeros(1)) > 0) & (lo * hi == 0)
    return operator.self_adjoint and bool(((shifts.real < lo) | (shifts.real > hi) | grounded).all())


def pole_sets(
    operator: Operator, enclosure: Enclosure, request: Request, products: bool = True
) -> list[tuple[float, np.ndarray]]:
    """Return sets of real poles beside the spectrum, each with its predicted steps; with `products`, infinity too."""
    (lo, hi), held = _pencil_range(operator, enclosure), [z for _, z in list(operator.factors)]
    enclosure = enclosure.likely or enclosure
    log_tolerance = np.log(1 / request.accuracy)
    if len(request.nodes) == 1:
        return [(2.0, request.nodes)]
    if np.abs(request.nodes).max() < enclosure.hole:  # the nodes crowd round zero
        return [(float(log_tolerance.max()), np.zeros(1, dtype=complex))]
    hardest = request.nodes[np.argmax(log_tolerance * decay_lengths(enclosure, request))]
    end, side = (hi, 1.0) if 2 * hardest.real > lo + hi else (lo, -1.0)
    nearest = float(request.distance.min())
    widest = max(hi - lo, 16 * nearest)
    farthest = min(widest, max(4 * np.abs(request.nodes - end).max(), 16 * nearest))
    logs = np.arange(np.floor(np.log2(nearest)), np.log2(farthest) + 1, 0.5)
    gaps = np.append(2 ** logs[:: 1 + len(logs) // CANDIDATES], 1e3 * widest)
    grain = 2 ** np.floor(np.log2(gaps) - 3)  # with few bits, the poles do not round on a large diagonal
    places = np.round((end + side * gaps) / grain) * grain
    kept = [z.real for z in held if not z.imag and REUSE[0] < side * (z.real - end) / gaps[0] < REUSE[1]]
    if kept:
        gaps[0], places[0] = side * (kept[0] - end), kept[0]
    elif 0.0 in held and end == 0:  # the factor that showed the gap above a null space
        gaps[0], places[0], kept = nearest, 0.0, [0.0]
    rates = np.array([_rates(enclosure, request.nodes, *each) for each in zip(places, gaps, strict=True)])
    places[-1] = np.inf  # a product with A, which needs no factorisation
    spans = np.array(list(combinations_with_replacement(range(len(gaps) - (not products)), 2)))
    free_last = spans[:, 1] == len(gaps) - 1
    sets, fewest = [], np.inf
    for count in range(1, MAX_POLES + 1):
        chosen = np.rint(np.linspace(spans[:, 0], spans[:, 1], count, axis=1)).astype(int)
        steps = (log_tolerance / sum(rates[column] for column in chosen.T) * count).max(axis=1) + 2
        kinds = (True, free_last, (free_last | (not products)) & (spans[:, 0] == 0) & bool(kept))
        for best in sorted({int(np.argmin(np.where(among, steps, np.inf))) for among in kinds}):
            sets.append((float(steps[best]), places[np.unique(chosen[best])] + 0j))
        if MAX_STEPS >= steps.min() > LEAST_GAIN * fewest:
            break
        fewest = steps.min()
    return [(steps, poles) for steps, poles in sets if steps <= MAX_STEPS and np.isfinite(poles[0])]
