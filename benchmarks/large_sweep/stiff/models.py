"""Families of models, each with what a reference may rely on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.linalg import eigsh

from .. import matrices
from ..draws import decades, pick
from ..matrices import Matrix, _lattice, _sides, perron_bound

# Random rates make only short cycles, whose eigenvalues are well within this slope.
SHORT_CYCLES = 4.0
# A mass matrix of linear elements is at least half its diagonal; this leaves room for an imaginary part.
LEAST_MASS = 0.25


@dataclass(frozen=True)
class Model(Matrix):
    """`interval` and `slope` are about the eigenvalues of M^-1 A, away from the null space."""

    mass: sp.csr_array | None = None
    null: np.ndarray | None = None
    # The eigenvalues have |imaginary part| <= -slope * real part.
    slope: float | None = None
    # The axis along which the rates of a Markov chain sum to zero.
    conserved: int | None = None
    # A similar matrix that is well scaled, and so shows the true size of the spectrum.
    balanced: Matrix | None = None

    @property
    def options(self) -> dict[str, Any]:
        return {name: each for name, each in (("mass", self.mass), ("nullspace", self.null)) if each is not None}

    @cached_property
    def M(self) -> sp.csr_array:
        return sp.eye_array(self.n, format="csr") if self.mass is None else self.mass

    @cached_property
    def radius(self) -> float:
        if self.interval:
            return self.interval[1]
        if self.balanced:
            return self.balanced.radius
        scales = sp.diags_array(self.M.diagonal().real ** -0.5)
        return perron_bound(scales @ self.A @ scales) / (1 if self.mass is None else LEAST_MASS)


def generator(flows: Any, axis: int = 0) -> sp.csr_array:
    return sp.csr_array(flows - sp.diags_array(flows.sum(axis=axis)))


def _chain(rng: Generator, flows: Any, slope: float = SHORT_CYCLES) -> Model:
    axis = pick(rng, (0, 0, 1))
    return Model(generator(sp.csr_array(flows.T if axis else flows), axis), slope=slope, conserved=axis)


def random_rates(rng: Generator, n: int) -> Model:
    flows, span = _lattice(_sides(rng, n, (1, 2, 2, 2, 3))), rng.uniform(3, 12)
    if flows.nnz < 2 * n:  # a line alone would be reversible
        flows = sp.csr_array(flows + sp.eye_array(flows.shape[0], k=3))
    fast = rng.random(flows.nnz) < pick(rng, (1, 1, 0.1))
    flows.data = 10 ** (span * fast * rng.random(flows.nnz)) * (rng.random(flows.nnz) < pick(rng, (1, 1, 0.8)))
    flows.eliminate_zeros()
    return _chain(rng, flows)


def decays(rng: Generator, n: int) -> Model:
    """Each nuclide has up to two daughters, and some are stable."""
    rates, share = 10 ** rng.uniform(0, rng.uniform(3, 12), n) * (rng.random(n) > 0.02), rng.random(n)
    parents, order = np.tile(np.arange(n), 2), pick(rng, (np.arange(n), rng.permutation(n)))
    daughters = parents + np.append(np.ones(n, int), rng.integers(2, 9, n))
    flows = sp.csr_array((np.append(share * rates, (1 - share) * rates), (daughters, parents)), (n + 8, n))[:n]
    flows.eliminate_zeros()
    return _chain(rng, flows[order][:, order], 0.0)


def reaction_flows(total: int, reactions: Callable[..., list[tuple[Any, int, int]]]) -> sp.csr_array:
    """The states are the counts a + b <= total. A reaction has a propensity, and changes of a and of b."""
    a, b = np.nonzero(np.add.outer(*[np.arange(total + 1)] * 2) <= total)
    number, flows = np.full((total + 3, total + 3), -1), sp.csr_array((len(a), len(a)))
    number[a, b] = np.arange(len(a))
    for rate, da, db in reactions(1.0 * a, 1.0 * b):
        start = np.flatnonzero((rate > 0) & ((end := number[a + da, b + db]) >= 0))
        flows += sp.csr_array((rate[start], (end[start], start)), flows.shape)
    return flows


def fast_reactions(rng: Generator, n: int) -> Model:
    total, fast, (p, q) = int((2 * n) ** 0.5), decades(rng, 2, 8), 10 ** rng.uniform(-1, 1, 2)

    def enzyme(a: np.ndarray, b: np.ndarray) -> list:
        return [(fast * a * (total // 2 - b) / total, -1, 1), (fast * p * b, 1, -1), (q * b, 0, -1)]

    def dimers(a: np.ndarray, b: np.ndarray) -> list:
        return [(fast * a * (a - 1) / total, -2, 1), (fast * p * b, 2, -1), (q * total / 4 + 0 * a, 1, 0), (a, -1, 0)]

    def cycle(a: np.ndarray, b: np.ndarray) -> list:
        return [(fast * a, -1, 1), (fast * p * b, 0, -1), (pick(rng, (q, q * fast)) * (total - a - b), 1, 0)]

    return _chain(rng, reaction_flows(total, pick(rng, (enzyme, dimers, cycle))))


def rings(rng: Generator, n: int) -> Model:
    """One-way rings, each at its own speed, with slow steps between them."""
    length = min(pick(rng, (3, 8, 20, 50, 200, n)), n)
    count, span = -(-n // length), pick(rng, (0, 1, 4))
    ring = sp.eye_array(length, k=-1) + sp.eye_array(length, k=length - 1)
    flows = sp.kron(sp.diags_array(decades(rng, 2, 6) * 10 ** rng.uniform(0, span, count)), ring, format="csr")
    if count > 1:
        flows += matrices._reweighted(rng, sp.kron(_lattice([count]), sp.eye_array(length), format="csr"), 1)
    flows.eliminate_zeros()
    return _chain(rng, flows, max(length / math.pi, SHORT_CYCLES))


def mesh(sides: list[int], grading: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the cells of the unit interval, or of the unit square in triangles."""
    points = np.indices(sides).reshape(len(sides), -1).T / (np.array(sides) - 1)
    corners = np.flatnonzero((points < 1).all(axis=1))[:, None]
    shapes = [[0, 1]] if len(sides) == 1 else [[0, 1, sides[1]], [sides[1] + 1, sides[1], 1]]
    return points**grading, np.concatenate([corners + shape for shape in shapes])


