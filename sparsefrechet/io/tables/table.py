"""A matrix written out in full, with or without labels on its rows and columns."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ..assemble import from_dense
from ..cells import Cells, is_number
from ..messages import COPY_AGAIN, at_line, shown
from ..options import Options
from ..reading import Reading
from . import names, remarks, totals
from .sheet import Sheet, is_spoilt

# So many labels may stand on one side only, for totals and remarks.
MOST_EXTRAS = 3


def is_labelled_square(cells: Cells) -> bool:
    """Say whether the first row and the first column name the same things, with numbers between them."""
    text = cells.text
    if min(text.shape) < 2 or is_number(text[0, 0]) or abs(len(text) - text.shape[1]) > MOST_EXTRAS:
        return False
    columns, rows = list(map(names.plain, text[0, 1:])), set(map(names.plain, text[1:, 0]))
    shared, extras = [k for k, label in enumerate(columns, 1) if label in rows], rows ^ set(columns)
    if not shared or not (is_number(text[-1, shared[0]]) and is_number(text[-1, shared[-1]])):
        return False
    if not extras:
        return len(text) == text.shape[1]
    has_few = len(shared) > 1 and len(extras) <= MOST_EXTRAS and len(rows) == len(text) - 1
    return has_few and not any(map(is_number, extras)) and not names.named_ends(text[0].tolist())


def has_both_labels(cells: Cells) -> bool:
    """Say whether the first row and the first column are labels, by an empty corner or by naming the same things."""
    if min(cells.text.shape) < 2 or cells.text[0, 0]:
        return is_labelled_square(cells)
    # Under an empty corner, numbers are labels only if they count up; otherwise a value is missing there.
    columns = cells.text[0, 1:].tolist()
    return is_labelled_square(cells) or names.counts_up(columns) or not all(map(is_number, columns))


def read(sheet: Sheet, options: Options, length: int | None = None) -> Reading:
    """`length` is the number of rows that the caller expects."""
    width = sheet.cells.text.shape[1]
    sheet = replace(sheet, cells=remarks.without_named(sheet.cells))
    sheet = _with_labels_first(sheet) if length else sheet
    top = int(_has_header(sheet, length) if options.header is None else options.header)
    sheet = replace(sheet, cells=remarks.without_text(sheet.cells, top, length))
    cells = sheet.cells
    if top == len(cells.lines):
        raise at_line(cells.lines[0], "a header with no numbers below it; name a matrix file, or set delimiter")
    left = int(_has_row_labels(sheet, top, length))
    if top and left and not cells.text[-1, -1] and all(map(totals.WORD.fullmatch, cells.text[[0, -1], [-1, 0]])):
        cells.text[-1, -1] = "0"  # the total of the totals is often left out
    values = sheet.numbers(cells.part(slice(top, None), slice(left, None)), options.decimal)
    row_labels, column_labels = cells.text[top:, 0].tolist(), cells.text[0, left:].tolist()
    if length and top and names.named_parts(column_labels) == [0, 1] and len(column_labels) == 2:
        values, column_labels = values[:, :1] + 1j * values[:, 1:], ["value"]
    parts = ["a table", f"a header on line {cells.lines[0]}" if top else "no header"]
    parts += ["labels in the first column"] * left
    unused = width - cells.text.shape[1]
    parts += [f"{unused} column(s) of text or row numbers not used"] * (unused > 0)
    labels = row_labels if left else [], column_labels if top else []
    if found := _totals(sheet, values, labels, options, length):
        parts.append(f"{found.named(*labels)} left out as totals")
        rows, columns = found.kept(values.shape)
        values, cells = values[np.ix_(rows, columns)], cells.part([*range(top), *(rows + top)])
        row_labels, column_labels = [row_labels[k] for k in rows], [column_labels[k] for k in columns]
    how = "; ".join(parts)
    if left:
        _refuse_repeats(row_labels, cells.lines[top:])
        if top and len(values) > 1:
            values = values[:, _column_order(row_labels, column_labels, cells)]
        return Reading(from_dense(values), how, tuple(row_labels), column_labels=tuple(column_labels) if top else None)
    if top and len(column_labels) == len(values) > 1:
        _refuse_repeats(column_labels, np.full(len(values), cells.lines[0]))
        return Reading(from_dense(values), how, tuple(column_labels))
    return Reading(from_dense(values), how, column_labels=tuple(column_labels) if top else None)


def _totals(
    sheet: Sheet, values: np.ndarray, labels: tuple[list[str], list[str]], options: Options, length: int | None
) -> totals.Totals | None:
    """Return the totals that are to be left out."""
    if options.totals is False:
        return None
    found = totals.find(values, *labels, length)
    if options.totals or not found or found.sure:
        return found or (totals.outermost(values.shape, length) if options.totals else None)
    sheet.doubts.append(f"{found.named(*labels)} may hold totals or means, and stayed in; set totals to True or False")
    return None


def _with_labels_first(sheet: Sheet) -> Sheet:
    """Keep one column for the nodes of a vector, wherever it stands, and drop row numbers beside it."""
    text = sheet.cells.text
    header, width = text[0].tolist(), text.shape[1]
    if len(text) < 2 or width < 2 or is_labelled_square(sheet.cells):
        return sheet
    labels = [k for k, name in enumerate(header) if names.ROW_LABELS.fullmatch(name)]
    is_last = width == 2 and not names.holds_words(text[1:, 0]) and names.holds_words(text[1:, 1])
    if is_last and names.is_distinct(text[1:, 1]):
        labels = [1]
    is_named = header[0] == "row" or (bool(labels) and bool(names.ROW_NUMBERS.fullmatch(header[0])))
    numbered = is_named and (names.counts_up(text[1:, 0]) if header[0] == "row" else names.holds_numbers(text[1:, 0]))
    values = [k for k in range(int(numbered), width) if k not in labels]
    if not values or (labels and labels[0] > 0 and not numbered and names.holds_words(text[1:, 0])):
        return sheet
    return replace(sheet, cells=sheet.cells.part(columns=labels[:1] + values))


def _has_header(sheet: Sheet, length: int | None) -> bool:
    cells = sheet.cells
    first, (height, width) = cells.text[0].tolist(), cells.text.shape
    if has_both_labels(cells):
        return True
    if not any(map(is_number, first)):
        return not is_spoilt(first)
    if height > 1 and names.counts_up(first) and length in (height, height - 1):
        return height != length
    # pandas numbers the columns of an array, unless it is told not to.
    if names.counts_up(first) and (height == width + 1 > 2 or (height == 2 and width == length)):
        return True
    return height not in (1, width) and names.counts_up(first, [0]) and _is_numbering(sheet)


def _is_numbering(sheet: Sheet) -> bool:
    """Decide on a first row 0, 1, ... over a vector or a block."""
    rest = sheet.cells.text[1:]
    floats = names.written_as_floats(rest)
    if floats and (rest.shape[1] > 1 or any(cell.endswith(".0") for cell in rest.flat)):
        return True
    if floats or all(cell.lstrip("-").isdigit() for cell in rest.flat):
        taken = "a header, as pandas writes it" if floats else "values, though pandas writes such a header"
        sheet.doubts.append(f"line {sheet.cells.lines[0]} was taken as {taken}; set header to True or False")
    return floats


def _has_row_labels(sheet: Sheet, top: int, length: int | None) -> bool:
    text = sheet.cells.text
    if top and has_both_labels(sheet.cells):
        return True
    first, (height, width) = text[top:, 0], text[top:].shape
    if width == 1 or names.holds_words(first):
        return width > 1 and not is_spoilt(first.tolist()) and not any(map(is_number, first))
    is_named = top and (names.ROW_LABELS.fullmatch(text[0, 0]) or names.ROW_NUMBERS.fullmatch(text[0, 0]))
    if is_named and (height != width or length) and names.is_distinct(first):
        return True
    if (height > 2 or width == height + 1 > 2) and names.counts_up(first) and height != width:
        if width == height + 1 > 3 and length is None:
            return True
        sheet.doubts.append("the first column was taken as values, but may number the rows; head it 'id' if it does")
    return False


def _refuse_repeats(labels: list[str], lines: np.ndarray) -> None:
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        second = labels.index(label, labels.index(label) + 1)
        raise at_line(lines[second], f"the label {shown(label)} is used twice; give each row its own")


def _column_order(rows: list[str], columns: list[str], cells: Cells) -> list[int]:
    """Return the order that gives row k and column k the same label, where both name the same things."""
    if columns == [re.sub(r"\W", ".", label) for label in rows]:  # as R mends the names of columns
        return list(range(len(columns)))
    rows, columns = (list(map(names.plain, labels)) for labels in (rows, columns))
    place = {label: k for k, label in enumerate(columns)}
    missing = [label for label in rows if label not in place]
    if not missing and len(rows) < len(columns) and not all(map(is_number, rows)):
        problem = f"the file ends after {len(rows)} of the {len(columns)} rows that line {cells.lines[0]} names"
        raise at_line(cells.lines[-1], f"{problem}; add the others, or {COPY_AGAIN}")
    if len(missing) == len(rows) or (len(rows) != len(columns) and all(map(is_number, rows))):
        return list(range(len(columns)))
    if missing:
        problem = f"row {shown(missing[0])} has no column of that name, as other rows have; correct or delete it"
        raise at_line(cells.lines[1 + rows.index(missing[0])], problem)
    return [place[label] for label in rows]
