"""A list of places in a matrix: the two ends of each line, in the order of the file."""

from dataclasses import dataclass

from ..options import Options
from . import columns, edges
from .sheet import split

# The columns in which a job's own tables give the labels.
_LABELS = ["row_label", "column_label"]


@dataclass(frozen=True)
class Pairs:
    ends: list[tuple[str, str]]
    lines: list[int]
    how: str
    doubts: tuple[str, ...]


def read(text: str, options: Options, by_label: bool) -> Pairs:
    sheet = split(text, options)
    found = columns.find(sheet, options.header)
    if sheet.counts is not None:
        sheet.doubts.append(f"line {sheet.counts[0]} is no pair, and was left out; start it with '# '")
    labelled = by_label and set(_LABELS) <= set(found.header)
    places = [found.header.index(name) for name in _LABELS] if labelled else found.ends
    cells = found.body.part(columns=places)
    label_of = edges.spelling(cells)
    ends = [(label_of[first], label_of[second]) for first, second in cells.text.tolist()]
    how = f"a list of pairs, from {found.name(places[0])} and {found.name(places[1])}"
    return Pairs(ends, cells.lines.tolist(), how, tuple(sheet.doubts))
