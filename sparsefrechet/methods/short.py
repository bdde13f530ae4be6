"""A short exponential in one compiled call. It goes before the planner, which is asked only if this cannot vouch."""

import math
from functools import lru_cache

import numpy as np

from ..info import Info
from ..kernels.short import MAX_TERMS, exponentials, is_too_long, tables
from ..operators.block import states_of
from ..operators.directions import Directions
from ..operators.pattern import Pattern
from ..problem import Problem
from ..problem.questions import Value
from ..support import rates
from ..support.arrays import norm
from ..support.jit import is_cached
from ..support.records import changed
from .assembly import answer_with, is_stored_whole

# No series is shorter than this.
LEAST_TERMS = 20
# The share of the tolerance at which the series stops.
SHARE = 0.25
# Beyond this order the derivative is too small a part of the vector for a bound by norms.
MAX_ORDER = 3
# Other sizes of b and of the directions could underflow or overflow as they are scaled.
SAFE_SIZES = 1e-100, 1e100
INFO = Info(method="polynomial", solver="none", solver_reason="products only: one short series", rule="faber")
# Until the kernel is compiled, NumPy screens out long series; so many screenings cost as much as compiling does.
_screenings = iter([] if is_cached(exponentials) else [True] * 1000)


@lru_cache(maxsize=8)
def _whole_square(n: int) -> Pattern:
    return Pattern(np.arange(0, n * n + 1, n, dtype=np.int32), np.tile(np.arange(n, dtype=np.int32), n))


def _links(directions: Directions, phase: complex, dtype: np.dtype) -> tuple[tuple, float]:
    """Return the directions as the kernel takes them, and the logarithm of what their scaling takes out."""
    table: list[tuple[int, int, int, int]] = []
    lists, start, log_factor = [(np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0, dtype))], 0, 0.0
    for each, count, pairs in zip(
        directions.distinct, directions.counts, states_of(directions.counts).links, strict=True
    ):
        (rows, columns, entries), size = each.triplets(), each.bound(2) * len(directions.counts)
        lists.append(
            (rows.astype(np.uint32), columns.astype(np.uint32), np.multiply(entries, phase / size, dtype=dtype))
        )
        table += [(start, start + len(rows), source, target) for source, target in zip(*pairs, strict=True)]
        start, log_factor = start + len(rows), log_factor + count * math.log(size) + math.lgamma(count + 1)
    rows, columns, entries = lists[-1] if len(lists) < 3 else map(np.concatenate, zip(*lists, strict=True))
    return (np.array(table, np.int64).reshape(-1, 4), rows, columns, entries[None]), log_factor


def solve(problem: Problem) -> tuple[Value, Info] | None:
    """Return None unless the series is short, and its answer meets the tolerance."""
    operator, options, rate, block = problem.operator, problem.options, problem.f.rate, problem.block
    if rate is None or not problem.question.plain or problem.times is not None or not operator.has_entries:
        return None
    if options.select_quadrature or options.spectrum is not None or options.progress or problem.order > MAX_ORDER:
        return None
    directions, n, width = problem.directions, operator.n, operator.n if block is None else block.shape[1]
    entries = operator.values.size + 2 * n + sum(each.entry_count for each in directions.distinct) / 2
    most_terms = int(
        rates.PLANNING / (rates.ENTRY * entries * directions.states * (width or n) * (1 if problem.real else 3))
    )
    if most_terms < LEAST_TERMS or not operator.nnz or (block is None and not is_stored_whole(directions, n)):
        return None
    block, dtype = np.eye(n) if block is None else block, np.dtype(float if problem.real else complex)
    sizes = norm(block), abs(rate), *(each.size for each in directions.distinct)
    if not SAFE_SIZES[0] < min(sizes) <= max(sizes) < SAFE_SIZES[1]:
        return None
    pattern, values = _whole_square(n) if operator.dense else operator.pattern, operator.values.reshape(1, -1)
    screened = not exponentials.overloads and next(_screenings, False)
    if screened and is_too_long(pattern, values, rate, problem.order > 0, most_terms):
        return None
    links, log_factor = _links(directions, rate / abs(rate), dtype)
    x, found = np.zeros((3, directions.states * width, n), dtype), np.empty((1, 3))
    np.divide(block.T, sizes[0], out=x[0, :width])
    (sliced, graph), unit = tables(pattern), 0.0 if problem.real else 1j
    stack = np.ascontiguousarray(values), np.array([rate], dtype), x[:1], found
    room = x[1], x[2], np.empty(MAX_TERMS), np.empty(MAX_TERMS), np.empty(sliced[-1].shape, values.dtype)
    exponentials((sliced, graph), stack, (*links, width), unit, (SHARE * options.rtol, most_terms), room)
    (log_unit, error, terms), result = found[0].tolist(), np.ascontiguousarray(x[0, -width:].T)
    operator.work.count(products=int(terms) * x.shape[1])
    if not error < (size := norm(result)):
        return None
    log_unit += log_factor + problem.order * math.log(abs(rate)) + math.log(sizes[0])
    info = changed(INFO, function=problem.f.label, order=problem.order, nodes=int(terms))
    answer = answer_with(problem, result, size, {"truncation": error}, log_unit, info)
    return answer.finish() if answer.met else None