def assemble(points: np.ndarray, cells: np.ndarray, conductivity: Any, density: Any = 1.0) -> list[sp.csr_array]:
    """Return the stiffness, the mass, and the convection along the first axis, of linear elements."""
    k, corners = cells.shape[1], np.insert(points[cells], 0, 1, axis=2)
    slopes, sizes = np.linalg.inv(corners)[:, 1:], abs(np.linalg.det(corners)) / math.factorial(k - 1)
    parts = (
        np.einsum("c,cdi,cdj->cij", sizes * conductivity, slopes, slopes),
        np.multiply.outer(sizes * density / (k * (k + 1)), 1 + np.eye(k)),
        np.einsum("c,i,cj->cij", sizes / k, np.ones(k), slopes[:, 0]),
    )
    where = cells.repeat(k, axis=1).ravel(), np.tile(cells, k).ravel()
    K, M, C = (sp.csr_array((part.ravel(), where)) for part in parts)
    return [(K + K.T) / 2, (M + M.T) / 2, C]


def _elements(rng: Generator, n: int, mass: str) -> list[sp.csr_array]:
    graded = pick(rng, ("mesh", "density")) if mass == "graded" else ""
    points, cells = mesh(_sides(rng, n, (1, 2, 2, 2, 2)), rng.uniform(1.5, 2.5) if graded == "mesh" else 1)
    density = decades(rng, 1, 6) ** points[cells[:, 0], 0] if graded == "density" else 1.0
    K, M, C = assemble(points, cells, 10 ** rng.uniform(-pick(rng, (0, 1, 3)), 0, len(cells)), density)
    return [K, sp.diags_array(M.sum(axis=1), format="csr") if mass == "lumped" else M, C]


