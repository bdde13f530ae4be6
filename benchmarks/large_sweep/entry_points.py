"""For each entry point: its arguments, the call, and the same value from a reference."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

import sparsefrechet as sf

from . import directions
from .directions import VECTOR_WEIGHTS, Direction, Site
from .draws import pick, weighted
from .functions import Function
from .references import Reference, Unsuitable

# A factored result is compared on this many Gaussian vectors, which gives its error to a factor of two or three.
PROBES = 3
LEAST_ROWS, MOST_ROWS = 500, 20_000
ORDERS = {1: 4, 2: 4, 3: 2, 4: 1.5}
ACTION_ORDERS = {0: 5, **ORDERS}
# This share of whole derivatives has one more direction, which may be of full rank.
MIXED_SHARE = 0.3
# A derivative of a scalar function is read from a circle of this many points, and of this share of its reach.
CIRCLE_POINTS, CIRCLE_RADIUS = 48, 0.25


@dataclass(frozen=True)
class Call:
    label: str
    # Given f, A and the options.
    run: Callable[..., np.ndarray]
    expected: Callable[[Reference], np.ndarray]
    # All that `expected` depends on, besides f, A and the label.
    data: list[Any]
    # Whether f must be differentiable on the spectrum.
    derivative: bool = True
    # Whether the tolerance holds for each row of the result.
    by_rows: bool = False


def _given(chosen: list[Direction]) -> list[Any]:
    return [each.given for each in chosen]


def _data(chosen: list[Direction], X: np.ndarray) -> list[Any]:
    return [X, *(factor for each in chosen for factor in each.factors)]


def _whole(label: str, chosen: list[Direction], X: np.ndarray, compute: Callable[..., Any]) -> Call:
    return Call(
        label,
        lambda f, A, **options: compute(f, A, _given(chosen), **options) @ X,
        lambda reference: reference.action(chosen, X),
        _data(chosen, X),
    )


def _action(label: str, chosen: list[Direction], b: np.ndarray, compute: Callable[..., Any]) -> Call:
    return Call(
        label,
        lambda f, A, **options: compute(f, A, _given(chosen), b, **options),
        lambda reference: reference.action(chosen, b),
        _data(chosen, b),
        derivative=bool(chosen),
    )


def frechet(site: Site, f: Function, compute: Callable[..., Any] = sf.frechet) -> Call:
    label, chosen = directions.draw(site, weighted(site.rng, ORDERS), full_rank=False)
    if site.rng.random() < MIXED_SHARE:
        more, extra = directions.draw(site, 1, full_rank=True)
        label, chosen = f"{label} and {more}", chosen[:2] + extra
    return _whole(label, chosen, site.block("random", PROBES), compute)


def frechet_action(site: Site, f: Function, compute: Callable[..., Any] = sf.frechet_action) -> Call:
    label, chosen = directions.draw(site, weighted(site.rng, ACTION_ORDERS), full_rank=True)
    kind, width = weighted(site.rng, VECTOR_WEIGHTS), pick(site.rng, (0, 0, 0, 1, 3))
    b = site.block(kind, width) if width else site.vector(kind)
    return _action(f"{label}, {kind} {'block' if width else 'vector'}", chosen, b, compute)


def full_result(site: Site, f: Function) -> Call:
    """No direction has low rank."""
    kinds = [pick(site.rng, list(directions.FULL_RANK)) for _ in range(pick(site.rng, (1, 1, 2)))]
    chosen, X = [directions.FULL_RANK[kind](site) for kind in kinds], site.block("random", PROBES)
    return _whole(" and ".join(kinds), chosen, X, sf.frechet)


def from_one_row(site: Site, f: Function) -> Call:
    if f.rate is None:
        raise Unsuitable
    kinds = [pick(site.rng, ("near", "edge", *directions.FULL_RANK)) for _ in range(pick(site.rng, (0, 1, 2)))]
    chosen = [(directions.LOW_RANK | directions.FULL_RANK)[kind](site) for kind in kinds]
    return _action(" and ".join(kinds) or "order 0", chosen, site.vector("unit"), sf.frechet_action)


def _at(reference: Reference, time: float) -> Reference:
    f = reference.f
    return (
        reference
        if time == 1
        else replace(reference, f=replace(f, rate=time * f.rate, scalar=lambda z: f.scalar(time * z)))
    )


def over_times(site: Site, f: Function) -> Call:
    if f.rate is None:
        raise Unsuitable
    label, chosen = directions.draw(site, weighted(site.rng, ACTION_ORDERS), full_rank=True)
    return _over_times(site, label, chosen, site.vector(weighted(site.rng, VECTOR_WEIGHTS)))


def _over_times(site: Site, label: str, chosen: list[Direction], b: np.ndarray) -> Call:
    times = (0.5, 1.0, 2.0 ** -int(site.rng.integers(2, 12)))

    def expected(reference: Reference) -> np.ndarray:
        return np.array([_at(reference, time).action(chosen, b) for time in times])

    return Call(
        f"{label}, times {times}",
        lambda f, A, **options: sf.frechet_action(f, A, _given(chosen), b, times=times, **options),
        expected,
        _data(chosen, b),
        by_rows=True,
    )


def prepare(site: Site, f: Function) -> Call:
    """The call that is judged comes second, and so meets what an earlier one has kept."""
    earlier, way = site.vector("random"), pick(site.rng, ("reused", "tightened", "other function"))

    def used(f: Any, A: Any, **options: Any) -> Any:
        first = sf.functions.exp(0.5 / site.matrix.radius) if way == "other function" else f
        # A penalty leaves no room for a growing exponential.
        first = f if site.matrix.walls is not None else first
        solver = options["solver"] if first is f else "auto"
        prepared = sf.prepare(first, A, **options | {"solver": solver} | ({} if way == "reused" else {"rtol": 1e-3}))
        with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
            prepared.action([], earlier)
        return prepared if way == "reused" else prepared.with_options(f, **options)

    if site.rng.random() < 0.5:
        call = frechet(site, f, lambda f, A, given, **options: used(f, A, **options).frechet(given))
    else:
        call = frechet_action(site, f, lambda f, A, given, b, **options: used(f, A, **options).action(given, b))
    return Call(f"{way}, {call.label}", call.run, call.expected, call.data, call.derivative)


def gradient(site: Site, f: Function) -> Call:
    kinds, width = [weighted(site.rng, VECTOR_WEIGHTS) for _ in "uv"], pick(site.rng, (0, 0, 0, 2))
    u, v = (site.block(kind, width) if width else site.vector(kind) for kind in kinds)
    return _gradient(site, f"{' and '.join(kinds)} {'blocks' if width else 'vectors'}", u, v)


def _gradient(site: Site, label: str, u: np.ndarray, v: np.ndarray) -> Call:
    chosen, X = [directions.outer(v, u)], site.block("random", PROBES)
    return Call(
        label,
        # The adjoint of the gradient is the derivative in the direction v u^H.
        lambda f, A, **options: (X.T @ sf.gradient(f, A, u, v, **options)).conj().T,
        lambda reference: reference.action(chosen, X),
        _data(chosen, X),
    )


def _two_vectors(site: Site) -> tuple[str, np.ndarray, np.ndarray]:
    kinds = [weighted(site.rng, VECTOR_WEIGHTS) for _ in "uv"]
    return " and ".join(kinds), *map(site.vector, kinds)


def pattern_gradient(site: Site, f: Function) -> Call:
    """The whole pattern is compared along Gaussian directions on it, or a few of its rows entry by entry."""
    (label, u, v), A, free = _two_vectors(site), site.matrix.A, sp.diags_array(1.0 * site.matrix.free)
    more, chosen = directions.draw(site, pick(site.rng, (0, 0, 1)), full_rank=True)
    times = (0.5, 1.0, 0.125) if f.rate is not None and site.rng.random() < 0.4 else None
    rows, on = np.unique([site.near() for _ in range(PROBES)]), sp.csr_array(free @ abs(A) @ free)
    weights, whole = np.array([u, u[::-1] * site.matrix.free, -u] if times else [u]), site.rng.random() < 0.6
    on = passed = on if whole else directions.units(len(u), rows) @ on[rows]
    if site.matrix.stored is not None:  # the library must find the pattern, zeros too, in the format as given
        on, whole, passed = site.matrix.stored, True, pick(site.rng, (None, None, site.matrix.given))
    on.sum_duplicates()
    probes = [
        sp.csr_array((each, on.indices, on.indptr), on.shape) for each in site.rng.standard_normal((PROBES, on.nnz))
    ]

    def run(f: Any, A: Any, **options: Any) -> np.ndarray:
        G = sf.pattern_gradient(
            f, A, weights if times else u, v, directions=_given(chosen), on=passed, times=times, **options
        )
        if not (np.array_equal(G.indptr, on.indptr) and np.array_equal(G.indices, on.indices)):
            return np.full(PROBES if whole else on.nnz, np.nan)
        return np.array([np.vdot(G.data, each.data) for each in probes]) if whole else G.data.conj()

    def term(reference: Reference, w: np.ndarray) -> np.ndarray:
        if whole:
            return np.array([w.conj() @ reference.action([*chosen, directions.whole(each)], v) for each in probes])
        columns = reference.action([*chosen, directions.outer(v, w)], directions.units(len(u), rows).toarray())
        return columns[on.indices, np.repeat(np.arange(len(rows)), np.diff(on.indptr)[rows])]

    def expected(reference: Reference) -> np.ndarray:
        return sum(term(_at(reference, time), w) for time, w in zip(times or [1], weights, strict=True))

    label = f"{label}, {more}, {'all entries' if whole else 'a few rows'}, times {times}"
    return Call(label, run, expected, [*_data(chosen, v), weights, *probes])


def _parameters(site: Site, counts: tuple[int, ...]) -> tuple[str, list[Direction]]:
    kinds = [pick(site.rng, ("near", "edge", "smooth", *directions.FULL_RANK)) for _ in range(pick(site.rng, counts))]
    return ", ".join(kinds), [(directions.LOW_RANK | directions.FULL_RANK)[kind](site) for kind in kinds]


def jacobian(site: Site, f: Function) -> Call:
    return _jacobian(*_parameters(site, (2, 5)), site.vector(weighted(site.rng, VECTOR_WEIGHTS)))


def _jacobian(label: str, chosen: list[Direction], b: np.ndarray) -> Call:
    return Call(
        label,
        lambda f, A, **options: sf.jacobian(f, A, _given(chosen), b, **options),
        lambda reference: np.column_stack([reference.action([each], b) for each in chosen]),
        _data(chosen, b),
    )


def hessian(site: Site, f: Function) -> Call:
    (label, chosen), (vectors, u, v) = _parameters(site, (1, 2)), _two_vectors(site)
    return Call(
        f"{label}, {vectors}",
        lambda f, A, **options: sf.hessian(f, A, _given(chosen), u, v, **options),
        lambda reference: np.array([[u.conj() @ reference.action([E, F], v) for E in chosen] for F in chosen]),
        [*_data(chosen, v), u],
    )


def trace_on_pattern(site: Site, f: Function) -> Call:
    """All stored entries are asked for, and those of a few random rows are compared."""
    n, pairs = site.matrix.n, np.column_stack(site.matrix.A.nonzero())
    rows = np.unique(site.rng.integers(n, size=PROBES))
    seen, X = np.isin(pairs[:, 0], rows), directions.units(n, rows).toarray()
    places = pairs[seen, 1], np.searchsorted(rows, pairs[seen, 0])
    return Call(
        "all entries",
        lambda f, A, **options: sf.trace_gradient(f, A, pairs, **options)[seen],
        lambda reference: reference.slope([], X)[places],
        [rows],
    )


def _trace(site: Site, compute: Callable[..., np.ndarray], count: int, second: bool) -> Call:
    """The derivative of the trace by entry (i, j) is entry (j, i) of f'(A), the derivative in the direction I."""
    n, symmetric, far = site.matrix.n, site.rng.random() < 0.4, site.rng.random() < 0.2
    pairs = np.array([(site.near(), site.far() if far else site.near()) for _ in range(count)])
    rows, places = np.unique(pairs if symmetric else pairs[:, 0], return_inverse=True)
    places, X = places.reshape(count, -1), directions.units(n, rows).toarray()

    def slopes(reference: Reference, *more: Direction) -> np.ndarray:
        columns = reference.slope(more, X)
        return columns[pairs[:, 1], places[:, 0]] + (columns[pairs[:, 0], places[:, 1]] if symmetric else 0)

    def expected(reference: Reference) -> np.ndarray:
        direction = directions.edge if symmetric else directions.entry
        return np.array([slopes(reference, direction(n, *pair)) for pair in pairs]) if second else slopes(reference)

    return Call(
        f"{count} {'far' if far else 'near'} {'edges' if symmetric else 'entries'}",
        lambda f, A, **options: compute(f, A, pairs, symmetric=symmetric, **options),
        expected,
        [pairs],
    )


