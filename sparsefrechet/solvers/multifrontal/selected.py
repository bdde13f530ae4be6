"""Selected inversion: entries of (zM - A)^-1 and of its derivatives, at about the cost of a few factorisations.

What is not sparse becomes a border, whose Schur complement brings it in. A direction U W^T is [[zM - A, U], [W^T, I]].
A null space N is the constraint N^H M x = 0, with Lagrange multipliers. The rest is then grounded, so that it has
pivots at z = 0 too, and a further border takes the grounding out again.
"""

from collections.abc import Sequence
from math import factorial, prod

import numpy as np
import scipy.sparse as sp

from ...errors import SolverError
from ...operators.directions import Directions
from ...operators.generalized import Generalized, raw
from ...operators.operator import Operator
from ...operators.pattern import Pattern
from ...operators.pencil import with_diagonal
from ...operators.single_direction import Factored, is_wide, stack
from ...support.arrays import EPS, entry_rows, power_of_two
from ...support.rounding import Noise
from ..generalized import grounding
from .factor import Factor
from .jets import Jets

# An inverse that shows this relative error has met a bad pivot.
MAX_ERROR = 1e-5
# A rerun scales A by a number with a full mantissa: pivots near a round number round alike whatever their noise.
RESCALING = np.exp(-0.3)
# The border is scaled down this far, so that its multipliers do not pass for the growth of a bad pivot.
BORDER_SCALE = 2.0**-40

# Rows, columns and values.
Triplets = tuple[np.ndarray, ...]


def _triplets(matrix: sp.sparray, top: int = 0, left: int = 0) -> Triplets:
    csr = sp.csr_array(matrix)
    return entry_rows(csr.indptr) + top, csr.indices + left, csr.data


class _Bordered:
    """The terms of the bordered matrix: those that are constant, and those in each variable."""

    def __init__(self, operator: Operator, directions: Directions) -> None:
        self.size, self.constant, self.log_scale = operator.n, list[Triplets](), 0.0
        self.typical = power_of_two(operator.system.typical_row or operator.system.norm or 1.0)
        if isinstance(operator, Generalized) and operator.null.size:
            columns, sign = grounding(operator), -np.sign(operator.filler)
            self.constant.append(_triplets(sign * (columns @ columns.T)))
            null = operator.weighted_null
            self._append(sp.csr_array(null), 0.0, BORDER_SCALE * self.typical / power_of_two(np.abs(null).max()))
            self._append(columns, sign, BORDER_SCALE * power_of_two(self.typical**0.5))
        self.changes = [
            self._of_low_rank(each) if is_wide(each) else each.triplets() for each in map(raw, directions.scaled)
        ]

    def _corner(self, count: int, value: float) -> int:
        rows, self.size = np.arange(self.size, self.size + count), self.size + count
        self.constant.append((rows, rows, np.full(count, value)))
        return int(rows[0])

    def _append(self, columns: sp.csr_array, corner: float, scale: float) -> None:
        first = self._corner(columns.shape[1], corner * scale**2)
        self.constant += [_triplets(scale * columns, 0, first), _triplets(scale * columns.T.conj(), first, 0)]
        self.log_scale += 2 * columns.shape[1] * np.log(scale)

    def _of_low_rank(self, direction: Factored) -> Triplets:
        left, right = (stack(side, direction.n) for side in zip(*direction.pairs, strict=True))
        scale = BORDER_SCALE * self.typical / power_of_two(np.abs(right.data).max())
        first = self._corner(direction.rank, -self.typical)
        self.constant.append(_triplets(scale * right, first, 0))
        return _triplets(self.typical / scale * left.T, 0, first)


