"""Edge lists: a source, a target and perhaps a weight on each line."""

import re

import numpy as np

from ..errors import InputError
from .assemble import Labelled, from_entries
from .cells import Cells, is_number
from .messages import COPY_AGAIN, at_line, shown
from .options import Options
from .sheet import Sheet
from .table import has_both_labels
from .text import Line

_SUFFIXES = (".edges", ".edgelist", ".el", ".ncol")
_TABLE_SUFFIXES = (".csv", ".tsv")
_SOURCE = re.compile(r"(source|src|from|tail)([ _]?(node|vertex))?([ _]?id)?|(node|vertex|id)[ _]?1|row", re.IGNORECASE)
_TARGET = re.compile(
    r"(target|dst|dest|destination|to|head)([ _]?(node|vertex))?([ _]?id)?|(node|vertex|id)[ _]?2|col(umn)?",
    re.IGNORECASE,
)
_WEIGHT = re.compile(r"weight|value", re.IGNORECASE)
_INTEGER = re.compile(r"-?[0-9]{1,30}")
# The comments of SNAP and KONECT.
_COUNTS = re.compile(r"\bNodes: ?([0-9]{1,30}),?\s+Edges: ?([0-9]{1,30})\b", re.IGNORECASE)
_DIRECTION = re.compile(r"[#%]\s*(?:(?P<undirected>undirected|sym)|directed|asym)\b", re.IGNORECASE)
_BIPARTITE = re.compile(r"%\s*bip\b")


def is_edge_list(sheet: Sheet, suffix: str, options: Options) -> bool:
    """Tell an edge list from a table."""
    text = sheet.cells.text
    stated = any(_COUNTS.search(note) or _DIRECTION.match(note) for _, note in sheet.notes)
    if options.directed is not None or suffix in _SUFFIXES:
        return True
    if has_both_labels(sheet.cells) or text.shape[1] < 2:
        return False
    if _named_ends(text[0].tolist()) or any(_BIPARTITE.match(note) for _, note in sheet.notes):
        return True
    if text.shape[1] > 3:
        return stated and len(text) != text.shape[1]
    body = text[1:] if len(text) > 1 and not any(map(is_number, text[0])) else text
    if stated or not any(map(is_number, body[:, 1])):
        return True
    if any(is_number(cell) and not (cell.isascii() and cell.isdigit()) for cell in body[:, :2].flat):
        return False
    if not any(map(is_number, body[:, 0])):
        is_square = len(body) == text.shape[1] - 1
    else:
        is_square = len(body) == text.shape[1] and all(map(is_number, body[:, :2].flat))
    if is_square and suffix not in _TABLE_SUFFIXES:
        raise at_line(sheet.cells.lines[0], "this may be a small matrix or edges; set format to 'table' or 'edges'")
    return not is_square


def read(sheet: Sheet, options: Options) -> Labelled:
    for number, note in sheet.notes:
        if _BIPARTITE.match(note):
            raise at_line(number, "the two sides of a bipartite graph share their ids; give each node its own label")
    cells = _edge_cells(sheet.cells, options.header)
    ends = cells.part(columns=slice(2))
    ends.refuse(ends.text == "", "is no label; fill in or delete the line")
    names = ends.text.ravel().tolist()
    labels = list(dict.fromkeys(names))
    words = [label for label in labels if not _INTEGER.fullmatch(label)]
    if not words:
        labels.sort(key=int)
    elif options.format is None:
        _refuse_stray_words(ends, words, len(labels))
    index = {label: k for k, label in enumerate(labels)}
    rows, cols = np.fromiter(map(index.__getitem__, names), np.int64, len(names)).reshape(-1, 2).T
    weights = np.ones(len(rows))
    if cells.text.shape[1] > 2:
        weights = sheet.numbers(cells.part(columns=[2]), options.decimal)[:, 0]
    n, lines = len(labels), cells.lines
    _check_counts(sheet.notes, n, rows, cols, lines[-1])
    if not (_is_directed(sheet.notes, n, rows, cols) if options.directed is None else options.directed):
        rows, cols = np.concatenate([rows, cols]), np.concatenate([cols, rows])
        weights, lines = np.tile(weights, 2), np.tile(lines, 2)
    kept = _distinct(rows * n + cols, weights, lines)
    return from_entries((n, n), rows[kept], cols[kept], weights[kept]), tuple(labels)


