"""Split delimited text into cells: find the delimiter, and set aside comments, titles and empty rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from ...errors import InputError
from ..cells import Cells, Row, is_number
from ..messages import at_line, shown
from ..options import Options
from ..text import Line, numbered_lines, require_memory_for_cells
from . import attributes, levels, names, remarks

# The layout is judged on this many lines, which is far more than any title has.
SAMPLE_LINES = 200
# A comma comes last, because it also occurs within numbers and names.
_DELIMITERS = "\t;|,"
_BLANKS = " "
_COMMENT_MARKS = ("#", "%")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|NAME\?|[A-Z]{3,7}(/0)?!)")
_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_COLUMN_NUMBER = re.compile(r"[VX][0-9]+")
_COUNT = re.compile(r"[0-9]{1,18}")
_MISSPELT = re.compile(r"[-+<>~]?[.,]?[0-9][-+.,0-9eEoOl*?]*")
_TRUTHS = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Sheet:
    """The rectangle of cells, with its header row if it has one, and the comments and titles around it."""

    cells: Cells
    notes: list[Line]
    delimiter: str
    # Each step of the reading adds what it had to guess.
    doubts: list[str]
    # A first row of a few whole numbers that does not belong to the rectangle.
    counts: Row | None = None
    # Whether the lines ended in the dictionaries of NetworkX, and the attribute that now stands in their place.
    attributed: bool = False
    attribute: str | None = None

    def numbers(self, cells: Cells, decimal: str | None) -> np.ndarray:
        if decimal is None and self.delimiter == ";":
            # Spreadsheets write semicolons in just those countries where a point separates thousands.
            cells.refuse_if_only_thousands(".")
        return cells.numbers(decimal, allow_complex=True)


def split(text: str, options: Options) -> Sheet:
    require_memory_for_cells(text)
    delimiter, attribute = options.delimiter, None
    doubts: list[str] = []
    if stated := _EXCEL_DELIMITER.match(text):
        text, delimiter = text[stated.end() - 1 :], delimiter or Options(delimiter=stated[1]).delimiter
    if attributed := attributes.has_dictionaries(text):
        text, attribute = attributes.with_weights(text, options.weight, doubts)
    text = attributes.with_quoted_tuples(text)
    comments: list[Line] = []
    lines = _without_comments(numbered_lines(text), comments)
    first_lines = list(islice(lines, SAMPLE_LINES))
    delimiter = delimiter or _delimiter([line for _, line in first_lines], options.decimal)
    rows = _rows(chain(first_lines, lines), delimiter, quoted='"' in text)
    sample = list(islice(rows, SAMPLE_LINES))
    if not sample:
        raise InputError("it holds no data; name a matrix file")
    margin = min(next(k for k, cell in enumerate(row) if cell) for _, row in sample[len(sample) // 2 :])
    if margin:
        sample, rows = list(_without_margin(sample, margin)), _without_margin(rows, margin)
    sample, rows = remarks.without_unheaded(*levels.flattened(sample, rows))
    filled = [(number, _filled(row)) for number, row in sample]
    width = _width(filled, len(sample[-1][1]))
    top = _count_titles([row for _, row in filled], width)
    if top and names.named_ends(filled[top - 1][1]) and len(sample[top - 1][1]) >= width > len(filled[top - 1][1]):
        top -= 1  # a header whose last columns have no names
    elif (above := _row_over_row_names(filled, top, width, dict(first_lines))) is not None:
        top, sample[above] = above, (sample[above][0], ["", *filled[above][1]])
    elif top and options.header is not True:
        _check_title(filled[top - 1], filled[top], doubts)
    titles, counts = filled[:top], None
    if top + 1 < len(sample) and len(sample[top][1]) != width != len(filled[top][1]) and is_counts(filled[top][1]):
        counts, top = filled[top], top + 1
    body = chain(sample[top:], rows)
    cells = Cells.from_rows(body if delimiter == _BLANKS else _cut_to(width, body), width, ragged(width))
    _refuse_labels_as_comments(comments, cells, delimiter)
    _read_truths(cells.text)
    notes = [*comments, *((number, " ".join(row)) for number, row in titles)]
    return Sheet(cells, notes, delimiter, doubts, counts, attributed, attribute)


def is_counts(row: list[str]) -> bool:
    return len(row) <= 3 and all(map(_COUNT.fullmatch, row))


def ragged(width: int) -> str:
    return f"most lines have {width}; fill in or delete the line, start it with '# ', or set delimiter"


def _filled(row: list[str]) -> list[str]:
    """Return the row without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _cut_to(width: int, rows: Iterable[Row]) -> Iterator[Row]:
    for number, row in rows:
        yield number, row if len(row) == width else _filled(row) if any(row[width:]) else row[:width]


