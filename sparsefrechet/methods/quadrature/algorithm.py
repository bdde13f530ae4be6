"""The paper's algorithm. With R(z) = (zI - A)^-1 and a rule f(x) ~ sum of w_j / (z_j - x),

    L(A; E_1..E_k) ~ sum over j of w_j, times the sum over all orderings of R(z_j) E R(z_j) ... E R(z_j).

For E_i = u_i v_i^H a node needs only the vectors R u_i and R^H v_i: the rest are chains of their inner products.
"""

from collections.abc import Sequence

from ..rules import Rule
from .forms.contract import Integrand
from .sums import Sum


def integrate(integrand: Integrand, rules: Sequence[Rule], share: slice = slice(None)) -> list[Sum]:
    """Return the sum of each rule, or of a share of its nodes. The rules share the work of the solver."""
    # 1. The rule: nodes, weights, and how accurately each node must be solved.
    schedule = integrand.schedule(rules).part(share)
    sums = [Sum(rule, integrand.form.log_factor) for rule in schedule.rules]
    # 2. The solves, for a batch of nodes at a time.
    for solutions in integrand.solve(schedule.request):
        # 3. The chains over all orderings of the directions give each node's term.
        terms = integrand.chain(solutions, schedule.request.unit)
        # 4. The weighted terms join the sums, and are compressed as they come in.
        integrand.accumulate(terms, schedule.weights(terms, sums), schedule, sums)
        integrand.problem.progress.advance(len(terms.index))
    return sums
