"""A header of several rows, as pandas writes it for columns with several levels, brought to one row."""

from collections.abc import Iterable, Iterator
from itertools import accumulate

from ..cells import Row, is_number

MOST_LEVELS = 4


def _or_last(last: str, cell: str) -> str:
    """A merged cell has its text in its first column."""
    return cell or last


def _joined(rows: Iterable[Row], count: int) -> Iterator[Row]:
    return ((number, [" / ".join(row[:count]), *row[count:]]) for number, row in rows)


def flattened(sample: list[Row], rest: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    """Return the first rows and the others, changed only if they start with such a header."""
    titles = next((k for k, (_, row) in enumerate(sample) if any(row[1:])), 0)
    below, rest = _flattened(sample[titles:], rest)
    return sample[:titles] + below, rest


def _flattened(sample: list[Row], rest: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    rows = [row for _, row in sample[: MOST_LEVELS + 2]]
    width = len(sample[-1][1])
    if len(rows) < 3 or any(len(row) != width for row in rows) or not all(sample[-1][1][-1:]):
        return sample, rest
    # Below the levels, a row that is otherwise empty names the columns of labels. Each level has its name beside it.
    below = next((k for k, row in enumerate(rows[2:-1], 2) if row[0] and not row[-1]), None)
    if below is not None:
        names, depth = rows[below][: rows[below].index("")], below
        if any(rows[below][len(names) :]) or any(map(is_number, names)) or names[0] in rows[depth - 1][1:]:
            return sample, rest
    else:
        names, depth = [""] * next(k for k, cell in enumerate(rows[0]) if cell), sum(not row[0] for row in rows)
    left, levels = len(names), rows[:depth]
    is_header = all(row[left] and sum(map(bool, row[:left])) < 2 for row in levels) and all(rows[depth - 1][left:])
    has_margin = not (left == 1 and (below is None or (width == 2 and rows[0][0])))
    if not (left and 1 < depth < len(rows) and is_header and has_margin):
        return sample, rest
    columns = [list(accumulate(row[left:], _or_last)) for row in levels]
    body = sample[depth + (below is not None) :]
    if left == depth and width - left > 1 and columns[0][0] in (row[0] for _, row in body):
        names, body, rest = [""], list(_joined(body, left)), _joined(rest, left)
    elif distinct := [level for level in columns if len(set(level)) == len(level)]:
        columns = [distinct[-1 if width - left > 1 else 0]]
    return [(sample[depth - 1][0], [*names, *map(" / ".join, zip(*columns, strict=True))]), *body], rest
