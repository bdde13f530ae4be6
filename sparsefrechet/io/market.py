"""Matrix Market files.

`scipy.io.mmread` ignores what follows a number (1,5 and 1D2 both become 1), takes some truncated files, and crashes on
others. Here a large, plain file goes to a strict scanner. Any other is read line by line, which also words the errors.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, TooLargeError
from . import plain_lines
from .assemble import MIRRORS, diagonal_fault, from_triangle
from .cells import Cells, Row
from .limits import check_size
from .messages import COPY_AGAIN, at_line, shown
from .reading import Reading
from .source import Source
from .text import HEAD_BYTES, Line, decode, numbered_lines, require_memory_for_cells

# Below this size, reading line by line costs less than starting Numba.
SCANNER_BYTES = 2**22
BANNER = re.compile(r'^[\s"]{0,80}%%? ?MatrixMarket[\s;,]+(?:matrix|vector)', re.IGNORECASE | re.MULTILINE)
_VALUES_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_WORDS = (("matrix", "vector"), ("coordinate", "array"), tuple(_VALUES_PER_ENTRY), ("general", *MIRRORS))
_SIZE = re.compile(r"[0-9]{1,30}")


@dataclass(frozen=True)
class _Header:
    dimensions: int
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    last_line: int

    @property
    def index_limits(self) -> tuple[int, ...]:
        return self.shape[: self.dimensions] if self.layout == "coordinate" else ()

    @property
    def values_per_entry(self) -> int:
        return _VALUES_PER_ENTRY[self.field]


def read_plain(source: Source, decimal: str | None) -> Reading | None:
    """Read a large, plainly written file. Return None for any other, unless it has a fault that is quick to find."""
    if source.size < SCANNER_BYTES or decimal == ",":
        return None
    head = source.head(HEAD_BYTES)
    top = head[: head.rfind(b"\n") + 1]
    # The header's lines must be the same in bytes as in text.
    if b"\0" in top or b"\r" in top.replace(b"\r\n", b"\n"):
        return None
    try:
        header = _header(_rows(decode(top, None)))
    except InputError:
        return None
    start = len(top) - len(top.split(b"\n", header.last_line)[-1])
    body = plain_lines.read(source, start, header.entries, header.index_limits, header.values_per_entry)
    if body.stopped_at is not None or len(body.values) < header.entries:
        _report_fault(source.read(), body, header, decimal)
        return None
    if _fractions(body.values, header).any():
        return None
    try:
        return _matrix(header, list(body.indices), body.values, np.broadcast_to(0, header.entries))
    except TooLargeError:
        raise
    except InputError:  # the message needs the line numbers
        return None


def read(text: str, decimal: str | None) -> Reading:
    rows = _rows(text)
    header = _header(rows)
    require_memory_for_cells(text)
    indices, values, lines = _entries(rows, header, decimal)
    _check_count(header, 0, lines, text.rstrip().count("\n") + 1)
    return _matrix(header, indices, values, lines)


def _report_fault(content: bytes, body: plain_lines.Scanned, header: _Header, decimal: str | None) -> None:
    """Look closely at only the block where the scanner stopped. It may prove sound, and merely not plain."""
    block = body.stopped_at or slice(len(content), len(content))
    if b"\0" in content[block] or not content[block].isascii():
        return
    before = content.count(b"\n", 0, block.start)
    numbered = ((before + number, line) for number, line in numbered_lines(decode(content[block], "ascii")))
    lines = _entries(_words(numbered), header, decimal)[2]
    if block.stop >= len(content) or len(body.values) + len(lines) > header.entries:
        _check_count(header, len(body.values), lines, content.rstrip().count(b"\n") + 1)


def _entries(
    rows: Iterator[Row], header: _Header, decimal: str | None
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return the indices from 0, the values and the line of each entry."""
    limits = header.index_limits
    width = len(limits) + header.values_per_entry
    reason = f"an entry of this {header.field} {header.layout} file has {width}; correct the line or the first line"
    cells = Cells.from_rows(rows, width, reason)
    indices = [
        cells.part(columns=[k]).whole_numbers(1, limit, ("a row", "a column")[k])[:, 0] - 1
        for k, limit in enumerate(limits)
    ]
    value_cells = cells.part(columns=slice(len(limits), None))
    values = value_cells.numbers(decimal)
    value_cells.refuse(_fractions(values, header), "is no integer; correct it, or write 'real' in the first line")
    return indices, values, cells.lines


