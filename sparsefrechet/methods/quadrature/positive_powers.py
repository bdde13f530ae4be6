"""A^p b for p > 0, where A is semidefinite or its spectrum is very wide.

A rule for z^p has terms as large as ||A||^p, and needs a gap at zero. So whole powers are applied first, and the rule
is for the negative power that is left. The product A b has no part in the null space of A but its rounding.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ... import functions, spectrum
from ...errors import SpectrumError
from ...info import Info
from ...operators.enclosure import Enclosure
from ...operators.operator import Operator
from ...problem import Problem
from ...problem.questions import Action, Value
from ...spectrum import hermitian, lanczos
from ...support.arrays import EPS, norm
from ..contract import Answer, Pause, goal, judged
from .control import controlled

# Over this ratio of the ends of the spectrum, the terms of a rule for z^p start to cancel.
WIDE = 1e10
# An eigenvalue within this many roundings of the norm counts as zero.
NULL_ROUNDINGS = 64.0
# Products that are spent on finding the gap above zero, before factorisations take over.
GAP_PRODUCTS = 600
# Without a known gap, the rule reaches down to between these shares of the norm.
DEEPEST, SHALLOWEST = 1e-12, 1e-3
# The share of the tolerance for the rounding of A b, which the negative power magnifies.
ROUNDING_SHARE = 0.1


def _finished(problem: Problem, added: float, answer: Answer) -> tuple[Value, Info]:
    """Add the error of the products to the report of the negative power."""
    value, info = answer.finish()
    if info.error_estimate is None:
        return value, info
    size = np.float64(norm(np.asarray(value)))
    estimate = info.error_estimate + added / size
    if not info.message and not estimate * size <= goal(problem, size, 0.0):
        return value, judged(info, estimate, "b lies so near the null space of A that A b is mostly rounding")
    return value, judged(info, estimate, info.message)


def _gap(operator: Operator, block: np.ndarray, rounding: float) -> float:
    """Return a point below which the block has no more weight than its rounding; zero if products show none."""
    weight, gap = (NULL_ROUNDINGS * rounding / norm(block)) ** 2, 0.0
    most = GAP_PRODUCTS if operator.has_entries else hermitian.MAX_PRODUCTS
    # Lanczos takes the block as one long vector, whose weights are the sums of the columns' own, so none can cancel.
    for seen in lanczos.ranges_from(operator.apply, block if operator.real else block + 0j, weight, most):
        gap = max(gap, seen.lo)
        if gap > seen.inner_lo / 8 or seen.inner_lo <= 0:
            break
    return gap


def _is_semidefinite(operator: Operator) -> bool:
    shift = -NULL_ROUNDINGS * EPS * operator.norm
    return hermitian.gershgorin(operator).lo >= shift or hermitian.definite_factor(operator, shift) is not None


def _semidefinite(
    operator: Operator, block: np.ndarray, rounding: float, power: float, rtol: float
) -> Enclosure | None:
    """Return the enclosure for a negative power of a singular A, on a block from its range."""
    proved = operator.has_entries and _is_semidefinite(operator)
    hi = hermitian.tighten(operator, spectrum.SupportRequest(), 1.0, strict=False).hi
    if not block.any():
        return Enclosure.interval(0.0, hi) if proved else None
    if (proved or not operator.has_entries) and (gap := _gap(operator, block, rounding)) > DEEPEST * hi:
        return replace(Enclosure.interval(gap, hi), on_range=True)
    if not proved:
        return None
    # A rule that reached deeper would magnify the rounding; an eigenvalue that it misses shows as slow convergence.
    depth = np.clip((rounding / (ROUNDING_SHARE * rtol * norm(block))) ** (-1 / power), DEEPEST, SHALLOWEST)
    return replace(Enclosure.interval(0.0, hi), on_range=True, resolved=Enclosure.interval(depth * hi, hi))


def answers(problem: Problem) -> Iterator[Answer | Pause] | None:
    """Answer for f(A) b as a negative power times a product with b; None if the rule for f itself will do."""
    f, options, operator, block = problem.f, problem.options, problem.operator, problem.block
    exponent = f.cut.exponent or 0.0 if f.cut else 0.0
    if problem.order or block is None or exponent <= 0 or options.rule != "auto":
        return None
    refusal, enclosure = None, None
    try:
        enclosure = spectrum.enclose(operator, f, options.spectrum)
        lo, hi = enclosure.moduli(0.0)
        if (enclosure.doubt and not operator.hermitian) or (not enclosure.doubt and hi <= WIDE * lo):
            return None
    except SpectrumError as error:
        if not operator.hermitian or (options.spectrum is not None and options.spectrum[0] != 0):
            raise
        refusal = error
    sizes, products = np.abs(block), int(np.ceil(exponent))
    for _ in range(products):
        block = operator.apply(block)
        sizes = operator.apply_magnitudes(sizes)
    rounding, power = operator.precision * norm(sizes) / 2, exponent - products
    if not np.isfinite(rounding):
        raise SpectrumError(f"A^{products} b overflows; scale A")
    if enclosure is None or enclosure.doubt or enclosure.moduli(0.0)[0] <= NULL_ROUNDINGS * EPS * operator.typical_row:
        rtol = max(options.rtol, EPS)
        enclosure = _semidefinite(operator, block, rounding, power, rtol) if operator.hermitian else None
    if enclosure is None and refusal is not None:
        raise refusal
    if enclosure is None:
        return None
    added = rounding * (enclosure.resolved or enclosure).moduli(0.0)[0] ** power if block.any() else 0.0
    if not added:
        info = Info(solver="none", solver_reason="A b is zero", rule="none")
        return iter([Answer.of(problem, problem.zero(), 0.0, {}, 0.0, info)])
    share = 1 - 2 * ROUNDING_SHARE
    inner = replace(options, rtol=share * options.rtol, atol=share * options.atol, spectrum=None)
    left = replace(problem, f=functions.power(power), question=Action(problem.directions, block), options=inner)
    steps, finish = controlled(left, enclosure), partial(_finished, problem, added)
    return (step if isinstance(step, Pause) else replace(step, finish=partial(finish, step)) for step in steps)
