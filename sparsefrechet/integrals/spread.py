"""The nodes of one rule, spread over an executor or a Dask cluster.

Each worker gets A once and keeps its analysis; only compressed sums come back.
"""

import uuid
import weakref
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..matrix import Matrix
from ..quadrature import Rule
from ..solvers import Workspace
from ..threads import available_cores, blas_threads
from .problem import Advance, Schedule, Sum

# Matrices that a worker keeps.
KEPT = 2

_received: dict[str, Workspace] = {}
# On the caller's side: a name for each matrix, and where each Dask client holds it.
_sent: "weakref.WeakKeyDictionary[Matrix, tuple[str, dict[Any, Any]]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Task:
    token: str
    form: type
    # The problem without its workspace, with the back end that the caller chose.
    problem: Any
    tally: tuple[Any, float]
    rules: list[Rule]
    plan: Schedule
    whole: bool | None


def _run(task: _Task, csr: Any) -> tuple[list[Sum], tuple, int] | None:
    """Sum the task's nodes; None asks for the matrix."""
    workspace = _received.get(task.token)
    if workspace is None:
        if csr is None:
            return None
        workspace = _received.setdefault(task.token, Workspace(Matrix(csr)))
        for old in list(_received)[:-KEPT]:
            _received.pop(old, None)
    with np.errstate(all="ignore"), blas_threads(1):
        tally = task.form(replace(task.problem, workspace=workspace)).open(task.rules, *task.tally)
        if task.whole is not None:
            tally.use_whole_bases(task.whole)
        sums = tally.schedule(task.rules)[1]
        tally.run(task.plan, sums, lambda done: None)
        return sums, tally.export(), len(task.plan.owner)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter")


def _submit(executor: Any, task: _Task, matrix: Matrix, resend: bool) -> Any:
    if not _is_dask(executor):
        return executor.submit(_run, task, matrix.csr if resend else None)
    copies = _sent[matrix][1]
    held = copies.get(executor.id)
    if held is None or held.status != "finished":  # the last copy may have gone with its worker
        held = copies[executor.id] = executor.scatter([matrix.csr], broadcast=True, hash=False)[0]
    return executor.submit(_run, task, held, pure=False)


def _result(executor: Any, future: Any, task: _Task, matrix: Matrix) -> tuple[list[Sum], tuple, int]:
    try:
        return future.result()
    except Exception:
        if not _is_dask(executor) or _sent[matrix][1][executor.id].status == "finished" and future.status == "error":
            raise
    return _submit(executor, task, matrix, resend=True).result()


def over_executor(tally: Any, plan: Schedule, sums: list[Sum], advance: Advance) -> None:
    problem, executor = tally.problem, tally.problem.executor
    matrix = problem.workspace.matrix
    token = _sent.setdefault(matrix, (uuid.uuid4().hex, {}))[0]
    slots = sum(executor.nthreads().values()) if _is_dask(executor) else getattr(executor, "_max_workers", 0)
    count = min(slots or available_cores(), len(plan.owner))
    light = replace(problem, workspace=None, executor=None, workers=1, solver=tally.choice.backend)
    whole = tally.left.whole if hasattr(tally, "left") else None
    tasks = []
    for first in range(count):  # interleaved, so that each starts with nodes that matter
        index = np.arange(first, len(plan.owner), count)
        part = Schedule(plan.request.part(index), plan.owner[index], plan.place[index], plan.tolerance)
        rules = [total.rule for total in sums]
        tasks.append(_Task(token, type(tally.integral), light, (tally.enclosure, tally.accuracy), rules, part, whole))
    futures = [_submit(executor, task, matrix, resend=False) for task in tasks]
    if not _is_dask(executor):
        futures = [_retried(executor, future, task, matrix) for future, task in zip(futures, tasks, strict=True)]
    for future, task in zip(futures, tasks, strict=True):
        parts, bases, done = _result(executor, future, task, matrix)
        tally.merge(sums, parts, bases, plan.tolerance)
        problem.workspace.count_factorizations(done)
        advance(done)


def _retried(executor: Any, future: Any, task: _Task, matrix: Matrix) -> Any:
    return future if future.result() is not None else _submit(executor, task, matrix, resend=True)
