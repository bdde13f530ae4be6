"""The package's own sparse factorisation. As a back end it serves real shifts that leave a Hermitian A definite.

No library with wheels hands out its supernodes, which selected inversion needs (`selected.py`), nor differentiates its
factorisation (`jets.py`). This one also runs subtrees in threads, both to factorise and to substitute.
"""

import numpy as np

from ...errors import SolverError
from ...operators.operator import Operator
from ...operators.pencil import Pencil
from ..contract import Backend, Factorization, NotDefinite
from .factor import Factor


def analyze(operator: Operator) -> Backend:
    if not operator.hermitian:
        raise SolverError("solver 'multifrontal' does not suit A, which is not Hermitian")
    pencil = Pencil.of(operator)

    def factor(z: complex) -> Factorization:
        if z.imag:
            raise SolverError("solver 'multifrontal' needs real nodes, and the rule for this function has complex ones")
        values = pencil.at(z)  # by columns, and so the conjugates of those by rows
        made = Factor(pencil.columns, (values if operator.real else values.conj())[None], operator.real, operator.work)
        if not (np.sign(made.pivots[0].real) * made.pivots.real > 0).all():
            raise NotDefinite(f"solver 'multifrontal' does not suit A: zI - A is not definite at z = {z.real:.6g}")
        return Factorization(made.solve, made.panels.nbytes, lambda: True, threaded=True, supernodal=made)

    return Backend(factor, releases_gil=True)
