"""Families of matrices as users bring them, each with what a reference may rely on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from sparsefrechet import gallery

from .draws import decades, pick

# A dense eigendecomposition of this size takes a fraction of a second.
MAX_EIGH_ROWS = 1200
POWER_STEPS = 40
PENALTY = 1e20


@dataclass(frozen=True)
class Eigenbasis:
    """A = backward(diag(values) forward(.)). `values` takes the real type to work in."""

    values: Callable[[type], np.ndarray]
    forward: Callable[[np.ndarray], np.ndarray]
    backward: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Matrix:
    A: sp.csr_array
    # It holds the spectrum, and A is Hermitian or a diagonal scaling away from that.
    interval: tuple[float, float] | None = None
    # (c, r, g) with ||(I - A / c)^p|| <= g r^p and r < 1.
    disc: tuple[float, float, float] | None = None
    basis: Eigenbasis | None = None
    # The eigenvalues are real and not positive, and no pivoting is needed.
    stiff: bool = False
    # Rows that the caller has pinned with a penalty. In A they are cut off, and all vectors vanish on them.
    walls: np.ndarray | None = None
    # What the library gets, if not A.
    given: Any = None
    # A with the zeros that `given` stores, if it has any.
    stored: sp.csr_array | None = None
    # The condition number, where a reference may be blind to it.
    condition: float = 0.0

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @cached_property
    def hermitian(self) -> bool:
        return not (self.A - self.A.conj().T).count_nonzero()

    @cached_property
    def free(self) -> np.ndarray:
        return np.ones(self.n, bool) if self.walls is None else ~self.walls

    @cached_property
    def dense_eigenvalues(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.A.toarray())

    @cached_property
    def radius(self) -> float:
        return max(map(abs, self.interval)) if self.interval else perron_bound(self.A)


def perron_bound(A: sp.csr_array) -> float:
    """Return a norm of A, weighted so as to be near the spectral radius of |A|."""
    sizes, weights = abs(A), np.ones(A.shape[0])
    for _ in range(POWER_STEPS):
        image = sizes @ weights
        bound = float((image / weights).max())
        weights = weights + image / (bound or 1)
    return bound


def _band(n: int, lower: object, diagonal: object, upper: object) -> sp.csr_array:
    return sp.csr_array(sp.diags_array([lower, diagonal, upper], offsets=[-1, 0, 1], shape=(n, n), dtype=float))


def _plus(A: sp.csr_array, diagonal: complex | np.ndarray) -> sp.csr_array:
    return sp.csr_array(A + sp.diags_array(diagonal * np.ones(A.shape[0])))


def _sides(rng: Generator, n: int, dims: tuple[int, ...] = (1, 2, 2, 3)) -> list[int]:
    dim = pick(rng, dims)
    return [int(np.ceil(n ** (1 / dim)))] * dim


def _kronecker_sum(lines: list[sp.csr_array]) -> sp.csr_array:
    A = sp.csr_array(reduce(sp.kronsum, lines))
    A.eliminate_zeros()
    return A


def _lattice(sides: list[int]) -> sp.csr_array:
    return _kronecker_sum([_band(side, 1, 0, 1) for side in sides])


def _laplacian(weights: sp.csr_array) -> sp.csr_array:
    return _plus(-weights, weights.sum(axis=1))


def _reweighted(rng: Generator, graph: sp.csr_array, contrast: float) -> sp.csr_array:
    graph = sp.csr_array(graph, dtype=float, copy=True)
    graph.data = 10 ** rng.uniform(-contrast, 0, graph.nnz)
    return graph


def _hermitian(A: sp.csr_array, lo: float | None = None) -> Matrix:
    centres = A.diagonal().real
    radii = abs(A).sum(axis=1) - abs(centres)
    bound = perron_bound(A)
    lo = max((centres - radii).min(), -bound) if lo is None else lo
    return Matrix(A, (float(lo), float(min((centres + radii).max(), bound))))


def _dominant(A: sp.csr_array, rate: float | None = None) -> Matrix:
    """For an M-matrix. Without `rate` it must be dominant by rows; with it, a positive vector proves the rate."""
    centre = float(A.diagonal().real.max())
    N = abs(_plus(-A / centre, 1))
    if rate is None:
        return Matrix(A, disc=(centre, float(N.sum(axis=1).max()), 1.0))
    weights = spsolve(sp.csc_array(_plus(-N, rate)), np.ones(A.shape[0]), permc_spec="NATURAL")
    return Matrix(A, disc=(centre, rate, weights.max() / weights.min()) if weights.min() > 0 else None)


def _trigonometric(sides: list[int], shift: float, neumann: bool = False, across: float = 1.0) -> Matrix:
    """The Laplacian of a grid, plus a `shift`. That and the weight `across` the first axis leave the diagonal exact."""
    lines = [_laplacian(_band(side, 1, 0, 1)) if neumann else _band(side, -1, 2, -1) for side in sides]
    lines = [across * lines[0], *lines[1:]][::-1]  # the first term of a Kronecker sum runs fastest

    def values(real: type) -> np.ndarray:
        turns = [np.arange(m, dtype=real) / m if neumann else np.arange(1, m + 1, dtype=real) / (m + 1) for m in sides]
        first, *others = (4 * np.sin(np.arccos(real(0)) * turn) ** 2 for turn in turns)
        return reduce(np.add.outer, others, across * first).ravel() + shift

    def transform(function: Callable[..., np.ndarray], X: np.ndarray) -> np.ndarray:
        return function(X.reshape(*sides, -1), 1 + neumann, axes=range(len(sides)), norm="ortho").reshape(X.shape)

    pair = (scipy.fft.dctn, scipy.fft.idctn) if neumann else (scipy.fft.dstn, scipy.fft.idstn)
    basis, spectrum = Eigenbasis(values, *(partial(transform, each) for each in pair)), values(np.float64)
    return Matrix(_plus(_kronecker_sum(lines), shift), (spectrum.min(), spectrum.max()), basis=basis)


def grid(rng: Generator, n: int) -> Matrix:
    return _trigonometric(_sides(rng, n), pick(rng, (0, 1, 1)) * 2.0 ** -rng.integers(0, 10))


def helmholtz(rng: Generator, n: int) -> Matrix:
    return _trigonometric(_sides(rng, n, (1, 2, 2)), -int(rng.integers(10, 3000)) / 1024)


def neumann_grid(rng: Generator, n: int) -> Matrix:
    return _trigonometric(_sides(rng, n), 0.0, neumann=True)


def weak_layers(rng: Generator, n: int) -> Matrix:
    """A singular Laplacian whose next eigenvalues are tiny too."""
    layers = pick(rng, (2, 2, 5))
    return _trigonometric([layers, *_sides(rng, -(-n // layers), (1, 2))], 0.0, True, 2.0 ** -rng.integers(4, 31))


def _nugget(rng: Generator) -> float:
    """It is added exactly to any number below 8."""
    return round(decades(rng, -12.5, -4.5) * 2.0**50) / 2.0**50


def nugget(rng: Generator, n: int) -> Matrix:
    """The precision matrix of a random walk, or of its like on a grid."""
    matrix = _trigonometric(_sides(rng, n, (1, 1, 2)), _nugget(rng), neumann=True)
    return replace(matrix, condition=matrix.interval[1] / matrix.interval[0])


def rough_nugget(rng: Generator, n: int) -> Matrix:
    upper, shift = _reweighted(rng, sp.triu(_lattice(_sides(rng, n, (1, 2)))), rng.uniform(0.3, 2)), _nugget(rng)
    A = _plus(_laplacian(upper + upper.T), shift)
    return Matrix(A, condition=perron_bound(A) / shift)


def rough_diffusion(rng: Generator, n: int) -> Matrix:
    upper, shift = _reweighted(rng, sp.triu(_lattice(_sides(rng, n))), rng.uniform(1, 6)), decades(rng, -2.5, 0)
    return _hermitian(_plus(_laplacian(upper + upper.T), shift), shift)


def _network(rng: Generator, n: int) -> sp.csr_array:
    return gallery.preferential_attachment(n, links=int(rng.integers(1, 4)), seed=int(rng.integers(2**31)))


def hubs(rng: Generator, n: int) -> Matrix:
    return _hermitian(_network(rng, n))


def shifted_graph_laplacian(rng: Generator, n: int) -> Matrix:
    shift = decades(rng, -1, 0.5)
    return _hermitian(_plus(_laplacian(_network(rng, n)), shift), shift)


def graph_laplacian(rng: Generator, n: int) -> Matrix:
    parts = pick(rng, (1, 1, 3))
    A = _laplacian(sp.csr_array(sp.block_diag([_network(rng, -(-n // parts)) for _ in range(parts)])))
    decomposition = cache(lambda: np.linalg.eigh(A.toarray()))

    def values(real: type) -> np.ndarray:
        return decomposition()[0].astype(real) * (np.arange(A.shape[0]) >= connected_components(A)[0])

    def times(transpose: bool, X: np.ndarray) -> np.ndarray:
        vectors = decomposition()[1]
        return (vectors.T if transpose else vectors) @ X

    return replace(_hermitian(A, 0.0), basis=Eigenbasis(values, partial(times, True), partial(times, False)))


def covariance(rng: Generator, n: int) -> Matrix:
    """Fewer samples than features, from the seeds that everybody uses, and a ridge."""
    samples, ridge = n // int(rng.integers(3, 12)), decades(rng, -1.5, 0)
    X = np.random.default_rng(pick(rng, (0, 0, 0, 1, 42))).standard_normal((samples, n))
    A = X.T @ X / samples + ridge * np.eye(n)
    return Matrix(sp.csr_array(A), (ridge, ridge + np.linalg.eigvalsh(X @ X.T)[-1] / samples), given=A)


def hamiltonian(rng: Generator, n: int) -> Matrix:
    """Tight binding with disorder, and at times a magnetic field or a deep impurity."""
    hops = sp.csr_array(sp.triu(_lattice(_sides(rng, n))))
    if rng.random() < 0.4:
        hops = hops.astype(complex)
        hops.data *= np.exp(2j * np.pi * rng.random(hops.nnz))
    potential = decades(rng, -1, 0.7) * rng.uniform(-1, 1, hops.shape[0])
    potential[rng.integers(len(potential))] += pick(rng, (0, 0, -20, 20))
    return _hermitian(_plus(-hops - hops.conj().T, potential))


def schroedinger(rng: Generator, n: int) -> Matrix:
    H = hamiltonian(rng, n)
    return Matrix(-1j * decades(rng, 0, 1.5) / H.radius * H.A)


def lindblad(rng: Generator, n: int) -> Matrix:
    """A chain of levels with hopping, and decay down the ladder."""
    m = int(np.ceil(n**0.5))
    H, identity = _band(m, 1, rng.uniform(-1, 1, m), 1), sp.eye_array(m)
    jump = _band(m, 0, 0, np.sqrt(decades(rng, -1.5, 0.5) * np.arange(1, m) / m))
    drift = -1j * H - jump.T @ jump / 2
    A = sp.csr_array(sp.kron(identity, drift) + sp.kron(drift.conj(), identity) + sp.kron(jump, jump))
    A.eliminate_zeros()
    return Matrix(decades(rng, -0.7, 0.5) * A)


def absorbing(rng: Generator, n: int) -> Matrix:
    """Complex symmetric: a damped wave equation."""
    A = _trigonometric(_sides(rng, n), 1.0).A
    return _dominant(_plus(A, 1j * rng.random(A.shape[0])))


def _random_links(rng: Generator, n: int) -> sp.csr_array:
    """Each row has a few links, which favour the first columns."""
    rows = np.repeat(np.arange(n), rng.integers(2, 5))
    columns = (n * rng.random(len(rows)) ** pick(rng, (1, 2, 3))).astype(int)
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))


def directed(rng: Generator, n: int) -> Matrix:
    links = _random_links(rng, n)
    return Matrix(sp.csr_array(sp.tril(links, -1)) if rng.random() < 0.25 else links)


def pagerank(rng: Generator, n: int) -> Matrix:
    links = _random_links(rng, n)
    return _dominant(_plus(-rng.uniform(0.5, 0.9) / links.sum(axis=1).max() * links, 1))


def markov(rng: Generator, n: int) -> Matrix:
    graph = _random_links(rng, n) if rng.random() < 0.4 else _lattice(_sides(rng, n, (1, 2)))
    Q = -decades(rng, -0.5, 1.2) * _laplacian(_reweighted(rng, graph, rng.uniform(0.5, 4)))
    return Matrix(sp.csr_array(Q.T) if rng.random() < 0.5 else Q)


def decay_chain(rng: Generator, n: int) -> Matrix:
    """Each nuclide decays into the next, or with some branching into a later one."""
    rates = 10 ** rng.uniform(-rng.uniform(2, 8), pick(rng, (3, 8, 22)), n)
    skip, branching = int(rng.integers(2, 6)), pick(rng, (0, 0.3)) * rng.random(n)
    diagonals = [-rates, (rates * (1 - branching))[:-1], (rates * branching)[:-skip]]
    return Matrix(sp.csr_array(sp.diags_array(diagonals, offsets=[0, -1, -skip])), stiff=True)


def convection(rng: Generator, n: int) -> Matrix:
    """Upwind differences, with a reaction."""
    flow = decades(rng, -1, 1)
    A = _kronecker_sum([_band(side, -1 - flow, 2 + flow, -1) for side in _sides(rng, n)])
    return _dominant(_plus(A, decades(rng, -1.2, -0.3) * A.diagonal()[0]))


def central_convection(rng: Generator, n: int) -> Matrix:
    peclet = rng.uniform(0.3, 4)
    return Matrix(_kronecker_sum([_band(side, -1 - peclet, 2, -1 + peclet) for side in _sides(rng, n, (1, 2, 2))]))


def amplifier(rng: Generator, n: int) -> Matrix:
    """A flow that is damped, but for stretches in which it grows again."""
    forward, backward, damping = rng.uniform(1, 1.5), rng.uniform(0.02, 0.12), rng.uniform(0.15, 0.3)
    period = int(rng.integers(100, 400))
    growing = (np.arange(n) % period > rng.uniform(0.5, 0.7) * period) & (
        np.arange(n) < pick(rng, (period, 2 * period))
    )
    A = _band(n, -forward, forward + backward + np.where(growing, -damping, damping), -backward)
    radius = 2 * (damping + np.sqrt(forward * backward)) / (forward + backward + damping)
    return _dominant(A, (1 + radius) / 2)


def _rescaled(rng: Generator, matrix: Matrix) -> Matrix:
    """D A D^-1, with powers of two so that it is exact."""
    bits = int(rng.integers(3, 20))
    steady = rng.random() < 0.5
    scales = 2.0 ** np.round(np.linspace(-bits, bits, matrix.n) if steady else rng.uniform(-bits, bits, matrix.n))
    return Matrix(sp.csr_array(sp.diags_array(scales) @ matrix.A @ sp.diags_array(1 / scales)), matrix.interval)


def mixed_units(rng: Generator, n: int) -> Matrix:
    return _rescaled(rng, _trigonometric(_sides(rng, n), 2.0 ** -rng.integers(0, 6)))


def graded(rng: Generator, n: int) -> Matrix:
    A = _trigonometric(_sides(rng, n, (1, 2)), 1.0).A
    scales = sp.diags_array(np.geomspace(1, decades(rng, 1, 6), A.shape[0]))
    return Matrix(sp.csr_array(scales @ A @ scales))


def penalty_walls(rng: Generator, n: int) -> Matrix:
    whole = _trigonometric(_sides(rng, n, (1, 2)), 2.0 ** -rng.integers(1, 8))
    walls = rng.random(whole.n) < pick(rng, (0, 0.02))
    walls[[0, -1]] = True
    inside = sp.diags_array(1.0 * ~walls)
    A = _plus(inside @ whole.A @ inside, walls * whole.A.diagonal())
    return Matrix(A, whole.interval, walls=walls, given=_plus(whole.A, PENALTY * walls))


def reducible(rng: Generator, n: int) -> Matrix:
    """Compartments that feed only later ones, in no particular order."""
    size = pick(rng, (4, 30, 250))
    count = -(-n // size)
    within = sp.kron(sp.eye_array(count), _lattice([size]), format="csr")
    links = _reweighted(rng, within + sp.eye_array(count * size, k=size), 1)
    order = rng.permutation(count * size)
    return _dominant(_plus(_laplacian(links), decades(rng, -0.7, 0.3))[order][:, order])


@dataclass(frozen=True)
class Family:
    build: Callable[[Generator, int], Matrix]
    # The groups in functions.GROUPS that users apply to it.
    groups: tuple[str, ...]
    weight: float = 1.0
    most_rows: float = np.inf
    hermitian: bool = False


POSITIVE = ("branch", "branch", "branch", "branch", "decay", "decay", "pole", "polynomial", "smooth")
SEMIDEFINITE = ("root", "root", "decay", "rotation", "smooth")
FAMILIES = {
    "grid": Family(grid, (*POSITIVE, "rotation", "analytic"), 3, hermitian=True),
    "rough_diffusion": Family(rough_diffusion, POSITIVE, 2, hermitian=True),
    "helmholtz": Family(helmholtz, ("pole", "pole", "sign"), hermitian=True),
    "neumann_grid": Family(neumann_grid, SEMIDEFINITE, hermitian=True),
    "graph_laplacian": Family(graph_laplacian, SEMIDEFINITE, 1, MAX_EIGH_ROWS - 2, True),
    "shifted_graph_laplacian": Family(shifted_graph_laplacian, POSITIVE, 1, 5000, True),
    "covariance": Family(covariance, ("branch", "branch", "branch", "pole"), 0.7, 700, True),
    "hubs": Family(hubs, ("growth", "growth", "growth", "rotation", "polynomial"), 1.5, hermitian=True),
    "hamiltonian": Family(hamiltonian, ("rotation", "rotation", "growth", "analytic", "smooth"), 1.5, hermitian=True),
    "schroedinger": Family(schroedinger, ("exp",)),
    "lindblad": Family(lindblad, ("exp",)),
    "absorbing": Family(absorbing, POSITIVE, 0.7),
    "directed": Family(directed, ("growth", "growth", "growth", "polynomial"), 1, 8000),
    "pagerank": Family(pagerank, ("branch", "branch", "pole"), 0.7, 4000),
    "markov": Family(markov, ("exp",), 1.5),
    "decay_chain": Family(decay_chain, ("exp",), 1, 3000),
    "convection": Family(convection, POSITIVE, 1.5),
    "central_convection": Family(central_convection, ("decay", "decay", "pole")),
    # Its inverse is so large that it is singular to working precision.
    "amplifier": Family(amplifier, ("branch", "branch", "branch", "decay", "decay"), 1.5),
    "mixed_units": Family(mixed_units, POSITIVE, 1.5),
    "graded": Family(graded, ("pole",), 0.4),
    "penalty_walls": Family(penalty_walls, ("vanishing",)),
    "reducible": Family(reducible, POSITIVE),
    # Only the kinds of kinds.py draw these.
    "weak_layers": Family(weak_layers, SEMIDEFINITE, 0, hermitian=True),
    "nugget": Family(nugget, ("pole",), 0, hermitian=True),
    "rough_nugget": Family(rough_nugget, ("pole",), 0, hermitian=True),
}
