"""Which columns of an edge list are its two ends and its weight, and whether a header names them."""

import re
from dataclasses import dataclass

import numpy as np

from ..cells import Cells, is_number
from ..messages import COPY_AGAIN, at_line, listed, shown
from ..options import Options
from . import names
from .sheet import Sheet

FULL_DIGITS = 15
_KONECT = re.compile(r"%\s*a?sym\b")
_KINDS = {"directed": False, "undirected": True, "mutual": True}


@dataclass(frozen=True)
class Columns:
    """The rows below any header. A list whose columns have no names has an empty `header`."""

    body: Cells
    header: list[str]
    ends: list[int]

    @property
    def spare(self) -> list[int]:
        return [k for k in range(self.body.text.shape[1]) if k not in self.ends]

    def name(self, column: int) -> str:
        return shown(self.header[column]) if self.header and self.header[column] else f"column {column}"

    def mirrored(self) -> np.ndarray | None:
        """Return which edges have no direction, if a column says so, as in Gephi's tables."""
        for column in (k for k in self.spare if self.header and self.header[k].lower() == "type"):
            kinds = [_KINDS.get(cell.lower()) for cell in self.body.text[:, column]]
            if None not in kinds:
                return np.array(kinds)
        return None


def is_from_konect(sheet: Sheet) -> bool:
    return any(_KONECT.match(note) for _, note in sheet.notes)


def find(sheet: Sheet, header: bool | None) -> Columns:
    cells = sheet.cells
    text, width = cells.text, cells.text.shape[1]
    if width < 2 or (sheet.attributed and width != 2 + (sheet.attribute is not None)):
        raise at_line(
            cells.lines[0],
            f"the number of columns is {width}, where an edge has two ends; set delimiter, or quote labels with blanks",
        )
    numbered_rows = width > 2 and names.counts_up(text[:, 0]) and names.holds_words(text[:, 1:3])
    if numbered_rows or (width > 2 and not text[0, 0] and names.counts_up(text[0, 1:], [0])):
        cells, header = cells.part(columns=slice(1, None)), header if numbered_rows else header is not False
    if header is None:
        header = not sheet.attributed and _has_header(sheet, cells)
    if header and len(cells.lines) == 1:
        raise at_line(cells.lines[0], f"a header with no edges below it; {COPY_AGAIN}")
    first, body = cells.text[0].tolist(), cells.part(slice(int(header), None))
    given = first if header and not all(map(is_number, first)) else []
    if not names.named_ends(given):  # SNAP puts the header in a comment
        commented = (re.findall(r"\w+", note) for number, note in sheet.notes if number < cells.lines[0])
        given = next((words for words in commented if len(words) == len(first) and names.named_ends(words)), given)
    unnamed = body.text if not given and len(first) > 3 and len(body.lines) > 2 and not is_from_konect(sheet) else None
    if unnamed is not None and names.counts_up(unnamed[:, 0]) and _share_nodes(unnamed[:, 1:3]):
        sheet.doubts.append("the first column was taken as nodes, but may be row numbers; add a header")
    return Columns(body, given, names.named_ends(given) or _unnamed_ends(given, body, sheet.doubts))


def _has_header(sheet: Sheet, cells: Cells) -> bool:
    first, rest = cells.text[0].tolist(), cells.text[1:]
    if names.named_ends(first) or (len(first) > 2 and not first[0] and all(first[1:])):
        return True
    if len(rest) and names.counts_up(first, [0]):
        return _is_numbering(sheet, rest)
    if not len(rest) or all(map(is_number, first[:2])) or any(map(is_number, first[2:])):
        return False
    if any(label in rest[:, :2] for label in first[:2] if not is_number(label)):
        return False
    if not any(map(is_number, first)) and (any(map(is_number, rest[0, 2:])) or all(map(is_number, rest[0]))):
        return True
    if len(first) > 2 and names.ROW_LABELS.fullmatch(first[0]) or names.ROW_NUMBERS.fullmatch(first[0]):
        return True
    raise at_line(cells.lines[0], f"{shown(' '.join(first))} may be a header or an edge; set header to True or False")


def _is_numbering(sheet: Sheet, rest: np.ndarray) -> bool:
    """pandas heads columns that have no names with 0, 1, ..., which is also how many an edge list begins."""
    if names.holds_words(rest[:, :2]) or names.written_as_floats(rest[:, :2]):
        return True
    floats = rest.shape[1] > 2 and names.written_as_floats(rest[:, 2])
    # A program that writes 3.0, or measurements in full, would hardly have written a bare 2.
    if floats and any(cell.endswith(".0") or len(cell) >= FULL_DIGITS for cell in rest[:, 2]):
        return True
    again = (rest[:, 0] == "1") & (rest[:, 1] == "0") | (rest[:, 0] == "0") & (rest[:, 1] == "1")
    harmless = again.any() and (rest.shape[1] == 2 or "2" in rest[again, 2])
    if not harmless and (sheet.delimiter == "," or floats or not ("0" in rest[:, :2] or "1" in rest[:, :2])):
        sheet.doubts.append(
            f"line {sheet.cells.lines[0]} was taken as an edge, but may number the columns; set header to True or False"
        )
    return False


def _share_nodes(text: np.ndarray) -> bool:
    fractions = any(is_number(cell) and not cell.isdigit() for cell in text.flat)
    return not fractions and not set(text[:, 0]).isdisjoint(text[:, 1])


