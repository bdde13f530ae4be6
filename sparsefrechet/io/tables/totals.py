"""Rows and columns of totals or means in a table, told by their numbers and by their labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..messages import shown
from .names import plain

# A line is compared with the others at its largest entries, and at as many that are evenly spread.
COMPARED = 32
# Programs print six digits or more. People round further, but not by more than this share of the largest total.
PRINTED, MOST_ROUNDING = 1e-5, 0.03
# A weighted mean lies within this many standard deviations of the plain one; an ordinary row lies about one away.
NEAR_MEAN = 0.45
WORD = re.compile(
    r"\W*((grand|row|col(umn)?|sub)[ _.-]?)?(all|(tot(al[ei]?|aal|alt)?|sum(me|ma|a)?|mean|average|avg|margin)s?"
    r"|(ins)?gesamt(ergebnis|summe)?|(zeilen|spalten)summe|mittelwert|somm[ea]|soma|moyenne|promedio|razem|celkem|toplam"
    r"|yhteensä|összesen|итого?|всего|σ|∑|合計|合计|总计|総計|總計|平均|합계)([ _]g[eé]n[eé]ral|[ _]geral)?\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Totals:
    rows: list[int]
    columns: list[int]
    # Whether two of three signs agree: their numbers, a word such as "Total", and a label that only one side has.
    sure: bool

    def kept(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        return np.delete(np.arange(shape[0]), self.rows), np.delete(np.arange(shape[1]), self.columns)

    def named(self, rows: Sequence[str], columns: Sequence[str]) -> str:
        return " and ".join(
            f"the {side} {shown(labels[k])}" if labels else f"the {'last' if k else 'first'} {side}"
            for side, places, labels in (("row", self.rows, rows), ("column", self.columns, columns))
            for k in places[:3]
        )


def _part(values: Any, rows: Any, columns: Any) -> np.ndarray:
    return values[rows][:, columns].toarray() if sp.issparse(values) else values[np.ix_(rows, columns)]


def _rounding(line: np.ndarray) -> float:
    """Return the unit of the last decimal that the line shows."""
    return next((10.0**-d for d in range(7) if np.allclose(line, line.round(d), 1e-12, 0)), 0.0)


def _evidence(values: Any, row: int, others: np.ndarray, columns: np.ndarray) -> int | None:
    """Count the entries in which a row sums up several others; None if it is neither their sum nor their mean."""
    line = _part(values, [row], columns)[0]
    spread = np.linspace(0, len(line) - 1, COMPARED).astype(int)
    compared = np.union1d(np.argsort(abs(line))[-COMPARED:], spread)
    line, body = line[compared] * 1.0, _part(values, others, columns[compared]) * 1.0
    sums, counts, unit = body.sum(axis=0), np.count_nonzero(body, axis=0), _rounding(line)
    # A pivot table takes its means over the cells that are filled.
    for divisor in (1, len(body), np.maximum(counts, 1)) if line.any() else ():
        slack = np.minimum(unit * (counts / divisor + 1) / 2, MOST_ROUNDING * abs(line).max())
        slack = slack + PRINTED * abs(body).sum(axis=0) / divisor
        if (abs(sums / divisor - line) <= slack).all():
            # A total that only repeats an entry shows nothing.
            return int(((counts > 1) & ((abs(body - line) > 4 * slack) & (body != 0)).any(axis=0)).sum())
    return None


def find(values: Any, rows: Sequence[str], columns: Sequence[str], height: int | None = None) -> Totals | None:
    """A side with no labels has an empty list. `height` is the number of rows that the caller expects."""
    with np.errstate(all="ignore"):  # sums of huge entries overflow, and then agree with nothing
        return _find(values, rows, columns, height)


def _find(values: Any, rows: Sequence[str], columns: Sequence[str], height: int | None) -> Totals | None:
    shape, labels, sides = values.shape, (rows, columns), (values, values.T)
    named = [[k for k, label in enumerate(side) if WORD.fullmatch(label)] for side in labels]
    choices = [[each] if each else [[size - 1], [0], []] for each, size in zip(named, shape, strict=True)]
    if shape[1] == len(named[1]):  # a vector of totals
        named[1], choices[1] = [], [[]]
    if height == shape[0]:
        named[0], choices[0] = [], [[]]
    for lines in sorted(product(*choices), key=lambda lines: -sum(map(bool, lines))):
        kept = Totals(lines[0], lines[1], False).kept(shape)
        if not any(lines) or any(lines[side] and len(kept[side]) < 2 or not len(kept[side]) for side in (0, 1)):
            continue
        found = [_evidence(sides[side], k, kept[side], kept[1 - side]) for side in (0, 1) for k in lines[side]]
        nodes = [{plain(labels[side][k]) for k in kept[side]} if labels[side] else set() for side in (0, 1)]
        # A label that the other side lacks, when all the rest are shared, is no node.
        is_odd = bool(nodes[0]) and nodes[0] == nodes[1] and set(map(plain, rows)) != set(map(plain, columns))
        if is_odd + (list(lines) == named) + (None not in found) > 1:
            return Totals(lines[0], lines[1], True)
        if None in found:
            if all(lines) and rows and columns and _are_weighted_means(values, lines, kept):
                return Totals(lines[0], lines[1], False)
            continue
        fits = len(kept[0]) in (len(kept[1]), height)
        shown_by = sum(filter(None, found))
        if (fits and (shown_by > 1 or _corner_adds_up(values, lines, kept))) or (shape[0] != shape[1] and shown_by > 2):
            return Totals(lines[0], lines[1], False)
    rest = [each if len(each) < size - 1 else [] for each, size in zip(named, shape, strict=True)]
    return Totals(rest[0], rest[1], False) if any(rest) else None


def _are_weighted_means(values: Any, lines: Sequence[list[int]], kept: Sequence[np.ndarray]) -> bool:
    """The margins of a pivot table are means of the data behind its cells, and so only near the means of the cells."""
    if min(map(len, kept)) < 3 or [0] in lines or values.dtype.kind == "c":
        return False
    for side, table in enumerate((values, values.T)):
        columns = [*kept[1 - side][:COMPARED], lines[1 - side][0]]
        line, body = _part(table, lines[side][:1], columns)[0] * 1.0, _part(table, kept[side], columns) * 1.0
        cells = np.ma.masked_equal(body, 0)
        is_within = (cells.min(axis=0) <= line).all() and (line <= cells.max(axis=0)).all()
        gaps = (cells.mean(axis=0) - line).filled(0)
        if not (is_within and gaps @ gaps < NEAR_MEAN**2 * cells.var(axis=0).sum()):
            return False
        if gaps.sum() ** 2 > 4 * (gaps @ gaps):  # mostly to one side, as for a node of middling size
            return False
    return True


def _corner_adds_up(values: Any, lines: Sequence[list[int]], kept: Sequence[np.ndarray]) -> bool:
    if not all(lines):
        return False
    row = _part(values, lines[0][:1], [*kept[1], lines[1][0]])[0]
    return bool(row[-1] and np.isclose(row[:-1].sum(), row[-1], PRINTED, 0))


def outermost(shape: tuple[int, ...], height: int | None) -> Totals:
    """Return where totals stand if nothing shows them: last, on both sides of a square, or else on the longer one."""
    rows = shape[0] > height if height else shape[0] >= shape[1]
    columns = shape[1] > 1 and (not rows if height else shape[1] >= shape[0])
    return Totals([shape[0] - 1] * (rows and shape[0] > 1), [shape[1] - 1] * columns, True)
