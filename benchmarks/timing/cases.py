"""The problems that a configuration file can name, and an independent answer to each."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.special import ellipj, ellipk

import sparsefrechet as sf
from benchmarks import paper_matrices
from tests.block_matrix import exp_action
from tests.oracle import relative_error

# Directions of the kind "near" lie within this many steps of the middle, along each axis of a grid.
NEAR = 3
PROBES = 2
# The library's default tolerance, and the node counts among which the fewest that meet it are sought.
RTOL, NODE_COUNTS = 1e-8, range(4, 27)

Rule = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Case:
    """`matrix` is a gallery name, "dense_lesp", or a name from the paper's table; `file` replaces it."""

    matrix: str
    n: int
    k: int
    function: str = "exp"
    scale: float = 1.0
    dim: int = 2
    bandwidth: int = 2
    directions: str = "near"
    file: str | None = None
    seed: int = 0
    nodes: int | None = None
    workers: int | None = None

    def build(self) -> tuple[Any, list[Any]]:
        rng = np.random.default_rng(self.seed)
        A = self.scale * self._matrix(rng)
        return A, [self._direction(A, rng) for _ in range(self.k)]

    def _matrix(self, rng: np.random.Generator) -> Any:
        if self.file:
            return sf.read_matrix(self.file)
        if self.matrix == "laplacian":
            return sf.gallery.laplacian(self.n, self.dim)
        if self.matrix == "banded":
            return sf.gallery.banded(self.n, self.bandwidth)
        if self.matrix == "dense_lesp":
            Q = np.linalg.qr(rng.standard_normal((self.n, self.n)))[0]
            return Q @ sf.gallery.lesp(self.n).toarray() @ Q.T
        if self.matrix in sf.gallery.__all__:
            return getattr(sf.gallery, self.matrix)(self.n)
        return paper_matrices.build(self.matrix, self.n)

    def _direction(self, A: Any, rng: np.random.Generator) -> Any:
        rows = A.shape[0]
        if self.directions == "dense":
            return rng.standard_normal((rows, rows))
        if self.directions == "vectors":
            return tuple(rng.standard_normal((2, rows)))
        if self.directions == "random":
            return tuple(rng.integers(rows, size=2).tolist())
        shape = (self.n,) * self.dim if self.matrix == "laplacian" else (rows,)
        places = shape[0] // 2 + rng.integers(-NEAR, NEAR + 1, size=(len(shape), 2))
        return tuple(np.ravel_multi_index(tuple(places), shape).tolist())


def probes(rows: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((rows, PROBES))


def vectors(direction: tuple, rows: int) -> list[np.ndarray]:
    return [np.eye(1, rows, side)[0] if np.isscalar(side) else side for side in direction]


def parabola(folded: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper half of the paper's rule for exp; the real part of its sum is the answer."""
    m, theta = 2 * folded, (np.arange(folded) + 0.5) * np.pi / folded
    nodes = m * (0.1309 - 0.1194 * theta**2 + 0.25j * theta)
    return nodes, 2 * np.exp(nodes) * (0.25 + 0.2388j * theta)


def zolotarev(lo: float, hi: float, count: int) -> Rule:
    """Return the best rule for x^(-1/2) on [lo, hi]."""
    step = ellipk(1 - lo / hi) / count
    sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * step, 1 - lo / hi)
    return -lo * (sn / cn) ** 2, -2 / np.pi * step * np.sqrt(lo) * dn / cn**2


def peers_rule(case: Case, count: int) -> Rule:
    """For the inverse square root on a grid, the peers are given the exact ends of the spectrum."""
    if case.function == "exp":
        return parabola(count)
    lo, hi = case.scale * 4 * case.dim * np.sin(np.pi / 2 * np.array([1, case.n]) / (case.n + 1)) ** 2
    return zolotarev(lo, hi, count)


def _fine_rule(function: str, largest: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    if function == "exp":
        return parabola(24)
    t = largest * np.exp(np.arange(-80, 20, step))  # the trapezoid rule in log t, for x^(-1/2)
    return -t, -step * np.sqrt(t) / np.pi


def _by_quadrature(resolvent: Callable, rule: tuple, directions: list[Any], X: np.ndarray) -> np.ndarray:
    def apply(E: Any, Y: np.ndarray) -> np.ndarray:
        return np.outer(E[0], E[1] @ Y) if isinstance(E, list) else E @ Y

    total = np.zeros_like(X)
    for z, weight in zip(*rule, strict=True):
        solve = resolvent(z)
        level = {(): solve(X)}
        for size in range(1, len(directions) + 1):
            level = {
                subset: solve(sum(apply(directions[i], level[tuple(j for j in subset if j != i)]) for i in subset))
                for subset in combinations(range(len(directions)), size)
            }
        total += (weight * level.popitem()[1]).real
    return total


def expected(case: Case, rule: Rule | None = None) -> np.ndarray:
    """Return L @ probes: by sine transforms on a grid, else by the block matrix or a fine rule with SuperLU."""
    A, given = case.build()
    rows, X = A.shape[0], probes(A.shape[0])
    if case.function == "exp" and case.matrix not in ("laplacian", "banded"):
        return exp_action(A, given, X)
    step = 0.6 if case.matrix in ("laplacian", "banded") else 0.2  # complex eigenvalues lie nearer the cut
    rule = rule or _fine_rule(case.function, abs(A).sum(axis=0).max(), step)
    directions = [vectors(each, rows) if isinstance(each, tuple) else each for each in given]
    if case.matrix != "laplacian":

        def resolvent(z: complex) -> Callable:
            lu = splu(sp.csc_array(z * sp.eye_array(rows) - sp.csc_array(A)), "NATURAL")
            return lambda Y: lu.solve(Y.astype(type(z)))

        return _by_quadrature(resolvent, rule, directions, X)

    def transform(Y: np.ndarray) -> np.ndarray:
        grid = Y.reshape((case.n,) * case.dim + (-1,))
        return scipy.fft.dstn(grid, type=1, axes=range(case.dim), norm="ortho").reshape(Y.shape)

    line = case.scale * 4 * np.sin(np.pi / 2 * np.arange(1, case.n + 1) / (case.n + 1)) ** 2
    values = sum(np.meshgrid(*[line] * case.dim, sparse=True)).reshape(-1, 1)
    directions = [[transform(side) for side in pair] for pair in directions]
    return transform(_by_quadrature(lambda z: (1 / (z - values)).__mul__, rule, directions, transform(X)))


def fewest_nodes(case: Case, exact: np.ndarray) -> int:
    """Return the size of the smallest rule with which a peer meets the tolerance on a grid."""

    def suffices(count: int) -> bool:
        return relative_error(expected(case, peers_rule(case, count)), exact) <= RTOL

    return NODE_COUNTS[bisect_left(NODE_COUNTS, True, key=suffices)]
