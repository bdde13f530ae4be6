"""Matrix Market files.

`scipy.io.mmread` is fast, but ignores what follows a number (1,5 and 1D2 both become 1), and crashes on some last
lines. So it gets only large files that are known to be plain. The rest are read line by line, which also words errors.
"""

import inspect
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .assemble import MIRRORS, finished, from_triangle, in_one_triangle
from .cells import Cells, Row
from .limits import check_size
from .messages import COPY_AGAIN, at_line, shown
from .plain_lines import all_plain
from .source import Source
from .text import HEAD_BYTES, numbered_lines, require_memory_for_cells

# Below this size, reading line by line costs less than importing SciPy's reader.
COMPILED_READER_BYTES = 2**18
# Two indices, a blank and a line end.
MIN_ENTRY_BYTES = 4
BANNER = re.compile(r'^[ \t"]*%%? ?MatrixMarket[ \t;,]+(?:matrix|vector)', re.IGNORECASE | re.MULTILINE)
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


def read_plain(source: Source) -> sp.csr_array | None:
    """Read a large, plainly written coordinate file with SciPy. Return None for any other file."""
    head = source.head(HEAD_BYTES)
    if source.size < COMPILED_READER_BYTES or not head.startswith(b"%%MatrixMarket"):
        return None
    try:
        header = _header(_rows(head[: head.rfind(b"\n") + 1].decode("latin-1")))
    except InputError:
        return None
    if (header.dimensions, header.layout) != (2, "coordinate") or header.entries * MIN_ENTRY_BYTES > source.size:
        return None
    start = len(head) - len(head.split(b"\n", header.last_line)[-1])
    values, whole = _VALUES_PER_ENTRY[header.field], header.field.endswith("integer")
    if not _scipy_reads_alike(head[:start]) or not all_plain(source, start, values, whole=whole):
        return None
    try:
        entries = _mmread(source)
        stored = slice(header.entries)  # SciPy puts the mirror images after the entries of the file
        if header.symmetry in MIRRORS and not in_one_triangle(entries.row[stored], entries.col[stored]):
            return None
        return finished(entries)
    except (ValueError, OverflowError, RuntimeError):
        return None


def read(text: str, decimal: str | None) -> sp.csr_array:
    rows = _rows(text)
    header = _header(rows)
    # Often only the encoding or the line ends kept the file from SciPy's reader.
    if decimal != "," and (matrix := read_plain(Source("", text.encode(errors="replace") + b"\n"))) is not None:
        return matrix
    require_memory_for_cells(text)
    indices = header.dimensions if header.layout == "coordinate" else 0
    width = indices + _VALUES_PER_ENTRY[header.field]
    reason = f"an entry of this {header.field} {header.layout} file has {width}; correct the line or the first line"
    cells = Cells.from_rows(rows, width, reason)
    _check_count(cells, header)
    i, j = _coordinates(cells, header) if indices else _array_order(header)
    values = _values(cells.part(columns=slice(indices, None)), header.field, decimal)
    return from_triangle(header.shape, i, j, values, header.symmetry, cells.lines)


def _rows(text: str) -> Iterator[Row]:
    """Yield the words of the banner, and then those of each line that is no comment."""
    lines = numbered_lines(text)
    for number, line in lines:
        if banner := BANNER.match(line):
            yield number, re.findall(r"[\w-]+", line[banner.end() - len("matrix") :].lower())
            break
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


def _scipy_reads_alike(header: bytes) -> bool:
    """Say whether a header is in the standard's own form, so that SciPy finds the body where it was checked."""
    standard = rb"%%MatrixMarket[-\w \t]*\r?\n(?:(?:%[^\r\n]*|[ \t]*)\r?\n)*+[0-9 \t]+\r?\n"
    return re.fullmatch(standard, header) is not None


def _mmread(source: Source) -> sp.coo_array:
    from scipy.io import mmread

    keywords = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    # SciPy opens a name faster than it reads a stream, but goes by the suffix, and takes only ASCII on every system.
    if source.content is None and source.name.isascii() and not source.name.endswith((".gz", ".bz2")):
        return mmread(source.name, **keywords)
    return mmread(io.BytesIO(source.read()), **keywords)


def _check_count(cells: Cells, header: _Header) -> None:
    found, declared = len(cells.lines), f"{header.entries} that line {header.last_line} declares"
    if found < header.entries:
        last = cells.lines[-1] if found else header.last_line
        raise at_line(last, f"the file ends after {found} entries of the {declared}; {COPY_AGAIN}")
    if found > header.entries:
        raise at_line(cells.lines[header.entries], f"more entries than the {declared}; correct the sizes")


def _coordinates(cells: Cells, header: _Header) -> tuple[np.ndarray, np.ndarray]:
    rows = cells.part(columns=[0]).whole_numbers(1, header.shape[0], "a row")[:, 0] - 1
    if header.dimensions == 1:
        return rows, np.zeros_like(rows)
    return rows, cells.part(columns=[1]).whole_numbers(1, header.shape[1], "a column")[:, 0] - 1


def _array_order(header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of an array's values: down each column, and only the lower triangle if it has a symmetry."""
    if header.symmetry in MIRRORS:
        cols, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    else:
        cols, rows = np.divmod(np.arange(header.entries), max(header.shape[0], 1))
    return rows, cols


def _values(cells: Cells, field: str, decimal: str | None) -> np.ndarray:
    if field == "pattern":
        return np.ones(len(cells.lines))
    values = cells.numbers(decimal)
    if field.endswith("integer"):
        cells.refuse(values != np.floor(values), "is no integer; correct it, or write 'real' in the first line")
    return (values.view(np.complex128) if field == "complex" else values)[:, 0]
