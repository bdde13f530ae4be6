"""Test matrices and graphs, as CSR arrays; all but `lindbladian` are real.

Every argument is a scalar, so a job file can name one: ``{gallery: lesp, n: 500}``.
"""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import scipy.sparse as sp

from .errors import InputError
from .support import memory
from .support.arrays import is_integer

__all__ = [
    "banded",
    "birth_death",
    "cellular_flow",
    "convection_diffusion",
    "epidemic",
    "laplacian",
    "lesp",
    "lindbladian",
    "path_graph",
    "preferential_attachment",
    "rough_diffusion",
    "spin_chain",
    "tridiag",
    "two_communities",
]

# A value, its indices, and the copies that SciPy makes between formats.
_BYTES_PER_ENTRY = 48
# Columns, rows and values.
_Move = tuple[np.ndarray, np.ndarray, np.ndarray | float]


def lesp(n: int) -> sp.csr_array:
    """Return MATLAB's ``gallery('lesp', n)``: tridiagonal, with sensitive real eigenvalues in [-2n - 3.5, -4.5].

    >>> import sparsefrechet as sf
    >>> sf.gallery.lesp(5).shape
    (5, 5)
    """
    n = _integer("n", n)
    _require(3 * n)
    steps = np.arange(2.0, n + 2)
    return _tridiagonal(n, 1 / steps[:-1], -(2 * steps + 1), steps[:-1])


def tridiag(n: int, *, lower: float = -1.0, diagonal: float = 2.0, upper: float = -1.0) -> sp.csr_array:
    """Return a tridiagonal Toeplitz matrix; by default the second difference, which is positive definite.

    >>> import sparsefrechet as sf
    >>> sf.gallery.tridiag(5).shape
    (5, 5)
    """
    n = _integer("n", n)
    _require(3 * n)
    return _tridiagonal(n, _number("lower", lower), _number("diagonal", diagonal), _number("upper", upper))


def laplacian(n: int, dim: int = 2) -> sp.csr_array:
    """Return the negative Laplacian on a Dirichlet grid with `n` points a side in `dim` = 1, 2 or 3 dimensions.

    It has ``n**dim`` rows and is not scaled by the mesh width: its eigenvalues lie in (0, 4 * dim).

    >>> import sparsefrechet as sf
    >>> sf.gallery.laplacian(5).shape
    (25, 25)
    """
    return convection_diffusion(n, dim, peclet=0.0)


def convection_diffusion(n: int, dim: int = 2, *, peclet: float = 0.5) -> sp.csr_array:
    """Return `laplacian` plus central differences of a constant flow along every axis.

    Each axis has the stencil ``(-1 - peclet, 2, -1 + peclet)``, where `peclet` is the cell Péclet number. The
    eigenvalues have positive real parts, and are complex once ``abs(peclet) > 1``.

    >>> import sparsefrechet as sf
    >>> sf.gallery.convection_diffusion(5).shape
    (25, 25)
    """
    n, dim, peclet = _integer("n", n), _integer("dim", dim, most=3), _number("peclet", peclet)
    _require((2 * dim + 1) * n**dim)
    matrix = line = _tridiagonal(n, -1 - peclet, 2.0, -1 + peclet)
    for _ in range(dim - 1):
        matrix = sp.csr_array(sp.kronsum(matrix, line, format="csr"))
    # On small grids kronsum works in dense blocks and keeps their zeros.
    matrix.eliminate_zeros()
    return matrix


