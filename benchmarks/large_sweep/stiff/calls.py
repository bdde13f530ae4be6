"""The functions, and the calls that differ from those of the other problems."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import sparsefrechet as sf

from .. import directions, entry_points, functions
from ..directions import VECTOR_WEIGHTS, Direction, Site
from ..draws import decades, pick, weighted
from ..entry_points import PROBES, Call, _at, _data, _given, _two_vectors
from ..functions import MAX_DECAY, Function
from ..references import Unsuitable
from .models import Model, generator
from .references import PencilReference, Timed


def _factorial(j: int) -> np.longdouble:
    return np.arange(1, j + 1, dtype=np.longdouble).prod()


def _root(z: np.ndarray) -> np.ndarray:
    return np.sqrt(z + 0j)


SCALARS = {
    "exp": lambda t: lambda z: np.exp(t * z),
    "phi": lambda t: functions._phi(1, t).scalar,
    "cos_sqrt": lambda t: lambda z: np.cos(t * _root(z)).real,
    "sinc_sqrt": lambda t: lambda z: (np.sin(t * _root(z)) / _root(z)).real,
}
TAYLOR = {
    "exp": lambda t, j: t**j / _factorial(j),
    "phi": lambda t, j: t**j / _factorial(j + 1),
    "cos_sqrt": lambda t, j: (-t * t) ** j / _factorial(2 * j),
    "sinc_sqrt": lambda t, j: t * (-t * t) ** j / _factorial(2 * j + 1),
}


def timed(name: str, t: complex) -> Timed:
    t, at = (complex if np.iscomplex(t) else float)(f"{t:.3g}"), SCALARS[name]
    given = sf.functions.phi(1, t) if name == "phi" else getattr(sf.functions, name)(t)
    return Timed(
        f"{name}({t})", given, at(t), t, at=at, taylor=TAYLOR[name], oscillates=name.endswith("sqrt") or bool(t.imag)
    )


def _decay(rng: Generator, model: Model) -> Timed:
    t = min(decades(rng, 0.5, 7) / model.radius, MAX_DECAY / abs(model.interval[0]) / 4)
    return timed(pick(rng, ("exp", "exp", "exp", "phi")), -t)


def _relaxation(rng: Generator, model: Model) -> Timed:
    """From a hundred times the fastest time scale up to the slowest ones, which are near 1."""
    return timed("exp", decades(rng, min(2 - np.log10(model.radius), -0.5), 0.5))


GROUPS: dict[str, Callable[[Generator, Model], Function]] = {
    "decay": _decay,
    "relaxation": _relaxation,
    "turns": lambda rng, model: timed("exp", decades(rng, 1.5, 4) / model.radius),
    "travel": lambda rng, model: timed("exp", decades(rng, 0.5, 2.7) / model.radius),
    "rotation": lambda rng, model: timed("exp", -1j * decades(rng, 0, 2) / model.radius),
    "wave": lambda rng, model: timed(pick(rng, ("cos_sqrt", "sinc_sqrt")), decades(rng, 0, 2.8) / model.radius**0.5),
    "branch": functions._branch,
    "pole": lambda rng, model: functions.INV,
}


def _times(site: Site, f: Function, needed: bool = False) -> tuple[float, ...] | None:
    """Evenly spaced, or spaced in their logarithm, in any order."""
    if f.rate is None and needed:
        raise Unsuitable
    if f.rate is None or not (needed or site.rng.random() < 0.5):
        return None
    count, logarithmic = pick(site.rng, (2, 3, 5 if needed else 3)), site.rng.random() < 0.65
    times = np.geomspace(decades(site.rng, -7, -1), 1, count) if logarithmic else np.arange(1, count + 1) / count
    return tuple(float(f"{time:.2g}") for time in pick(site.rng, (times, times, site.rng.permutation(times))))


def _parameter(site: Site) -> tuple[str, Direction]:
    """Of a chain, mostly a change of some rates, which conserves probability."""
    A, axis = site.matrix.A, site.matrix.conserved
    if axis is None or site.rng.random() < 0.3:
        label, (found,) = entry_points._parameters(site, (1,))
        return label, found
    flows = sp.csr_array(A - sp.diags_array(A.diagonal()))
    flows.data *= site.rng.random(flows.nnz) < pick(site.rng, (0.1, 0.5))
    return "rates", directions.whole(generator(flows, axis))


def _parameters(site: Site, counts: tuple[int, ...]) -> tuple[str, list[Direction]]:
    drawn = [_parameter(site) for _ in range(pick(site.rng, counts))]
    return ", ".join(label for label, _ in drawn) or "order 0", [each for _, each in drawn]


def over_times(site: Site, f: Function) -> Call:
    times, (label, chosen) = _times(site, f, needed=True), _parameters(site, (0, 0, 1, 1, 2))
    b = site.vector(kind := weighted(site.rng, VECTOR_WEIGHTS))
    return Call(
        f"{label}, {kind} vector, times {times}",
        lambda f, A, **options: sf.frechet_action(f, A, _given(chosen), b, times=times, **options),
        lambda reference: np.array([_at(reference, time).action(chosen, b) for time in times]),
        _data(chosen, b),
        by_rows=True,
    )


def jacobian(site: Site, f: Function) -> Call:
    times, (label, chosen) = _times(site, f), _parameters(site, (2, 3))
    b = site.vector(kind := weighted(site.rng, VECTOR_WEIGHTS))

    def expected(reference: PencilReference) -> np.ndarray:
        at_times = (_at(reference, time) for time in times or [1])
        found = np.array([np.column_stack([each.action([E], b) for E in chosen]) for each in at_times])
        return found if times else found[0]

    return Call(
        f"{label}, {kind} vector, times {times}",
        lambda f, A, **options: sf.jacobian(f, A, _given(chosen), b, times=times, **options),
        expected,
        _data(chosen, b),
        by_rows=bool(times),
    )


def gradient(site: Site, f: Function) -> Call:
    (label, u, v), X = _two_vectors(site), site.block("random", PROBES)
    return Call(
        label,
        lambda f, A, **options: (X.T @ sf.gradient(f, A, u, v, **options)).conj().T,
        lambda reference: reference.adjoint(u, v, X),
        [u, v, X],
    )


def pattern_gradient(site: Site, f: Function) -> Call:
    """The gradient is compared along Gaussian directions on the pattern."""
    times, (label, u, v), A = _times(site, f), _two_vectors(site), site.matrix.A
    more, chosen = _parameters(site, (0,) if times else (0, 0, 1))
    weights = np.array([np.roll(u, shift) for shift in range(len(times or [1]))])
    by_mass = site.matrix.options.keys() == {"mass"} and not chosen and site.rng.random() < 0.4
    A, wrt = (site.matrix.mass, {"wrt": "mass"}) if by_mass else (A, {})
    probes = [sp.csr_array((each, A.indices, A.indptr), A.shape) for each in site.rng.standard_normal((PROBES, A.nnz))]

    def run(f: Any, given: Any, **options: Any) -> np.ndarray:
        left = weights if times else u
        G = sf.pattern_gradient(f, given, left, v, directions=_given(chosen), on=A, times=times, **wrt, **options)
        return np.array([G.conj().multiply(each).sum() for each in probes])

    def term(reference: PencilReference, w: np.ndarray) -> np.ndarray:
        if by_mass:
            return np.array([w.conj() @ reference.along_mass(each, v) for each in probes])
        return np.array([w.conj() @ reference.action([*chosen, directions.whole(each)], v) for each in probes])

    def expected(reference: PencilReference) -> np.ndarray:
        return sum(term(_at(reference, time), w) for time, w in zip(times or [1], weights, strict=True))

    return Call(
        f"{label}, {'by the mass' if by_mass else more}, times {times}",
        run,
        expected,
        [*_data(chosen, v), weights, *probes],
    )


# With their weights.
CALLS: dict[str, tuple[Callable[[Site, Function], Call], float]] = {
    "frechet": (entry_points.frechet, 3),
    "frechet_action": (entry_points.frechet_action, 6),
    "frechet_action with times": (over_times, 5),
    "prepare": (entry_points.prepare, 2),
    "gradient": (gradient, 2),
    "pattern_gradient": (pattern_gradient, 5),
    "jacobian": (jacobian, 3),
    "hessian": (entry_points.hessian, 2),
    "trace_gradient": (entry_points.ENTRY_POINTS["trace_gradient"].draw, 1.5),
    "trace_hessian": (entry_points.ENTRY_POINTS["trace_hessian"].draw, 0.7),
}
