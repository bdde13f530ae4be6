"""The nodes of one rule, spread over an executor or a Dask cluster.

Each worker gets A once and keeps its analysis; only compressed sums come back.
"""

import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..matrix import Matrix
from ..quadrature import Rule
from ..solvers import Workspace
from ..threads import available_cores, blas_threads
from .problem import Advance, Schedule, Sum

# Matrices that a worker keeps.
KEPT = 2


@dataclass(frozen=True)
class _Shipment:
    """The name by which workers know a matrix, and the Dask clients whose workers have been sent it."""

    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    clients: set[str] = field(default_factory=set)


_received: dict[str, Workspace] = {}
_shipments: "weakref.WeakKeyDictionary[Matrix, _Shipment]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Task:
    token: str
    form: type
    # Without its workspace, and with the back end that the caller chose.
    problem: Any
    rules: list[Rule]
    enclosure: Any
    accuracy: float
    plan: Schedule
    whole: bool | None


def _receive(token: str, csr: Any) -> None:
    if token not in _received:
        _received[token] = Workspace(Matrix(csr))
    for old in list(_received)[:-KEPT]:
        _received.pop(old, None)


def _run(task: _Task, csr: Any) -> tuple[list[Sum], tuple] | None:
    """Sum the task's nodes; None asks for the matrix."""
    if csr is not None:
        _receive(task.token, csr)
    workspace = _received.get(task.token)
    if workspace is None:
        return None
    with np.errstate(all="ignore"), blas_threads(1):
        tally = task.form(replace(task.problem, workspace=workspace)).open(task.rules, task.enclosure, task.accuracy)
        if task.whole is not None:
            tally.use_whole_bases(task.whole)
        sums = tally.schedule(task.rules)[1]
        tally.run(task.plan, sums, lambda done: None)
        return sums, tally.export()


def _ready(executor: Any, matrix: Matrix) -> tuple[str, int, dict[str, Any]]:
    """Return the matrix's name, the executor's slots and its options; a Dask cluster gets the matrix here."""
    shipment = _shipments.setdefault(matrix, _Shipment())
    if not hasattr(executor, "nthreads"):
        return shipment.token, getattr(executor, "_max_workers", available_cores()), {}
    # Not `scatter`: Dask's memory manager drops such copies. A worker that misses this asks later.
    if executor.id not in shipment.clients:
        with suppress(OSError):
            executor.run(_receive, shipment.token, matrix.csr)
        shipment.clients.add(executor.id)
    return shipment.token, sum(executor.nthreads().values()) or 1, {"pure": False}


def over_executor(tally: Any, plan: Schedule, sums: list[Sum], advance: Advance) -> None:
    problem, executor = tally.problem, tally.problem.executor
    matrix, rules = problem.workspace.matrix, [total.rule for total in sums]
    token, slots, options = _ready(executor, matrix)
    light = replace(problem, workspace=None, executor=None, workers=1, solver=tally.choice.backend, shipped=True)
    whole = tally.left.whole if hasattr(tally, "left") else None
    count, tasks = min(slots, len(plan.owner)), []
    for first in range(count):  # interleaved, so that each starts with nodes that matter
        index = np.arange(first, len(plan.owner), count)
        part = Schedule(plan.request.part(index), plan.owner[index], plan.place[index], plan.tolerance)
        tasks.append(_Task(token, type(tally.integral), light, rules, tally.enclosure, tally.accuracy, part, whole))
    asked = [executor.submit(_run, task, None, **options) for task in tasks]
    answers = [future.result() for future in asked]
    again = [
        None if answer else executor.submit(_run, task, matrix.csr, **options)
        for answer, task in zip(answers, tasks, strict=True)
    ]
    for answer, future, task in zip(answers, again, tasks, strict=True):
        parts, bases = answer if future is None else future.result()
        tally.merge(sums, parts, bases, plan.tolerance)
        problem.workspace.count_factorizations(len(task.plan.owner))
        advance(len(task.plan.owner))
