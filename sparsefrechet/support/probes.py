"""Random start vectors and probes, which are the same in every run yet unrelated to users' data."""

import numpy as np

# Users draw their matrices from small seeds, and a probe that is a row of the data sees only part of the spectrum.
_SEED = 0x9B1C5E37D2A8406F83F7C1D94E6B20A5
# The probability with which a random vector may mislead a bound on the spectrum.
RISK = 1e-6


def generator(stream: int = 0) -> np.random.Generator:
    """Return a fresh generator; probes that must be independent of each other take different streams."""
    return np.random.default_rng([_SEED, stream])
