"""Matrices with exact entries whose eigenvectors are sines or cosines, so that traces have closed forms."""

from dataclasses import dataclass
from functools import cached_property, reduce
from math import factorial, prod

import numpy as np
import scipy.sparse as sp

POWERS = {"sqrt": 0.5, "invsqrt": -0.5, "inv": -1.0}


def scalar_derivative(name, x, order, t):
    if name == "exp":
        return t**order * np.exp(t * x)
    if name == "log":
        return -factorial(order - 1) * (-x) ** -order if order else np.log(x)
    return prod(POWERS[name] - j for j in range(order)) * x ** (POWERS[name] - order)


@dataclass(frozen=True)
class Grid:
    """A is the Laplacian to some `power`, plus `jitter`, with `free` or fixed walls. A `mass` is 16 less the Laplacian.

    If `turned`, the rows have complex phases; with `grading`, which only suits log, scales of up to 2 to that power.
    """

    shape: tuple
    free: bool = False
    jitter: float = 0.0
    power: int = 1
    mass: bool = False
    turned: bool = False
    grading: int = 0

    @property
    def n(self):
        return prod(self.shape)

    def _line(self, k):
        middle = np.full(k, 2.0)
        middle[[0, -1]] -= self.free
        return sp.diags_array([-np.ones(k - 1), middle, -np.ones(k - 1)], offsets=[-1, 0, 1])

    def _angles(self, k):
        return np.pi * np.arange(k) / k if self.free else np.pi * np.arange(1, k + 1) / (k + 1)

    def _squares(self, k):
        places = np.arange(k)[:, None]
        vectors = np.cos((places + 0.5) * self._angles(k)) if self.free else np.sin((places + 1) * self._angles(k))
        return vectors**2 / (vectors**2).sum(axis=0)

    @cached_property
    def scales(self):
        rng = np.random.default_rng(0)
        sizes = 2.0 ** rng.integers(0, self.grading + 1, self.n)
        return sizes * np.array([1, 1j, -1, -1j])[rng.integers(4, size=self.n)] if self.turned else sizes

    def _scaled(self, matrix):
        return sp.csr_array(sp.diags_array(self.scales) @ matrix @ sp.diags_array(self.scales.conj()))

    @cached_property
    def _plain_parts(self):
        axes = range(len(self.shape))
        lines = [[self._line(k) if i == j else sp.eye_array(k) for i, k in enumerate(self.shape)] for j in axes]
        return [sp.eye_array(self.n), *(reduce(sp.kron, each) for each in lines)]

    @cached_property
    def parts(self):
        """Directions that commute with A: the identity, and the second difference along each axis."""
        return list(map(self._scaled, self._plain_parts))

    @cached_property
    def A(self):
        laplacian = sp.csr_array(sum(self._plain_parts[1:]))
        return self._scaled(reduce(sp.csr_array.dot, [laplacian] * self.power) + self.jitter * sp.eye_array(self.n))

    @property
    def is_singular(self):
        return self.free and not self.jitter

    @property
    def options(self):
        mass = {"mass": 16 * self.parts[0] - sum(self.parts[1:])} if self.mass else {}
        return mass | ({"nullspace": self.scales} if self.is_singular else {})

    def _terms(self, name, along, t, extra):
        """Return what each eigenvalue adds to the derivative along these parts, and `extra` times by itself."""
        of_parts = [1.0, *np.meshgrid(*(4 * np.sin(self._angles(k) / 2) ** 2 for k in self.shape), indexing="ij")]
        mass = 16 - sum(of_parts[1:]) if self.mass else 1.0
        x = (sum(of_parts[1:]) ** self.power + self.jitter) / mass
        terms = scalar_derivative(name, np.where(x > 0, x, 1.0), len(along) + extra, t) * (x > 0)
        return terms * prod(of_parts[j] / mass for j in along) / mass**extra

    def trace(self, name, along=(), t=1.0):
        return self._terms(name, along, t, 0).sum() + (0 if along else 2 * np.log(abs(self.scales)).sum())

    def hessian(self, name, along, t=1.0):
        return np.array([[self.trace(name, [i, j], t) for i in along] for j in along])

    def diagonal(self, name, along=(), t=1.0):
        """Return the gradient by the diagonal of A."""
        terms = self._terms(name, along, t, 1)
        for k in self.shape:
            terms = np.tensordot(terms, self._squares(k), (0, 1))
        return terms.ravel() / abs(self.scales) ** 2