def _unnamed_ends(header: list[str], body: Cells, doubts: list[str]) -> list[int]:
    """Take the first two columns that are not row numbers, times or weights."""
    others = (names.ROW_NUMBERS, names.MOMENT, names.WEIGHT, re.compile("time", re.IGNORECASE))
    ends = [k for k, name in enumerate(header) if not any(pattern.fullmatch(name) for pattern in others)]
    has_id = len(ends) > 2 and names.IDENTIFIER.fullmatch(header[ends[0]]) and names.counts_up(body.text[:, ends[0]])
    if has_id and _share_nodes(body.text[:, ends[1:3]]):
        if names.holds_numbers(body.text[:, ends[1:3]]):
            doubts.append(f"{shown(header[ends[0]])} was taken as row numbers; name the columns source and target")
        return ends[1:3]
    if len(ends) < 2 < len(header):
        doubts.append("the first two columns were taken as nodes, despite their names; call them source and target")
    return ends[:2] if len(ends) > 1 else [0, 1]


def weight_column(sheet: Sheet, columns: Columns, options: Options) -> int | None:
    weight, spare = options.weight, columns.spare
    if sheet.attributed:
        return None if sheet.attribute is None else 2
    if weight is False:
        return None
    if weight is None:
        return _by_name(columns, sheet.doubts) if columns.header else _by_place(sheet, columns)
    named = [k for k in spare if columns.header and columns.header[k] == str(weight)]
    if chosen := named or [k for k in spare if str(k) == str(weight)]:
        return chosen[0]
    choices = listed(columns.header[k] for k in spare) if columns.header else ", ".join(map(str, spare[:10]))
    problem = f"no column beside the two ends is {shown(str(weight))}; set weight to False"
    raise at_line(sheet.cells.lines[0], f"{problem} or one of {choices}" if spare else problem)


def _by_name(columns: Columns, doubts: list[str]) -> int | None:
    header, text = columns.header, columns.body.text
    if called := [k for k in columns.spare if names.WEIGHT.fullmatch(header[k])]:
        return min(called, key=lambda k: header[k][0] not in "wW")
    never = (names.ROW_NUMBERS, names.IDENTIFIER, names.MOMENT)
    numeric = [k for k in columns.spare if names.holds_numbers(text[:, k])]
    numeric = [k for k in numeric if not any(pattern.fullmatch(header[k]) for pattern in never)]
    found = [k for k in numeric if not names.TIME.fullmatch(header[k])]
    if len(found) > 1:
        problem = f"several columns may be the weight; set weight to False or one of {listed(header[k] for k in found)}"
        raise at_line(columns.body.lines[0] - 1, problem)
    if found:
        _doubt_the_weights(columns, found[0], doubts)
    elif dressed := [k for k in columns.spare if names.holds_dressed_numbers(text[:, k])]:
        doubts.append(
            f"{columns.name(dressed[0])} does not hold plain numbers, so each edge counts 1; write them without "
            "signs of units or fractions, or set weight to False"
        )
    elif durations := [header[k] for k in numeric if not names.holds_timestamps(text[:, k])]:
        doubts.append(
            f"a time is not taken as the weight, so each edge counts 1; set weight to False or {listed(durations)}"
        )
    return found[0] if found else None


def _by_place(sheet: Sheet, columns: Columns) -> int | None:
    text, line = columns.body.text, sheet.cells.lines[0]
    if not columns.spare:
        return None
    if names.holds_words(text[:, 2]):
        raise at_line(line, f"{shown(text[0, 2])} is not a number, nor are those below it; set weight to False")
    is_konect = is_from_konect(sheet)
    if text.shape[1] > 3 and not (text.shape[1] == 4 and (is_konect or names.holds_timestamps(text[:, 3]))):
        raise at_line(
            line,
            f"the number of columns is {text.shape[1]}, and none has a name; set weight to False or to the number of a "
            "column (from 0), set format to 'table' or 'triplets', or add a header with source, target and weight",
        )
    _doubt_the_weights(columns, 2, sheet.doubts)
    if not is_konect and _may_be_numbered_rows(text):
        sheet.doubts.append(
            "the first column was taken as nodes, but may be row numbers; add a header, or set weight to 2"
        )
    return 2


def _may_be_numbered_rows(text: np.ndarray) -> bool:
    """Say whether three whole numbers may be a row number and two nodes. A diagonal, a path or a ring is not."""
    if len(text) < 2 or not names.counts_up(text[:, 0]) or (numbers := names.as_indices(text[:, :3])) is None:
        return False
    steps = numbers[:-1, 1] - numbers[:-1, 0]
    is_diagonal = not steps.any() and (numbers[:, 2] != numbers[:, 1] + 1).any()
    is_regular = len(steps) > 1 and (is_diagonal or (steps == 1).all())
    return not is_regular and (numbers[:, 2] != 1).any() and all(map(str.isdigit, text[:, 2]))


def _doubt_the_weights(columns: Columns, column: int, doubts: list[str]) -> None:
    cells = columns.body.text[:, column]
    numbering = len(cells) > 2 and names.counts_up(cells, [0] if len(cells) < names.SAMPLE_CELLS else [0, 1])
    if numbering or names.holds_timestamps(cells):
        name = shown(columns.header[column]) if columns.header else column
        looks = "row numbers" if numbering else "times"
        doubts.append(f"the weights in {columns.name(column)} look like {looks}; set weight to False or {name}")