def cond(site: Site, f: Function) -> Call:
    """Every closed form for a Hermitian matrix is the largest |f'| or |f''| on the spectrum."""
    if not (f.closed_form and site.matrix.hermitian):
        raise Unsuitable
    level = pick(site.rng, (1, 2))

    def expected(reference: Reference) -> np.ndarray:
        values = reference.eigenvalues()
        points = np.array([values.min(), values.max(), values[abs(values).argmin()]])
        radii = CIRCLE_RADIUS * (abs(points) if f.rate is None else np.full(3, 1 / abs(f.rate)))
        angles = 2 * np.arccos(reference.real(-1)) * np.arange(CIRCLE_POINTS) / CIRCLE_POINTS
        samples = f.scalar(points[:, None] + radii[:, None] * np.exp(1j * angles)) * np.exp(-1j * level * angles)
        return (level * abs(samples.mean(axis=1)) / radii**level).max(keepdims=True)

    return Call(
        f"level {level}", lambda f, A, **options: np.array([sf.cond(f, A, level, **options).value]), expected, []
    )


def on_dependent_columns(site: Site, f: Function) -> Call:
    label, chosen = directions.draw(site, pick(site.rng, (0, 0, 1, 2)), full_rank=True)
    columns, B = directions.dependent_columns(site)
    return _action(f"{label}, {columns}", chosen, B, sf.frechet_action)


