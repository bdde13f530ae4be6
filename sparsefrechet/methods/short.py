"""One problem as a stack of one. It goes before the planner, which is asked only if this cannot vouch."""

import math
from functools import lru_cache

import numpy as np

from ..info import Info
from ..kernels.short import ERROR, LARGE, SMALL, TERMS, exponentials, is_too_long
from ..kernels.stack import Family, Listing
from ..operators.operator import Operator
from ..operators.pattern import Pattern, per_pattern
from ..problem import Problem
from ..problem.fitting import PatternGradient
from ..problem.questions import Value
from ..support import rates
from ..support.arrays import norm
from ..support.jit import is_cached
from ..support.records import changed
from .assembly import answer_with, is_stored_whole
from .contract import judged
from .stacks import series
from .stacks.batch import Batch, Links, Matrices

INFO = Info(method="polynomial", solver="none", solver_reason="products only: one short series", rule="faber")
# Until the kernel is compiled, NumPy screens out long series; so many screenings cost as much as compiling does.
_screenings = iter([] if is_cached(exponentials) else [True] * 1000)
_FIRST = np.zeros((1, 2), np.int64)


@per_pattern
def _family(pattern: Pattern) -> Family:
    return Family.of(pattern)


@lru_cache(maxsize=8)
def _whole_square(n: int) -> Pattern:
    return Pattern(np.arange(0, n * n + 1, n, dtype=np.int32), np.tile(np.arange(n, dtype=np.int32), n))


def _pattern(operator: Operator) -> Pattern:
    return _whole_square(operator.n) if operator.dense else operator.pattern


def matrices_of(operator: Operator, links: Links) -> Matrices:
    return Matrices(_family(_pattern(operator)), operator.values.reshape(1, -1), links)


def _most_terms(problem: Problem, rate: complex, columns: int) -> int:
    """Return 0, before any table is made, where the series is sure to take longer than the planner does."""
    operator, directions = problem.operator, problem.directions
    sizes = abs(rate), *(each.size for each in directions.distinct)
    if not operator.nnz or not SMALL**0.5 < min(sizes) <= max(sizes) < LARGE**0.5:
        return 0
    entries = operator.values.size + 2 * operator.n + sum(each.entry_count for each in directions.distinct)
    terms = series.most_terms(entries * directions.states * columns, directions.order, problem.real, rates.PLANNING)
    screened = terms and not exponentials.overloads and next(_screenings, False)
    return (
        0 if screened and is_too_long(_pattern(operator), operator.values, rate, directions.order > 0, terms) else terms
    )


def _action(problem: Problem, rate: complex) -> tuple[Value, Info] | None:
    operator, block, directions = problem.operator, problem.block, problem.directions
    columns = problem.columns
    if (block is None and not is_stored_whole(directions, operator.n)) or not (
        terms := _most_terms(problem, rate, columns)
    ):
        return None
    block, dtype = np.eye(operator.n) if block is None else block, np.dtype(float if problem.real else complex)
    links, x = Links.of(directions), np.zeros((1, directions.states * columns, operator.n), dtype)
    x[0, :columns], runner = block.T, series.Runner(matrices_of(operator, links), dtype, columns, terms, 1)
    found = runner.in_turn(_FIRST, np.array([rate], dtype), x, series.SHARE * problem.options.rtol, False)[0].tolist()
    result = np.ascontiguousarray(x[0, -columns:].T)
    operator.work.count(products=int(found[TERMS]) * x.shape[1])
    if not found[ERROR] < (size := norm(result)):
        return None
    log_unit = float(links.log_factors[0]) + problem.order * math.log(abs(rate))
    info = changed(INFO, function=problem.f.label, order=problem.order, nodes=int(found[TERMS]))
    answer = answer_with(problem, result, size, {"truncation": found[ERROR]}, log_unit, info)
    return answer.finish() if answer.met else None


def _gradient(problem: Problem, rate: complex) -> tuple[Value, Info] | None:
    question = problem.asked(PatternGradient)
    if question.groups > 1 or not _most_terms(problem, rate, problem.columns * len(question.times)):
        return None
    matrices = matrices_of(problem.operator, Links.of(question.directions))
    batch = Batch(matrices, question.times[None, :, None], question.block[None], question.weights[None], 1)
    wanted = Listing(question.rows.astype(np.uint32), question.pattern.indices.astype(np.uint32))
    found = series.solve(batch, rate, problem.options, wanted)
    if found is None or not found.shortfalls[0] <= 1 or not (size := norm(found.values)):
        return None
    problem.operator.work.count(products=found.terms * question.directions.states * problem.columns)
    info = changed(INFO, function=problem.f.label, order=problem.order, nodes=found.terms)
    return found.values, judged(info, found.shortfalls[0] * (problem.options.rtol + problem.options.atol / size), "")


def solve(problem: Problem) -> tuple[Value, Info] | None:
    """Return None unless the series is short, and its answer meets the tolerance."""
    question, rate = problem.question, problem.f.rate
    if (
        rate is None
        or not problem.operator.has_entries
        or not problem.options.plans_freely
        or question.shares is not None
    ):
        return None
    if question.plain and problem.times is None:
        return _action(problem, rate)
    return _gradient(problem, rate) if isinstance(question, PatternGradient) and question.pattern.nnz else None
