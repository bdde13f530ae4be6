"""Every kind of direction that users give, checked and brought to one of two forms."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import InputError
from ..lowrank.matrix import LowRankMatrix, in_order_of
from ..operators.operator import MatrixLike
from ..operators.single_direction import Column, Direction, Entrywise, Factored
from ..problem.entries import Edge
from ..support.arrays import as_double, canonical_csr, is_integer
from ..support.labels import Nodes
from .objects import is_labelled, matrix_on, vectors_on

_KINDS = "(i, j), edge(i, j), (u, v), a sparse or dense n-by-n matrix, a LowRankMatrix, a graph or a frame"


def edge(i: Any, j: Any) -> Edge:
    """Return the direction e_i e_j^T + e_j e_i^T, which changes an undirected edge.

    Parameters
    ----------
    i, j : int, str or tuple
        Two row numbers, from 0; or, where A is a graph or a frame, the names of two nodes.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.frechet("exp", sf.gallery.path_graph(9), [sf.edge(3, 4)]).info.converged
    True
    """
    if isinstance(i, str | tuple) and isinstance(j, str | tuple):
        return Edge(i, j)
    if not (is_integer(i) and is_integer(j)):
        raise InputError(f"edge takes two integers, or the names of two nodes, not {i!r} and {j!r}")
    return Edge(int(i), int(j))


DirectionsLike: TypeAlias = Iterable[tuple[int, int] | Edge | tuple[ArrayLike, ArrayLike] | LowRankMatrix | MatrixLike]


def rows_of(first: Any, second: Any, nodes: Nodes | None, what: str) -> tuple[int, int] | None:
    """Return the rows for two row numbers or two labels; None for anything else."""
    if is_integer(first) and is_integer(second):
        if nodes:
            nodes.note_row_numbers(what)
        return int(first), int(second)
    if nodes and all(isinstance(each, str) or nodes.has(each) for each in (first, second)):
        return nodes.row(first, what), nodes.row(second, what)
    if isinstance(first, str) and isinstance(second, str):
        raise InputError(f"{what} is ({first!r:.40}, {second!r:.40}), but A has no labels; give two integers")
    return None


def _unit_pair(i: int, j: int, n: int, what: str) -> tuple[Column, Column]:
    for index in (i, j):
        if not 0 <= index < n:
            raise InputError(f"{what} has the index {index}, out of range: indices run from 0 to {n - 1}")
    return Column.unit(i), Column.unit(j)


def as_block(vectors: Any, n: int, what: str, nodes: Nodes | None = None) -> np.ndarray:
    """Return a vector or a block of vectors as an n-by-r array."""
    vectors = vectors_on(vectors, n, nodes, what)
    block = as_double(vectors.toarray() if sp.issparse(vectors) else vectors, what)
    if block.ndim not in (1, 2) or block.shape[0] != n:
        raise InputError(f"{what} has shape {block.shape}; it must have length {n}, or be a block with {n} rows")
    return block[:, None] if block.ndim == 1 else block


def is_vector(given: Any) -> bool:
    return np.ndim(given) == 1 or isinstance(given, Mapping) and not sp.issparse(given)


def two_blocks(u: object, v: object, n: int, nodes: Nodes | None, of: str = "") -> tuple[np.ndarray, np.ndarray]:
    left, right = as_block(u, n, f"u{of}", nodes), as_block(v, n, f"v{of}", nodes)
    if left.shape != right.shape:
        raise InputError(f"u and v{of} have {left.shape[1]} and {right.shape[1]} columns; they must agree")
    return left, right


def _outer(u: object, v: object, n: int, what: str, nodes: Nodes | None = None) -> Factored:
    left, right = two_blocks(u, v, n, nodes, f" of {what}")
    pairs = [(Column.of(x), Column.of(y.conj())) for x, y in zip(left.T, right.T, strict=True)]
    return Factored(n, tuple(pair for pair in pairs if len(pair[0].rows) and len(pair[1].rows)))


def _parse_pair(first: Any, second: Any, n: int, what: str, nodes: Nodes | None) -> Factored:
    if rows := rows_of(first, second, nodes, what):
        return Factored(n, (_unit_pair(*rows, n, what),))
    if np.isscalar(first) or np.isscalar(second):
        raise InputError(f"{what} is ({first!r:.40}, {second!r:.40}); give two integers or two vectors")
    return _outer(first, second, n, what, nodes)


def _parse_one(given: Any, n: int, what: str, nodes: Nodes | None) -> Direction:
    if isinstance(given, Factored | Entrywise):
        return given
    if isinstance(given, Edge) and (rows := rows_of(given.i, given.j, nodes, what)):
        return Factored(n, (_unit_pair(*rows, n, what), _unit_pair(rows[1], rows[0], n, what)))
    if isinstance(given, Edge):
        raise InputError(
            f"{what} is an edge between {given.i!r:.40} and {given.j!r:.40}, which are not both nodes of A"
        )
    given = matrix_on(given, n, nodes, what)
    if isinstance(given, list) and n == len(given) == 2 and all(isinstance(row, list) for row in given):
        raise InputError(f"{what} could be a matrix or two vectors; pass a NumPy array or a tuple (u, v)")
    if isinstance(given, tuple | list) and len(given) == 2:
        return _parse_pair(given[0], given[1], n, what, nodes)
    if isinstance(given, np.ndarray) and given.shape == (2,):
        return _parse_pair(given[0], given[1], n, what, nodes)
    if not isinstance(given, LowRankMatrix) and not sp.issparse(given):
        if not isinstance(given, np.ndarray | list):
            raise InputError(f"{what} is {given!r:.60}; directions is a list, and each one is {_KINDS}")
        given = as_double(given, what)
    if given.shape != (n, n):
        raise InputError(f"{what} has shape {given.shape}, but A is {n} by {n}; a direction is {_KINDS}")
    if isinstance(given, LowRankMatrix):
        given = in_order_of(given, nodes, what)
        return _outer(given.left @ given.core, given.right, n, what)
    return Entrywise(canonical_csr(given, what) if sp.issparse(given) else given)


def parse(directions: Any, n: int, nodes: Nodes | None = None) -> list[Direction]:
    """Check the user's directions against the size of A."""
    is_one = sp.issparse(directions) or is_labelled(directions) or isinstance(directions, str | dict)
    if is_one or not isinstance(directions, Iterable):
        raise InputError(f"directions must be a list, even of one; each is {_KINDS}")
    return [_parse_one(given, n, f"directions[{index}]", nodes) for index, given in enumerate(directions)]
