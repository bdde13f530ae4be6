"""Graphs of NetworkX, and frames and series of pandas, as matrices and vectors on the nodes of A."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..operators.matrix_free import as_operator
from ..operators.operator import Operator
from ..support.frames import dense, is_a, numbers
from ..support.labels import Nodes, is_row_numbers, placed, warn
from ..support.memory import refusing


def _readers() -> Any:
    return import_module("..io.objects", __package__)  # a call on plain arrays does not wait for them


def is_labelled(value: object) -> bool:
    return is_a(value, "networkx", "Graph") or is_a(value, "pandas", "DataFrame")


def unpacked(A: Any) -> tuple[Any, Nodes | None]:
    """Return the entries of a graph or a frame, and its nodes; anything else as it is."""
    if not is_labelled(A):
        return A, None
    entries, labels = _readers().read(A, "A")
    if labels is None:
        is_counted = A.index.tolist() == list(range(entries.shape[0]))
        return entries, Nodes.of(range(len(A)), of_frame=True) if is_counted else None
    # A full frame has always been indexed by its row numbers.
    is_graph = not _readers().is_table(A)
    renumbered = is_graph and any(isinstance(label, Integral) and label != row for row, label in enumerate(labels))
    return entries, Nodes.of(labels, renumbered, not is_graph)


@refusing("copying A", "pass it as a sparse matrix, or free some")
def operator_of(A: object) -> Operator:
    """Return A in any form that users give, with its labels."""
    entries, nodes = unpacked(A)
    operator = as_operator(entries)
    operator.nodes = nodes or operator.nodes
    return operator


def _rows_without_nodes(labels: Sequence[Hashable], n: int, what: str) -> Iterable[int]:
    indices = [int(label) for label in labels if isinstance(label, int | np.integer) and 0 <= label < n]
    if len(indices) == len(labels) and (len(labels) < n or indices == sorted(indices)):
        return indices
    if len(labels) == n and len(indices) < n:
        return range(n)
    raise InputError(
        f"{what} has nodes, and A has no labels to match them to; pass A as a graph too, or both as arrays"
    )


def _block_on(frame: Any, nodes: Nodes, what: str) -> sp.csr_array | None:
    """Place a frame whose rows are some nodes of A, and whose columns are others."""
    if not is_a(frame, "pandas", "DataFrame"):
        return None
    sides = frame.index.tolist(), frame.columns.tolist()
    counted = all(side == list(range(len(side))) for side in sides)
    if counted or set(sides[0]) == set(sides[1]) or not all(map(nodes.has, sides[0] + sides[1])):
        return None
    return nodes.moved(numbers(frame, what), *sides, what)


def matrix_on(value: Any, n: int, nodes: Nodes | None, what: str) -> Any:
    """Return a graph or a frame as a matrix on the rows of A; anything else as it is."""
    if not is_labelled(value):
        return value
    if nodes and (block := _block_on(value, nodes, what)) is not None:
        return block
    entries, labels = _readers().read(value, what)
    is_full = _readers().is_table(value) and entries.shape == (n, n)
    if labels is None or (is_full and not (nodes and nodes.fit(labels))):
        if nodes and labels is not None:
            warn(f"{what}: its labels are not those of A, so its rows and columns were taken in their own order")
        elif nodes:
            nodes.note_row_numbers(what)
        return entries
    if nodes is None:
        nodes, labels = Nodes.of(range(n)), list(_rows_without_nodes(labels, n, what))
    return nodes.moved(entries, labels, labels, what)


def vectors_on(value: Any, n: int, nodes: Nodes | None, what: str) -> Any:
    """Return a series, a frame or a dictionary with its entries in the order of A's nodes; anything else as it is."""
    value = dense(value, what)
    if nodes is None:
        index = value.index.tolist() if is_a(value, "pandas", "Series") else []
        if index and index != list(range(n)) and set(index) == set(range(n)):
            warn(f"{what} was taken in its own order, not by its index; use sort_index or to_numpy")
        return value
    if isinstance(value, Mapping) and not sp.issparse(value):
        by_row = {nodes.row(label, what): entry for label, entry in value.items()}
        return [by_row.get(row, 0) for row in range(n)]
    if not is_a(value, "pandas", "Series", "DataFrame"):
        return value
    if is_row_numbers(value.index) and len(value) == n:
        (nodes.note_row_numbers if nodes.renumbered else nodes.note_counted_index)(what)
        return value
    labels = value.index.tolist()
    is_matched = len(labels) != n or not nodes.of_frame or nodes.fit(labels)
    value = _readers().without_text(value) if value.ndim == 2 and nodes.fit(labels) else value
    ordered, doubt = placed(value.to_numpy(), labels, nodes if is_matched else Nodes({}), n, what)
    if doubt:
        warn(doubt)
    return ordered


def listed_pairs(pairs: Any) -> Any:
    """Return the edges of a graph, or the rows of a frame with two columns; anything else as it is."""
    if is_a(pairs, "pandas", "DataFrame"):
        return list(pairs.itertuples(index=False, name=None))
    return list(pairs.edges()) if is_a(pairs, "networkx", "Graph") else pairs
