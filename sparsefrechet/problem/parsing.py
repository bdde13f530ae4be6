"""Every kind of direction that users give, checked and brought to one of two forms."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import InputError
from ..lowrank import LowRankMatrix
from ..support.arrays import (
    as_double,
    canonical_csr,
)
from .directions import Column, Direction, Entrywise, Factored
from .matrix import MatrixLike

_KINDS = "(i, j), edge(i, j), (u, v), a sparse or dense n-by-n matrix, or a LowRankMatrix"


@dataclass(frozen=True)
class Edge:
    i: int
    j: int


def edge(i: int, j: int) -> Edge:
    """Return the direction e_i e_j^T + e_j e_i^T, with indices from 0."""
    if not (_is_index(i) and _is_index(j)):
        raise InputError(f"edge takes two integers, not {i!r} and {j!r}")
    return Edge(int(i), int(j))


DirectionsLike: TypeAlias = Iterable[tuple[int, int] | Edge | tuple[ArrayLike, ArrayLike] | LowRankMatrix | MatrixLike]


def _is_index(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _unit_pair(i: int, j: int, n: int, what: str) -> tuple[Column, Column]:
    for index in (i, j):
        if not 0 <= index < n:
            raise InputError(f"{what} has the index {index}, out of range: indices run from 0 to {n - 1}")
    return Column.unit(int(i)), Column.unit(int(j))


def as_block(vectors: Any, n: int, what: str) -> np.ndarray:
    """Return a vector or a block of vectors as an n-by-r array."""
    block = as_double(vectors.toarray() if sp.issparse(vectors) else vectors, what)
    if block.ndim not in (1, 2) or block.shape[0] != n:
        raise InputError(f"{what} has shape {block.shape}; it must have length {n}, or be a block with {n} rows")
    return block[:, None] if block.ndim == 1 else block


def _outer(u: object, v: object, n: int, what: str) -> Factored:
    left, right = as_block(u, n, f"u of {what}"), as_block(v, n, f"v of {what}")
    if left.shape != right.shape:
        raise InputError(f"u and v of {what} have {left.shape[1]} and {right.shape[1]} columns; they must agree")
    pairs = [(Column.of(x), Column.of(y.conj())) for x, y in zip(left.T, right.T, strict=True)]
    return Factored(n, tuple(pair for pair in pairs if len(pair[0].rows) and len(pair[1].rows)))


def _parse_pair(first: Any, second: Any, n: int, what: str) -> Factored:
    if _is_index(first) and _is_index(second):
        return Factored(n, (_unit_pair(first, second, n, what),))
    if np.isscalar(first) or np.isscalar(second):
        raise InputError(f"{what} is ({first!r:.40}, {second!r:.40}); give two integers or two vectors")
    return _outer(first, second, n, what)


def _parse_one(given: Any, n: int, what: str) -> Direction:
    if isinstance(given, Factored | Entrywise):
        return given
    if isinstance(given, Edge):
        return Factored(n, (_unit_pair(given.i, given.j, n, what), _unit_pair(given.j, given.i, n, what)))
    if isinstance(given, list) and n == len(given) == 2 and all(isinstance(row, list) for row in given):
        raise InputError(f"{what} could be a matrix or two vectors; pass a NumPy array or a tuple (u, v)")
    if isinstance(given, tuple | list) and len(given) == 2:
        return _parse_pair(given[0], given[1], n, what)
    if isinstance(given, np.ndarray) and given.shape == (2,):
        return _parse_pair(given[0], given[1], n, what)
    if not isinstance(given, LowRankMatrix) and not sp.issparse(given):
        if not isinstance(given, np.ndarray | list):
            raise InputError(f"{what} is {given!r:.60}; directions is a list, and each one is {_KINDS}")
        given = as_double(given, what)
    if given.shape != (n, n):
        raise InputError(f"{what} has shape {given.shape}, but A is {n} by {n}; a direction is {_KINDS}")
    if isinstance(given, LowRankMatrix):
        return _outer(given.left @ given.core, given.right, n, what)
    return Entrywise(canonical_csr(given, what) if sp.issparse(given) else given)


def parse(directions: Any, n: int) -> list[Direction]:
    """Check the user's directions against the size of A."""
    if sp.issparse(directions) or isinstance(directions, str | dict) or not isinstance(directions, Iterable):
        raise InputError(f"directions must be a list, even of one; each is {_KINDS}")
    return [_parse_one(given, n, f"directions[{index}]") for index, given in enumerate(directions)]