def _self_adjoint(A: Any, mass: Any = None, null: np.ndarray | None = None) -> Model:
    """The ends of the interval are powers of two, so that they are the same on every machine."""
    A, mass = (each if each is None else sp.csr_array((each + each.conj().T) / 2) for each in (A, mass))
    model, count = Model(A, mass=mass, null=null), 0 if null is None else null.size // len(null)
    start = np.random.default_rng(0).standard_normal(model.n)
    lowest = eigsh(A, count + 1, mass, sigma=-1e-13 * model.radius, v0=start, tol=1e-4, return_eigenvectors=False)
    ends = math.floor(math.log2(0.9 * lowest.max())), math.ceil(math.log2(1.1 * model.radius))
    return replace(model, interval=(2.0 ** ends[0], 2.0 ** ends[1]))


def heat(rng: Generator, n: int, mass: str) -> Model:
    K, M, _ = _elements(rng, n, mass)
    if rng.random() < 0.5:
        return _self_adjoint(K + decades(rng, -1, 2) * M / M.sum(), M)
    held = int(K.shape[0] ** 0.5)
    return _self_adjoint(K[held:, held:], M[held:, held:])


def _phases(rng: Generator, A: sp.csr_array, size: float) -> sp.csr_array:
    upper = sp.triu(A, 1, format="csr")
    upper = sp.csr_array(
        (upper.data * np.exp(1j * size * rng.uniform(-1, 1, upper.nnz)), upper.indices, upper.indptr), A.shape
    )
    return upper + upper.conj().T + sp.diags_array(A.diagonal())


def magnetic(rng: Generator, n: int) -> Model:
    K, M, _ = _elements(rng, n, "consistent")
    return _self_adjoint(_phases(rng, K, decades(rng, -2, 0)) + M, pick(rng, (M, _phases(rng, M, 0.2))))


def convective(rng: Generator, n: int) -> Model:
    """With S = K + M, the skew part of the flow is at most speed / 2 times S."""
    points, cells = mesh(_sides(rng, n, (1, 2, 2, 2)), pick(rng, (1, 1, 1.5)))
    (K, M, C), speed = assemble(points, cells, 1.0), decades(rng, 0, 1.7)
    A = -K - M - speed * pick(rng, (1, 1, 1, np.exp(0.5j))) * C
    A = (A - A.conj().T) / 2 - K - M
    M = pick(rng, (M, M, sp.diags_array(M.sum(axis=1), format="csr")))
    return Model(sp.csr_array(A), mass=M, slope=speed / 2)


