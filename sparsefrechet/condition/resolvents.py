"""A rule that is accurate for the derivative in all directions at once, and the dense resolvents at its nodes.

For directions with independent Gaussian entries, the mean of ||L(E_1, ..., E_k)||_F^2 is ||K||_F^2, and the same holds
for the error. So the driver's error control on one such derivative vouches for the whole Kronecker form K.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import log, norm, normalized
from ..control import Driver
from ..derivative import Prepared
from ..enclosure import Enclosure
from ..functions import Function
from ..info import Info
from ..integrals import Problem, Sum
from ..integrals.blockwise import BlockIntegral, BlockTally
from ..integrals.problem import Advance
from ..memory import require
from ..options import Options
from ..probes import generator
from ..progress import reporting
from ..quadrature import Rule
from ..solvers import Workspace
from .measured import Measured

# One random sample may show this much less of the error than there is.
SAMPLE_SAFETY = 4.0
# The stack of resolvents, a basis of it, and the products of one step.
STACK_COPIES = 7


@dataclass(frozen=True)
class Resolvents:
    """The derivative is exp(log_scale) times the weighted sum of chains of `stack`; its real part if `real`."""

    stack: np.ndarray
    weights: np.ndarray
    log_scale: float
    real: bool
    # About ||K||_F. Its error is that of K.
    frobenius: Measured


class _RuleTally(BlockTally):
    """Answers with the rule that gave a sum, in place of the sum."""

    sums: Sequence[Sum] = ()

    def add(self, rules: Sequence[Rule], advance: Advance) -> list[Sum]:
        added = super().add(rules, advance)
        self.sums = [*self.sums, *added]
        return added

    def answer(self, core: np.ndarray, log_scale: float, allowed: float) -> tuple[Any, float]:
        rule = next(total.rule for total in self.sums if total.core is core)
        problem, n = self.problem, self.problem.workspace.matrix.n
        what = f"{len(rule.nodes)} dense resolvents with {n:,} rows"
        require(STACK_COPIES * 16.0 * len(rule.nodes) * n * n, what, "use a looser rtol or a smaller matrix")
        stack, exponents = normalized(
            np.stack([self._factor(z).solve(np.eye(n), refinements=self.refinements) for z in rule.nodes.tolist()])
        )
        logs = log(np.abs(rule.weights)) + (problem.order + 1) * np.log(2) * exponents
        weights = np.exp(logs - logs.max() + 1j * np.angle(rule.weights))
        if problem.real and stack.dtype.kind != "c":
            weights = weights.real
        doubt = self.enclosure.doubt
        size = Measured(float(log(norm(core))) + log_scale, np.inf if doubt else 0.0, doubt)
        return Resolvents(stack, weights, rule.log_scale + logs.max(), problem.real, size), 0.0


class _RuleIntegral(BlockIntegral):
    def open(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> BlockTally | None:
        plain = super().open(rules, enclosure, accuracy, failed)
        return plain and _RuleTally(self, enclosure, accuracy, plain.choice)


class _Sampled(Prepared):
    def _solve(self, problem: Problem) -> tuple[Any, Info]:
        with reporting(self._options.progress) as report:
            return Driver(problem, self._f, self._options, report, _RuleIntegral(problem)).run()


def resolvents(f: Function, workspace: Workspace, order: int, options: Options, rtol: float) -> Resolvents:
    """Return a sum that aims at the relative error `rtol` in the Kronecker form of this order."""
    n = workspace.matrix.n
    sampled = _Sampled(f, workspace, options.updated(rtol=rtol / SAMPLE_SAFETY, atol=0.0))
    found = sampled._compute(list(generator(1).standard_normal((order, n, n))), None)
    info = sampled.info
    assert info is not None
    error = SAMPLE_SAFETY * (info.error_estimate or 0.0)
    if not isinstance(found, Resolvents):  # the terms left the range of doubles
        return Resolvents(np.zeros((1, n, n)), np.zeros(1), 0.0, True, Measured(-np.inf, np.inf, info.message))
    # The sum may miss its own aim and still be good enough for the caller, who judges the error.
    cause = info.message or "the quadrature is not that accurate"
    return replace(found, frobenius=found.frobenius * Measured(0.0, error, cause))
