"""The columns of text in a table: which of them labels the rows, and which are remarks."""

import re
from collections.abc import Iterator

import numpy as np

from ..cells import Cells, Row, is_number
from . import names

_REMARK = re.compile(r"(note|comment|remark|description|annotation|memo|unit)s?|desc|info", re.IGNORECASE)
# A number that is misspelt, or has a unit, must be an error and not a remark.
_LIKE_A_NUMBER = re.compile(r"[-+\u2212(<>~$€£¥., ]*[0-9]")


def is_text(cells: np.ndarray) -> bool:
    if any(_LIKE_A_NUMBER.match(cell) or is_number(cell) for cell in cells):
        return False
    return any(cell and not names.MISSING.fullmatch(cell) for cell in cells)


def _is_remark(text: np.ndarray, column: int) -> bool:
    is_named = _REMARK.fullmatch(text[0, column]) or names.MOMENT.fullmatch(text[0, column])
    return bool(is_named) and not names.holds_numbers(text[1:, column]) and text[0, column] not in text[1:, 0]


def _could_label(cells: np.ndarray) -> bool:
    return all(cells) and names.is_distinct(cells)


def without_unheaded(sample: list[Row], rest: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    """Cut off the words that stand to the right of the numbers, under empty cells of the header."""
    rows = [row for _, row in sample]
    top = next((k for k, row in enumerate(rows[:-1]) if sum(map(bool, row)) > 1), None)
    if top is None or len(set(map(len, rows))) > 1:
        return sample, rest
    width = max(k for k, cell in enumerate(rows[top], 1) if cell)
    beside = np.array([row[width:] for row in rows[top:]], object).ravel()
    if not (is_text(beside) and is_number(rows[top + 1][width - 1])):
        return sample, rest
    later = ((number, row[:width] if is_text(np.array(row[width:], object)) else row) for number, row in rest)
    return [(number, row[:width]) for number, row in sample], later


def without_named(cells: Cells) -> Cells:
    """Drop the columns whose names call them remarks, unless the first of them is all that labels the rows."""
    text, width = cells.text, cells.text.shape[1]
    spare = [k for k in range(width) if len(text) > 1 and _is_remark(text, k)]
    kept = [k for k in range(width) if k not in spare]
    if 0 in spare and _could_label(text[1:, 0]) and not (kept and names.holds_words(text[1:, kept[0]])):
        kept.insert(0, 0)
    return cells.part(columns=kept) if 0 < len(kept) < width else cells


def without_text(cells: Cells, top: int, length: int | None) -> Cells:
    """Keep one column of labels, and put it first, if what is left is a square or vectors."""
    header, body = cells.text[0].tolist() if top else [], cells.text[top:]
    height, width = body.shape
    texts = [k for k in range(width) if height > 1 and is_text(body[:, k])]
    if not any(texts) or (top and any(header[k] in body[:, j] for k in texts if k for j in {0, *texts} - {k})):
        return cells  # a column that is named like a row is a node's, and damaged
    has_numbers = bool(top and 0 not in texts and names.ROW_NUMBERS.fullmatch(header[0]))
    is_first = bool(top and names.ROW_LABELS.fullmatch(header[0])) or (top and set(body[:, 0]) <= set(header[1:]))
    is_first = is_first or (0 not in texts and names.holds_words(body[:, 0]))
    values = [k for k in range(int(has_numbers or is_first), width) if k not in texts]
    fit = [k for k in texts if _could_label(body[:, k])]
    fit.sort(key=lambda k: (not set(body[:, k]) <= set(header), not (top and names.ROW_LABELS.fullmatch(header[k]))))
    label = [0] if is_first else fit[:1] or [0] * (has_numbers or 0 in texts)
    if len(values) not in (1, height) and not (length and values):
        return cells
    return cells.part(columns=label + values)
