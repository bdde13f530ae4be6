"""Running one job: the call of the library, and the record of how it went."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import propagation
from ..api import fitting, sensitivity, traces
from ..api.call import warn_if_missed
from ..api.derivative import Prepared, prepare
from ..api.options import checked
from ..condition import cond, kronecker_form
from ..errors import AccuracyWarning, InputError
from ..functions import Function, resolve
from ..info import Info
from ..operators.matrix_free import as_operator
from ..operators.operator import Operator
from ..problem.options import Options
from . import outputs
from .arguments import Arguments
from .inputs import LoadedMatrix
from .layout import Record
from .orders import Order, Progress
from .provenance import versions
from .schema import Job


class Session:
    """One matrix, with the spectrum and factorisations that its jobs share."""

    def __init__(self, matrix: LoadedMatrix) -> None:
        self.matrix = matrix
        self._prepared: Prepared | None = None

    def labelled(self) -> Operator:
        """Return A as the library holds it, so that results get its labels."""
        A = as_operator(self.matrix.A)
        A.nodes = self.matrix.nodes
        return A

    def prepared(self, f: Any, options: dict[str, Any], shared: bool) -> Prepared:
        if self._prepared is None:
            # Made with no options, so that no job inherits those of another.
            self._prepared = prepare(f, self.labelled(), memory=None if shared else 0)
        return self._prepared.with_options(f, **options)


@dataclass(frozen=True)
class _Call:
    job: Job
    given: Arguments
    session: Session
    options: dict[str, Any]
    shared: bool

    @property
    def problem(self) -> tuple[Any, Any]:
        return self.job.function.build(), self.session.labelled()

    @property
    def times(self) -> np.ndarray | None:
        return self.job.times.build() if self.job.times else None

    def reported(self, compute: Callable[..., tuple[Any, Info]], *arguments: Any) -> tuple[Any, Info]:
        """Call one of the inner functions of `api`, which return their report too."""
        (f, A), options = self.problem, checked(self.options)
        value, info = compute(resolve(f), A, *arguments, options)
        warn_if_missed(options.rtol, info.error_estimate, info.message)
        return value, info

    def prepared(self) -> Prepared:
        return self.session.prepared(self.job.function.build(), self.options, self.shared)


def _frechet(call: _Call) -> outputs.Answer:
    L = call.prepared().frechet(call.given.directions)
    return outputs.Answer(L, L.info)


def _action(call: _Call) -> outputs.Answer:
    prepared = call.prepared()
    assert call.given.b is not None
    values = prepared.action(call.given.directions, call.given.b, times=call.times)
    return outputs.Answer(values, prepared.info, rows=np.arange(len(call.given.b))[:, None], times=call.times)


def _gradient(call: _Call) -> outputs.Answer:
    assert call.given.u is not None and call.given.v is not None
    G = sensitivity.gradient(*call.problem, call.given.u, call.given.v, **call.options)
    return outputs.Answer(G, G.info)


def _pattern_gradient(call: _Call) -> outputs.Answer:
    given, times, u, by_mass = call.given, call.times, call.given.u, call.job.wrt == "mass"
    A = given.mass if by_mass else call.session.matrix.A
    assert u is not None and A is not None
    if times is not None and u.shape[1:] not in ((), (len(times),)):
        raise InputError(f"u: it has {u.shape[1]} columns; give one for each of the {len(times)} times, or one for all")
    u = u if times is None else np.broadcast_to(u.T, (len(times), len(u)))
    on = A if given.pairs is None else sp.coo_array((np.ones(len(given.pairs)), tuple(given.pairs.T)), A.shape)
    pattern = fitting.stored_entries(on, A.shape[0], "pairs")
    G, info = call.reported(
        partial(fitting.gradient_on_pattern, by_mass=by_mass), u, given.v, given.directions, pattern, times
    )
    if given.pairs is None:
        return outputs.Answer(G.data, info, rows=np.column_stack(pattern.nonzero()))
    return outputs.Answer(np.ravel(G[tuple(given.pairs.T)]), info, rows=given.pairs)


def _jacobian(call: _Call) -> outputs.Answer:
    values, info = call.reported(fitting.jacobian_of, call.given.directions, call.given.b, call.times)
    return outputs.Answer(values, info, rows=np.arange(values.shape[-2])[:, None], times=call.times)


def _hessian(call: _Call) -> outputs.Answer:
    values, info = call.reported(fitting.hessian_of, call.given.directions, call.given.u, call.given.v)
    return outputs.Answer(values, info, rows=np.arange(len(values))[:, None], of_nodes=False)


def _of_product(call: _Call, compute: Callable[..., tuple[Any, Info]], *arguments: Any) -> tuple[Any, Info]:
    """The t of exp multiplies the terms."""

    def inner(f: Function, A: Operator, options: Options) -> tuple[Any, Info]:
        terms = [f.parameter * each for each in (call.session.matrix.A, *call.given.terms)]
        return compute(terms, call.given.amplitudes, *arguments, options)

    return call.reported(inner)


def _propagate(call: _Call) -> outputs.Answer:
    values, info = _of_product(call, propagation.states_of, call.given.b, call.job.every)
    slices = np.arange(1, len(values) + 1) if call.job.every else None
    return outputs.Answer(values, info, rows=np.arange(call.session.matrix.A.shape[0])[:, None], times=slices)


def _propagate_gradient(call: _Call) -> outputs.Answer:
    u, b = call.given.u, call.given.b
    assert u is not None and b is not None
    values, info = _of_product(call, propagation.gradient_of, u.T if u.ndim > b.ndim else u, b)
    return outputs.Answer(values, info, rows=np.arange(len(values))[:, None], of_nodes=False)


def _trace(call: _Call) -> outputs.Answer:
    given = (traces.logdet_of,) if call.job.task == "logdet" else (traces.trace_of, call.given.directions)
    value, info = call.reported(*given)
    parts = {"value": value} if isinstance(value, float) else {"value": value.real, "imaginary_part": value.imag}
    return outputs.Answer(np.array(value), info, facts=parts)


def _trace_gradient(call: _Call) -> outputs.Answer:
    values, info = call.reported(traces.gradient_of, call.given.pairs, call.job.symmetric, call.given.directions)
    return outputs.Answer(values, info, rows=call.given.pairs)


def _trace_hessian(call: _Call) -> outputs.Answer:
    pairs = call.given.pairs
    values, info = call.reported(traces.hessian_of, pairs, call.job.symmetric, call.given.directions or None)
    rows = np.arange(len(values))[:, None] if pairs is None else pairs
    return outputs.Answer(values, info, rows=rows, of_nodes=pairs is not None)


def _cond(call: _Call) -> outputs.Answer:
    found = cond(
        *call.problem, level=call.job.level, relative=call.job.relative, method=call.job.method, **call.options
    )
    return outputs.Answer(np.array(found.value), facts=asdict(found))


def _kronecker_form(call: _Call) -> outputs.Answer:
    return outputs.Answer(kronecker_form(*call.problem, order=call.job.order, **call.options))


_TASKS: dict[str, Callable[[_Call], outputs.Answer]] = {
    "frechet": _frechet,
    "action": _action,
    "gradient": _gradient,
    "pattern_gradient": _pattern_gradient,
    "jacobian": _jacobian,
    "hessian": _hessian,
    "propagate": _propagate,
    "propagate_gradient": _propagate_gradient,
    "trace": _trace,
    "logdet": _trace,
    "trace_gradient": _trace_gradient,
    "trace_hessian": _trace_hessian,
    "cond": _cond,
    "kronecker_form": _kronecker_form,
}


def perform(
    order: Order, given: Arguments, session: Session, folder: Path, progress: Progress | None, executor: Any = None
) -> Record:
    """Compute a job and write its files into `folder`. Whatever goes wrong becomes a failed record."""
    job, start = order.job, time.perf_counter()
    options = job.options | {key: value for key, value in (("progress", progress), ("executor", executor)) if value}
    options |= {key: getattr(given, key) for key in ("mass", "nullspace") if getattr(job, key)}
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            answer = _TASKS[job.task](_Call(job, given, session, options, order.shares_matrix))
        misses = [str(warning.message) for warning in caught if issubclass(warning.category, AccuracyWarning)]
        notes = [*given.notes, *(str(warning.message) for warning in caught if str(warning.message) not in misses)]
        if job.nodes is not None:
            notes.append("nodes is fixed, so the error was not checked")
        record = order.record(
            "inaccurate" if misses else "ok",
            message="; ".join(dict.fromkeys(misses)),
            notes=list(dict.fromkeys(notes)),
            seconds=time.perf_counter() - start,
            result=outputs.facts(answer, session.matrix),
            read_as=given.read_as,
            versions=versions(),
        )
        folder.mkdir()
        outputs.write(folder, record, answer, job, given, session.matrix)
    except Exception as error:
        return order.failed(error)
    return record
