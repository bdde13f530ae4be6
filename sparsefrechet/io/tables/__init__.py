"""Delimited text: tell an edge list from triplets and from a table, and hand it to its reader."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..cells import is_number
from ..messages import at_line
from ..options import Options
from ..reading import Reading
from . import columns, counts, edges, names, remarks, table, triplets
from .sheet import Sheet, split

FORMATS = EDGES, TRIPLETS, TABLE = "edges", "triplets", "table"
_EDGE_SUFFIXES = (".edges", ".edgelist", ".el", ".ncol")
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_OR_A_LIST = (
    "it was read as a table, but its first two columns may be nodes; set format to 'table', 'edges' or 'triplets'"
)


def read(text: str, suffix: str, options: Options, length: int | None = None) -> Reading:
    """With `length`, the caller wants vectors with that many entries."""
    sheet = split(text, options)
    try:
        return replace(_read(sheet, suffix, options, length), doubts=tuple(sheet.doubts))
    except InputError as error:  # a wrong guess may be the cause
        raise type(error)(". Also, ".join([str(error), *sheet.doubts[:1]])) from None


def _read(sheet: Sheet, suffix: str, options: Options, length: int | None) -> Reading:
    kind = options.format if options.format in FORMATS else _stated(sheet, suffix, options, length)
    sheet, declared = counts.taken_off(sheet, kind != TABLE and options.header is None and not sheet.attributed)
    guessed = kind is None
    kind = kind or (
        declared.format if declared else _guess(replace(sheet, cells=remarks.without_named(sheet.cells)), suffix)
    )
    if kind == TRIPLETS:
        return triplets.read(sheet, options, declared, guessed)
    if kind == EDGES:
        return edges.read(sheet, options, declared, guessed and not edges.is_stated(sheet))
    reading = table.read(sheet, options, length)
    if options.directed is False and options.format is None and (reading.matrix != reading.matrix.T).nnz:
        raise InputError("it is a table that is not symmetric; leave out directed, or set format to 'edges'")
    return reading


def _stated(sheet: Sheet, suffix: str, options: Options, length: int | None) -> str | None:
    """Return the format that the options, the names of the columns or the name of the file call for."""
    first = sheet.cells.text[0].tolist()
    if table.is_labelled_square(sheet.cells):
        if options.directed is not None and len(first) <= 4 and names.counts_up(first[1:]):
            sheet.doubts.append(_OR_A_LIST)
        return TABLE
    if options.directed is not None:
        return EDGES
    if options.totals is not None and not names.named_ends(first):
        return TABLE
    if options.index_base is not None or (names.named_ends(first) and names.named_parts(first)):
        return TRIPLETS
    if options.weight is not None or suffix in _EDGE_SUFFIXES or sheet.attributed:
        return EDGES
    return TABLE if length is not None and not (names.named_ends(first) or edges.is_stated(sheet)) else None


def _guess(sheet: Sheet, suffix: str) -> str:
    text, (height, width) = sheet.cells.text, sheet.cells.text.shape
    if names.named_ends(text[0].tolist()):
        return EDGES
    if table.has_both_labels(sheet.cells):
        return EDGES if width > 2 and names.holds_words(text[1:, 1:3]) else _as_table(sheet, text[1:, 1:])
    if edges.is_stated(sheet):
        return TABLE if height == width > 3 and not columns.is_from_konect(sheet) else EDGES
    if width < 2:
        return TABLE
    if names.hints_at_ends(text[0].tolist()) and names.as_indices(text[1:, :2]) is not None and width > 2:
        if height - 1 > width:
            return EDGES
        sheet.doubts.extend([_OR_A_LIST] * (height - 1 == width))
    numbered = names.counts_up(text[0], [0])
    body = (
        text[1:] if height > 1 and (names.holds_words(text[0]) or numbered and names.holds_words(text[1:, 0])) else text
    )
    if names.holds_words(body[:, 1]):
        return EDGES
    is_vector = all(remarks.is_text(body[:, k]) for k in range(2, width))
    if is_vector and names.holds_words(body[:, 0]) and names.is_distinct(body[:, 0]):
        return TABLE
    from_spreadsheet = suffix in _TABLE_SUFFIXES
    if numbered and height == width + 1 and (from_spreadsheet or sheet.delimiter == ","):
        sheet.doubts.extend([_OR_A_LIST] if _could_be_edges(text[1:]) or _could_be_edges(text, 4) else [])
        return TABLE
    if triplets.ends_with_size(body):
        return TRIPLETS
    if width > 3 or any(not cell.isdigit() and is_number(cell) for cell in body[:, :2].flat):
        return _numbers_or_triplets(sheet, body, has_header=body is not text)
    # What is left has whole numbers or labels where an edge has its ends, and so may a matrix of 2 or 3 columns.
    numbers = width - names.holds_words(body[:, 0])
    if len(body) > numbers:
        return EDGES
    if len(body) == numbers and from_spreadsheet:
        sheet.doubts.extend([_OR_A_LIST] if width == 3 and _could_be_edges(body) else [])
        return TABLE
    raise at_line(sheet.cells.lines[0], "this may be a small matrix or a few edges; set format to 'table' or 'edges'")


def _could_be_edges(text: np.ndarray, fewest: int = 3) -> bool:
    ends = names.as_indices(text[:, :2]) if 2 <= text.shape[1] <= 3 and len(text) >= fewest else None
    if ends is None or (ends[:, 0] == ends[:, 1]).any() or "0" in text[:, 2:]:
        return False
    return len(np.unique(ends, axis=0)) == len(ends) and not triplets.has_gaps(ends)


def _as_table(sheet: Sheet, body: np.ndarray) -> str:
    """A tall table whose first two columns could be the ends of edges may be a list."""
    ends = names.as_indices(body[:, :2]) if len(body) > body.shape[1] > 1 else None
    if ends is not None and ends.max() > 1 and triplets.are_mostly_distinct(ends):
        sheet.doubts.append(_OR_A_LIST)
    return TABLE


def _numbers_or_triplets(sheet: Sheet, body: np.ndarray, has_header: bool) -> str:
    """Decide on four columns or more, or on indices that are written as floats."""
    height, width = body.shape
    ends = names.as_indices(body[:, :2]) if width in (3, 4) and height >= 4 else None
    if ends is None:
        is_diagonal = width in (3, 4) and height > 1 and _is_diagonal(names.as_indices(body[:, :2]))
        sheet.doubts.extend([_OR_A_LIST] * is_diagonal)
        return TABLE if is_diagonal else _as_table(sheet, body)
    if width == 4 and height > 4 and names.holds_timestamps(body[:, 3]):
        return EDGES
    places, mirrors = ends[:, 0] + 1j * ends[:, 1], ends[:, 1] + 1j * ends[:, 0]
    mirrored, diagonal = np.isin(places, mirrors), places == mirrors
    like_a_matrix = diagonal.any() or (mirrored.all() and (width == 3 or _is_hermitian(body, places, mirrors)))
    if has_header or not (like_a_matrix and triplets.are_mostly_distinct(ends)):
        return _as_table(sheet, body)
    if height == width:
        in_order = any((np.diff(np.argsort(each)) == 1).all() for each in (places, mirrors))
        if not (in_order and mirrored.all() and len(set(places)) == height and not triplets.has_gaps(ends)):
            return TABLE
    if height == width or triplets.has_gaps(ends) or not mirrored.all():
        sheet.doubts.append("it was read as triplets; set format to 'triplets', 'table' or 'edges'")
    return TRIPLETS


def _is_diagonal(ends: np.ndarray | None) -> bool:
    return ends is not None and any((base + np.arange(len(ends)) == ends.T).all() for base in (0, 1))


def _is_hermitian(body: np.ndarray, places: np.ndarray, mirrors: np.ndarray) -> bool:
    """Two attributes of an undirected edge would be the same both ways; an imaginary part changes its sign."""
    return bool((body[np.argsort(places), 3] != body[np.argsort(mirrors), 3]).any())
