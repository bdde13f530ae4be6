"""exp, phi, cos and sin as sums of flows: derivatives of exp(t B), with B real or Hermitian where possible.

phi_k(t A) b is the top of exp(t B) times the last unit vector, for B = [[A, b e_1^T], [0, J]] with a k-by-k shift J.
This is the augmented matrix of Saad and of Sidje.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..info import Info
from ..kernels.cost_model import BLAS_ROWS
from ..operators.directions import Directions
from ..operators.matrix_free import MatrixFree
from ..operators.operator import Dense, Operator
from ..problem import Problem
from ..support.arrays import norm, power_of_two
from .assembly import answer_with
from .contract import Answer


@dataclass(frozen=True, eq=False)
class Flow:
    """`weight` times the derivative of exp(rate A) in these directions, times the block if there is one."""

    operator: Operator
    directions: Directions
    block: np.ndarray | None
    rate: complex
    weight: complex


@dataclass(frozen=True)
class Flowed:
    """A computed flow at each time, without its weight: `values` and their `errors`, in units of exp(log_units)."""

    values: np.ndarray
    errors: Mapping[str, np.ndarray]
    log_units: np.ndarray


def _bordered(operator: Operator, border: sp.csr_array) -> Operator:
    """Return [[A], [0]] with the columns `border` beside it."""
    n, size = operator.n, border.shape[0]
    if operator.has_entries:
        entries = sp.hstack([sp.vstack([operator.csr, sp.csr_array((size - n, n))]), border], format="csr")
        # The border must not move A out of the kernel, for which a method may have been chosen.
        dense = operator.dense and not n < BLAS_ROWS <= size
        return Dense(entries.toarray(), operator.work) if dense else Operator(entries, operator.work)

    def product(x: np.ndarray) -> np.ndarray:
        return border @ x[n:] + np.concatenate([operator.apply(x[:n]), np.zeros_like(x[n:])])

    def adjoint(x: np.ndarray) -> np.ndarray:
        return np.concatenate([operator.apply(x[:n].conj(), transpose=True).conj(), border.conj().T @ x])

    dtype = border.dtype if operator.real else complex
    linear = LinearOperator((size, size), product, adjoint if operator.has_adjoint else None, dtype=dtype)
    bordered = MatrixFree(linear, operator.work)
    bordered.precision = max(bordered.precision, operator.precision)
    return bordered


def _for_phi(flow: Flow, phi_index: int) -> Flow:
    operator, directions = flow.operator, flow.directions
    block = np.eye(operator.n) if flow.block is None else flow.block
    width, size = block.shape[1], power_of_two(float(np.abs(block).sum(axis=0).max()))
    added = phi_index * width
    top = sp.hstack([sp.csr_array(block / size), sp.csr_array((operator.n, added - width))])
    border = sp.csr_array(sp.vstack([top, sp.eye_array(added, k=width)])) / abs(flow.rate)
    directions = replace(directions, distinct=tuple(each.padded(operator.n + added) for each in directions.distinct))
    last_units = np.eye(operator.n + added, width, width - operator.n - added)
    weight = flow.weight * size * (abs(flow.rate) / flow.rate) ** phi_index
    return Flow(_bordered(operator, border), directions, last_units, flow.rate, weight)


def factor_out_phase(directions: Directions, phase: complex) -> tuple[complex, Directions]:
    """Return directions for A / phase, real ones where that is possible, and the factor that the derivative needs."""
    if phase == 1 and directions.real:
        return 1.0, directions
    split = [each.factor_out_phase() for each in directions.distinct]
    factor = np.prod([(own / phase) ** count for (own, _), count in zip(split, directions.counts, strict=True)])
    return complex(factor), replace(directions, distinct=tuple(each for _, each in split))


def without_phase(problem: Problem) -> tuple[complex, Operator]:
    """Return a phase, and a real or Hermitian A / phase if A is complex and there is one; otherwise 1 and A."""
    operator = problem.operator
    multiple = None if operator.real else operator.real_multiple or operator.hermitian_multiple
    return multiple or (1.0, operator)


def flows_of(problem: Problem) -> list[Flow]:
    """Return the flows that add up to the answer; for a real problem, to something whose real part it is."""
    terms, (phase, operator) = problem.f.exponentials, without_phase(problem)
    factor, directions = factor_out_phase(problem.directions, phase)
    if problem.real and len(terms) == 2:  # the second is the conjugate of the first
        terms, factor = terms[:1], 2 * factor
    flows = [Flow(operator, directions, problem.block, rate * phase, weight * factor) for weight, rate in terms]
    flows = [flow if flow.rate.imag else replace(flow, rate=flow.rate.real) for flow in flows]
    return [_for_phi(flow, problem.f.phi_index) for flow in flows] if problem.f.phi_index else flows


def answer_of(problem: Problem, flows: Sequence[Flow], flowed: Sequence[Flowed], info: Info) -> Answer:
    """Add up the flows, and judge the sum at each time."""
    answers = []
    for place, time in enumerate(problem.output_times.tolist()):
        logs = [each.log_units[place] + np.log(abs(flow.weight)) for flow, each in zip(flows, flowed, strict=True)]
        log_unit, errors, terms = float(max(logs)), dict.fromkeys(flowed[0].errors, 0.0), []
        for flow, each, own in zip(flows, flowed, logs, strict=True):
            share, values = float(np.exp(own - log_unit)), each.values[place, : problem.operator.n]
            weight = share * flow.weight / abs(flow.weight)
            terms.append(values if weight == 1 else values * (weight if weight.imag else weight.real))
            errors = {cause: error + share * float(each.errors[cause][place]) for cause, error in errors.items()}
        total = sum(terms[1:], terms[0])
        total = total.real if problem.real else total
        log_unit -= problem.f.phi_index * np.log(time)
        answers.append(answer_with(problem, total, norm(total), errors, log_unit, info))
    return answers[0] if problem.times is None else Answer.joined(answers)
