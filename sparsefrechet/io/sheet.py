"""Split delimited text into cells: find the delimiter, and set aside comments, titles and empty rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from ..errors import InputError
from .cells import Cells, Row, is_number
from .messages import at_line, shown
from .options import Options
from .text import Line, numbered_lines, require_memory_for_cells

# The layout is judged on this many lines, which is far more than any title has.
SAMPLE_LINES = 200
# A comma comes last, because it also occurs within numbers and names.
_DELIMITERS = "\t;|,"
_BLANKS = " "
_COMMENT_MARKS = ("#", "%")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|NAME\?|[A-Z]{3,7}(/0)?!)")
_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
# What NetworkX writes after an edge by default.
_EDGE_ATTRIBUTES = re.compile(r"\{(?:'weight': ([^,{}\n]+))?\}$", re.MULTILINE)


@dataclass(frozen=True)
class Sheet:
    """The rectangle of cells, with its header row if it has one, and the comments and titles around it."""

    cells: Cells
    notes: list[Line]
    delimiter: str

    def numbers(self, cells: Cells, decimal: str | None) -> np.ndarray:
        if decimal is None and self.delimiter == ";":
            # Spreadsheets write semicolons in just those countries where a point separates thousands.
            cells.refuse_if_only_thousands(".")
        return cells.numbers(decimal, allow_complex=True)


def split(text: str, options: Options) -> Sheet:
    require_memory_for_cells(text)
    delimiter = options.delimiter
    if stated := _EXCEL_DELIMITER.match(text):
        text, delimiter = text[stated.end() - 1 :], delimiter or Options(delimiter=stated[1]).delimiter
    if "}" in text:
        text = _EDGE_ATTRIBUTES.sub(r"\1", text)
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
    width = Counter(len(row) for _, row in reversed(sample)).most_common(1)[0][0]
    titles = sample[: _count_titles([row for _, row in sample], width)]
    body = sample[len(titles) :]
    _add_corner([row for _, row in body], width)
    reason = f"most lines have {width}; fill in or delete the line, start it with '# ', or set delimiter"
    cells = Cells.from_rows(chain(body, rows), width, reason)
    _refuse_labels_as_comments(comments, cells, delimiter)
    return Sheet(cells, [*comments, *((number, " ".join(row)) for number, row in titles)], delimiter)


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
    """Yield the rows that are not empty, without blanks around their cells or empty cells at their ends."""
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
            while row and not row[-1]:
                row.pop()
            if row:
                yield number, row
    except csv.Error as error:
        raise at_line(number, f"{error}; correct the quotes, or set delimiter") from None


def _without_margin(rows: Iterable[Row], margin: int) -> Iterator[Row]:
    """Drop the empty columns to the left of a table."""
    return ((number, row if any(row[:margin]) else row[margin:]) for number, row in rows)


def _count_titles(rows: list[list[str]], width: int) -> int:
    """Count the leading rows that can be neither data, whole or damaged, nor the header."""
    labels = {cell for row in rows if len(row) == width for cell in row[:2] if not is_number(cell)}
    all_numbers = all(map(is_number, rows[-1]))
    for count, (row, following) in enumerate(zip(rows, rows[1:], strict=False)):
        if len(row) == width:
            is_title = all_numbers and not any(map(is_number, [*row, *following]))
        else:
            like_data = is_number(row[0]) or (len(row) > 2 and all(map(is_number, row[1:])))
            is_title = not like_data and labels.isdisjoint(row[:2])
        if not is_title:
            return count
    return len(rows) - 1


def _add_corner(rows: list[list[str]], width: int) -> None:
    """R writes no cell above the row labels."""
    first_column = [row[0] for row in rows[1:]]
    if len(rows[0]) == width - 1 and first_column and rows[0][: len(first_column)] == first_column:
        rows[0].insert(0, "")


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
