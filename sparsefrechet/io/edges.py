"""Edge lists: a source, a target and perhaps a weight on each line."""

import re
from decimal import Decimal

import numpy as np

from ..errors import InputError
from .assemble import Labelled, from_entries
from .cells import Cells, is_number
from .messages import COPY_AGAIN, at_line, shown
from .options import Options
from .sheet import Sheet
from .table import has_both_labels
from .text import Line

# So few words among numbered nodes are more likely a slip, a total or a second header than nodes.
STRAY_WORDS = 2
_SUFFIXES = (".edges", ".edgelist", ".el", ".ncol")
_TABLE_SUFFIXES = (".csv", ".tsv")
_SOURCE = re.compile(r"(source|src|from|tail)([ _]?(node|vertex))?([ _]?id)?|(node|vertex|id)[ _]?1|row", re.IGNORECASE)
_TARGET = re.compile(
    r"(target|dst|dest|destination|to|head)([ _]?(node|vertex))?([ _]?id)?|(node|vertex|id)[ _]?2|col(umn)?",
    re.IGNORECASE,
)
_WEIGHT = re.compile(r"weight|value", re.IGNORECASE)
_INTEGER = re.compile(r"-?[0-9]{1,30}")
_FLOAT = re.compile(r"[0-9]{1,30}\.(0+|[0-9]{1,30}[eE]\+[0-2]?[0-9])")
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
    if has_both_labels(sheet.cells):
        return False
    if text.shape[1] < 2:
        return stated
    if _named_ends(text[0].tolist()) or any(_BIPARTITE.match(note) for _, note in sheet.notes):
        return True
    if text.shape[1] > 3:
        return stated and len(text) != text.shape[1]
    body = text[1:] if len(text) > 1 and not any(map(is_number, text[0])) else text
    if stated or not any(map(is_number, body[:, 1])):
        return True
    if any(not cell.isdigit() and is_number(cell) for cell in body[:, :2].flat):
        return False
    # What is left has whole numbers or labels where an edge has its ends, and so may a matrix of 2 or 3 columns.
    columns = text.shape[1] - (not any(map(is_number, body[:, 0])))
    if len(body) > columns:
        return True
    if len(body) == columns and suffix in _TABLE_SUFFIXES:
        return False
    raise at_line(sheet.cells.lines[0], "this may be a small matrix or a few edges; set format to 'table' or 'edges'")


def read(sheet: Sheet, options: Options) -> Labelled:
    for number, note in sheet.notes:
        if _BIPARTITE.match(note):
            raise at_line(number, "the two sides of a bipartite graph share their ids; give each node its own label")
    cells = _edge_cells(sheet, options.header)
    ends = cells.part(columns=slice(2))
    ends.refuse(ends.text == "", "is no label; fill in or delete the line")
    labels, rows, cols = _nodes(ends, trust_words=options.format is not None)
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


def _nodes(ends: Cells, *, trust_words: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the labels, by value if all are integers and else as they first appear, and each edge's two places."""
    names = ends.text.ravel().tolist()
    label_of = {name: name for name in dict.fromkeys(names)}
    # Programs that hold edges in an array of floats write node 7 as 7.0 or 7.000e+00.
    if all(_FLOAT.fullmatch(name) and Decimal(name) == int(Decimal(name)) for name in label_of):
        label_of = {name: str(int(Decimal(name))) for name in label_of}
    labels = list(dict.fromkeys(label_of.values()))
    words = [label for label in labels if not _INTEGER.fullmatch(label)]
    if not words:
        labels.sort(key=int)
    elif not trust_words and len(words) <= STRAY_WORDS and len(labels) > 2 * len(words):
        ends.refuse(ends.text == words[0], "is a word among numbered nodes; correct the line, or set format to 'edges'")
    place_of_label = {label: k for k, label in enumerate(labels)}
    place = {name: place_of_label[label] for name, label in label_of.items()}
    places = np.fromiter(map(place.__getitem__, names), np.int64, len(names))
    return labels, places[0::2], places[1::2]


def _named_ends(header: list[str]) -> list[int]:
    """Return the columns that a header calls source and target, or nothing."""
    header = [name.lstrip("#% ") for name in header]
    ends = [k for pattern in (_SOURCE, _TARGET) for k, name in enumerate(header) if pattern.fullmatch(name)]
    return ends if len(ends) == 2 and _SOURCE.fullmatch(header[ends[0]]) and _TARGET.fullmatch(header[ends[1]]) else []


def _edge_cells(sheet: Sheet, header: bool | None) -> Cells:
    """Return the columns of source, target and any weight, without the header."""
    cells = sheet.cells
    first = cells.text[0].tolist()
    has_names = header is not False and bool(_named_ends(first))
    # SNAP puts the header in a comment.
    commented = (re.findall(r"\w+", note) for number, note in sheet.notes if number < cells.lines[0])
    names = first if has_names else next((n for n in commented if len(n) == len(first) and _named_ends(n)), [])
    columns = list(range(len(first)))
    if ends := _named_ends(names):
        others = [k for k in columns if k not in ends]
        weights = [k for k in others if _WEIGHT.fullmatch(names[k])]
        columns = ends + (weights or [k for k in others if is_number(cells.text[-1, k])])
    if len(columns) not in (2, 3):
        raise at_line(
            cells.lines[0],
            f"the number of columns is {len(first)}, where an edge list has 2 or 3; set delimiter, "
            "or add a header that names the columns source, target and weight",
        )
    if header is None:
        header = has_names or _has_header(cells)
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
