"""Kinds of vector and of direction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import sparsefrechet as sf

from .draws import decades, pick, weighted
from .matrices import Matrix

# Steps in the graph between entries that are near each other, and rows between those that are far.
NEAR_STEPS, FAR_ROWS = 3, 40
LOW_MODES = 8


@dataclass(frozen=True)
class Direction:
    given: Any
    # Their product is the direction, exactly.
    factors: tuple[Any, ...]


@dataclass(frozen=True)
class Site:
    """The row round which the entries of one problem lie; unrelated ones would give a derivative that underflows."""

    rng: Generator
    matrix: Matrix
    row: int

    @staticmethod
    def draw(rng: Generator, matrix: Matrix) -> "Site":
        rows = np.flatnonzero(matrix.free)
        return Site(rng, matrix, int(rows[0] if rng.random() < 0.25 else rng.choice(rows)))

    def near(self) -> int:
        A, row = self.matrix.A, self.row
        for _ in range(self.rng.integers(NEAR_STEPS + 1)):
            row = int(self.rng.choice([row, *A.indices[A.indptr[row] : A.indptr[row + 1]]]))
        return row

    def far(self) -> int:
        rows = np.flatnonzero(self.matrix.free)
        return int(self.rng.choice(rows[abs(rows - self.row) <= pick(self.rng, (FAR_ROWS, self.matrix.n))]))

    def vector(self, kind: str) -> np.ndarray:
        return VECTORS[kind](self) * self.matrix.free

    def block(self, kind: str, width: int) -> np.ndarray:
        return np.column_stack([self.vector(kind) for _ in range(width)])


def units(n: int, rows: Any) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(n, len(rows)))


def _smooth(site: Site) -> np.ndarray:
    x, rng = np.linspace(0, 1, site.matrix.n), site.rng
    return pick(rng, (1 + x, x * (1 - x), np.exp(-(((x - rng.random()) / decades(rng, -1.7, -0.5)) ** 2))))


def _eigenvector(site: Site) -> np.ndarray:
    """A true one where they are known, and else a sine wave."""
    n, basis = site.matrix.n, site.matrix.basis
    mode = int(site.rng.integers(1, pick(site.rng, (LOW_MODES, LOW_MODES, n))))
    if basis is None:
        return np.sin(mode * np.pi * np.arange(1, n + 1) / (n + 1))
    return basis.backward(units(n, [mode]).toarray())[:, 0]


VECTORS: dict[str, Callable[[Site], np.ndarray]] = {
    "unit": lambda site: units(site.matrix.n, [site.near()]).toarray()[:, 0],
    "random": lambda site: site.rng.standard_normal(site.matrix.n),
    "complex": lambda site: site.rng.standard_normal((site.matrix.n, 2)) @ [1, 1j],
    "smooth": _smooth,
    "eigenvector": _eigenvector,
}
VECTOR_WEIGHTS = {"unit": 3, "random": 3, "complex": 0.5, "smooth": 2, "eigenvector": 1}


def dependent_columns(site: Site) -> tuple[str, np.ndarray]:
    """Some sum of the columns, with signs, is zero or constant. A constant is a null vector of a Laplacian."""
    kind = pick(site.rng, ("unit", "unit", "random", "smooth"))
    v, w = site.vector(kind), site.vector(kind)
    choices = {
        "equal": [v, v],
        "opposite": [v, -v],
        "zero": [0 * v, v, 0 * v],
        "summing to zero": [v, w, -v - w],
        "summing to a constant": [v, 1 - v],
        "a constant apart": [v, v + 1],
        "neighbouring": [v, pick(site.rng, (1, -1)) * np.roll(v, 1)],
    }
    name = pick(site.rng, list(choices))
    return f"{name} {kind} columns", np.column_stack(choices[name])


def equilibrium(site: Site) -> tuple[str, np.ndarray]:
    """A temperature that is all but constant."""
    kind, size = pick(site.rng, ("random", "smooth", "unit")), decades(site.rng, -11, -4)
    return f"{kind} vector {size:.0e} from equilibrium", 300 * (1 + size * site.vector(kind))


def conductances(site: Site) -> Direction:
    """A change of the weights of a Laplacian, which leaves constants in equilibrium."""
    upper = sp.triu(site.matrix.A, 1, format="csr")
    upper.data = upper.data * site.rng.random(upper.nnz)
    return whole(upper + upper.T - sp.diags_array((upper + upper.T).sum(axis=1)))


def entry(n: int, i: int, j: int) -> Direction:
    return Direction((i, j), (units(n, [i]), units(n, [j]).T))


def edge(n: int, i: int, j: int) -> Direction:
    return Direction(sf.edge(i, j), (units(n, [i, j]), units(n, [j, i]).T))


def outer(u: np.ndarray, v: np.ndarray) -> Direction:
    return Direction((u, v), (u.reshape(len(u), -1), v.reshape(len(v), -1).conj().T))


def whole(E: Any) -> Direction:
    return Direction(sp.csr_array(E), (sp.csr_array(E),))


def _on_pattern(site: Site) -> Direction:
    """Every coefficient of the model moves at once."""
    E = site.matrix.A.copy()
    E.data = E.data * site.rng.standard_normal(E.nnz)
    return whole(sp.diags_array(1.0 * site.matrix.free) @ E)


def _nearly_orthogonal(site: Site, order: int) -> list[Direction]:
    """Projectors on modes that barely overlap, so that the inner products between them cancel."""
    modes = np.linalg.qr(site.block("eigenvector", order))[0] * site.matrix.free[:, None]
    modes = modes + decades(site.rng, -9, -2) * modes.sum(axis=1, keepdims=True)
    return [outer(mode, mode) for mode in modes.T]


def _low_rank(site: Site) -> Direction:
    u, v = site.block("random", 2), site.block("smooth", 2)
    return Direction(sf.LowRankMatrix(u, np.eye(2), v), outer(u, v).factors)


def _vectors(kind: str) -> Callable[[Site], Direction]:
    return lambda site: outer(site.vector(kind), site.vector(kind))


LOW_RANK: dict[str, Callable[[Site], Direction]] = {
    "near": lambda site: entry(site.matrix.n, site.near(), site.near()),
    "far": lambda site: entry(site.matrix.n, site.far(), site.near()),
    "edge": lambda site: edge(site.matrix.n, site.near(), site.near()),
    **{kind: _vectors(kind) for kind in ("random", "complex", "smooth", "eigenvector")},
    "block": lambda site: outer(site.block("random", 3), site.block("random", 3)),
    "low_rank": _low_rank,
}
FULL_RANK: dict[str, Callable[[Site], Direction]] = {
    "pattern": _on_pattern,
    "diagonal": lambda site: whole(sp.diags_array(site.vector(pick(site.rng, ("random", "smooth"))))),
}
# Those in which the directions depend on each other.
TOGETHER: dict[str, Callable[[Site, int], list[Direction]]] = {
    "nearly_orthogonal": _nearly_orthogonal,
    "repeated": lambda site, order: [pick(site.rng, list(LOW_RANK.values()))(site)] * order,
    "mixed": lambda site, order: [pick(site.rng, list(LOW_RANK.values()))(site) for _ in range(order)],
}
# Other kinds have weight one.
WEIGHTS = {"nearly_orthogonal": 3, "near": 2, "edge": 1.5, "smooth": 1.5, "eigenvector": 1.5, "low_rank": 0.3}


def draw(site: Site, order: int, full_rank: bool) -> tuple[str, list[Direction]]:
    single = LOW_RANK | (FULL_RANK if full_rank else {})
    kind = weighted(site.rng, {name: WEIGHTS.get(name, 1) for name in (*single, *(TOGETHER if order > 1 else ()))})
    found = TOGETHER[kind](site, order) if kind in TOGETHER else [single[kind](site) for _ in range(order)]
    return f"{order} x {kind}" if order else "order 0", found