def _width(filled: list[Row], written: int) -> int:
    """Return the usual number of cells, or that of a header whose last columns are often left empty."""
    width = Counter(len(row) for _, row in reversed(filled)).most_common(1)[0][0]
    for _, row in filled[: _count_titles([row for _, row in filled], width) + 1]:
        if width < len(row) <= written and all(row[1:]) and not any(map(is_number, row)) and width > 1:
            return len(row)
    return width


def _read_truths(text: np.ndarray) -> None:
    """Turn a table of True and False, with or without labels, into ones and zeros."""
    inner = text[min(1, len(text) - 1) :, min(1, text.shape[1] - 1) :]
    if all(cell.lower() in _TRUTHS for cell in inner.flat):
        text.flat[:] = [_TRUTHS.get(cell.lower(), cell) for cell in text.flat]


def _without_comments(lines: Iterable[Line], comments: list[Line]) -> Iterator[Line]:
    for number, line in lines:
        if line.lstrip().startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(line):
            comments.append((number, line.strip()))
        else:
            yield number, line.partition(" # ")[0] if '"' not in line else line


def _delimiter(lines: list[str], decimal: str | None) -> str:
    # Titles come first, so the later half is data.
    lines = lines[len(lines) // 2 :]
    bare = [_QUOTED.sub("q", line).strip() for line in lines]

    def most(flags: Iterable[bool]) -> bool:
        return 2 * sum(flags) >= len(lines)

    if most(map(_is_spaced, bare)):
        return _BLANKS
    for delimiter in _DELIMITERS:
        is_decimal_mark = delimiter == decimal and not any('"' in line for line in lines)
        if most(delimiter in line for line in bare) and not is_decimal_mark:
            return delimiter
    return _BLANKS


def _is_spaced(line: str) -> bool:
    """Say whether blanks part the numbers of a line, so that its commas are decimal marks and its tabs only align."""
    if " " not in line or ("\t" in line and re.search(r"[0-9] [0-9]{3}\b", line)):
        return False
    words = line.split()
    # Up to two labels may come first, unless tabs show where labels end.
    labels = 0 if "\t" in line or len(words) < 3 or words[-1].count(",") > 1 else 2
    return len(words) > 1 and all(
        is_number(word) or (k < labels and set(word).isdisjoint(_DELIMITERS)) for k, word in enumerate(words)
    )


def _rows(lines: Iterable[Line], delimiter: str, *, quoted: bool) -> Iterator[Row]:
    """Yield the rows that are not empty, without blanks around their cells."""
    if delimiter == _BLANKS and not quoted:
        yield from ((number, row) for number, line in lines if (row := line.split()))
        return
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007 - the loop below reads it
            yield (line.replace("\t", " ").strip() if delimiter == _BLANKS else line) + "\n"

    try:
        for row in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if quoted and "\n" in "".join(row):
                raise csv.Error("a quote up to here is not closed on its own line")
            row = list(map(str.strip, row))
            if any(row):
                yield number, row
    except csv.Error as error:
        raise at_line(number, f"{error}; correct the quotes, or set delimiter") from None


def _without_margin(rows: Iterable[Row], margin: int) -> Iterator[Row]:
    """Drop the empty columns to the left of a table."""
    return ((number, row if any(row[:margin]) else row[margin:]) for number, row in rows)


def is_spoilt(row: list[str]) -> bool:
    """Say whether a row holds only marks of missing values and misspelt numbers, and so is no header."""
    return all(names.MISSING.fullmatch(cell) or _MISSPELT.fullmatch(cell) for cell in row)


def _count_titles(rows: list[list[str]], width: int) -> int:
    """Count the leading rows that can be neither data, whole or damaged, nor the header."""
    labels = {cell for row in rows if len(row) == width for cell in row[:2] if not is_number(cell)}
    all_numbers = all(map(is_number, rows[-1]))
    for count, (row, following) in enumerate(zip(rows, rows[1:], strict=False)):
        if len(row) == width:
            is_title = all_numbers and not any(map(is_number, [*row, *following])) and not is_spoilt(following)
        else:
            like_data = is_number(row[0]) or (len(row) > 2 and all(map(is_number, row[1:])))
            is_title = not like_data and labels.isdisjoint(row[:2])
        if not is_title:
            return count
    return len(rows) - 1


def _check_title(title: Row, below: Row, doubts: list[str]) -> None:
    """A title as wide as the numbers may be their header, and the row below it a first row that is bad."""
    if names.named_ends(title[1]) and not names.named_ends(below[1]):
        doubts.append(f"line {title[0]} does not name each column, so it was taken as a title; name them all")
    if len(title[1]) != len(below[1]) or title[0] + 1 != below[0]:
        return
    problem = f"{shown(' '.join(below[1]))} may be a header under a title, or a bad first value"
    if not any(" " in cell for cell in title[1]) and len(below[1]) == 1:
        raise at_line(below[0], f"{problem}; correct it, or set header to True")
    doubts.append(f"line {below[0]}: {problem}, and was taken as a header; correct it, or set header to True")


def _row_over_row_names(filled: list[Row], top: int, width: int, lines: dict[int, str]) -> int | None:
    """R writes no cell above its row names. Return the place of such a header, which may have passed for a title."""
    for place in range(max(top - 1, 0), min(top + 1, len(filled) - 1)):
        (number, header), body = filled[place], [row for _, row in filled[place + 1 :]]
        if len(header) != width - 1 or any(len(row) != width for row in body):
            continue
        row_names = [row[0] for row in body]
        if header[: len(row_names)] == row_names:
            return place
        quoted = all(lines.get(line, "").lstrip().startswith('"') for line in (number, filled[place + 1][0]))
        # Between blanks, the empty corner that pandas writes is an indent.
        indents = [lines.get(line, "").startswith(" ") for line in (number, filled[place + 1][0])]
        if (quoted or indents == [True, False]) and len(set(row_names)) == len(row_names):
            return place
        # Without quotes, two names over three columns may also be over edges and their weights.
        weighted = width == 3 and any("." in row[2] for row in body)
        numbered = all(map(_COLUMN_NUMBER.fullmatch, header))
        if names.counts_up(row_names) and (numbered or (names.named_ends(header) and not weighted)):
            return place
    return None


def _refuse_labels_as_comments(comments: list[Line], cells: Cells, delimiter: str) -> None:
    """Among labels that are words, '#tag other' is as likely a row as a comment."""
    if all(map(is_number, cells.text[-1, :2])):
        return
    for number, line in comments:
        row = line.split(None if delimiter == _BLANKS else delimiter)
        if re.match(r"[#%](?!(?i:source|from))\w", line) and len(row) == cells.text.shape[1]:
            raise at_line(
                number, f"{shown(line)} may be a comment or a row; put a blank after {line[0]}, or quote the label"
            )