def _rows(text: str) -> Iterator[Row]:
    """Yield the words of the banner, and then those of each line that is no comment."""
    lines = numbered_lines(text)
    for number, line in lines:
        if banner := BANNER.match(line):
            yield number, re.findall(r"[\w-]+", line[banner.end() - len("matrix") :].lower())
            break
    yield from _words(lines)


def _words(lines: Iterator[Line]) -> Iterator[Row]:
    for number, line in lines:
        if words := line.partition("%")[0].partition("#")[0].replace(";", " ").split():
            yield number, words


def _header(rows: Iterator[Row]) -> _Header:
    number, words = next(rows, (1, []))
    if len(words) < len(_BANNER_WORDS):
        raise at_line(number, "the file must start with a line like '%%MatrixMarket matrix coordinate real general'")
    for word, known in zip(words, _BANNER_WORDS, strict=False):
        if word not in known:
            raise at_line(number, f"{shown(word)} is unknown; write one of {', '.join(known)}")
    kind, layout, field, symmetry = words[: len(_BANNER_WORDS)]
    if (layout, field) == ("array", "pattern"):
        raise at_line(number, "an array cannot be a pattern; correct the line")
    dimensions = 2 if kind == "matrix" else 1
    names = ["rows", "columns"][:dimensions] + ["entries"] * (layout == "coordinate")
    number, words = next(rows, (number + 1, []))
    if len(words) != len(names) or not all(map(_SIZE.fullmatch, words)):
        raise at_line(number, f"expected the numbers of {', '.join(names)}, and found {shown(' '.join(words))}")
    sizes = dict(zip(names, map(int, words), strict=True))
    n, m = sizes["rows"], sizes.get("columns", 1)
    if symmetry in MIRRORS and n != m:
        raise at_line(number, f"a {symmetry} matrix cannot be {n} by {m}; correct the sizes or the first line")
    in_array = {"general": n * m, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    entries = sizes.get("entries", in_array)
    try:
        check_size((n, m), entries * (2 if symmetry in MIRRORS else 1))
    except InputError as error:
        raise type(error)(f"line {number}: {error}") from None
    return _Header(dimensions, layout, field, symmetry, (n, m), entries, number)


def _check_count(header: _Header, earlier: int, lines: np.ndarray, last_line: int) -> None:
    """Compare the header with so many earlier entries and one more on each of `lines`."""
    found, declared = earlier + len(lines), f"{header.entries} that line {header.last_line} declares"
    if found < header.entries:
        raise at_line(last_line, f"the file ends after {found} entries of the {declared}; {COPY_AGAIN}")
    if found > header.entries:
        raise at_line(lines[header.entries - earlier], f"more entries than the {declared}; correct the sizes")


def _fractions(values: np.ndarray, header: _Header) -> np.ndarray:
    """Mark the values that contradict an integer field."""
    return values != np.floor(values) if header.field.endswith("integer") else np.zeros(0, bool)


def _matrix(header: _Header, indices: list[np.ndarray], values: np.ndarray, lines: np.ndarray) -> Reading:
    if header.layout == "array":
        rows, cols = _array_order(header)
    else:
        rows, cols = indices if header.dimensions == 2 else (indices[0], np.zeros_like(indices[0]))
    if header.field == "pattern":
        values = np.ones((len(values), 1))
    values = values.view(np.complex128) if header.field == "complex" else values
    matrix = from_triangle(header.shape, rows, cols, values[:, 0], header.symmetry, lines)
    how = f"Matrix Market, {header.layout} {header.field} {header.symmetry}"
    # Such files are not valid, but SciPy reads them, and they are in use as test files.
    if fault := diagonal_fault(rows, cols, values[:, 0], header.symmetry):
        return Reading(matrix, how, doubts=(f"the file is not valid: {fault}; it was kept as stored, so correct it",))
    return Reading(matrix, how)


def _array_order(header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of an array's values: down each column, and only the lower triangle if it has a symmetry."""
    if header.symmetry in MIRRORS:
        cols, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    else:
        cols, rows = np.divmod(np.arange(header.entries), max(header.shape[0], 1))
    return rows, cols