def _places(numbered: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return -1 for an entry that the pattern lacks."""
    return np.asarray(numbered[rows, columns]).ravel() - 1 if len(rows) else np.zeros(0, int)


def _joint_graph(operator: Operator, size: int, lists: Sequence[Triplets]) -> tuple[Pattern, list[np.ndarray]]:
    """Return a symmetric pattern that holds A, its diagonal and all the lists, and the places of the lists in it."""
    graph = with_diagonal(operator.pattern.graph)[0]
    for _ in range(2):
        if graph.n == size:
            numbered = graph.csr(np.arange(1, graph.nnz + 1))
            places = [_places(numbered, *each[:2]) for each in lists]
            if all(each.min(initial=0) >= 0 for each in places):
                break
        ends = [
            np.concatenate(side)
            for side in zip((graph.rows(), graph.indices), *(each[:2] for each in lists), strict=True)
        ]
        joint = sp.csr_array(
            (np.ones(len(ends[0]), bool), tuple(each.astype(graph.indices.dtype) for each in ends)), (size, size)
        )
        graph = Pattern.of(joint + joint.T)
    return graph, places


class SelectedInverse:
    """The entries (rows, columns) of the derivative of S^-1, for S = zM - A and any z.

    It is taken along `directions` of A and `of_mass` of M, each scaled to size one; and if `squared`, by -z too.
    """

    def __init__(
        self,
        operator: Operator,
        wanted: tuple[np.ndarray, np.ndarray],
        directions: Directions,
        of_mass: Directions,
        squared: bool,
    ) -> None:
        self.system, bordered = operator.system, _Bordered(operator, directions)
        self.border, self.log_scale = bordered.size - operator.n, bordered.log_scale
        others = [*bordered.changes, *(each.triplets() for each in of_mass.scaled), *bordered.constant]
        self.graph, (self.wanted, *places) = _joint_graph(self.system, bordered.size, [wanted, *others])
        spread = [self._spread(own, each[2]) for own, each in zip(places, others, strict=True)]
        self.changes, self.mass_changes = spread[: len(directions.counts)], spread[len(directions.counts) :]
        self.constant = sum(self.mass_changes[len(of_mass.counts) :], -self._on_graph(self.system.csr))
        del self.mass_changes[len(of_mass.counts) :]
        mass = self.system.mass
        self.mass = self._on_graph(sp.eye_array(operator.n, format="csr") if mass is None else mass)
        self.state = (*directions.counts, *of_mass.counts, int(squared))
        self.jets, self.mirror = Jets.of([self.state]), self.graph.mirrors[1]
        layers = self.constant, self.mass, *self.changes, *self.mass_changes
        self.symmetric = all(np.array_equal(each, each[self.mirror]) for each in layers)
        self.dtype = np.result_type(*layers)

    def _spread(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        np.add.at(spread := np.zeros(self.graph.nnz, values.dtype), places, values)
        return spread

    def _on_graph(self, matrix: sp.csr_array) -> np.ndarray:
        if matrix.nnz == self.graph.nnz:
            return matrix.data
        return self._spread(
            _places(self.graph.csr(np.arange(1, self.graph.nnz + 1)), *_triplets(matrix)[:2]), matrix.data
        )

    def _values(self, z: complex, unit: float, noise: Noise | None) -> np.ndarray:
        """Return the Taylor coefficients of S / unit. Each variable has the factor `unit` too, and so gains it."""
        values, count = (
            np.zeros((len(self.jets.states), self.graph.nnz), np.result_type(self.dtype, z)),
            len(self.state),
        )

        def put(variables: tuple[int, ...], term: np.ndarray) -> None:
            if (number := self.jets.numbers.get(tuple(int(i in variables) for i in range(count)))) is not None:
                values[number] = noise.on(term) if noise else term

        for i, change in enumerate(self.changes):
            put((i,), -change)
        for i, change in enumerate(self.mass_changes, len(self.changes)):
            put((i,), z * change)
            put((i, count - 1), -unit * change)
        put((count - 1,), -self.mass)
        # Added to z first, noise dithers the sum: a small z would otherwise round alike in every row.
        shift = z * self.mass + (noise.of(np.abs(self.constant) + np.abs(z * self.mass)) if noise else 0)
        values[0] = (self.constant + shift) / unit
        return values * RESCALING if noise else values

    def factor(self, z: complex, unit: float = 1.0, noise: Noise | None = None) -> Factor:
        """A rerun factorises RESCALING times the matrix."""
        self.system.work.count(factorizations=1)
        return Factor(
            self.graph, self._values(z, unit, noise), self.symmetric, self.system.work, self.jets, self.border
        )

    def entries(self, factor: Factor, rerun: bool = False) -> list[np.ndarray]:
        """Return the wanted entries of the derivative: without that by z, and with it."""
        scale = prod(map(factorial, self.state)) * (RESCALING if rerun else 1.0)
        last = scale * factor.inverse()[-1][self.wanted]
        return [scale * factor.inverse()[-2][self.wanted] if self.state[-1] else last, last]

    def checked(self, z: complex, unit: float) -> tuple[list[np.ndarray], float]:
        """Return the entries, and the relative error that the growth of the pivots and the residual show."""
        factor = self.factor(z, unit)
        products = (self.constant + z * self.mass) / unit * factor.inverse()[0][self.mirror]
        residual = np.abs(np.add.reduceat(products, self.graph.indptr[:-1]) - 1)
        if not residual.max() + (growth := EPS * factor.growth) <= MAX_ERROR:
            raise SolverError(f"selected inversion met a bad pivot at z = {z:.6g}")
        return self.entries(factor), float(np.sqrt(np.mean(residual**2)) + growth)
