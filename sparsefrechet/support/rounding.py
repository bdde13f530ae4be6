"""The one way in which rounding is measured: by reruns on perturbed data, as in Monte Carlo arithmetic (Parker).

A plain rerun can round just as the first run did, and so vouch for it. Here each rerun gets random noise, far above
rounding, wherever rounding enters. So it rounds anew, and its response to the noise shows how errors are magnified.
The noises of three reruns add up to zero. The mean of their shifts is then the first run's own error, bias included,
and their size is the response.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from .arrays import EPS, norm
from .probes import generator

# The noise, in roundings. With only a few, it would fall on so few doubles that its terms often cancel exactly.
NOISE_ROUNDINGS = 128.0
# More noise than this would have effects of second order.
MAX_NOISE = 1e-4
RERUNS = 3
# One rerun counts as the response to this many roundings, since it may be small by chance. The mean counts thrice.
FIRST_ROUNDINGS, SAFETY = 256.0, 3.0
_STREAMS = 5, 6


class Noise:
    """The noise of one rerun. All reruns must ask for it in the same order and shapes."""

    def __init__(self, rerun: int, amplitude: float) -> None:
        angle, self.amplitude = 2 * np.pi * rerun / RERUNS, amplitude
        shares = zip((np.cos(angle), np.sin(angle)), _STREAMS, strict=True)
        self._parts = [(float(share * 12**0.5), generator(stream)) for share, stream in shares if share]

    def of(self, sizes: np.ndarray) -> np.ndarray:
        """Return errors for sums whose terms have these sizes. They are uniform, as rounding is, and quick to draw."""
        drawn = (share * (random.random(np.shape(sizes)) - 0.5) for share, random in self._parts)
        return self.amplitude * reduce(np.add, drawn) * sizes

    def on(self, array: np.ndarray) -> np.ndarray:
        return array + self.of(array)


Shift = Callable[[Noise], np.ndarray]


def estimates(
    shift: Shift, size: Callable[[np.ndarray], Any] = norm, roundings: float = 1.0, precision: float = EPS
) -> Iterator[Any]:
    """Yield a cautious estimate of the rounding error after one rerun, and a close one after two more.

    `shift` returns a rerun less the first run. Each noise that it asks for stands for that many `roundings`.
    """
    amplitude = min(NOISE_ROUNDINGS * precision, MAX_NOISE)
    total = shift(Noise(0, amplitude))
    response = size(total)
    yield FIRST_ROUNDINGS * precision / amplitude * response
    for rerun in range(1, RERUNS):
        other = shift(Noise(rerun, amplitude))
        total, response = total + other, np.hypot(response, size(other))
    yield SAFETY * size(total) / RERUNS + roundings * precision / amplitude * response / RERUNS**0.5


def measured(shift: Shift, negligible: float = 0.0, precision: float = EPS) -> float:
    """Return the norm of the rounding error; one rerun is enough if it shows that this is `negligible`."""
    found = estimates(shift, precision=precision)
    return float(first if (first := next(found)) <= negligible else np.fmin(first, next(found)))
