"""The things that can be asked about a derivative. Each knows its order, and what its answer looks like if zero."""

from dataclasses import dataclass

import numpy as np

from ..lowrank import LowRankMatrix
from .entries import TraceEntries
from .fitting import Composite
from .plain import Action, Derivative


@dataclass(frozen=True)
class Resolvents:
    """A Kronecker form: exp(log_scale) times the weighted sum of chains of `stack`, or its real part if `real`."""

    stack: np.ndarray
    weights: np.ndarray
    log_scale: float
    real: bool
    # The logarithm of about its Frobenius norm, and whether the rule may have missed eigenvalues.
    log_norm: float
    doubtful: bool = False


@dataclass(frozen=True)
class KroneckerForm:
    """The derivative in all directions at once, in a form that can be multiplied with them."""

    order: int
    real = True

    def zero(self, n: int, dtype: type) -> Resolvents:
        return Resolvents(np.zeros((1, n, n)), np.zeros(1), 0.0, True, -np.inf)


Question = Derivative | Action | TraceEntries | KroneckerForm | Composite
Value = LowRankMatrix | np.ndarray | Resolvents
