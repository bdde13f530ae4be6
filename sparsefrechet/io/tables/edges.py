"""Edge lists: a source, a target and perhaps a weight on each line."""

import re
import unicodedata
from decimal import Decimal

import numpy as np

from ...errors import InputError
from ..assemble import from_links, numbered_labels
from ..cells import Cells
from ..messages import COPY_AGAIN, at_line, direction_of, shown
from ..options import Options
from ..reading import Reading
from . import columns, names
from .counts import Declared
from .sheet import Sheet

# So few words among numbered nodes are more likely a slip, a total or a second header than nodes.
STRAY_WORDS = 2
_INTEGER = re.compile(r"-?[0-9]{1,30}")
_FLOAT = re.compile(r"[0-9]{1,30}\.(0+([eE]\+[0-2]?[0-9])?|[0-9]{1,30}[eE]\+[0-2]?[0-9])|[0-9]e\+[0-2][0-9]")
# The comments of SNAP and KONECT.
_COUNTS = re.compile(r"\bNodes: ?([0-9]{1,30}),?\s+Edges: ?([0-9]{1,30})\b", re.IGNORECASE)
_KONECT_COUNTS = re.compile(r"%\s*([0-9]{1,18})\s+[0-9]+\s+[0-9]+")
_DIRECTION = re.compile(r"[#%]\s*(?:(?P<undirected>undirected|sym)|directed|asym)\b", re.IGNORECASE)
_BIPARTITE = re.compile(r"%\s*bip\b")


def is_stated(sheet: Sheet) -> bool:
    """Say whether a comment calls the file a graph."""
    return any(_COUNTS.search(note) or _DIRECTION.match(note) or _BIPARTITE.match(note) for _, note in sheet.notes)


def read(sheet: Sheet, options: Options, declared: Declared | None = None, guessed: bool = False) -> Reading:
    """With `guessed`, only the look of the numbers has said that this is an edge list."""
    for number, note in sheet.notes:
        if _BIPARTITE.match(note):
            raise at_line(number, "the two sides of a bipartite graph share their ids; give each node its own label")
    found = columns.find(sheet, options.header)
    weight, lines = columns.weight_column(sheet, found, options), found.body.lines
    labels, rows, cols = nodes(found.body.part(columns=found.ends), options.format is not None, declared)
    weights = np.ones(len(rows))
    if weight is not None:
        weights = sheet.numbers(found.body.part(columns=[weight]), options.decimal)[:, 0]
    n, (sources, targets) = len(labels), found.body.text[:, found.ends].T
    if names.holds_words(sources) and names.holds_numbers(targets) and names.written_as_floats(targets):
        sheet.doubts.append(f"{found.name(found.ends[1])} was taken as nodes; call the two ends source and target")
    if options.format is None:
        _doubt_near_twins(labels, sheet.doubts)
    _check_counts(sheet, n, rows, cols, lines[-1])
    mirrored = found.mirrored() if options.directed is None else np.array(not options.directed)
    if mirrored is None:
        mirrored = np.array(not _is_directed(sheet, n, rows, cols, weights))
    matrix = from_links(n, rows, cols, weights, lines, mirrored)
    repeats = len(rows) - len(np.unique(rows.astype(np.int64) * n + cols))
    like_triplets = not found.header or found.header[found.ends[0]].lower() in ("row", "i")
    if guessed and like_triplets and weight is not None and all(map(str.isdigit, labels)):
        _doubt_triplets(sheet.doubts, labels, repeats)
    elif repeats and options.weight is None and options.format is None:
        sheet.doubts.append(
            f"{repeats} line(s) repeat an edge, which still counts once; set format to 'edges' if that is meant, "
            "or add up the lines"
        )
    direction = direction_of(mirrored)
    return Reading(matrix, _description(sheet, found, weight, direction, declared, repeats), tuple(labels))


def _description(
    sheet: Sheet, found: columns.Columns, weight: int | None, direction: str, declared: Declared | None, repeats: int
) -> str:
    weights = (
        "no weights"
        if weight is None
        else f"weights from {sheet.attribute and repr(sheet.attribute) or found.name(weight)}"
    )
    parts = [f"an edge list, {direction}, from {found.name(found.ends[0])} to {found.name(found.ends[1])}", weights]
    if unused := [found.name(k) for k in found.spare if k != weight]:
        parts.append(f"{', '.join(unused[:5])}{', ...' * (len(unused) > 5)} not used")
    parts += [f"counts on line {declared.line}"] if declared else []
    return "; ".join(parts + ([f"{repeats} repeated line(s) dropped"] if repeats else []))


