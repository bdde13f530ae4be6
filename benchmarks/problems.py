"""Seeded random problems for the sweep: function x kind of matrix x kind of directions x order x tolerance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.random import Generator

import sparsefrechet as sf
from sparsefrechet import gallery
from tests.oracle import BRANCH_POINTS

from . import paper_matrices
from .reference import Specification

TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# The most rows by order: the oracle's time grows as 2^k n³.
MAX_ROWS = {1: 24, 2: 20, 3: 14, 4: 10, 5: 8, 6: 7}
# This share of problems is hidden among copies of its matrix, to reach the code for large matrices.
ENLARGED_SHARE, ENLARGED_ROWS = 0.15, (200, 1200)
ACTION_SHARE = 0.4
# exp of the rightmost eigenvalue stays well inside the range of double precision.
MAX_EXPONENT = 300


@dataclass(frozen=True)
class Problem:
    """The arguments of `frechet`, and the small dense problem that lies on the rows `places` of A."""

    label: str
    f: Specification
    A: sp.csr_array
    directions: list[Any]
    rtol: float
    places: np.ndarray
    small_A: np.ndarray
    small_directions: list[np.ndarray]
    # With a vector on the rows `places`, the action is asked for; and then perhaps at several times.
    small_b: np.ndarray | None = None
    times: tuple[float, ...] | None = None


def _decades(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _pick(rng: Generator, choices: Any) -> Any:
    return list(choices)[rng.integers(len(choices))]


def _normal(rng: Generator, shape: tuple[int, ...], is_complex: bool = False) -> np.ndarray:
    """Draw numbers with few bits, so that products of two are exact and a direction equals its dense form."""
    values = rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
    return np.round(values * 2**16) / 2**16


def _rotated(rng: Generator, matrix: np.ndarray, is_complex: bool = False) -> np.ndarray:
    basis = np.linalg.qr(_normal(rng, matrix.shape, is_complex))[0]
    return basis @ matrix @ basis.conj().T


def _hermitian(rng: Generator, eigenvalues: np.ndarray, is_complex: bool = False) -> np.ndarray:
    matrix = _rotated(rng, np.diag(eigenvalues), is_complex)
    return (matrix + matrix.conj().T) / 2


def _spread(rng: Generator, n: int, decades: float) -> np.ndarray:
    return np.geomspace(1, _decades(rng, 0.3, decades), n)


def _sparse(rng: Generator, n: int) -> np.ndarray:
    return _normal(rng, (n, n)) * (rng.random((n, n)) < 2.5 / n)


def _shifted_right(rng: Generator, matrix: np.ndarray) -> np.ndarray:
    return matrix + (_decades(rng, -1, 0.5) - np.linalg.eigvals(matrix).real.min()) * np.eye(len(matrix))


def _rotations(rng: Generator, n: int) -> np.ndarray:
    """A real normal matrix whose eigenvalues reach into the left half-plane."""
    points = _spread(rng, n // 2, 1.5) * np.exp(1j * rng.uniform(0.2, 3.0, n // 2))
    return _rotated(rng, scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in points)))


def _badly_scaled(rng: Generator, n: int) -> np.ndarray:
    scales = 10 ** rng.uniform(-4, 4, n)
    return scales[:, None] * _shifted_right(rng, _sparse(rng, n)) / scales


def _hubs(rng: Generator, n: int) -> np.ndarray:
    return gallery.preferential_attachment(n, links=2, seed=int(rng.integers(2**31))).toarray()


def _generator_of(rates: np.ndarray) -> np.ndarray:
    return rates - np.diag(rates.sum(axis=1))


def _jordan(rng: Generator, n: int) -> np.ndarray:
    return np.eye(n) + _decades(rng, -1, 0.2) * np.diag(rng.random(n - 1) < 0.8, 1)


Kind = Callable[[Generator, int], np.ndarray]
# No eigenvalue is zero or negative, so these suit every function.
OFF_THE_CUT: dict[str, Kind] = {
    "definite": lambda rng, n: _hermitian(rng, _spread(rng, n, 3)),
    "ill_conditioned": lambda rng, n: _hermitian(rng, _spread(rng, n, 7)),
    "hermitian": lambda rng, n: _hermitian(rng, _spread(rng, n, 3), True),
    "clustered": lambda rng, n: _hermitian(rng, rng.choice([1, 1 + 1e-9, 30], n)),
    "diagonal": lambda rng, n: np.diag(rng.choice(_spread(rng, 3, 4), n)),
    "second_difference": lambda rng, n: gallery.tridiag(n).toarray(),
    "grid": lambda rng, n: gallery.laplacian(int(n**0.5)).toarray(),
    "graph_laplacian": lambda rng, n: _decades(rng, -4, 0) * np.eye(n) - _generator_of(_hubs(rng, n)),
    "convection": lambda rng, n: gallery.convection_diffusion(n, 1, peclet=rng.uniform(0.2, 4)).toarray(),
    "banded": lambda rng, n: gallery.banded(n, 2, symmetric=False, seed=int(rng.integers(2**31))).toarray(),
    "sparse": lambda rng, n: _shifted_right(rng, _sparse(rng, n)),
    "complex": lambda rng, n: _shifted_right(rng, _normal(rng, (n, n), True)),
    "complex_symmetric": lambda rng, n: gallery.tridiag(n).toarray() + 1j * np.diag(3 * rng.random(n)),
    "sector": lambda rng, n: _rotated(rng, np.diag(_spread(rng, n, 2) * np.exp(1j * rng.uniform(-2.6, 2.6, n))), True),
    "rotations": _rotations,
    "triangular": lambda rng, n: np.diag(_spread(rng, n, 2)) + _decades(rng, -1, 0.7) * np.triu(_sparse(rng, n), 1),
    "nonnormal": lambda rng, n: _rotated(rng, np.diag(_spread(rng, n, 2)) + np.triu(_normal(rng, (n, n)), 1)),
    "jordan": _jordan,
    "hidden_jordan": lambda rng, n: _rotated(rng, _jordan(rng, n)),
    "badly_scaled": _badly_scaled,
    "paper": lambda rng, n: paper_matrices.build(_pick(rng, ("lesp", "grcar", "kahan", "dorr", "parter", "lehmer")), n),
}
INDEFINITE: dict[str, Kind] = {
    "indefinite": lambda rng, n: _hermitian(rng, _spread(rng, n, 2) * rng.choice([-1, 1], n)),
    "gaussian": lambda rng, n: _normal(rng, (n, n)),
}
# These may be singular, so they go with the exponential only.
SINGULAR: dict[str, Kind] = {
    "hubs": _hubs,
    "path": lambda rng, n: gallery.path_graph(n).toarray(),
    "directed": lambda rng, n: 1.0 * (_sparse(rng, n) != 0),
    "markov": lambda rng, n: _generator_of(abs(_sparse(rng, n)) * 10 ** rng.uniform(-2, 1, (n, n))),
    "skew": lambda rng, n: (upper := np.triu(_sparse(rng, n), 1)) - upper.T,
    "nilpotent": lambda rng, n: np.triu(_normal(rng, (n, n)), 1),
}
FUNCTIONS: dict[str, Callable[[Generator], Specification]] = {
    **{name: (lambda rng, name=name: name) for name in ("exp", "sqrt", "invsqrt", "inv", "log", "log1p")},
    **{name: (lambda rng, name=name: name) for name in ("log1p_over_z", "lambertw")},
    "exp_real": lambda rng: ("exp", _pick(rng, (-1, 1)) * _decades(rng, -2, 2)),
    "exp_complex": lambda rng: ("exp", _pick(rng, (1j, -1j, 1 + 1j, 0.2 - 1j))),
    "power": lambda rng: ("power", round(float(rng.uniform(-3, 4)), 2)),
    "power_special": lambda rng: ("power", _pick(rng, (-3, -2, 2, 3, 7, -0.999, 0.001, 0.999, 1.5))),
    "phi": lambda rng: ("phi", _pick(rng, (1, 1, 2, 3, 6)), _pick(rng, (1, -1, 0.01, 30, 1j, 0.2 - 1j))),
    "wave": lambda rng: (_pick(rng, ("cos", "sin")), _pick(rng, (1, 1, -0.1, 20, 1j, 1 + 0.3j))),
    "step": lambda rng: _pick(rng, ("sign", ("fermi", _pick(rng, (0, 0.7, -2)), _decades(rng, -2, 0.5)))),
}
BASIC_DIRECTIONS = ("pair", "edge", "vectors", "complex_vectors", "block", "low_rank", "sparse", "dense")
DIRECTIONS = (*BASIC_DIRECTIONS, "pair", "far_pair", "identity", "scaled_vectors", "repeated", "mixed", "mixed")


def _stepped(rng: Generator, name: str, n: int) -> tuple[str, np.ndarray]:
    """Return a kind and a matrix of it, with eigenvalues on both sides of the imaginary axis if they differ at all."""
    kinds = OFF_THE_CUT | INDEFINITE | (SINGULAR if name == "fermi" else {})
    kind = _pick(rng, kinds)
    matrix = kinds[kind](rng, n)
    eigenvalues = np.linalg.eigvals(matrix)
    parts, radius = np.sort(eigenvalues.real), max(abs(eigenvalues).max(), 1)
    gap = int(np.argmax(np.diff(parts)))
    middle = (parts[gap] + parts[gap + 1]) / 2 if parts[gap + 1] - parts[gap] > 0.1 * radius else parts[0] - 0.5
    return kind, _decades(rng, -0.5, 1.3) / radius * (matrix - middle * np.eye(len(matrix)))


def _matrix(rng: Generator, f: Specification, n: int) -> tuple[str, np.ndarray]:
    """Return a kind and a matrix of it, scaled and shifted to put f to work."""
    name, parameter = (f, 1) if isinstance(f, str) else (f[0], f[-1])
    if name in ("sign", "fermi"):
        return _stepped(rng, name, n)
    if name in ("phi", "cos", "sin"):  # one of their exponentials takes the part of exp
        kind, matrix = _matrix(rng, ("exp", parameter), n)
        radius = abs(parameter * np.linalg.eigvals(matrix)).max()
        return kind, matrix if name == "phi" else matrix / max(radius / _decades(rng, 0, 2), 1)
    kinds = OFF_THE_CUT | (INDEFINITE if name in ("exp", "inv") else {}) | (SINGULAR if name == "exp" else {})
    kind = _pick(rng, kinds)
    matrix = kinds[kind](rng, n)
    identity = np.eye(len(matrix))
    if name != "exp":
        branch_point = BRANCH_POINTS.get(name, 0.0)
        scale = _decades(rng, -2, 2) if branch_point or rng.random() < 0.8 else _decades(rng, -12, 12)
        return kind, scale * matrix + branch_point * _pick(rng, (0, 0, 0.5, 0.99)) * identity
    eigenvalues = np.linalg.eigvals(matrix)
    radius = max(abs(eigenvalues).max(), 1)
    sign = -1 if kind in OFF_THE_CUT and rng.random() < 0.8 else 1
    stiff = sign < 0 and not np.imag(parameter) and (abs(eigenvalues.imag) <= eigenvalues.real).all()
    scale = sign * _decades(rng, -1, 4 if stiff else 1.7) / radius
    rightmost = (scale * eigenvalues).real.max()
    shift = np.clip(rightmost, -MAX_EXPONENT, MAX_EXPONENT) - rightmost + _pick(rng, (0, 0, 0, -100, 40))
    return kind, (scale * matrix + shift * identity) / (abs(parameter) if np.imag(parameter) else parameter)


def _direction(rng: Generator, kind: str, places: np.ndarray, size: int) -> tuple[Any, np.ndarray]:
    """Return a direction as `frechet` takes it, on the rows `places` of `size`, and as a small dense array."""
    n = len(places)
    embed = sp.csr_array((np.ones(n), (places, np.arange(n))), shape=(size, n))
    if kind in ("pair", "far_pair", "edge"):
        i, j = _pick(rng, ((0, n - 1), (n - 1, 0), (0, 0))) if kind == "far_pair" else rng.integers(n, size=2)
        j = (i + 1) % n if kind == "edge" and i == j else j
        small, pair = np.outer(np.eye(n)[i], np.eye(n)[j]), (int(places[i]), int(places[j]))
        return (sf.edge(*pair), small + small.T) if kind == "edge" else (pair, small)
    if kind in ("sparse", "dense", "identity"):
        small = {"sparse": _sparse(rng, n), "dense": _normal(rng, (n, n)), "identity": np.eye(n)}[kind]
        return small if kind == "dense" and size == n else embed @ sp.csr_array(small) @ embed.T, small
    u, v = _normal(rng, (2, n, 2 if kind in ("block", "low_rank") else 1), kind == "complex_vectors")
    if kind == "scaled_vectors":
        u = u * 2.0 ** rng.integers(-40, 40)
    small, u, v = u @ v.conj().T, embed @ u, embed @ v
    if kind == "low_rank":
        return sf.LowRankMatrix(u, np.eye(2), v), small
    return ((u, v) if kind == "block" else (u[:, 0], v[:, 0])), small


def problem(seed: int, number: int) -> Problem:
    """Return problem `number` of the sweep `seed`; it does not depend on the other problems."""
    rng = np.random.default_rng([seed, number])
    f, order, rtol = FUNCTIONS[_pick(rng, FUNCTIONS)](rng), _pick(rng, MAX_ROWS), _pick(rng, TOLERANCES)
    matrix_kind, small_A = _matrix(rng, f, int(rng.integers(4, MAX_ROWS[order] + 1)))
    A, places = sp.csr_array(small_A), np.arange(len(small_A))
    if rng.random() < ENLARGED_SHARE:
        A = sp.csr_array(sp.block_diag([A] * (rng.integers(*ENLARGED_ROWS) // len(small_A))))
        shuffle = rng.permutation(A.shape[0]) if rng.random() < 0.5 else np.arange(A.shape[0])
        A, places = A[shuffle][:, shuffle], np.argsort(shuffle)[places]
    kind = _pick(rng, DIRECTIONS)
    kinds = [_pick(rng, BASIC_DIRECTIONS) if kind in ("mixed", "repeated") else kind for _ in range(order)]
    drawn = [_direction(rng, each, places, A.shape[0]) for each in kinds]
    if kind == "repeated":
        drawn = [_pick(rng, drawn[:2]) for _ in drawn]
    name = f if isinstance(f, str) else f"{f[0]}({', '.join(f'{each:.3g}' for each in f[1:])})"
    label = f"{name}, {matrix_kind}, n = {A.shape[0]}, {order} x {kind}"
    b, times = None, None
    if rng.random() < ACTION_SHARE:
        b = _pick(rng, (_normal(rng, places.shape), _normal(rng, places.shape, True), np.eye(len(places))[-1]))
        drawn = drawn[: _pick(rng, (0, 1, 2, order, order))]
        timed = not isinstance(f, str) and f[0] in ("exp", "phi") and rng.random() < 0.5
        times = (1.0, _decades(rng, -5, -1), float(rng.random())) if timed else None
        label += f", action of order {len(drawn)}" + " at 3 times" * timed
    given, small = [each for each, _ in drawn], [each for _, each in drawn]
    return Problem(label, f, A, given, rtol, places, small_A, small, b, times)
