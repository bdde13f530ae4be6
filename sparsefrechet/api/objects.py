"""Graphs of NetworkX, and frames and series of pandas, as matrices and vectors on the nodes of A."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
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

_BY_GRAPH = (
    "To choose, call the weights 'weight', and pass networkx.from_pandas_edgelist(frame, edge_attr=True, "
    "create_using=...) with networkx.DiGraph or networkx.Graph"
)


def is_labelled(value: object) -> bool:
    return is_a(value, "networkx", "Graph") or is_a(value, "pandas", "DataFrame")


def _of_graph(graph: Any, what: str) -> tuple[sp.csr_array, list[Hashable]]:
    from ..io.networks import graphs, links

    attributes = {key: value for *_, data in graph.edges(data=True) for key, value in data.items()}
    if "weight" not in attributes and (others := graphs.possible_weights(attributes)):
        warn(
            f"{what}: no edge has the attribute 'weight', so each counts 1, whatever its {others[0]!r}; "
            "set 'weight' with networkx.set_edge_attributes"
        )
    try:
        return links.adjacency(
            len(graph), *graphs.edges_of(graph, graph.edges(data=True), "weight"), not graph.is_directed()
        ), list(graph)
    except InputError as error:
        raise type(error)(f"{what}: {error}") from None


def _is_table(value: Any) -> bool:
    """Say whether this is a frame with every entry written out, as against a graph or a frame of edges."""
    from ..io.tables.names import named_ends

    is_frame = is_a(value, "pandas", "DataFrame")
    return is_frame and (set(value.index) == set(value.columns) or not named_ends(list(map(str, value.columns))))


def _of_edges(frame: Any, what: str) -> tuple[sp.csr_array, list[Hashable]]:
    """Read a frame with a source and a target by the rules for such a file."""
    from ..io.cells import Cells
    from ..io.options import Options
    from ..io.tables import edges, names
    from ..io.tables.sheet import Sheet

    header = list(map(str, frame.columns))
    ends = frame.iloc[:, names.named_ends(header)]
    if not len(frame) or ends.isna().any(axis=None):
        raise InputError(f"{what} has no rows, or a row with no source or no target; drop such rows")
    text = np.array([header, *(list(map(str, row)) for row in frame.itertuples(index=False))], object)
    sheet = Sheet(Cells(text, np.arange(-1, len(frame))), [], "\t", [])
    try:
        reading = edges.read(sheet, Options(format="edges", header=True))
    except InputError as error:
        cause = str(error).partition("; set ")[0].removeprefix("line -1: ").replace("line ", "row ")
        raise type(error)(f"{what}: {cause}. {_BY_GRAPH}") from None
    if repeats := int(ends.duplicated().sum()):
        warn(f"{what}: {repeats} row(s) repeat an edge, which still counts once; add them up, or use drop_duplicates")
    for doubt in sheet.doubts:
        warn(f"{what}: {doubt.partition('; set ')[0]}. {_BY_GRAPH}")
    nodes = {str(node): node for column in range(2) for node in ends.iloc[:, column].tolist()}
    return reading.matrix, [nodes[label] if label in nodes else int(label) for label in reading.labels or ()]


def _without_text(frame: Any) -> Any:
    """Drop the columns of words that neither are named like a row nor name the columns."""
    from ..io.tables.remarks import is_text

    def is_spare(label: Hashable, column: Any) -> bool:
        words = column.dropna().map(str).to_numpy() if column.dtype.kind == "O" and label not in rows else np.empty(0)
        return is_text(words) and not set(words) <= set(frame.columns)

    if is_row_numbers(frame.index) or all(dtype.kind != "O" for dtype in frame.dtypes):
        return frame  # with no other labels, the words may be those
    rows = set(frame.index)
    kept = [k for k, item in enumerate(frame.items()) if not is_spare(*item)]
    return frame.iloc[:, kept] if kept else frame


def _without_totals(frame: Any, what: str) -> Any:
    from ..io.tables import totals

    labels = [[] if is_row_numbers(axis) else list(map(str, axis)) for axis in frame.axes]
    if not any(labels) or not frame.size or not (found := totals.find(numbers(frame, what), labels[0], labels[1])):
        return frame
    verdict = "held totals, and went unused" if found.sure else "may hold totals or means, and stayed in"
    warn(f"{what}: {found.named(*labels)} {verdict}; drop totals from the frame, or pass to_numpy() to keep all")
    return frame.iloc[found.kept(frame.shape)] if found.sure else frame


def _of_frame(frame: Any, what: str) -> tuple[Any, list[Hashable] | None]:
    """A frame whose rows and columns are only counted has no labels."""
    from ..io.tables.names import hints_at_ends, plain

    if not _is_table(frame):
        return _of_edges(frame, what)
    frame = _without_totals(_without_text(frame), what)
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if len(rows) == len(columns) > 2 and hints_at_ends(list(map(str, columns))) and set(rows) != set(columns):
        warn(f"{what} was taken as a square matrix; if it lists edges, call its first columns source and target")
    counted = [labels == list(range(len(labels))) for labels in (rows, columns)]
    if len(rows) != len(columns) or len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        return numbers(frame, what), None
    # read_csv leaves the numbers over the columns as text.
    spelt: Any = (lambda label: label) if set(rows) == set(columns) else plain
    place = {spelt(label): k for k, label in enumerate(columns)}
    shared = [place[spelt(label)] for label in rows if spelt(label) in place]
    if len(set(shared)) == len(rows):
        return numbers(frame.iloc[:, shared], what), None if counted[0] else rows
    if shared and not any(counted):
        warn(f"{what}: only some of its rows and columns have the same labels, so both were kept in their order")
    return numbers(frame, what), (None if counted[1] else columns) if counted[0] else rows


def _of(value: Any, what: str) -> tuple[Any, list[Hashable] | None]:
    return _of_frame(value, what) if is_a(value, "pandas", "DataFrame") else _of_graph(value, what)


def unpacked(A: Any) -> tuple[Any, Nodes | None]:
    """Return the entries of a graph or a frame, and its nodes; anything else as it is."""
    if not is_labelled(A):
        return A, None
    entries, labels = _of(A, "A")
    if labels is None:
        is_counted = A.index.tolist() == list(range(entries.shape[0]))
        return entries, Nodes.of(range(len(A)), of_frame=True) if is_counted else None
    # A full frame has always been indexed by its row numbers.
    is_graph = not _is_table(A)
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
    entries, labels = _of(value, what)
    is_full = _is_table(value) and entries.shape == (n, n)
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
    value = _without_text(value) if value.ndim == 2 and nodes.fit(labels) else value
    ordered, doubt = placed(value.to_numpy(), labels, nodes if is_matched else Nodes({}), n, what)
    if doubt:
        warn(doubt)
    return ordered


def listed_pairs(pairs: Any) -> Any:
    """Return the edges of a graph, or the rows of a frame with two columns; anything else as it is."""
    if is_a(pairs, "pandas", "DataFrame"):
        return list(pairs.itertuples(index=False, name=None))
    return list(pairs.edges()) if is_a(pairs, "networkx", "Graph") else pairs
