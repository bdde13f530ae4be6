"""The direction in which f needs the support function of the spectrum, and how sharply that must be known."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ..errors import SpectrumError
from ..functions import Function
from ..operators.enclosure import Enclosure
from .lanczos import Range

# Each unit by which the bound for exp is too wide costs a factor e in cancellation.
EXP_SLACK = 2.0
# The distance to a cut enters through its logarithm, so a free bound may be this much too small ...
FREE_CUT_RATIO = 30.0
# ... and one that is worked for, this much.
CUT_SLACK = 0.3
# For a function of which nothing is known: relative to the size of the support function.
GENERIC_SLACK = 0.02

# Yields the predicted seconds of each costly step before it takes it, and returns the enclosure.
Search = Generator[float, None, Enclosure]


@dataclass(frozen=True)
class SupportRequest:
    """The support function in the given direction is the largest Re(eigenvalue / direction)."""

    direction: complex = 1.0
    # |t| of exp(t z).
    rate: float = 0.0
    # The branch point, or the pole.
    branch: float | None = None
    pole: bool = False
    # A polynomial, for which any bound will do.
    entire: bool = False
    # Whether f jumps across the imaginary axis; zero then counts as a pole.
    axis: bool = False

    @staticmethod
    def of(f: Function) -> "SupportRequest":
        if f.growth is not None:
            return SupportRequest(np.conj(f.growth) / abs(f.growth), rate=abs(f.growth))
        if f.frequency:  # left of zero it grows as cosh does
            return SupportRequest(-1.0, rate=f.frequency**2 / 2)
        if f.jumps:
            return SupportRequest(pole=True, axis=True)
        if f.cut is not None:
            return SupportRequest(-1.0, branch=f.cut.branch)
        return SupportRequest(pole=f.pole_order > 0, entire=f.degree is not None and f.degree >= 0)

    def slack(self, inner: float) -> float:
        """Return how far a bound may lie beyond `inner`, a value that the support function is known to reach."""
        if self.rate:
            return EXP_SLACK / self.rate
        if self.branch is not None:
            return CUT_SLACK * (-self.branch - inner)
        return GENERIC_SLACK * abs(inner)

    def is_met(self, bounds: Range) -> bool:
        return bounds.hi - bounds.inner_hi <= self.slack(bounds.inner_hi)

    def accepts_free(self, inner: float, outer: float) -> bool:
        """Say whether a bound that cost nothing is good enough to try."""
        if self.branch is not None:
            return -self.branch - outer > max((-self.branch - inner) / FREE_CUT_RATIO, 0)
        return self.entire or (self.rate > 0 and outer - inner <= self.slack(inner))

    def violated(self, eigenvalue: complex, relation: str = "at") -> SpectrumError:
        where = f"{eigenvalue if eigenvalue.imag else eigenvalue.real:.6g}"
        if self.axis:
            return SpectrumError(
                f"A has an eigenvalue at {where}, which to working precision lies on the imaginary axis, where the "
                "sign jumps; shift A by a multiple of I"
            )
        null = "if A is Hermitian and singular, as a Laplacian is, pass its null vectors as nullspace="
        if self.pole:
            return SpectrumError(f"A is singular to working precision, and f has a pole at 0; {null}, or else shift A")
        advice = f"{null}; or else shift A" if self.branch == 0 else "shift A"
        return SpectrumError(
            f"A has an eigenvalue {relation} {where}, which to working precision lies on the cut (-inf, "
            f"{self.branch + 0.0:.6g}] where f is not differentiable; {advice} by a multiple of I, or change its sign"  # type: ignore[operator]
        )
