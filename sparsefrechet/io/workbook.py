"""A sheet of an .xlsx workbook, through openpyxl, as the text of a table with tabs."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

from ..errors import InputError, TooLargeError
from ..support import memory
from .limits import LARGER_MACHINE, MAX_EXPANSION, check_expansion
from .messages import choose, damaged, shown
from .source import Source, unzipped

# The last row of a sheet.
MAX_ROWS = 2**20
# Empty cells take no room in a file. So many are harmless whatever its size.
FREE_CELLS = 10**7
# openpyxl holds the shared strings and the styles as objects.
MEMORY_PER_BYTE = 8
_UNCALCULATED = re.compile(rb"(</f>|<f [^>]{0,200}/>)(<v ?/>|<v></v>)?</c>")
_EMPTY_TEXT = re.compile(rb't="str"><f[ >]')
_NEEDS_QUOTES = re.compile(r'^[#%]\w|["\t]| # ')


def _check_parts(source: Source) -> set[str]:
    """Refuse what expands too far; return the parts that hold a formula with no value."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_expansion(source.stored_size, size)
        memory.require(MEMORY_PER_BYTE * size, "reading the workbook", LARGER_MACHINE)
        uncalculated = set()
        for member in archive.infolist():
            content = unzipped(archive, member)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise InputError("the workbook defines XML entities, which can expand without limit; save it again")
            if len(_UNCALCULATED.findall(content)) > len(_EMPTY_TEXT.findall(content)):
                uncalculated.add(member.filename)
    return uncalculated


def _cell(value: object) -> str:
    text = "" if value is None else str(value).replace("\r", " ").replace("\n", " ")
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _rows(sheet: Any, source: Source) -> Iterator[tuple]:
    sheet.reset_dimensions()  # writers often declare them wrongly
    cells, most = 0, max(FREE_CELLS, MAX_EXPANSION * source.stored_size)
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= MAX_ROWS or (cells := cells + len(row)) > most:
            raise TooLargeError(f"the sheet {shown(sheet.title)} spreads over too many cells; save its table as CSV")
        yield row


def _is_data(sheet: Any, source: Source) -> bool:
    """A hidden sheet, or one column of remarks, is not meant unless it is named."""
    rows = ([cell for cell in row if cell is not None] for row in _rows(sheet, source))
    return sheet.sheet_state == "visible" and any(len(row) > 1 or not isinstance(row[0], str) for row in rows if row)


def text_of(source: Source, variable: str | None) -> tuple[str, str]:
    """Return the text, with a line for each row of the sheet, and the sheet's name."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "an .xlsx workbook needs openpyxl; install the extra [xlsx], or save the sheet as CSV"
        ) from None
    try:
        uncalculated = _check_parts(source)
        with source.open() as file, warnings.catch_warnings(action="ignore"):
            with redirect_stdout(io.StringIO()):  # it prints on damaged styles, which would spoil --json
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            filled = {
                sheet.title: sheet
                for sheet in book.worksheets
                if any(cell is not None for row in _rows(sheet, source) for cell in row)
            }
            usual = [name for name, sheet in filled.items() if _is_data(sheet, source)]
            name = choose(filled, variable, usual)
            if getattr(filled[name], "_worksheet_path", next(iter(uncalculated), "")) in uncalculated:
                raise InputError("it has formulas that were never calculated; open it in a spreadsheet and save it")
            rows = [list(map(_cell, row)) for row in _rows(filled[name], source)]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl and the parsers below it raise a dozen unrelated classes
        raise damaged("workbook", error) from None
    width = max((place + 1 for row in rows for place, cell in enumerate(row) if cell), default=0)
    if width * sum(map(any, rows)) > max(FREE_CELLS, MAX_EXPANSION * source.stored_size):
        raise TooLargeError(f"the sheet {shown(name)} spreads over too many cells; save its table as CSV")
    return "".join("\t".join((row + [""] * width)[:width] if any(row) else []) + "\n" for row in rows), name
