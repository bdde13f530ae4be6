"""Tests for symmetry up to rounding, on the values of A and those of its transpose in the same order."""

import numpy as np

from ..support.arrays import EPS, FIRST_LOOK

# Entries that mirror each other this closely differ by the rounding of a product such as D A D.
MIRROR_TOLERANCE = 4 * EPS


def mirrors(data: np.ndarray, mirror: np.ndarray, conjugate: bool) -> bool:
    """Say whether two arrays agree up to rounding. One entry is tested first, then a few, and then all."""
    if data is mirror and not conjugate:
        return True
    if data.size > 1:
        first, second = data.item(1), mirror.item(1).conjugate() if conjugate else mirror.item(1)
        if abs(first - second) > 2 * MIRROR_TOLERANCE * abs(first):
            return False
    for step in (1 + len(data) // FIRST_LOOK, 1) if len(data) > FIRST_LOOK else (1,):
        own, other = data[::step], mirror[::step].conj() if conjugate else mirror[::step]
        if not (own == other).all() and not (np.abs(own / 2 - other / 2) <= MIRROR_TOLERANCE / 2 * np.abs(own)).all():
            return False
    return True


def mean(own: np.ndarray, mirror: np.ndarray) -> np.ndarray:
    return own if own is mirror or np.array_equal(own, mirror) else own / 2 + mirror / 2


def hermitian_phase(own: np.ndarray, mirror: np.ndarray) -> complex | None:
    """Return the phase p for which A / p may be Hermitian; None if a sample of the entries rules that out."""
    if own.dtype.kind != "c" and not mirrors(own, -mirror, conjugate=False):
        return None
    place = int(np.argmax(own.ravel() != 0))
    first, second = complex(own.flat[place]), complex(mirror.flat[place])
    if not second or abs(abs(first) - abs(second)) > 2 * MIRROR_TOLERANCE * abs(first):
        return None
    phase, step = complex(np.sqrt(first / abs(first) * (second / abs(second)))), 1 + len(own) // FIRST_LOOK
    return phase if mirrors(own[::step] * phase.conjugate(), mirror[::step] * phase.conjugate(), True) else None
