"""A sheet of an .xlsx workbook, through openpyxl, as the text of a table with tabs."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any
from xml.etree.ElementTree import iterparse

from ..errors import InputError, TooLargeError
from ..support import memory
from .limits import LARGER_MACHINE, MAX_EXPANSION, check_expansion
from .messages import choose, damaged, shown
from .options import Options
from .source import Source, unzipped

# The last row of a sheet.
MAX_ROWS = 2**20
# Empty cells take no room in a file. So many are harmless whatever its size.
FREE_CELLS = 10**7
# openpyxl holds the shared strings and the styles as objects.
MEMORY_PER_BYTE = 8
_FORMULA_OR_MERGE = re.compile(rb"<(\w+:)?(f|mergeCell)[\s/>]")
# How a writer that does not calculate asks the spreadsheet to do so.
_RECALCULATE = re.compile(rb"""(fullCalcOnLoad|forceFullCalc)=["'](1|true)|(calcOnSave|calcCompleted)=["'](0|false)""")
_OPEN_AND_SAVE = "open it in a spreadsheet, recalculate it and save it"
_NEEDS_QUOTES = re.compile(r'^[#%]\w|["\t]| # ')


def _check_parts(source: Source) -> bool:
    """Refuse what expands too far; say whether the workbook asks to be recalculated."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_expansion(source.stored_size, size)
        memory.require(MEMORY_PER_BYTE * size, "reading the workbook", LARGER_MACHINE)
        stale = False
        for member in archive.infolist():
            content = unzipped(archive, member)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise InputError("the workbook defines XML entities, which can expand without limit; save it again")
            stale |= member.filename.endswith("workbook.xml") and bool(_RECALCULATE.search(content))
    return stale


def _formulas_and_merges(source: Source, part: str) -> tuple[set[str | None], list[str]]:
    """Return the saved values of a sheet's formulas, with None for one that has none, and its merged ranges."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        content = unzipped(archive, archive.getinfo(part))
    values, merges = set(), []
    for _, element in iterparse(io.BytesIO(content)) if _FORMULA_OR_MERGE.search(content) else ():
        tag = element.tag.rpartition("}")[2]
        if tag == "c" and element.find("{*}f") is not None:
            values.add(element.findtext("{*}v") or ("" if element.get("t") == "str" else None))
        elif tag == "mergeCell":
            merges.append(element.attrib["ref"])
        elif tag == "row":
            element.clear()
    return values, merges


def _doubt_formulas(values: set[str | None], stale: bool, trusted: bool) -> tuple[str, ...]:
    """Writers that do not calculate save 0 for each formula, and some spreadsheets keep that and drop the request."""
    if None in values:
        raise InputError(f"it has formulas that were never calculated; {_OPEN_AND_SAVE}")
    all_zero = bool(values - {""}) and values <= {"0", "0.0", ""}
    if stale and all_zero:
        return (f"its formulas were never calculated, and count as the 0 that stands in for them; {_OPEN_AND_SAVE}",)
    if (all_zero or (stale and values)) and not trusted:
        cause = "all its formulas are saved as 0" if all_zero else "it asks to be recalculated"
        return (
            f"{cause}, so their values may be placeholders; {_OPEN_AND_SAVE}, or set format to 'xlsx' to trust them",
        )
    return ()


def _repeat_merged_labels(rows: list[list[str]], ranges: list[tuple[int, int, int, int]]) -> None:
    """A label that is merged down the first columns belongs to each row beside it. Other merged cells stay empty."""
    filled: set[tuple[int, int]] = set()
    for left, top, _, bottom in sorted(each for each in ranges if each[0] == each[2]):
        for number in range(top, min(bottom, len(rows))):
            row, above, column = rows[number], rows[number - 1], left - 1
            is_outermost = all(not cell or (number, k) in filled for k, cell in enumerate(row[:column]))
            if not (is_outermost and any(row[left:]) and len(above) > column) or row[column]:
                break
            row[column] = above[column]
            filled.add((number, column))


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


def text_of(source: Source, options: Options) -> tuple[str, str, tuple[str, ...]]:
    """Return the text, with a line for each row of the sheet, the sheet's name, and any doubts."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "an .xlsx workbook needs openpyxl; install the extra [xlsx], or save the sheet as CSV"
        ) from None
    try:
        stale = _check_parts(source)
        with source.open() as file, warnings.catch_warnings(action="ignore"):
            with redirect_stdout(io.StringIO()):  # it prints on damaged styles, which would spoil --json
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            filled = {
                sheet.title: sheet
                for sheet in book.worksheets
                if any(cell is not None for row in _rows(sheet, source) for cell in row)
            }
            usual = [name for name, sheet in filled.items() if _is_data(sheet, source)]
            name = choose(filled, options.variable, usual)
            rows = [list(map(_cell, row)) for row in _rows(filled[name], source)]
        values, merges = _formulas_and_merges(source, filled[name]._worksheet_path)
        doubts = _doubt_formulas(values, stale, options.format == "xlsx")
        _repeat_merged_labels(rows, list(map(openpyxl.utils.range_boundaries, merges)))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl and the parsers below it raise a dozen unrelated classes
        raise damaged("workbook", error) from None
    width = max((place + 1 for row in rows for place, cell in enumerate(row) if cell), default=0)
    if width * sum(map(any, rows)) > max(FREE_CELLS, MAX_EXPANSION * source.stored_size):
        raise TooLargeError(f"the sheet {shown(name)} spreads over too many cells; save its table as CSV")
    return "".join("\t".join((row + [""] * width)[:width] if any(row) else []) + "\n" for row in rows), name, doubts
