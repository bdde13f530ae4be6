"""The edge lists of NetworkX, which end each line with a dictionary, and may have tuples for nodes."""

import ast
import re
import warnings
from functools import lru_cache

from ..cells import is_number
from ..messages import at_line, listed, shown
from ..text import HEAD_BYTES

# Python's parser needs many times the memory of its text.
MAX_CHARACTERS = 10_000
_DICTIONARY = re.compile(r"""^(?![#%])([^{\n]+?)\{((?:['"].*)?)\}[ \t]*$""", re.MULTILINE)
_ONE_NUMBER = re.compile(r"'(\w+)': ([-+.0-9e]+)")
_NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.\w+\(([^()']*)\)")
_TUPLE = re.compile(r"\(-?[0-9]+(?:, -?[0-9]+)+\)")


@lru_cache(1024)
def _items(inside: str) -> dict[str, str] | None:
    """Return each value as it is written. Nothing is evaluated."""
    if simple := _ONE_NUMBER.fullmatch(inside):
        return {simple[1]: simple[2]}
    if len(inside) > MAX_CHARACTERS:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse("{" + _NUMPY_SCALAR.sub(r"\1", inside) + "}", mode="eval").body
            pairs = zip(tree.keys, tree.values, strict=True)  # type: ignore[attr-defined]
            return {str(key.value): ast.unparse(value) for key, value in pairs}
    except (SyntaxError, ValueError, AttributeError, RecursionError, MemoryError):
        return None


def has_dictionaries(text: str) -> bool:
    head = text[:HEAD_BYTES]
    return "}" in head and _DICTIONARY.search(head) is not None


def with_quoted_tuples(text: str) -> str:
    return _TUPLE.sub(r'"\g<0>"', text) if _TUPLE.match(text) and '"' not in text else text


def with_weights(text: str, weight: str | int | None, doubts: list[str]) -> tuple[str, str | None]:
    """Put its weight, or nothing, in the place of each dictionary; return that text and the name of the weight."""
    seen: dict[str, str] = {}
    for match in _DICTIONARY.finditer(text):
        if (items := _items(match[2])) is None:
            line = text.count("\n", 0, match.start()) + 1
            raise at_line(line, f"{shown(match[0])} does not end in a dictionary; write it with data=['weight']")
        seen |= items
    name = "weight" if weight is None else str(weight)
    if weight is not False and name in seen:
        # As in NetworkX, an edge that lacks the attribute has weight 1.
        return _DICTIONARY.sub(lambda match: match[1] + (_items(match[2]) or {}).get(name, "1"), text), name
    if weight is not None and weight is not False:
        raise at_line(1, f"no edge has the attribute {shown(name)}; set weight to False or one of {listed(seen)}")
    if weight is None and (numeric := [key for key, value in seen.items() if is_number(value)]):
        doubts.append(
            f"no attribute is called 'weight', so each edge counts 1; set weight to False or {listed(numeric)}"
        )
    return _DICTIONARY.sub(r"\1", text), None
