"""The form for the derivative in all directions at once: the dense resolvents at the nodes of a rule.

For directions with independent Gaussian entries, the mean of ||L(E_1, ..., E_k)||_F^2 is ||K||_F^2, and the same holds
for the error. So the sums that judge a rule are those of a few such samples.
"""

import numpy as np

from ....operators.directions import Directions
from ....operators.single_direction import Entrywise
from ....problem import Problem
from ....problem.questions import Resolvents, Value
from ....solvers.factors import Shifted
from ....support.arrays import log, norm, normalized
from ....support.memory import require
from ....support.probes import generator
from ..sums import Sum
from .arrays import Factorizing
from .blockwise import BlockForm
from .contract import Integrand

# The stack of resolvents, a basis of it, and the products of one step.
STACK_COPIES = 7
# Even an error of rank one shows in this many samples at a hundredth of its size, but for a chance of 1e-6.
SAMPLES = 3


class ResolventForm(BlockForm):
    def __init__(self, problem: Problem) -> None:
        samples = generator(1).standard_normal((SAMPLES, problem.order, problem.operator.n, problem.operator.n))
        counts, sizes = (1,) * problem.order, (1.0,) * problem.order
        sets = [Directions(tuple(map(Entrywise, each)), counts, sizes) for each in samples]
        super().__init__(problem, sets[0])
        self._samples = [BlockForm(problem, each) for each in sets]

    def term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        return np.concatenate([each.term(factor, unit, refinements) for each in self._samples]) / SAMPLES**0.5

    def result(self, total: Sum, allowed: float, integrand: Integrand) -> tuple[Value, float]:
        assert isinstance(integrand, Factorizing)
        problem, rule, n = self.problem, total.rule, self.problem.operator.n
        what = f"{len(rule.nodes)} dense resolvents with {n:,} rows"
        require(STACK_COPIES * 16.0 * len(rule.nodes) * n * n, what, "use a looser rtol or a smaller matrix")
        solved = [integrand.factor(z).solve(np.eye(n), refinements=integrand.refinements) for z in rule.nodes.tolist()]
        stack, exponents = normalized(np.stack(solved))
        logs = log(np.abs(rule.weights)) + (problem.order + 1) * np.log(2) * exponents
        weights = np.exp(logs - logs.max() + 1j * np.angle(rule.weights))
        if problem.real and stack.dtype.kind != "c":
            weights = weights.real
        log_norm, doubtful = float(log(norm(total.core))) + total.log_scale, bool(integrand.enclosure.doubt)
        return Resolvents(stack, weights, rule.log_scale + logs.max(), problem.real, log_norm, doubtful), 0.0
