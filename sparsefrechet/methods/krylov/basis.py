"""One rational Krylov basis for all states and columns of a start vector, and what it gives at the nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...operators.block import BlockOperator
from ...solvers.arnoldi import NOISE_SAFETY, Space
from ...solvers.coupled import Stacked
from ...solvers.factors import Shifted
from ...support.arrays import EPS, norm, padded, row_norms
from ...support.probes import generator
from ...support.rounding import Noise
from .contour import Contour

# Orthogonalisation rounds a new vector by about this much.
ORTHOGONALIZATION = 2 * EPS


@dataclass(frozen=True)
class Solutions:
    """At each node: the coordinates of the solution, its norm, and a bound on its error in exact arithmetic."""

    coordinates: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    # The norms of the terms that the steps add to it, and how much the resolvent magnifies a typical error.
    terms: np.ndarray
    magnified: np.ndarray


@dataclass(frozen=True)
class Norms:
    """||R(z) x|| <= bound(z, distance) ||x / scaling||, for the resolvent of X."""

    bound: Callable[[np.ndarray, np.ndarray], np.ndarray]
    scaling: np.ndarray | None


class Basis:
    """The columns share their coordinates, as in a global Krylov method. The `poles` of A take turns."""

    def __init__(
        self, augmented: BlockOperator, start: np.ndarray, poles: Sequence[Shifted], unit: float, most: int
    ) -> None:
        self.given, self.unit, stacked = (augmented, start, poles, unit), unit, Stacked(augmented)
        self.shape = len(augmented.states), *start.shape
        plain = self.shape[0] == 1 and (augmented.operator.symmetric or not augmented.transpose)
        self.poles = [pole if plain else stacked.through(lambda _, pole=pole: pole, pole.z) for pole in poles]  # type: ignore[misc]
        real = augmented.real and start.dtype.kind != "c" and all(pole.real for pole in poles)
        vector = padded(start[None], self.shape).ravel()
        self.space = Space(vector, np.dtype(float if real else complex), most)

    @property
    def vectors(self) -> np.ndarray:
        """The basis, as vectors by states by rows by columns."""
        return self.space.Q[: self.space.steps + 1].reshape(-1, *self.shape)

    def rerun(self, noise: Noise) -> "Basis":
        again = Basis(*self.given, self.space.steps)
        extend([again], self.space.steps, noise)
        return again

    def at(self, contour: Contour, norms: Norms) -> Solutions:
        space, last = self.space, self.vectors[-1]
        found = space.solve(contour.nodes / self.unit)
        residuals = np.abs(found.residual) * norm(last if norms.scaling is None else last / norms.scaling[:, None])
        errors = np.where(residuals == 0, 0, residuals * self.unit * norms.bound(contour.nodes, contour.distance))
        terms = np.abs(found.weights) * row_norms(space.K[:, : space.steps].T)
        magnified = np.maximum(1 / contour.distance, found.gain / self.unit)
        return Solutions(found.coordinates, row_norms(found.coordinates), errors, terms, magnified)

    def rounding(self, contour: Contour, found: Solutions, importance: np.ndarray) -> np.ndarray:
        """Return at each node what the errors of the solves add, as (I + (pole - z) R(z)) carries them there.

        Those errors are measured on one mixture of the right-hand sides for each pole.
        """
        total, count = np.zeros(len(contour.nodes)), len(self.poles)
        for first, pole in enumerate(self.poles[: self.space.steps]):
            terms = found.terms[:, first::count] * (1 + np.abs(pole.z - contour.nodes) * found.magnified)[:, None]
            steps = slice(first, self.space.steps, count)
            weights = importance @ terms / row_norms(self.space.K[:, steps].T)
            weights *= generator(first).choice([-1, 1], len(weights)) / (weights.max() or 1.0)
            mixture = (weights @ self.space.Q[steps]).reshape(-1, self.shape[2])
            if weights.any():
                total += (NOISE_SAFETY * pole.rounding(mixture, together=True) + ORTHOGONALIZATION) * row_norms(terms)
        return total


def extend(bases: Sequence[Basis], steps: int, noise: Noise | None = None) -> None:
    """The bases have the same poles and steps, and share each reading of a factor."""
    for _ in range(steps):
        if not (bases := [basis for basis in bases if not basis.space.invariant]):
            return
        pole = bases[0].poles[bases[0].space.steps % len(bases[0].poles)]
        lasts = [basis.space.Q[basis.space.steps].reshape(-1, basis.shape[2]) for basis in bases]
        block = np.hstack(lasts) if len(lasts) > 1 else lasts[0]
        images = pole.with_noise(noise).solve(block, refinements=1) if noise else pole.solve(block)
        for basis, image in zip(bases, (images[:, : lasts[0].shape[1]], images[:, lasts[0].shape[1] :]), strict=False):
            basis.space.extend(image.ravel(), basis.unit, pole.z / basis.unit, 0.0)
