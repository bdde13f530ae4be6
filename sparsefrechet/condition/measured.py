"""A computed number with what is known of its error."""

from dataclasses import dataclass

import numpy as np

from ..errors import SpectrumError
from ..problem.options import Options
from ..support.arrays import EPS, LOG_HUGE, LOG_SMALLEST


@dataclass(frozen=True)
class Measured:
    """A number that is not negative, held by its logarithm: a ratio may be in range where its parts are not."""

    log: float
    # Relative; and its chief cause, which completes a warning.
    error: float = 0.0
    cause: str = ""

    def __mul__(self, other: "Measured") -> "Measured":
        cause = self.cause if self.error >= other.error else other.cause
        return Measured(self.log + other.log, self.error + other.error, cause)

    def __truediv__(self, other: "Measured") -> "Measured":
        return self * Measured(-other.log, other.error, other.cause)

    def rounded(self) -> "Measured":
        """Return the number with the error that leaving the logarithm adds."""
        if self.log > LOG_HUGE:
            exponent = self.log / np.log(10)
            raise SpectrumError(f"the result would overflow: it is about 1e{exponent:.0f}; shift or scale A")
        if self.log == -np.inf:
            return self
        lost = min(EPS * abs(self.log) + float(np.exp(min(LOG_SMALLEST - self.log, 0.0))), 1.0)
        return self * Measured(0.0, lost, "the value is at the limit of double precision")

    @property
    def value(self) -> float:
        return float(np.exp(self.log))

    def cause_of_missing(self, options: Options) -> str:
        return "" if self.meets(options) else self.cause or "rounding errors are too large"

    def meets(self, options: Options) -> bool:
        return bool(self.error <= options.rtol or 0 < options.atol >= (self.error - options.rtol) * self.value)