def _dependent_pair(site: Site) -> tuple[str, np.ndarray, np.ndarray]:
    label, B = directions.dependent_columns(site)
    other = site.block("random", B.shape[1])
    return label, *pick(site.rng, ((B, B), (B, other), (other, B)))


def along_dependent_columns(site: Site, f: Function) -> Call:
    (label, u, v), order = _dependent_pair(site), pick(site.rng, (1, 1, 2))
    return _whole(f"{order} x {label}", [directions.outer(u, v)] * order, site.block("random", PROBES), sf.frechet)


def gradient_of_dependent_columns(site: Site, f: Function) -> Call:
    return _gradient(site, *_dependent_pair(site))


def _equilibrium(site: Site, counts: tuple[int, ...]) -> tuple[str, list[Direction], np.ndarray]:
    (label, b), count = directions.equilibrium(site), pick(site.rng, counts)
    return f"{count} x conductances, {label}", [directions.conductances(site) for _ in range(count)], b


def near_equilibrium(site: Site, f: Function) -> Call:
    return _action(*_equilibrium(site, (1, 1, 2)), sf.frechet_action)


def near_equilibrium_over_times(site: Site, f: Function) -> Call:
    return _over_times(site, *_equilibrium(site, (1, 1, 2)))


def jacobian_near_equilibrium(site: Site, f: Function) -> Call:
    return _jacobian(*_equilibrium(site, (2, 3)))


