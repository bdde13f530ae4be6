"""Any f of many small Hermitian matrices, from their eigenvectors: actions, first derivatives and gradients."""

from contextlib import suppress

import numpy as np

from ...functions import Function
from ...problem.options import Options
from ...support.arrays import EPS, TINY, row_norms, scaled_row_norms
from .. import eigenbasis
from .batch import Batch, Found, judged

# Larger matrices are worth the planner's choice of a method.
MAX_ROWS = 100
# The members are decomposed in parts with about this many numbers.
NUMBERS = 2**18


def suits(f: Function, batch: Batch) -> bool:
    order = batch.matrices.links.order + (batch.block is not None and batch.weights is not None)
    timed = bool(f.exponentials) or (batch.times == 1).all()
    return order <= 1 and timed and batch.matrices.family.n <= MAX_ROWS and not (f.cut and f.cut.by_density)


def _norms(values: np.ndarray) -> np.ndarray:
    return scaled_row_norms(values.reshape(*values.shape[:3], -1))


def _part(f: Function, batch: Batch, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return values and errors by members, times and groups."""
    matrices = batch.matrices
    links, listing, n = matrices.links, matrices.family.listing, matrices.family.n
    own, changed = matrices.picks(chosen).T
    A = listing.dense(matrices.parameters[own], n, matrices.transpose)
    skew = row_norms((A - A.conj().swapaxes(1, 2)).reshape(len(A), -1))
    usable = skew <= eigenbasis.ROUNDINGS / 2 * EPS * np.abs(A).max(axis=(1, 2))
    if not usable.any():
        return None
    eigenvalues, V = np.linalg.eigh(A)
    times = np.broadcast_to(batch.times, batch.shape[:3])[chosen]
    points = (times[..., None] * eigenvalues[:, None, None]).reshape(-1, n)
    usable = eigenbasis.is_regular(f, points) & usable.repeat(times[0].size)
    points[~usable] = points[usable.argmax()]
    if (near := eigenbasis.expanded(f, points)) is None:
        return None
    sides = [batch.lanes(each)[chosen] for each in (batch.block, batch.weights) if each is not None]
    factors, errors = eigenbasis.multipliers(near, points, links.order + len(sides) - 1)
    factors, V = factors.reshape(*times.shape, *factors.shape[1:]), V[:, None, None]
    errors = np.where(usable, errors + n * TINY, np.inf).reshape(times.shape) * np.prod(
        [_norms(each) for each in sides], axis=0
    )
    right, back = sides[0] @ V.conj(), V.swapaxes(-1, -2)
    if len(sides) > 1:
        full = V.conj() @ (factors * ((sides[1] @ V).swapaxes(-1, -2) @ right)) @ back
        gain = listing.longest ** (0.5 * matrices.family.repeats)
        return times[..., None] * full[..., listing.rows, listing.columns], np.abs(times) * errors * gain
    if not links.order:
        return (right * factors[..., None, :]) @ back, errors
    E = links.listing.dense(links.changes[changed], n, matrices.transpose)[:, None, None]
    scales = times * np.exp(links.log_factors[changed])[:, None, None]
    values = right @ (factors * (back.conj() @ E @ V)).swapaxes(-1, -2) @ back
    return scales[..., None, None] * values, np.abs(scales) * errors * _norms(E)


@np.errstate(all="ignore")
def solve(f: Function, batch: Batch, options: Options) -> Found | None:
    each, parts = max(NUMBERS // (batch.matrices.family.n**2 * batch.times[0].size), 1), []
    for chosen in np.split(np.arange(batch.members), range(each, batch.members, each)):
        with suppress(np.linalg.LinAlgError):
            if part := _part(f, batch, chosen):
                parts.append((chosen, *judged(batch, part[0], part[1] + TINY, options)))
    if not parts:
        return None
    chosen, found, shortfalls = map(np.concatenate, zip(*parts, strict=True))
    whole = Found(np.zeros((batch.members, *found.shape[1:]), found.dtype), np.full(batch.members, np.inf))
    whole.values[chosen], whole.shortfalls[chosen] = found, shortfalls
    return whole