def free_bodies(rng: Generator, n: int, mass: bool) -> Model:
    """The null vectors are given in any basis, and may be complex."""
    count, kind = pick(rng, (1, 1, 2, 4)), pick(rng, ("consistent", "consistent", "lumped", "graded"))
    Ks, Ms, _ = zip(*(_elements(rng, max(n // count, 4), kind) for _ in range(count)), strict=True)
    K, M = sp.block_diag(Ks, "csr"), sp.block_diag(Ms, "csr")
    null = sp.block_diag([np.ones((each.shape[0], 1)) for each in Ks]).toarray()
    null = null[:, 0] if count == 1 else null @ (np.eye(count) + rng.integers(2) * np.tri(count))
    if rng.random() < 0.2:
        gauge = sp.diags_array(1j ** rng.integers(4, size=len(null)))
        K, M, null = gauge @ K @ gauge.conj(), gauge @ M @ gauge.conj(), gauge @ null
    return _self_adjoint(K, M if mass else None, null)


def truss(rng: Generator, n: int) -> Model:
    """Springs along the edges of triangles, which can move and turn as a whole."""
    side = int((n / 2) ** 0.5) + 1
    points, cells = mesh([side, side])
    points, (_, M, _) = np.round(points * (side - 1)), assemble(points, cells, 1.0)
    i, j = sp.triu(M, 1).coords
    along, rows = points[i] - points[j], np.arange(len(i)).repeat(4)
    columns = np.column_stack([2 * i, 2 * i + 1, 2 * j, 2 * j + 1])
    B = sp.csr_array((np.hstack([along, -along]).ravel(), (rows, columns.ravel())))
    null = np.column_stack([np.tile(np.eye(2), (side**2, 1)), (points[:, ::-1] * [-1, 1]).ravel()])
    K = B.T @ sp.diags_array(10 ** rng.uniform(-1, 0, len(i))) @ B
    return _self_adjoint(K, pick(rng, (None, sp.kron(M, sp.eye_array(2), format="csr"))), null)


def network(rng: Generator, n: int) -> Model:
    n = min(n, 1000)  # its factors fill in
    ends = np.tile(np.arange(1, n), 2)
    links = sp.csr_array((10 ** rng.uniform(-2, 0, len(ends)), (ends, rng.integers(ends))), (n, n))
    degrees = sp.diags_array((links + links.T).sum(axis=1))
    return _self_adjoint(degrees - links - links.T, pick(rng, (None, degrees)), np.ones(n))


def rescaled(rng: Generator, n: int, build: Callable[[Generator, int], Matrix]) -> Model:
    """Powers of two change no rounding, so what a reference relies on still holds."""
    base, bits = build(rng, n), pick(rng, (5, 10, 20, 40))
    ways = np.linspace(-1, 1, base.n), rng.uniform(-1, 1, base.n), np.arange(base.n) % 2, np.arange(base.n) < n // 3
    scales = 2.0 ** np.round(bits * pick(rng, ways))
    A = sp.csr_array(sp.diags_array(scales) @ base.A @ sp.diags_array(1 / scales))
    return Model(A, base.interval, slope=getattr(base, "slope", None), balanced=base)


def stiffness(rng: Generator, n: int) -> Model:
    K, M, _ = _elements(rng, n, "lumped")
    return _self_adjoint((K + decades(rng, -1, 2) * M) / M.diagonal().mean())


def free_walls(rng: Generator, n: int) -> Model:
    """Singular, with no null space given."""
    model = free_bodies(rng, n, rng.random() < 0.5)
    return replace(model, null=None, interval=(-1e-14 * model.radius, model.radius))


def first_order(rng: Generator, n: int, damped: bool) -> Model:
    """u'' + C u' + K u = 0, with u and u' one after the other or in turns."""
    K, M, _ = _elements(rng, n // 2, "lumped")
    K = decades(rng, -2, 6) * pick(rng, (K / M.diagonal().mean(), sp.diags_array(1 / M.diagonal()) @ K))
    m, fastest = K.shape[0], perron_bound(K) ** 0.5
    sponge = sp.diags_array(fastest * np.maximum(np.linspace(-4, 1, m), 0) ** 2)
    C = -decades(rng, -3, 0) * pick(rng, (fastest * sp.eye_array(m), K / fastest, sponge)) if damped else None
    order = pick(rng, (np.arange(2 * m), np.arange(2 * m).reshape(2, m).T.ravel()))
    A = sp.block_array([[None, sp.eye_array(m)], [-K, C]], format="csr")[order][:, order]
    A.eliminate_zeros()
    return Model(
        A, balanced=Matrix(sp.block_array([[None, fastest * sp.eye_array(m)], [-K / fastest, C]], format="csr"))
    )


FAMILIES: dict[str, Callable[[Generator, int], Model]] = {
    "random_rates": random_rates,
    "decays": decays,
    "fast_reactions": fast_reactions,
    "rings": rings,
    **{f"{mass}_mass": partial(heat, mass=mass) for mass in ("consistent", "lumped", "graded")},
    "magnetic": magnetic,
    "convective": convective,
    "free_bodies": partial(free_bodies, mass=False),
    "free_bodies_with_mass": partial(free_bodies, mass=True),
    "truss": truss,
    "network": network,
    "scaled_stiffness": partial(rescaled, build=stiffness),
    "scaled_chain": partial(rescaled, build=random_rates),
    "scaled_schroedinger": partial(rescaled, build=matrices.schroedinger),
    "first_order": partial(first_order, damped=False),
    "first_order_damped": partial(first_order, damped=True),
    "stiffness": stiffness,
    "free_walls": free_walls,
}
