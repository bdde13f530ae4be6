"""The columns of text in a table: which of them labels the rows, and which are remarks."""

import re
from collections.abc import Iterator
from itertools import chain, islice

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
    """Cut off words to the right of the numbers that have no name. If they are the labels, put them first."""
    rows = [row for _, row in sample]
    top = next((k for k, row in enumerate(rows[:-1]) if sum(map(bool, row)) > 1), None)
    if top is None or len(set(map(len, rows))) > 1:
        return sample, rest
    width = max(k for k, cell in enumerate(rows[top], 1) if cell)
    beside = np.array([row[width:] for row in rows[top:]], object).ravel()
    if not (is_text(beside) and is_number(rows[top + 1][width - 1])):
        return sample, rest
    first = np.array([row[0] for row in rows[top + 1 :]], object)
    has_labels = names.holds_words(first) or not rows[top][0] or names.ROW_LABELS.fullmatch(rows[top][0])
    if not has_labels and len(rows[top]) == width + 1 and _could_label(beside[1:]):
        labels_first = ((number, [row[-1], *row[:-1]]) for number, row in chain(sample[top:], rest))
        return [*sample[:top], *islice(labels_first, len(sample) - top)], labels_first
    later = ((number, row[:width] if is_text(np.array(row[width:], object)) else row) for number, row in rest)
    return [(number, row[:width]) for number, row in sample], later


def without_named(cells: Cells) -> Cells:
    """Drop the columns whose names call them remarks, unless one of them may be all that labels the rows."""
    text, width = cells.text, cells.text.shape[1]
    spare = [k for k in range(width) if len(text) > 1 and _is_remark(text, k)]
    kept = [k for k in range(width) if k not in spare]
    if spare and not any(names.holds_words(text[1:, k]) or names.ROW_LABELS.fullmatch(text[0, k]) for k in kept):
        is_square = len(text) - 1 in (len(kept), len(kept) - (not text[0, 0])) and len(kept) > 1
        kept = sorted(
            kept
            + [k for k in spare if _could_label(text[1:, k]) and not (k and is_square and text[1, k] not in text[0])][
                :1
            ]
        )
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
    if top and len(values) == height and not length and any(texts[:1]):  # the header labels a square
        fit = [k for k in fit if not set(body[:, k]).isdisjoint(header)]
    label = [0] if is_first else fit[:1] or [0] * (has_numbers or 0 in texts)
    if len(values) not in (1, height) and not (length and values):
        return cells
    return cells.part(columns=label + values)
