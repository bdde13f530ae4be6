"""A first line that gives the size of the matrix, or the numbers of nodes and edges."""

from dataclasses import dataclass, replace

from ..cells import Cells
from ..messages import COPY_AGAIN, at_line, shown
from . import names
from .sheet import Sheet, is_counts, ragged

# From this many lines on, a first edge that counts them exactly is no accident.
CONVINCING_LINES = 10


@dataclass(frozen=True)
class Declared:
    line: int
    shape: tuple[int, int]
    # The format that such a line belongs to.
    format: str


def _declared(line: int, counts: list[int], body: Cells, same_width: bool) -> Declared | None:
    (height, width), n = body.text.shape, counts[0]
    if not same_width and (counts == [height, width] or counts * 2 == [height, width]):
        return Declared(line, (height, width), "table")
    if not 2 <= width <= 4 or (ends := names.as_indices(body.text[:, :2])) is None:
        return None
    rows, columns = (int(each) + (not ends.all()) for each in ends.max(axis=0))
    nodes = max(rows, columns)
    if len(counts) == 3 and counts[2] == height and rows <= n and columns <= counts[1]:
        if n == counts[1] or [rows, columns] == counts[:2]:
            return Declared(line, (n, counts[1]), "triplets" if width > 2 else "edges")
    elif len(counts) == 2 and counts[1] == height and nodes <= n:
        return Declared(line, (n, n), "edges")
    elif not same_width and set(counts) == {nodes} and len(counts) < 3:
        return Declared(line, (n, n), "triplets" if len(counts) == 2 else "edges")
    elif not same_width and counts == [height]:
        return Declared(line, (nodes, nodes), "edges")
    return None


def taken_off(sheet: Sheet, may_be_first_row: bool) -> tuple[Sheet, Declared | None]:
    """Return the sheet without such a line, and what the line declares. It counts only if the rest agrees with it."""
    cells, (height, width) = sheet.cells, sheet.cells.text.shape
    if sheet.counts is not None:
        line, row = sheet.counts
        if declared := _declared(line, list(map(int, row)), cells, same_width=False):
            return sheet, declared
        problem = f"the number of values in {shown(' '.join(row))} is {len(row)}, where {ragged(width)}"
        raise at_line(line, f"{problem}. As a line of counts, it does not fit the {height} lines below it")
    first, body, line = cells.text[0].tolist(), cells.part(slice(1, None)), int(cells.lines[0])
    if not (may_be_first_row and height > width > 1 and is_counts(first)):
        return sheet, None
    counts = list(map(int, first))
    # Only the size of the numbers is looked at here, so that an ordinary list is not converted once more.
    if counts[-1] < height - 1 or (declared := _declared(line, counts, body, same_width=True)) is None:
        if counts[-1] >= height and _declared(line, [*counts[:-1], height - 1], body, same_width=True):
            _doubt_the_end(sheet, counts, body)
        return sheet, None
    sure = height > CONVINCING_LINES or first[0] not in body.text[:, :2]
    if not (sure or (width == 3 and names.written_as_floats(body.text[:, 2]))):
        sheet.doubts.append(f"line {line} was taken as the size, not as an entry; set header to True or False")
    return replace(sheet, cells=body), declared


def _doubt_the_end(sheet: Sheet, counts: list[int], body: Cells) -> None:
    """The first line would declare all nodes, and more lines than there are."""
    if counts[0] == counts[1] if len(counts) == 3 else str(counts[1]) not in body.text:
        sheet.doubts.append(
            f"line {sheet.cells.lines[0]} was taken as an entry, but may count {counts[-1]} lines, where "
            f"{len(body.lines)} follow; set header to False, or {COPY_AGAIN}"
        )
