"""The Fortran format of a card of numbers, such as (10I8), (1P,4E20.12) or (4(1X,E19.12))."""

import re
from dataclasses import dataclass

# No card is longer, and no format deeper or longer than this.
MAX_ITEMS, MAX_DEPTH = 20_000, 3
_GROUP = re.compile(r"([0-9]{0,4})\(([^()]*)\)")
_ITEM = re.compile(
    r",*(?:(?P<scale>-?[0-9])P|(?P<skip>[0-9]{0,3})X|(?P<repeat>[1-9][0-9]{0,3})?(?P<letter>E[SN]|[IEDFG])"
    r"(?P<width>[1-9][0-9]{0,2})(?:\.(?P<decimals>[0-9]{1,2}))?(?:E[0-9](?![.0-9]))?),*"
)


@dataclass(frozen=True)
class Format:
    fields: list[slice]
    width: int
    decimals: int
    scale: int


def _flattened(inside: str) -> str | None:
    for _ in range(MAX_DEPTH):
        if sum(int(times or 1) * len(items) for times, items in _GROUP.findall(inside)) > MAX_ITEMS:
            return None
        inside = _GROUP.sub(lambda group: f",{group[2]}," * int(group[1] or 1), inside)
    return inside


def parse(text: str) -> tuple[Format, str] | None:
    """Return the format at the start of a text in capitals and without blanks, and the rest of that text."""
    depth = end = 0
    for end, character in enumerate(text, 1):  # noqa: B007 - it is read below
        if (depth := depth + (character == "(") - (character == ")")) <= 0:
            break
    if depth or not text.startswith("(") or (inside := _flattened(text[1 : end - 1])) is None:
        return None
    fields: list[slice] = []
    kinds, scale, column, place = set(), 0, 0, 0
    while place < len(inside):
        if (item := _ITEM.match(inside, place)) is None or len(fields) > MAX_ITEMS:
            return None
        place, scale = item.end(), int(item["scale"] or scale)
        column += 0 if item["skip"] is None else int(item["skip"] or 1)
        if item["letter"]:
            width, repeat = int(item["width"]), int(item["repeat"] or 1)
            kinds.add((0 if item["letter"] == "I" else int(item["decimals"] or 0), scale))
            fields += [slice(column + k * width, column + (k + 1) * width) for k in range(repeat)]
            column += repeat * width
    if len(kinds) != 1:
        return None
    return Format(fields, max(field.stop - field.start for field in fields), *kinds.pop()), text[end:]
