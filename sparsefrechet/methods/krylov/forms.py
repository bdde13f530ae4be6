"""How each question is put together from its bases.

An action or a Jacobian is linear in one basis, which starts from b. A gradient or a Hessian is bilinear in that and a
second one, for the transposes, which starts from the weights. The core holds the coordinates, summed over the nodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import lgamma

import numpy as np

from ...lowrank.factor import Factor
from ...lowrank.product import Product
from ...operators.block import BlockOperator, States, singles, states_of
from ...operators.generalized import raw
from ...operators.single_direction import Direction
from ...problem import Problem
from ...problem.fitting import ActionSum, Hessian, Jacobian, PatternGradient
from ...problem.questions import Action
from ...support.arrays import EPS, multiply, norm, power_of_two, row_norms
from .basis import Basis

# Parts of a bilinear core below this share of the largest are not looked at.
SLIGHT = 0.01
# The exponentials at all times of one span have about this rank.
TIME_RANK = 40


def _leading(core: np.ndarray) -> Iterator[np.ndarray]:
    """Yield for each basis the coordinates of the vectors that the core mostly consists of; the first has norm one."""
    for side in core.reshape(-1, core.shape[2]).T, np.hstack(list(core)):
        directions, weights, _ = np.linalg.svd(side, full_matrices=False)
        yield (directions * (weights / (weights[0] or 1.0))).T[: 1 + (weights > SLIGHT * weights[0]).sum()]


class Form:
    """An action. The errors of a value are at most `gain` times those of the vectors, or of their products."""

    # Whether there are two bases, and whether the times are added up.
    bilinear = summed = False
    # Until the value is known, it is taken for this share of the sum of its terms.
    first_guess = 1.0

    def __init__(self, problem: Problem) -> None:
        self.problem, self.gain = problem, 1.0
        self.directions, self.states = self._directions()
        assert problem.block is not None
        self.block = problem.block

    def _directions(self) -> tuple[Sequence[Direction], States]:
        return self.problem.directions.distinct, states_of(self.problem.directions.counts)

    @property
    def vectors(self) -> int:
        """The vectors with n rows that one step solves for."""
        return len(self.states) * self.block.shape[1]

    def mixing(self, weights: np.ndarray) -> np.ndarray:
        """Given the weights of the times at the nodes, return the combinations of the times that are worked with."""
        return np.eye(len(weights))

    def _starts(self, augmented: BlockOperator) -> list[tuple[BlockOperator, np.ndarray]]:
        return [(augmented, self.block)]

    def _log_factor(self, scales: np.ndarray) -> float:
        counts = self.problem.directions.counts
        return sum(lgamma(count + 1) for count in counts) - float(np.log(scales) @ counts)

    def starts(self, scales: Sequence[float]) -> list[tuple[BlockOperator, np.ndarray]]:
        """Return what each basis is built for, at size one. `log_unit` is what that takes out of the value."""
        found = self._starts(BlockOperator(self.problem.operator, self.directions, scales, self.states))
        sizes = [power_of_two(norm(start)) for _, start in found]
        self.log_unit = float(np.log(sizes).sum()) + self._log_factor(np.array(scales))
        return [(augmented, start / size) for (augmented, start), size in zip(found, sizes, strict=True)]

    def values(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        """Return one value for each time; for a bilinear form, one in all."""
        vectors = bases[0].vectors[:, -1]
        return (core @ vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])

    def sizes(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        """Return bounds on the norms of the values, without forming long ones."""
        return row_norms(core)

    def shares(self, core: np.ndarray, bases: Sequence[Basis]) -> tuple[float, float]:
        """Return how much of `gain` applies to the terms themselves, and to rounding errors in the vectors."""
        return 1.0, 1.0


class _Jacobian(Form):
    def _directions(self) -> tuple[Sequence[Direction], States]:
        parameters = self.problem.asked(Jacobian).parameters
        return parameters, singles(len(parameters))

    def _log_factor(self, scales: np.ndarray) -> float:
        self.factors = scales.min() / scales
        return -float(np.log(scales.min()))

    def values(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        return np.tensordot(core, bases[0].vectors[..., 0], 1)[:, 1:].transpose(0, 2, 1) * self.factors


class _Hessian(_Jacobian):
    """Entry (i, j) is y^T E_i x_j + y^T E_j x_i, for the first derivatives x_j and the plain adjoint y."""

    bilinear, summed, first_guess = True, True, 0.03

    def _starts(self, augmented: BlockOperator) -> list[tuple[BlockOperator, np.ndarray]]:
        plain = replace(augmented, directions=[], scales=[], states=states_of(()))
        return [(augmented, self.block), (plain.dual(), plain.lifted(self.problem.asked(Hessian).weights))]

    def _log_factor(self, scales: np.ndarray) -> float:
        self.size = power_of_two(total := norm(np.array([raw(each).bound(2) for each in self.directions])))
        self.gain = 2 * total / self.size
        return super()._log_factor(scales) + float(np.log(self.size))

    def values(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        right, left = bases[0].vectors[..., 0], bases[1].vectors[:, 0, :, 0].T @ (core[0] / self.size)
        moved = (raw(each).transposed().apply(left) for each in self.directions)
        ordered = np.array([np.matmul(right[:, 1:], each.T[:, :, None]).sum(axis=0)[:, 0] for each in moved])
        return (ordered * self.factors + (ordered * self.factors).T)[None]

    def sizes(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        return np.array([norm(self.values(core, bases))])

    def shares(self, core: np.ndarray, bases: Sequence[Basis]) -> tuple[float, float]:
        """An error on one side meets the directions times the other, on which they may be far below their norms."""
        right, left = (
            np.tensordot(c, basis.vectors[..., 0], 1) for c, basis in zip(_leading(core), bases, strict=True)
        )
        gains = []
        for vectors, transpose in (right[:, 1:], False), (left, True):
            block = vectors.reshape(-1, vectors.shape[2]).T
            moved = [norm((raw(E).transposed() if transpose else raw(E)).apply(block)) for E in self.directions]
            gains.append(norm(np.array(moved)) / (norm(block) or 1.0))
        least, most = np.minimum(2 * np.sort(gains) / self.size / self.gain, 1.0)
        return least, most


class _Sum(Form):
    """The vectors of all times stand side by side."""

    summed, first_guess = True, 0.3

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.weights = getattr(problem.question, "weights", self.block)
        self.block = self.block if self.bilinear else self.block[0]

    @property
    def vectors(self) -> int:
        return super().vectors * (self.bilinear + min(len(self.weights), TIME_RANK))

    def mixing(self, weights: np.ndarray) -> np.ndarray:
        """Exponentials at many times are nearly dependent, and so are the weights of a few sensors."""
        if len(self.weights) == 1:
            return np.eye(1)
        basis, triangle = np.linalg.qr(self.weights.reshape(len(weights), -1).T)
        parts = np.hstack([weights.real, weights.imag]) if self.problem.real else weights
        directions, values, _ = np.linalg.svd(triangle @ parts, full_matrices=False)
        kept = directions[:, : max(int((values > EPS * values[0]).sum()), 1)]
        self.weights = (basis @ kept).T.reshape(-1, *self.block.shape)
        return kept.conj().T @ triangle

    def _starts(self, augmented: BlockOperator) -> list[tuple[BlockOperator, np.ndarray]]:
        return [(augmented, np.hstack(list(self.weights)))]

    def values(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        vectors = bases[0].vectors[:, -1].reshape(-1, len(self.block), len(core), self.block.shape[1])
        return np.einsum("tk,kntc->nc", core, vectors)[None]

    def sizes(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        return np.array([norm(self.values(core, bases))])


class _Gradient(_Sum):
    """Each state of the adjoint meets its complement."""

    bilinear = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.first_guess = 0.1 * max(problem.asked(PatternGradient).pattern.nnz, 1) ** 0.5 / problem.operator.n

    def _starts(self, augmented: BlockOperator) -> list[tuple[BlockOperator, np.ndarray]]:
        return [(augmented, self.block), (augmented.dual(), augmented.lifted(np.hstack(list(self.weights))))]

    def values(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        question, (right, left) = self.problem.asked(PatternGradient), (each.vectors for each in bases)
        n, columns = self.block.shape
        total = np.zeros((question.groups, question.pattern.nnz), np.result_type(core, right, left))
        u, weights, vh = np.linalg.svd(np.nan_to_num(core).reshape(-1, core.shape[2]), full_matrices=False)
        kept = weights >= EPS * weights[0] / len(weights)
        for state, column in np.ndindex(len(self.states), columns):
            adjoint = left[:, -1 - state, :, column::columns].transpose(2, 0, 1).reshape(-1, n).T
            own = multiply(right[:, state, :, column].T, vh[kept].T).conj()
            product = Product(Factor(n, None, adjoint), (u * weights)[:, kept], Factor(n, None, own))
            total[column * question.groups // columns] += product.entries(question.rows, question.pattern.indices)
        return total[None] + 0 * core.sum()  # keeps any NaN

    def sizes(self, core: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
        return np.linalg.norm(core, "nuc", (1, 2)).sum(keepdims=True)

    def shares(self, core: np.ndarray, bases: Sequence[Basis]) -> tuple[float, float]:
        """An entry of one vector meets only a few of the other."""
        pattern, sides = self.problem.asked(PatternGradient).pattern, zip(_leading(core), bases, strict=True)
        longest = max(np.diff(pattern.indptr).max(), np.bincount(pattern.indices).max())
        peak = max(np.linalg.norm(np.tensordot(c, basis.vectors, 1), axis=0).max() for c, basis in sides)
        share = min(float(longest**0.5 * (peak + SLIGHT)), 1.0)
        return share, share


FORMS: dict[type, type[Form]] = {
    Action: Form,
    ActionSum: _Sum,
    Jacobian: _Jacobian,
    Hessian: _Hessian,
    PatternGradient: _Gradient,
}
