"""Graphs of NetworkX and frames of pandas, read by the rules for the files that they could have come from."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..support.frames import is_a, numbers
from ..support.labels import is_row_numbers, warn
from .cells import Cells
from .networks import graphs, links
from .options import Options
from .tables import edges, totals
from .tables.names import hints_at_ends, named_ends, plain
from .tables.remarks import is_text
from .tables.sheet import Sheet

_BY_GRAPH = (
    "To choose, call the weights 'weight', and pass networkx.from_pandas_edgelist(frame, edge_attr=True, "
    "create_using=...) with networkx.DiGraph or networkx.Graph"
)


def _of_graph(graph: Any, what: str) -> tuple[sp.csr_array, list[Hashable]]:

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


def is_table(value: Any) -> bool:
    """Say whether this is a frame with every entry written out, as against a graph or a frame of edges."""

    is_frame = is_a(value, "pandas", "DataFrame")
    return is_frame and (set(value.index) == set(value.columns) or not named_ends(list(map(str, value.columns))))


def _of_edges(frame: Any, what: str) -> tuple[sp.csr_array, list[Hashable]]:
    """Read a frame with a source and a target by the rules for such a file."""

    header = list(map(str, frame.columns))
    ends = frame.iloc[:, named_ends(header)]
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


def without_text(frame: Any) -> Any:
    """Drop the columns of words that neither are named like a row nor name the columns."""

    def is_spare(label: Hashable, column: Any) -> bool:
        words = column.dropna().map(str).to_numpy() if column.dtype.kind == "O" and label not in rows else np.empty(0)
        return is_text(words) and not set(words) <= set(frame.columns)

    if is_row_numbers(frame.index) or all(dtype.kind != "O" for dtype in frame.dtypes):
        return frame  # with no other labels, the words may be those
    rows = set(frame.index)
    kept = [k for k, item in enumerate(frame.items()) if not is_spare(*item)]
    return frame.iloc[:, kept] if kept else frame


def _without_totals(frame: Any, what: str) -> Any:

    labels = [[] if is_row_numbers(axis) else list(map(str, axis)) for axis in frame.axes]
    if not any(labels) or not frame.size or not (found := totals.find(numbers(frame, what), labels[0], labels[1])):
        return frame
    verdict = "held totals, and went unused" if found.sure else "may hold totals or means, and stayed in"
    warn(f"{what}: {found.named(*labels)} {verdict}; drop totals from the frame, or pass to_numpy() to keep all")
    return frame.iloc[found.kept(frame.shape)] if found.sure else frame


def _of_frame(frame: Any, what: str) -> tuple[Any, list[Hashable] | None]:
    """A frame whose rows and columns are only counted has no labels."""

    if not is_table(frame):
        return _of_edges(frame, what)
    frame = _without_totals(without_text(frame), what)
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


def read(value: Any, what: str) -> tuple[Any, list[Hashable] | None]:
    """Return the entries of a graph or a frame, and its labels if it has any."""
    return _of_frame(value, what) if is_a(value, "pandas", "DataFrame") else _of_graph(value, what)