def _named_ends(header: list[str]) -> list[int]:
    """Return the columns that a header calls source and target, or nothing."""
    ends = [k for pattern in (_SOURCE, _TARGET) for k, name in enumerate(header) if pattern.fullmatch(name)]
    return ends if len(ends) == 2 and _SOURCE.fullmatch(header[ends[0]]) and _TARGET.fullmatch(header[ends[1]]) else []


def _edge_cells(cells: Cells, header: bool | None) -> Cells:
    """Return the columns of source, target and any weight, without the header."""
    first = cells.text[0].tolist()
    named = _named_ends(first) if header is not False else []
    columns = list(range(len(first)))
    if named:
        others = [k for k in columns if k not in named]
        columns = named + ([k for k in others if _WEIGHT.fullmatch(first[k])] or others)
    if len(columns) not in (2, 3):
        raise at_line(
            cells.lines[0],
            f"{len(first)} columns, where an edge list has 2 or 3; set delimiter, "
            "or add a header that names the columns source, target and weight",
        )
    if header is None:
        header = bool(named) or _has_header(cells)
    if header and len(cells.lines) == 1:
        raise at_line(cells.lines[0], f"a header with no edges below it; {COPY_AGAIN}")
    return cells.part(slice(int(header), None), columns)


def _has_header(cells: Cells) -> bool:
    first, rest = cells.text[0].tolist(), cells.text[1:]
    if not len(rest) or all(map(is_number, first[:2])) or any(map(is_number, first[2:])):
        return False
    if any(label in rest[:, :2] for label in first[:2] if not is_number(label)):
        return False
    if not any(map(is_number, first)) and (len(first) > 2 or all(map(is_number, rest[0]))):
        return True
    raise at_line(cells.lines[0], f"{shown(' '.join(first))} may be a header or an edge; set header to True or False")


def _refuse_stray_words(ends: Cells, words: list[str], nodes: int) -> None:
    """A word or two among numbered nodes is more likely a slip, a total or a second header than a node."""
    if len(words) <= ends.text.shape[1] and nodes > 2 * len(words):
        ends.refuse(ends.text == words[0], "is a word among numbered nodes; correct the line, or set format to 'edges'")


def _check_counts(notes: list[Line], nodes: int, rows: np.ndarray, cols: np.ndarray, last_line: int) -> None:
    for number, note in notes:
        if counts := _COUNTS.search(note):
            declared_nodes, edges = map(int, counts.groups())
            # Some files list each edge both ways and count it once.
            pairs = np.minimum(rows, cols) * nodes + np.maximum(rows, cols)
            if declared_nodes != nodes or (edges != len(rows) and edges != len(np.unique(pairs))):
                raise at_line(
                    last_line,
                    f"the file ends with {nodes} nodes and {len(rows)} edges, but line {number} declares "
                    f"{declared_nodes} and {edges}; {COPY_AGAIN}, or correct that line",
                )
            return


def _is_directed(notes: list[Line], nodes: int, rows: np.ndarray, cols: np.ndarray) -> bool:
    for _, note in notes:
        if stated := _DIRECTION.match(note):
            return not stated["undirected"]
    links = rows != cols
    # A list that has some edge both ways would have all so, if direction did not matter.
    if not links.any() or np.isin((rows * nodes + cols)[links], (cols * nodes + rows)[links]).any():
        return True
    raise InputError(
        "no edge is listed both ways, and no comment says whether edges have a direction; "
        "set directed to False for a symmetric matrix, or to True for one entry a line"
    )


def _distinct(places: np.ndarray, weights: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return where each edge is first listed, once its repeats agree with it."""
    _, first, inverse = np.unique(places, return_index=True, return_inverse=True)
    differs = weights != weights[first][inverse]
    if differs.any():
        repeat = differs.argmax()
        earlier, later = sorted([lines[repeat], lines[first[inverse[repeat]]]])
        raise at_line(later, f"the edge of line {earlier} again, with another weight; merge the two, or check directed")
    return first
