"""A matrix written out in full, with or without labels on its rows and columns."""

from collections import Counter

import numpy as np

from .assemble import Labelled, from_dense
from .cells import Cells, is_number
from .messages import COPY_AGAIN, at_line, shown
from .options import Options
from .sheet import Sheet


def has_both_labels(cells: Cells) -> bool:
    """Say whether the first row and the first column are labels, by an empty corner or by naming the same things."""
    text = cells.text
    if min(text.shape) < 2 or is_number(text[0, 0]):
        return False
    columns, rows = text[0, 1:].tolist(), text[1:, 0]
    if len(rows) == len(columns) and set(columns) == set(rows) and is_number(text[-1, -1]):
        return True
    # Under an empty corner, numbers are labels only if they count up; otherwise a value is missing there.
    return not text[0, 0] and (_counts_up(columns) or not all(map(is_number, columns)))


def _counts_up(labels: list[str]) -> bool:
    return any(labels == [str(start + k) for k in range(len(labels))] for start in (0, 1))


def read(sheet: Sheet, options: Options) -> Labelled:
    cells = sheet.cells
    top = int(_has_header(cells) if options.header is None else options.header)
    if top == len(cells.lines):
        raise at_line(cells.lines[0], "a header with no numbers below it; name a matrix file, or set delimiter")
    left = int(_has_row_labels(cells, top))
    values = sheet.numbers(cells.part(slice(top, None), slice(left, None)), options.decimal)
    row_labels, column_labels = cells.text[top:, 0].tolist(), cells.text[0, left:].tolist()
    if left:
        _refuse_repeats(row_labels, cells.lines[top:])
        if top:
            values = values[:, _column_order(row_labels, column_labels, cells)]
        return from_dense(values), tuple(row_labels)
    if top and len(column_labels) == len(values) > 1:
        _refuse_repeats(column_labels, np.full(len(values), cells.lines[0]))
        return from_dense(values), tuple(column_labels)
    return from_dense(values), None


def _has_header(cells: Cells) -> bool:
    first, (height, width) = cells.text[0].tolist(), cells.text.shape
    # pandas numbers the columns of a square array, unless it is told not to.
    numbered = height == width + 1 > 2 and _counts_up(first)
    return numbered or has_both_labels(cells) or not any(map(is_number, first))


def _has_row_labels(cells: Cells, top: int) -> bool:
    if top and has_both_labels(cells):
        return True
    return cells.text.shape[1] > 1 and not any(map(is_number, cells.text[top:, 0]))


def _refuse_repeats(labels: list[str], lines: np.ndarray) -> None:
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        second = labels.index(label, labels.index(label) + 1)
        raise at_line(lines[second], f"the label {shown(label)} is used twice; give each row its own")


def _column_order(rows: list[str], columns: list[str], cells: Cells) -> list[int]:
    """Return the order that gives row k and column k the same label, where both name the same things."""
    place = {label: k for k, label in enumerate(columns)}
    missing = [label for label in rows if label not in place]
    if not missing and len(rows) < len(columns) and not all(map(is_number, rows)):
        problem = f"the file ends after {len(rows)} of the {len(columns)} rows that line {cells.lines[0]} names"
        raise at_line(cells.lines[-1], f"{problem}; {COPY_AGAIN}")
    if len(missing) == len(rows) or (len(rows) != len(columns) and all(map(is_number, rows))):
        return list(range(len(columns)))
    if missing:
        problem = f"row {shown(missing[0])} has no column of that name, as other rows have; correct or delete it"
        raise at_line(cells.lines[1 + rows.index(missing[0])], problem)
    return [place[label] for label in rows]
