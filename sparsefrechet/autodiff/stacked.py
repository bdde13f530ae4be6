"""An operation on a batch with one pattern, by the kernels for stacks. What they cannot vouch for is left."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import DomainError
from ..functions import Function
from ..methods.stacks import series, spectral, squaring, uniformization
from ..methods.stacks.batch import Batch, Found, Links, Matrices
from ..methods.stacks.places import Places
from ..problem.options import Options
from .slots import LATER, Slots

# Members go through the kernels in parts whose vectors have about this many numbers.
NUMBERS = 2**22
# A small matrix that needs a longer series is first tried by squaring.
TERMS_BEFORE_SQUARING = 800


def _without_negatives(batch: Batch, f: Function, found: np.ndarray) -> np.ndarray:
    """Raise to zero the entries that are below it only by their error."""
    matrices, listing = batch.matrices, batch.matrices.family.listing
    if (rate := f.rate) is None or found.dtype.kind == "c" or found.min(initial=0) >= 0 or batch.times.min() < 0:
        return found
    data = [each for each in (batch.block, batch.weights) if each is not None]
    data += [
        rate.real * each for each in (matrices.parameters[:, listing.rows != listing.columns], matrices.links.changes)
    ]
    sure = np.full(batch.members, rate.real > 0 or len(data) < 4)
    for each in data:
        sure &= each.reshape(len(each), -1).min(axis=1, initial=0) >= 0
    found[sure] = np.maximum(found[sure], 0)
    return found


def _by_series(f: Function, places: Places, batch: Batch, options: Options, most: int) -> Found | None:
    found = None if f.rate is None else series.solve(batch, f.rate, options, most=most)
    return found and replace(found, values=_without_negatives(batch, f, found.values))


def _without_signs(f: Function, places: Places, batch: Batch, options: Options) -> Found | None:
    if not options.entrywise:
        if not isinstance(f.rate, float) or not batch.real:
            return None
        options = replace(
            options, signed=True, atol=options.atol / (places.n + len(places.rows)) / batch.times.shape[2]
        )
    pattern = places.pattern if batch.block is not None and batch.weights is not None else None
    with suppress(DomainError):  # it is raised again for the member alone
        found = uniformization.solve(batch, uniformization.check(f.rate, batch.real), options, pattern, False)
        return found if pattern is None else replace(found, values=places.listed(found.values))
    return None


def _by_eigenvectors(f: Function, places: Places, batch: Batch, options: Options) -> Found | None:
    found = spectral.solve(f, batch, options) if batch.members > 1 and spectral.suits(f, batch) else None
    return found and replace(found, values=_without_negatives(batch, f, found.values))


def _answers(f: Function, places: Places, batch: Batch, options: Options) -> Iterator[tuple[np.ndarray, Found]]:
    """Each way gets the members that those before it have left."""
    ways: list[Callable[..., Found | None]] = [partial(_by_series, most=2**62), _by_eigenvectors]
    if places.n * batch.matrices.links.states <= squaring.MAX_ROWS and batch.members > 1:
        ways = [partial(_by_series, most=TERMS_BEFORE_SQUARING), _without_signs, *ways[::-1]]
    left = np.arange(batch.members)
    for way in [_without_signs] if options.entrywise else ways:
        if found := way(f, places, batch if len(left) == batch.members else batch.of(left), options):
            yield left, found
            if not len(left := left[found.shortfalls > 1]):
                return


def answers(
    f: Function, places: Places, given: Sequence[np.ndarray], slots: Slots[np.ndarray], options: Options
) -> Iterator[tuple[np.ndarray, Found]]:
    """Yield the numbers of some members, and what was found for them. `given` holds the values and the times."""
    (values, times), changes, later = given, slots["e"], slots.marks.count(LATER)
    members, columns = max(map(len, (*given, *slots.arrays))), slots.arrays[0].shape[-1] // times.shape[2]
    entries, jobs = (len(places.rows) + places.n) * 2 ** (len(changes) + later), times[0].size * members / len(values)
    numbers = entries * columns * times.shape[2]
    suits = places.n <= spectral.MAX_ROWS or (f.rate is not None and series.longest(entries, jobs, columns, 0, True))
    if not options.plans_freely or not len(places.rows) or not (suits or (options.entrywise and members > 1)):
        return
    if later and (changes or slots.open != "u" or f.rate is None or not times.all() or options.entrywise):
        return
    # The derivative by t is that along A, over t.
    matrices = Matrices(places.family, values, Links.on(places.family, changes + [values] * later), slots.open == "b")
    sides = [next(iter(slots[name]), None) for name in "bu"]
    batch, each = Batch(matrices, times, sides[0], sides[1], members), max(NUMBERS // (numbers * times.shape[1]), 2)
    for part in (np.arange(first, min(first + each, members)) for first in range(0, members, each)):
        own = batch if len(part) == members else batch.of(part)
        if later:
            options = replace(options, atol=options.atol * min(np.abs(own.times).min(), 1) ** later)
        for chosen, found in _answers(f, places, own, options):
            if later:
                found = replace(found, values=found.values / own.of(chosen).times[:, :, None] ** later)
            yield part[chosen], found