@dataclass(frozen=True)
class EntryPoint:
    draw: Callable[[Site, Function], Call]
    weight: float
    # The families that it takes, with their weights, if not all.
    families: dict[str, float] | None = None
    rows: tuple[int, int] = (LEAST_ROWS, MOST_ROWS)
    # Solvers that the documentation advises against.
    unsuited: tuple[str, ...] = ()
    operators: bool = True


CLOSED_FORMS = {"covariance": 3, "grid": 3, "rough_diffusion": 1, "helmholtz": 1, "hubs": 1, "hamiltonian": 1}
NAMED = ("krylov", "superlu", "banded", "cholmod", "rslab", "dense", "amg")
LATTICES = {"grid": 1, "markov": 1, "schroedinger": 1, "convection": 1, "central_convection": 1}
ENTRY_POINTS = {
    "frechet": EntryPoint(frechet, 26),
    "frechet with a full result": EntryPoint(full_result, 3, rows=(LEAST_ROWS, 600), unsuited=("krylov", "amg")),
    "frechet_action": EntryPoint(frechet_action, 34),
    "frechet_action from one row": EntryPoint(from_one_row, 2, LATTICES, (MOST_ROWS, 2 * MOST_ROWS)),
    "frechet_action with times": EntryPoint(over_times, 8),
    "prepare": EntryPoint(prepare, 9),
    "gradient": EntryPoint(gradient, 9),
    "pattern_gradient": EntryPoint(pattern_gradient, 12),
    "jacobian": EntryPoint(jacobian, 5),
    "hessian": EntryPoint(hessian, 5),
    "trace_gradient on the pattern": EntryPoint(
        trace_on_pattern,
        4,
        {"grid": 2, "rough_diffusion": 1, "convection": 1},
        (LEAST_ROWS, 5000),
        NAMED,
        operators=False,
    ),
    "trace_gradient": EntryPoint(lambda site, f: _trace(site, sf.trace_gradient, pick(site.rng, (1, 3, 6)), False), 9),
    "trace_hessian": EntryPoint(lambda site, f: _trace(site, sf.trace_hessian, pick(site.rng, (2, 3)), True), 6),
    "cond": EntryPoint(cond, 7, CLOSED_FORMS),
}
