"""The labels of a result: how an operand is matched to them, and their form in a file."""

import json
from collections.abc import Hashable, Sequence
from datetime import date, datetime, timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..support import frames
from ..support.labels import Nodes, counts_up, is_row_numbers, warn


class Opaque(NamedTuple):
    """What a file keeps of a label that JSON cannot hold, such as a period: the name of its class, and its text."""

    kind: str
    text: str


def _encoded(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        label = coarse.item() if coarse == label else label
    if label is None or isinstance(label, str | bool):
        return label
    if isinstance(label, Opaque):
        return {"class": label.kind, "text": label.text}
    if isinstance(label, tuple):
        return list(map(_encoded, label))
    if isinstance(label, frozenset):
        return {"set": sorted(map(_encoded, label), key=json.dumps)}
    if isinstance(label, Integral | np.bool_) and not isinstance(label, np.timedelta64):
        return int(label)
    if isinstance(label, float | np.floating) and np.isfinite(label):
        return float(label)
    # The classes of pandas count nanoseconds too, and NaT is unequal to itself.
    if label == label and not getattr(label, "nanosecond", getattr(label, "nanoseconds", 0)):
        if isinstance(label, date):
            return {"datetime" if isinstance(label, datetime) else "date": label.isoformat()}
        if isinstance(label, timedelta):
            return {"timedelta": [label.days, label.seconds, label.microseconds]}
    return {"class": type(label).__name__, "text": str(label)}


def _decoded(value: Any) -> Hashable:
    match value:
        case list():
            return tuple(map(_decoded, value))
        case {"set": list(members)}:
            return frozenset(map(_decoded, members))
        case {"datetime": str(text)}:
            return datetime.fromisoformat(text)
        case {"date": str(text)}:
            return date.fromisoformat(text)
        case {"timedelta": list(parts)}:
            return timedelta(*parts)
        case dict():
            return Opaque(str(value["class"]), str(value["text"]))
    return value


def to_json(nodes: Nodes) -> bytes:
    return json.dumps(list(map(_encoded, nodes.rows))).encode()


def from_json(text: bytes) -> Nodes | None:
    """Labels that the file cannot tell apart are no labels."""
    if not isinstance(listed := json.loads(text), list):
        raise ValueError("labels is not a JSON list")
    nodes = Nodes.of(map(_decoded, listed))
    return nodes if len(nodes.rows) == len(listed) else None


def places(labels: Sequence[Hashable], nodes: Nodes, what: str) -> np.ndarray | None:
    """Return the row of each label, if they are just those of the nodes. Either may have been through a file."""
    if (found := nodes.permutation(labels)) is not None:
        return found
    saved = [[_decoded(_encoded(label)) for label in side] for side in (labels, nodes.rows)]
    if (found := Nodes.of(saved[1]).permutation(saved[0])) is not None:
        return found
    spelt, texts = Nodes.of(map(str, saved[1])), list(map(str, saved[0]))
    is_moved = any(spelt.rows.get(text, row) != row for row, text in enumerate(texts))
    if is_moved and not counts_up(texts):
        warn(f"{what}: its labels are not just those of A, so it was taken in its own order; reindex it by L.labels")
    return None


def _in_order(value: Any, nodes: Nodes | None, what: str, axes: Sequence[int]) -> Any:
    """Put the given axes of a series or a frame in the order of the nodes, where they have just those labels."""
    if nodes is None or not frames.is_a(value, "pandas", "Series", "DataFrame"):
        return value
    for axis in axes:
        if len(index := value.axes[axis]) != len(nodes.rows):
            continue
        if is_row_numbers(index):
            nodes.note_counted_index(what)
        elif (found := places(index.tolist(), nodes, what)) is not None:
            value = value.take(np.argsort(found), axis=axis)
    return value


def matched(operand: Any, nodes: Nodes | None, axis: int = 0) -> Any:
    """Return the other factor of a product, in the order of the nodes along the axis that is summed over."""
    return _in_order(frames.dense(operand, "the operand"), nodes, "the operand", [axis])


def as_pattern(value: Any, nodes: Nodes | None, what: str) -> Any:
    """Return a graph or a frame as a matrix on the nodes; anything else as it is."""
    if frames.is_a(value, "networkx", "Graph"):
        if nodes is None:
            way_out = "pass networkx.to_scipy_sparse_array of it"
            raise InputError(f"{what} is a graph, and this result has no labels; {way_out}")
        ends = [(i, j) for i, j, weight in value.edges(data="weight", default=1) if weight != 0]
        ends += [] if value.is_directed() else [(j, i) for i, j in ends]
        return nodes.moved(sp.eye_array(len(ends)), [i for i, _ in ends], [j for _, j in ends], what)
    if not frames.is_a(value, "pandas", "DataFrame"):
        return value
    rows, columns = list(value.index), list(value.columns)
    if rows != columns and set(rows) == set(columns) and (nodes is None or not any(map(nodes.has, rows))):
        warn(f"{what} was taken by position; put its columns in the order of its rows")
    return frames.numbers(_in_order(value, nodes, what, (0, 1)), what)