def banded(n: int, bandwidth: int = 2, *, symmetric: bool = True, seed: int = 0) -> sp.csr_array:
    """Return a random matrix with `bandwidth` diagonals on each side of the main one.

    Entries off the diagonal are uniform in (-1, 1), and each diagonal entry exceeds the magnitudes of the rest of
    its row by 1. So every eigenvalue has real part at least 1, and the symmetric form is positive definite.

    >>> import sparsefrechet as sf
    >>> sf.gallery.banded(5).shape
    (5, 5)
    """
    n = _integer("n", n)
    width = min(_integer("bandwidth", bandwidth, least=0), n - 1)
    if not isinstance(symmetric, bool | np.bool_):
        raise InputError(f"symmetric must be true or false, not {symmetric!r}")
    _require((2 * width + 1) * n)
    rng, offsets = _generator(seed), np.arange(1, width + 1)

    def triangle() -> sp.csr_array:
        return sp.dia_array((rng.uniform(-1, 1, (width, n)), offsets), shape=(n, n)).tocsr()

    upper = triangle()
    matrix = upper + (upper if symmetric else triangle()).T
    return sp.csr_array(matrix + sp.diags_array(abs(matrix).sum(axis=1) + 1))


def birth_death(n: int, *, birth: float = 1.0, death: float = 2.0) -> sp.csr_array:
    """Return the generator Q of a Markov chain on `n` states that steps up at rate `birth` and down at rate `death`.

    Rows sum to zero, and entry (i, j) of exp(tQ) is the probability of being in state j a time t after state i.

    >>> import sparsefrechet as sf
    >>> sf.gallery.birth_death(5).shape
    (5, 5)
    """
    n, birth, death = _integer("n", n), _number("birth", birth, least=0), _number("death", death, least=0)
    _require(3 * n)
    states = np.arange(n)
    return _tridiagonal(n, death, -(birth * (states < n - 1) + death * (states > 0)), birth)


def path_graph(n: int) -> sp.csr_array:
    """Return the adjacency matrix of `n` nodes in a line.

    >>> import sparsefrechet as sf
    >>> sf.gallery.path_graph(5).shape
    (5, 5)
    """
    return tridiag(n, lower=1, diagonal=0, upper=1)


def preferential_attachment(n: int, *, links: int = 3, seed: int = 0) -> sp.csr_array:
    """Return the adjacency matrix of a connected Barabási-Albert graph; its first nodes are hubs.

    Each new node draws `links` earlier ones in proportion to their degree. Repeated draws make one edge.

    >>> import sparsefrechet as sf
    >>> sf.gallery.preferential_attachment(100).shape
    (100, 100)
    """
    n, links = _integer("n", n), _integer("links", links)
    _require(4 * n * links)
    sources = np.repeat(np.arange(1, n), links)
    # To draw by degree, draw one of the two ends of an earlier edge (Batagelj and Brandes, 2005).
    earlier, far_end = np.divmod(_generator(seed).integers(np.maximum(2 * links * (sources - 1), 1)), 2)
    targets = np.where(sources == 1, 0, sources[earlier])
    # A far end is itself a draw: follow the references back to one that is known.
    known = np.where(far_end, earlier, np.arange(len(sources)))
    while (known != known[known]).any():
        known = known[known]
    return _adjacency(n, sources, targets[known])


