"""The nodes of the rules, spread over an executor or a Dask cluster.

Each worker gets A once and keeps its analysis; only compressed sums come back.
"""

import uuid
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...functions import resolve
from ...operators.enclosure import Enclosure
from ...operators.operator import Operator
from ...problem import Problem
from ...problem.options import Options
from ...problem.questions import Question
from ...support.protocols import Solver
from ...support.threads import available_cores, blas_threads
from ..rules import Rule
from .algorithm import integrate
from .forms import FactoredForm, choose
from .forms.contract import Bases, Integrand, integrand_of
from .sums import Sum

# Matrices that a worker keeps.
KEPT = 2


@dataclass(frozen=True)
class _Shipment:
    """The name by which workers know a matrix, and the Dask clients whose workers have been sent it."""

    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    clients: set[str] = field(default_factory=set)


_received: dict[str, Operator] = {}
_shipments: "weakref.WeakKeyDictionary[Operator, _Shipment]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Task:
    """A share of the nodes. The weights of the rules stand for f, which may not survive pickling."""

    token: str
    question: Question
    real: bool
    backend: Solver
    # For the factored form, whether its coordinates are the entries; None for the other forms.
    whole: bool | None
    rules: Sequence[Rule]
    enclosure: Enclosure
    accuracy: float
    share: slice


def _receive(token: str, csr: sp.csr_array) -> None:
    if token not in _received:
        _received[token] = Operator(csr)
    for old in list(_received)[:-KEPT]:
        _received.pop(old, None)


def _run(task: _Task, csr: sp.csr_array | None) -> tuple[list[Sum], Bases] | None:
    """Sum the task's nodes; None asks for the matrix."""
    if csr is not None:
        _receive(task.token, csr)
    if (operator := _received.get(task.token)) is None:
        return None
    problem = Problem(resolve("inv"), operator, task.question, Options(solver=task.backend, workers=1), task.real)
    with np.errstate(all="ignore"), blas_threads(1):
        form = choose(problem, factored=False) if task.whole is None else FactoredForm(problem, task.whole)
        integrand = integrand_of(form, task.rules, task.enclosure, task.accuracy)
        assert integrand is not None
        return integrate(integrand, task.rules, task.share), integrand.export()


def _ready(executor: Any, operator: Operator) -> tuple[str, int, dict[str, bool]]:
    """Return the matrix's name, the executor's slots and its options; a Dask cluster gets the matrix here."""
    shipment = _shipments.setdefault(operator, _Shipment())
    if not hasattr(executor, "nthreads"):
        return shipment.token, getattr(executor, "_max_workers", available_cores()), {}
    # Dask's memory manager would drop scattered copies, so each worker is sent its own. One that misses it asks later.
    if executor.id not in shipment.clients:
        with suppress(OSError):
            executor.run(_receive, shipment.token, operator.csr)
        shipment.clients.add(executor.id)
    return shipment.token, sum(executor.nthreads().values()) or 1, {"pure": False}


def over_executor(integrand: Integrand, rules: Sequence[Rule], executor: Any) -> list[Sum]:
    problem, schedule, backend = integrand.problem, integrand.schedule(rules), integrand.choice.backend
    assert backend is not None
    token, slots, options = _ready(executor, problem.operator)
    whole = integrand.whole if isinstance(integrand.form, FactoredForm) else None
    common = (token, problem.question, problem.real, backend, whole, rules, integrand.enclosure, integrand.accuracy)
    count = min(slots, len(schedule.owner))
    # The shares are interleaved, so that each starts with nodes that matter.
    tasks = [_Task(*common, slice(first, None, count)) for first in range(count)]
    asked = [executor.submit(_run, task, None, **options) for task in tasks]
    futures = [
        future if future.result() else executor.submit(_run, task, problem.operator.csr, **options)
        for future, task in zip(asked, tasks, strict=True)
    ]
    sums = [Sum(rule, integrand.form.log_factor) for rule in schedule.rules]
    for future, task in zip(futures, tasks, strict=True):
        integrand.merge(sums, *future.result())
        problem.operator.work.count(factorizations=len(schedule.owner[task.share]))
        problem.progress.advance(len(schedule.owner[task.share]))
    return sums
