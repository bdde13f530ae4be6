"""What the name of a column, or the look of its cells, says about it."""

import re
from collections.abc import Sequence

import numpy as np

from ...support.labels import counts_up as counts_up
from ..cells import is_number

# So many cells from each end of a column show what it holds; a stray cell elsewhere is an error when it is read.
SAMPLE_CELLS = 100
# Seconds since 1970, from 1979 to 2100. Finer units are these times a power of 1000.
EARLIEST, LATEST = 3e8, 4.1e9

_NODE = r"([ _.]?(node|vertex))?([ _.]?id)?"
_SOURCE = re.compile(rf"(source|src|from|tail){_NODE}|(node|vertex|id)[ _]?1|row", re.IGNORECASE)
_TARGET = re.compile(rf"(target|dst|dest|destination|to|head){_NODE}|(node|vertex|id)[ _]?2|col(umn)?", re.IGNORECASE)
# Two names that differ in just this, such as "From State" and "To State", or pandas' names for a stacked frame.
_OPPOSITES = ("from", "to"), ("source", "target"), ("src", "dst"), ("origin", "destination"), ("level_0", "level_1")
WIDEST_LIST = 100
# Quantities that are not written as plain numbers.
DRESSED_NUMBER = re.compile(r"[-+]?([$€£¥] ?[0-9][0-9.,]*|[0-9][0-9.,]* ?([%‰$€£¥]|/ ?[0-9]+|[kKM]))")
WEIGHT = re.compile(r"weights?|values?", re.IGNORECASE)
PARTS = re.compile(r"re(al)?", re.IGNORECASE), re.compile(r"im(ag(inary)?)?", re.IGNORECASE)
# What pandas, R and the tidyverse call the row numbers that they add.
ROW_NUMBERS = re.compile(r"|index|level_0|unnamed: ?\d+(\.\d+)?|row[ _.]?(id|names?|number)|\.\.\.1", re.IGNORECASE)
ROW_LABELS = re.compile(r"(node|vertex|state)([ _.]?(id|name|label))?|id|(row_)?label|name", re.IGNORECASE)
IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|key|idx|index|no|nr|code|label|name|type|kind|class|category|group|layer)|[efgu]u?id|(edge|link)id"
    r"|(?-i:.*[a-z](Id|ID))|#",
    re.IGNORECASE,
)
MOMENT = re.compile(
    r"(.*[ _.-])?(time[ _]?(stamp|set)|(date|unix)[ _]?(time|ts)|date|ts|epoch|year|month|created|updated)|.*_(at|on)"
    r"|(?-i:.*[a-z](Date|Timestamp|At))",
    re.IGNORECASE,
)
# These may as well be durations, which are fair weights.
TIME = re.compile(r"(.*[ _.-])?(t|time|day|week|step)|time[ _(].*|start|end|when|(?-i:.*[a-z]Time)", re.IGNORECASE)
MISSING = re.compile(r"#(N/A|NAME\?|[A-Z]{3,7}(/0)?!)|<?n/?a>?|n\.a\.|null|none|missing|[-?.]+|Err:\d+", re.IGNORECASE)


def named_ends(header: Sequence[str]) -> list[int]:
    """Return the columns that a header calls source and target, or nothing."""
    header = [name.lstrip("#% ").lower() for name in header]
    ends = [k for pattern in (_SOURCE, _TARGET) for k, name in enumerate(header) if pattern.fullmatch(name)]
    if len(ends) == 2 and _SOURCE.fullmatch(header[ends[0]]) and _TARGET.fullmatch(header[ends[1]]):
        return ends
    if len(header) == 3 and header[2] and not any(header[:2]):  # a stacked frame of pandas
        return [0, 1]
    twins = [
        [k, header.index(twin)]
        for k, name in enumerate(header[:WIDEST_LIST])
        for start, end in _OPPOSITES
        if start in name and (twin := name.replace(start, end, 1)) in header
    ]
    return twins[0] if twins else []


def hints_at_ends(header: Sequence[str]) -> bool:
    """Say whether the first two names are letters that stand for nodes as often as for variables."""
    return [name.lower() for name in header[:2]] in (["i", "j"], ["u", "v"])


def named_parts(header: Sequence[str]) -> list[int]:
    """Return the columns of the real and the imaginary part, or nothing."""
    parts = [k for pattern in PARTS for k, name in enumerate(header) if pattern.fullmatch(name)]
    return parts if len(parts) == 2 else []


def is_distinct(cells: np.ndarray) -> bool:
    return len(set(cells.tolist())) == len(cells)


def _sample(cells: np.ndarray) -> list[str]:
    return [cell for cell in (*cells[:SAMPLE_CELLS].flat, *cells[SAMPLE_CELLS:][-SAMPLE_CELLS:].flat) if cell]


def holds_words(cells: np.ndarray) -> bool:
    return not any(map(is_number, _sample(cells)))


def holds_numbers(cells: np.ndarray) -> bool:
    """Say whether most cells that have a value are numbers."""
    sample = [cell for cell in _sample(cells) if not MISSING.fullmatch(cell)]
    return 2 * sum(map(is_number, sample)) >= len(sample) > 0


def holds_dressed_numbers(cells: np.ndarray) -> bool:
    sample = _sample(cells)
    return 2 * sum(bool(DRESSED_NUMBER.fullmatch(cell)) for cell in sample) >= len(sample) > 0


def plain(label: object) -> str:
    """Spell the label 7.0 as 7: pandas turns whole numbers into floats at the least cause."""
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", str(label))


def written_as_floats(cells: np.ndarray) -> bool:
    """Say whether no cell is a bare integer, as where a program has written an array of floats."""
    return not any(cell.lstrip("+-").isdigit() for cell in cells.flat)


def as_indices(cells: np.ndarray) -> np.ndarray | None:
    """Return the cells as integers, if they are all whole numbers from 0 on, in any spelling."""
    try:
        values = cells.astype(float)
    except ValueError:
        return None
    whole = values.size and ((values >= 0) & (values < 2.0**62) & (values == np.floor(values))).all()
    return values.astype(np.int64) if whole else None


def holds_timestamps(cells: np.ndarray) -> bool:
    try:
        values = np.array(_sample(cells), float)
    except ValueError:
        return False
    units = (1, 1e3, 1e6, 1e9) if len(values) else ()
    return any(((values >= EARLIEST * unit) & (values <= LATEST * unit)).all() for unit in units)