def two_communities(n: int, *, degree: int = 6, bridges: int = 3, seed: int = 0) -> sp.csr_array:
    """Return the adjacency matrix of two random graphs joined by exactly `bridges` edges.

    The first ``n // 2`` nodes form one community. Each is a path plus random edges, so it is connected, and its mean
    degree is about `degree`.

    >>> import sparsefrechet as sf
    >>> sf.gallery.two_communities(100).shape
    (100, 100)
    """
    n, degree = _integer("n", n, least=2), _integer("degree", degree, least=2)
    half = n // 2
    bridges = _integer("bridges", bridges, least=0, most=half * (n - half))
    _require(2 * n * degree + 4 * bridges)
    rng = _generator(seed)
    near, far = np.divmod(rng.choice(half * (n - half), bridges, replace=False), n - half)
    edges = [np.array([near, half + far])]
    for first, end in ((0, half), (half, n)):
        edges.append(np.arange(first, end - 1) + np.array([[0], [1]]))
        edges.append(rng.integers(first, end, (2, (end - first) * (degree - 2) // 2)))
    return _adjacency(n, *np.hstack(edges))


def spin_chain(spins: int, *, transverse: float = 0.5, disorder: float = 1.0, seed: int = 0) -> sp.csr_array:
    """Return the Hamiltonian of an open Heisenberg chain of spins one half, with ``2**spins`` rows.

    It is the sum of S_i · S_(i+1) + h_i S_i^z + transverse S_i^x, with h_i uniform between -disorder and disorder.
    Bit i of a row's number is set where spin i is up.

    >>> import sparsefrechet as sf
    >>> sf.gallery.spin_chain(5).shape
    (32, 32)
    """
    spins, transverse = _integer("spins", spins, most=40), _number("transverse", transverse)
    fields = _number("disorder", disorder, least=0) * _generator(seed).uniform(-1, 1, spins)
    _require(2 * spins * 2**spins)
    states = np.arange(2**spins)
    diagonal, moves = np.zeros(len(states)), list[_Move]()
    for i in range(spins):
        diagonal += fields[i] * ((states >> i & 1) - 0.5)
        moves.append((states, states ^ 1 << i, transverse / 2))
        if i + 1 < spins:
            opposite = (states >> i ^ states >> i + 1) & 1
            diagonal += 0.25 - opposite / 2
            moves.append((states, states ^ 3 << i, opposite / 2))
    return _from_moves(len(states), [*moves, (states, states, diagonal)])


def lindbladian(photons: int, *, coupling: float = 1.0, drive: float = 0.5, loss: float = 0.1) -> sp.csr_array:
    """Return the generator of a two-level atom in a driven, leaking cavity, with ``(2 * photons + 2)**2`` rows.

    The cavity holds up to `photons`, and H = coupling (a σ^+ + a^H σ^-) + drive (a + a^H). Both a and σ^- decay at
    the rate `loss`. It acts on a density matrix stored by rows, whose first entry is the ground state.

    >>> import sparsefrechet as sf
    >>> sf.gallery.lindbladian(5).shape
    (144, 144)
    """
    levels, loss = _integer("photons", photons) + 1, _number("loss", loss, least=0)
    _require(12 * (2 * levels) ** 2)
    field = sp.kron(sp.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1), sp.eye_array(2), format="csr")
    atom = sp.kron(sp.eye_array(levels), sp.eye_array(2, k=1), format="csr")
    half = _number("coupling", coupling) * field @ atom.T + _number("drive", drive) * field
    drift, identity = -1j * (half + half.T) - loss / 2 * (field.T @ field + atom.T @ atom), sp.eye_array(2 * levels)
    jumps = loss * (sp.kron(field, field) + sp.kron(atom, atom))
    matrix = sp.csr_array(sp.kron(drift, identity) + sp.kron(identity, drift.conj()) + jumps)
    matrix.eliminate_zeros()
    return matrix


def epidemic(population: int, *, infection: float = 2.0, recovery: float = 1.0, waning: float = 0.2) -> sp.csr_array:
    """Return A of the master equation dp/dt = A p of an SIRS epidemic; its columns sum to zero.

    The state with i infected and r immune people is row ``(i + r) * (i + r + 1) // 2 + r``, so row 1 is one case among
    susceptible people. Each case infects at the rate `infection` times their share; the other rates are per person.

    >>> import sparsefrechet as sf
    >>> sf.gallery.epidemic(5).shape
    (21, 21)
    """
    population = _integer("population", population)
    n = (population + 1) * (population + 2) // 2
    _require(6 * n)
    affected, immune = np.tril_indices(population + 1)
    states, infected = np.arange(n), affected - immune
    moves = [
        (
            states,
            states + affected + 1,
            _number("infection", infection, least=0) * infected * (1 - affected / population),
        ),
        (states, states + 1, _number("recovery", recovery, least=0) * infected),
        (states, states - affected - 1, _number("waning", waning, least=0) * immune),
    ]
    return _from_moves(n, [*moves, (states, states, -sum(rates for _, _, rates in moves))])


def cellular_flow(n: int, *, cells: int = 2, viscosity: float = 0.02) -> sp.csr_array:
    """Return A of du/dt = A u for a scalar stirred by `cells` by `cells` vortices, on `n` by `n` points of spacing one.

    The advection is skew-symmetric, with speeds up to one; ``-viscosity * laplacian(n)`` is added to it.

    >>> import sparsefrechet as sf
    >>> sf.gallery.cellular_flow(5).shape
    (25, 25)
    """
    n = _integer("n", n)
    _require(5 * n * n)
    wave = np.pi * _integer("cells", cells) / n
    stream = np.sin(wave * np.arange(n + 1))
    stream, points = np.outer(stream, stream) / wave, np.arange(n * n).reshape(n, n)
    along, across = np.diff(stream, axis=1)[1:-1].ravel() / 2, -np.diff(stream, axis=0)[:, 1:-1].ravel() / 2
    flux = _from_moves(
        n * n,
        [(points[:-1].ravel(), points[1:].ravel(), along), (points[:, :-1].ravel(), points[:, 1:].ravel(), across)],
    )
    return sp.csr_array(flux - flux.T - _number("viscosity", viscosity, least=0) * laplacian(n))


def rough_diffusion(n: int, dim: int = 2, *, contrast: float = 100.0, seed: int = 0) -> sp.csr_array:
    """Return `laplacian` with a random conductance on each link, log-uniform between 1 and `contrast`.

    >>> import sparsefrechet as sf
    >>> sf.gallery.rough_diffusion(5).shape
    (25, 25)
    """
    n, dim, contrast = _integer("n", n), _integer("dim", dim, most=3), _number("contrast", contrast, least=1)
    _require(4 * dim * n**dim)
    rng, moves = _generator(seed), []
    points = np.pad(np.arange(n**dim).reshape((n,) * dim), 1, constant_values=-1)
    for axis in range(dim):
        first, second = (np.delete(points, end, axis).ravel() for end in (-1, 0))
        conductances = contrast ** rng.random(len(first))
        for here, there in ((first, second), (second, first)):
            moves += [
                (here, here, conductances * (here >= 0)),
                (here, there, -conductances * ((here >= 0) & (there >= 0))),
            ]
    return _from_moves(n**dim, moves)


def _from_moves(n: int, moves: Sequence[_Move]) -> sp.csr_array:
    """Add up the entries; the places of zero values are not looked at."""
    columns, rows, values = (
        np.concatenate(part) for part in zip(*(np.broadcast_arrays(*move) for move in moves), strict=True)
    )
    used = values != 0
    return sp.csr_array((values[used], (rows[used], columns[used])), shape=(n, n))


def _tridiagonal(n: int, *diagonals: float | np.ndarray) -> sp.csr_array:
    data = np.zeros((3, n))
    data[0, :-1], data[1], data[2, 1:] = diagonals
    return sp.dia_array((data, [-1, 0, 1]), shape=(n, n)).tocsr()


def _adjacency(n: int, sources: np.ndarray, targets: np.ndarray) -> sp.csr_array:
    proper = sources != targets
    directed = sp.csr_array((np.ones(proper.sum()), (sources[proper], targets[proper])), shape=(n, n))
    return sp.csr_array(directed + directed.T).sign()


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(_integer("seed", seed, least=0))


def _integer(name: str, value: int, least: int = 1, most: int = 2**63 - 1) -> int:
    if not is_integer(value) or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    if value > most:
        raise InputError(f"{name} must be at most {most}, not {value}")
    return int(value)


def _number(name: str, value: float, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) <= float(np.finfo(float).max):
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return float(value)


def _require(entries: int) -> None:
    memory.require(_BYTES_PER_ENTRY * entries, f"a gallery matrix with {entries:.3g} entries", "choose a smaller n")
