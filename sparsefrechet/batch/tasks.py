"""Running one job: the call of the library, and the record of how it went."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..api import sensitivity
from ..api.condition import cond, kronecker_form
from ..api.derivative import Prepared, prepare
from ..errors import AccuracyWarning
from . import outputs
from .inputs import Arguments, LoadedMatrix
from .layout import Record
from .orders import Order, Progress
from .provenance import versions
from .schema import Job


class Session:
    """One matrix, with the spectrum and factorisations that its jobs share."""

    def __init__(self, matrix: LoadedMatrix) -> None:
        self.matrix = matrix
        self._prepared: Prepared | None = None

    def prepared(self, f: Any, options: dict[str, Any], shared: bool) -> Prepared:
        if self._prepared is None:
            # Made with no options, so that no job inherits those of another.
            self._prepared = prepare(f, self.matrix.A, memory=None if shared else 0)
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
        return self.job.function.build(), self.session.matrix.A

    def prepared(self) -> Prepared:
        return self.session.prepared(self.job.function.build(), self.options, self.shared)


def _frechet(call: _Call) -> outputs.Answer:
    L = call.prepared().frechet(call.given.directions)
    return outputs.Answer(L, L.info)


def _action(call: _Call) -> outputs.Answer:
    prepared = call.prepared()
    assert call.given.b is not None
    times = call.job.times.build() if call.job.times else None
    values = prepared.action(call.given.directions, call.given.b, times=times)
    return outputs.Answer(values, prepared.info, rows=np.arange(len(call.given.b))[:, None], times=times)


def _gradient(call: _Call) -> outputs.Answer:
    assert call.given.u is not None and call.given.v is not None
    G = sensitivity.gradient(*call.problem, call.given.u, call.given.v, **call.options)
    return outputs.Answer(G, G.info)


def _trace_derivative(call: _Call) -> outputs.Answer:
    derivative = getattr(sensitivity, call.job.task)
    values = derivative(*call.problem, call.given.pairs, symmetric=call.job.symmetric, **call.options)
    return outputs.Answer(values, rows=call.given.pairs)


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
    "trace_gradient": _trace_derivative,
    "trace_hessian": _trace_derivative,
    "cond": _cond,
    "kronecker_form": _kronecker_form,
}


def perform(
    order: Order, given: Arguments, session: Session, folder: Path, progress: Progress | None, executor: Any = None
) -> Record:
    """Compute a job and write its files into `folder`. Whatever goes wrong becomes a failed record."""
    job, start = order.job, time.perf_counter()
    options = job.options | {key: value for key, value in (("progress", progress), ("executor", executor)) if value}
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
            versions=versions(),
        )
        folder.mkdir()
        outputs.write(folder, record, answer, job, given, session.matrix)
    except Exception as error:
        return order.failed(error)
    return record