def _doubt_triplets(doubts: list[str], labels: list[str], repeats: int) -> None:
    way_out = "set format to 'triplets' to {}, or to 'edges'"
    if not names.counts_up(labels):
        doubts.append(f"as in an edge list, numbers that never occur got no row; {way_out.format('keep the indices')}")
    if repeats:
        doubts.append(f"as in an edge list, a repeated entry counts once; {way_out.format('add repeats up')}")


def _doubt_near_twins(labels: list[str], doubts: list[str]) -> None:
    first: dict[str, str] = {}
    for label in (label for label in labels if not label.isdigit()):
        if (twin := first.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)) != label:
            doubts.append(f"{shown(twin)} and {shown(label)} are two nodes; spell them alike, or set format to 'edges'")
            return


def spelling(ends: Cells) -> dict[str, str]:
    """Return the label of each cell. Programs that hold edges as floats write node 7 as 7.0 or 7.000e+00."""
    ends.refuse(ends.text == "", "is no label; fill in or delete the line")
    label_of = {name: name for name in dict.fromkeys(ends.text.ravel().tolist())}
    floats = [name for name in label_of if not _INTEGER.fullmatch(name)]
    if all(_FLOAT.fullmatch(name) and Decimal(name) == int(Decimal(name)) for name in floats):
        label_of |= {name: str(int(Decimal(name))) for name in floats}
    return label_of


def nodes(ends: Cells, trust_words: bool, declared: Declared | None) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the labels, by value if all are integers and else as they first appear, and each edge's two places."""
    if declared and (indices := names.as_indices(ends.text)) is not None:
        base = int(indices.all())
        return (
            list(numbered_labels(max(declared.shape), base, len(indices))),
            indices[:, 0] - base,
            indices[:, 1] - base,
        )
    label_of = spelling(ends)
    labels = list(dict.fromkeys(label_of.values()))
    words = [label for label in labels if not _INTEGER.fullmatch(label)]
    if not words:
        labels.sort(key=int)
    elif not trust_words and len(words) <= STRAY_WORDS and len(labels) > 2 * len(words):
        ends.refuse(ends.text == words[0], "is a word among numbered nodes; correct the line, or set format to 'edges'")
    place_of_label = {label: k for k, label in enumerate(labels)}
    place = {name: place_of_label[label] for name, label in label_of.items()}
    places = np.fromiter(map(place.__getitem__, ends.text.ravel().tolist()), np.int64, ends.text.size)
    return labels, places[0::2], places[1::2]


def _check_counts(sheet: Sheet, nodes: int, rows: np.ndarray, cols: np.ndarray, last_line: int) -> None:
    for number, note in sheet.notes:
        if (konect := _KONECT_COUNTS.fullmatch(note)) and is_stated(sheet) and int(konect[1]) > len(rows):
            sheet.doubts.append(f"line {number} declares {konect[1]} edges, and {len(rows)} follow; {COPY_AGAIN}")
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


def _is_directed(sheet: Sheet, nodes: int, rows: np.ndarray, cols: np.ndarray, weights: np.ndarray) -> bool:
    for _, note in sheet.notes:
        if stated := _DIRECTION.match(note):
            return not stated["undirected"]
    links = rows != cols
    places, mirrors, weights = (rows * nodes + cols)[links], (cols * nodes + rows)[links], weights[links]
    _, own, other = np.intersect1d(places, mirrors, return_indices=True)
    if links.any() and not len(own):
        raise InputError(
            "no edge is listed both ways, and no comment says whether edges have a direction; "
            "set directed to False for a symmetric matrix, or to True for one entry a line"
        )
    # Two weights for the two ways leave no doubt.
    if len(own) < (distinct := len(np.unique(places))) and (weights[own] == weights[other]).all():
        sheet.doubts.append(
            f"{len(own)} of {distinct} edges are also listed the other way, so edges were taken to have a direction; "
            "set directed to True or False"
        )
    return True
