"""Triplets: a row, a column and a value, or its real and imaginary parts. Indices stay, and repeats add up."""

import numpy as np

from ..assemble import from_entries, numbered_labels
from ..limits import MAX_INDEX
from ..messages import at_line
from ..options import Options
from ..reading import Reading
from . import columns, names
from .counts import Declared
from .sheet import Sheet

# Triplets repeat few of their places; the first two columns of a table of small numbers repeat most.
DISTINCT_SHARE = 0.75


def are_mostly_distinct(ends: np.ndarray) -> bool:
    return len(np.unique(ends[:, 0] + 1j * ends[:, 1])) >= DISTINCT_SHARE * len(ends)


def has_gaps(ends: np.ndarray) -> bool:
    return len(np.unique(ends)) < ends.max() + (not ends.all())


def ends_with_size(text: np.ndarray) -> bool:
    """MATLAB's spconvert takes a last line "n n 0" for the size."""
    last = names.as_indices(text[-1]) if text.shape[1] in (3, 4) and len(text) > text.shape[1] else None
    if last is None or last[0] != last[1] or last[2:].any():
        return False
    ends = names.as_indices(text[:, :2])
    return ends is not None and ends.min() > 0 and ends.max() == last[0]


def _values(sheet: Sheet, found: columns.Columns, options: Options) -> tuple[np.ndarray, str]:
    parts = names.named_parts(found.header) if found.header else found.spare
    if len(parts) == 2 and options.weight is None:
        pairs = found.body.part(columns=parts)
        values = sheet.numbers(pairs, options.decimal)
        pairs.refuse(values.imag != 0, "is complex, but only one part of a value; set weight to the column to use")
        return values[:, 0] + 1j * values[:, 1], "complex triplets"
    plain = not found.header and len(parts) == 1 and options.weight is None
    if (column := parts[0] if plain else columns.weight_column(sheet, found, options)) is None:
        return np.ones(len(found.body.lines)), "triplets without values"
    return sheet.numbers(found.body.part(columns=[column]), options.decimal)[:, 0], "triplets"


def read(sheet: Sheet, options: Options, declared: Declared | None, guessed: bool = False) -> Reading:
    """Triplets that were only `guessed` have labels, like the edge list that they could be."""
    first = sheet.cells.text[0]
    header = options.header
    if header is None and names.holds_words(first) != names.holds_words(sheet.cells.text[-1]):
        header = True
    elif header is None and (declared or sheet.delimiter != ","):
        header = False
    found = columns.find(sheet, header)
    if not found.header and len(found.spare) > 2:
        raise at_line(
            found.body.lines[0], f"triplets have 3 or 4 columns, not {len(first)}; add a header, or set format"
        )
    cells = found.body.part(columns=found.ends)
    numbers = cells.numbers(options.decimal)
    base = int(numbers.all()) if options.index_base is None else options.index_base
    most = np.array(declared.shape if declared else MAX_INDEX) + base - 1
    wrong = (numbers != np.floor(numbers)) | (numbers < base) | (numbers > most)
    cells.refuse(wrong, f"is not an index from {base} to the size; correct it, or set index_base")
    ends = numbers.astype(np.int64) - base
    shape = declared.shape if declared else (int(ends[:, 0].max()) + 1, int(ends[:, 1].max()) + 1)
    shape = (max(shape),) * 2 if guessed and not declared else shape
    values, kind = _values(sheet, found, options)
    matrix = from_entries(shape, ends[:, 0], ends[:, 1], values)
    size = f"size on line {declared.line}" if declared else "size from the largest indices"
    labels = numbered_labels(shape[0], base, len(values)) if guessed and shape[0] == shape[1] else None
    how = f"{kind}, counted from {base}; repeats add up; {size}"
    unsure = options.index_base is None and base == 1
    return Reading(matrix, how, labels, open_ended=declared is None, base_guessed=unsure)
