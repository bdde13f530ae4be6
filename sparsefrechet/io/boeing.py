"""Harwell-Boeing and Rutherford-Boeing files.

`scipy.io.hb_read` takes only real unsymmetric matrices with no right-hand side, and only numbers with blanks between.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from . import fortran
from .assemble import MIRRORS, diagonal_fault, expand_pointers, from_triangle
from .cells import Cells
from .fortran import Format
from .limits import check_size
from .messages import COPY_AGAIN, at_line, shown
from .reading import Reading
from .text import Line, numbered_lines, require_memory_for_cells

# The line of counts, the line of type and sizes, and the start of the line of Fortran formats.
HEADER = re.compile(
    r"^(?P<counts>(?:[ \t]*+[0-9]{1,14}+){4,5})\s*?\n"
    r"[ \t]*(?P<type>[RCIPQ][SUHZR][AE])(?P<sizes>(?:[ \t]++[0-9]{1,14}+){3,4})\s*?\n[ \t]*\(",
    re.IGNORECASE | re.MULTILINE,
)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric", "U": "general", "R": "general"}
_VALUES_PER_ENTRY = {"R": 1, "I": 1, "C": 2, "P": 0}
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[-+][0-9]+$)")


def read(text: str) -> Reading:
    header = HEADER.search(text)
    if header is None:
        raise at_line(2, "expected the counts of lines, and below them a type such as RUA with the sizes; check format")
    require_memory_for_cells(text)
    before = text.count("\n", 0, header.start("type"))
    lines = (line for line in numbered_lines(text) if line[0] > before)
    type_line, kind = next(lines)[0], header["type"].upper()
    n, m, entries = map(int, header["sizes"].split()[:3])
    _, *counts, right_hand_sides = [*map(int, header["counts"].split()), 0, 0, 0, 0][:5]
    symmetry = _SYMMETRIES[kind[1]]
    if kind[0] == "Q" or kind[2] == "E":
        raise at_line(type_line, f"type {kind} holds no assembled matrix with its values; save it assembled")
    if symmetry in MIRRORS and n != m:
        raise at_line(type_line, f"a {symmetry} matrix cannot be {n} by {m}; correct the sizes or the type")
    check_size((n, m), entries)
    per_entry = _VALUES_PER_ENTRY[kind[0]]
    formats = _formats(next(lines), 3 if per_entry else 2)
    last_line = text.rstrip().count("\n") + 1
    _take(lines, bool(right_hand_sides), last_line)
    pointer_lines, index_lines, value_lines = (_take(lines, n, last_line) for n in counts)
    skipped = sum(1 for _ in islice(lines, min(right_hand_sides, last_line)))
    if extra := next(lines, None):
        raise at_line(extra[0], "more lines than the header declares; correct its counts")
    if not text.endswith("\n") and not skipped:
        _check_last_field(value_lines or index_lines, formats[-1])

    cols = _columns(_fields(pointer_lines, formats[0], m + 1, "column pointers", type_line), entries)
    indices = _fields(index_lines, formats[1], entries, "row indices", type_line)
    rows = indices.whole_numbers(1, n, "a row")[:, 0] - 1
    values = np.ones(entries)
    if per_entry:
        values = _values(_fields(value_lines, formats[2], per_entry * entries, "values", type_line), formats[2])
    values = values.view(np.complex128) if kind[0] == "C" else values
    if fault := diagonal_fault(rows, cols, values, symmetry):
        raise at_line(type_line, f"{fault}; correct it, or the type")
    # A line that is missing among the values would have been made up for by a right-hand side.
    short = f"the right-hand sides lack {right_hand_sides - skipped} line(s), which were not needed; correct the counts"
    matrix = from_triangle((n, m), rows, cols, values, symmetry, indices.lines)
    return Reading(matrix, f"Harwell-Boeing, type {kind}", doubts=(short,) * (skipped < right_hand_sides))


def _formats(line: Line, count: int) -> list[Format]:
    rest, formats = "".join(line[1].upper().split()), []
    for _ in range(count):
        if (found := fortran.parse(rest)) is None:
            raise at_line(line[0], f"expected a Fortran format such as (10I8) or (1P,4E20.12), and found {shown(rest)}")
        formats.append(found[0])
        rest = found[1]
    return formats


def _take(lines: Iterator[Line], count: int, last_line: int) -> list[Line]:
    taken = list(islice(lines, min(count, last_line)))
    if len(taken) < count:
        raise at_line(last_line, f"the file ends before the last line that its header declares; {COPY_AGAIN}")
    return taken


def _check_last_field(lines: list[Line], layout: Format) -> None:
    """Numbers end where their fields end, so a file cut within its last number can be told from a whole one."""
    if lines:
        length = len(lines[-1][1].rstrip())
        # Some writers, SciPy among them, make the fields narrower than they declare.
        measured, rest = divmod(len(lines[0][1].rstrip()), len(layout.fields))
        if len(lines) > 1 and not rest and measured:
            whole = not length % measured
        else:
            whole = not length % max(layout.width - 1, 1)
        if not whole and length not in (field.stop for field in layout.fields):
            raise at_line(lines[-1][0], f"the file ends within a number; {COPY_AGAIN}, or end it with a line break")


def _fields(lines: list[Line], layout: Format, count: int, what: str, type_line: int) -> Cells:
    """Split at blanks if that gives the declared count, and otherwise by the widths, for fields may touch.

    Fortran stops reading where it has enough, so the last card may have fields left over.
    """
    rows = [line.split() for _, line in lines]
    on_last_card = count - len(layout.fields) * (len(lines) - 1)
    if sum(map(len, rows)) != count:
        apart = all(len(row) == len(layout.fields) for row in rows[:-1])
        if not (apart and all(len(word) <= layout.width for row in rows[-1:] for word in row[:on_last_card])):
            cards = (line.rstrip() for _, line in lines)
            rows = [[card[field].strip() for field in layout.fields if field.start < len(card)] for card in cards]
        if rows and on_last_card > 0:
            del rows[-1][on_last_card:]
    fields = [field for row in rows for field in row]
    if len(fields) != count:
        problem = f"{len(fields)} {what}, where line {type_line} calls for {count}; correct the header, or {COPY_AGAIN}"
        raise at_line(lines[-1][0] if lines else type_line, problem)
    numbers = np.repeat(np.array([number for number, _ in lines], int), np.array(list(map(len, rows)), int))
    return Cells(np.array(fields, object)[:, None], numbers)


def _columns(cells: Cells, entries: int) -> np.ndarray:
    pointers = cells.whole_numbers(1, entries + 1, "a column pointer")[:, 0] - 1
    wrong = np.diff(pointers, prepend=0) < 0
    wrong[0] |= pointers[0] != 0
    wrong[-1] |= pointers[-1] != entries
    cells.refuse(wrong, f"is out of order: column pointers rise from 1 to {entries + 1}; {COPY_AGAIN}")
    return expand_pointers(pointers, len(pointers) - 1, entries)


def _values(cells: Cells, layout: Format) -> np.ndarray:
    fields = [_BARE_EXPONENT.sub("E", field.upper().replace("D", "E").replace("E ", "E+")) for field in cells.text.flat]
    if layout.scale:
        # On input, Fortran applies the scale factor only to numbers with no exponent.
        fields = [field if "E" in field else f"{field}E{-layout.scale}" for field in fields]
    values = Cells(np.array(fields, object)[:, None], cells.lines).numbers(".", grouped=False)[:, 0]
    if layout.decimals:
        cells.refuse(
            np.array(["." not in field for field in fields], bool) & (values != 0),
            f"has no decimal point, so Fortran would take its last {layout.decimals} digits as decimals; write one",
        )
    return values
