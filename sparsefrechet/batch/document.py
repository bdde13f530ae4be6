"""YAML as a tree of text that remembers its lines.

The tree is built from the parser's events, because PyYAML's loaders read ``1e-8`` as text, ``010`` as 8 and
``no`` as false, let a repeated key win, and limit neither nesting nor aliases. Here every scalar stays text
until the schema says what it is, and no tag constructs anything.
"""

import codecs
import re
from collections.abc import Iterator
from typing import Any

import yaml

from ..errors import InputError

# Room for 100,000 index pairs, and still parsed within seconds.
MAX_BYTES = 4 * 10**6
# A job file needs seven levels.
MAX_DEPTH = 32
# Counted with aliases written out, since a few lines of them can stand for billions of values.
MAX_VALUES = 10**6
# Long text counts as several values, or aliases and sweeps could repeat megabytes of it for free.
CHARACTERS_PER_VALUE = 32

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = (None, "!", *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "seq", "map")))
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPRINTABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_UNDECODED = "\N{REPLACEMENT CHARACTER}"

_ADVICE = (
    (r"(?m)^ *\t", "indent with spaces, not tabs"),
    (r"(?m)^```", "remove the lines with ```"),
    (r'"[A-Za-z]:\\', "put a path with backslashes in single quotes"),
    ("", "check the indentation, brackets and quotes"),
)


class DocumentError(InputError):
    """The text is not YAML that a job file may hold."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Text(str):
    line = 1

    @property
    def size(self) -> int:
        return 1 + len(self) // CHARACTERS_PER_VALUE


class Items(list[Any]):
    line = 1
    size = 1


class Table(dict[str, Any]):
    line = 1
    size = 1


def size_of(node: Any) -> int:
    """Return the number of values in a node, with aliases written out."""
    return getattr(node, "size", 1)


def line_of(node: Any, path: tuple[int | str, ...], line: int = 1) -> int:
    """Return the line of the last step of `path` that exists below `node`."""
    line = getattr(node, "line", line)
    for step in path:
        if isinstance(node, dict) and step in node:
            key, node = next(key for key in node if key == step), node[step]
            line = getattr(key, "line", getattr(node, "line", line))
        elif isinstance(node, list) and isinstance(step, int) and step < len(node):
            node = node[step]
            line = getattr(node, "line", line)
    return line


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32. Bytes of any other encoding are tolerated in comments only."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # DOS programs end a file with Ctrl-Z.
    return data.decode(encoding, errors="replace").rstrip("\x1a")


def parse(text: str) -> Any:
    """Return the one document of `text` as `Table`, `Items`, `Text` and None."""
    text = re.sub("\r+\n|\r", "\n", text)
    if found := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise DocumentError(line, f"the character {found[0]!a} is not allowed; save the file as plain UTF-8 text")
    # Text pasted from a web page has no-break spaces; a file name may need one, so only those of the layout go.
    text = re.sub(r"(?m)(?:^|(?<=[-:,]))[ \xa0]+", lambda blanks: " " * len(blanks[0]), text)
    text = re.sub(r"(?m)(?<![ \t\xa0])[ \t\xa0]+$", "", text)
    try:
        return _Builder(yaml.parse(text, _LOADER)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = f"not valid YAML: {error.problem}"
        if error.context and error.context_mark:
            cause += f" {error.context} from line {error.context_mark.line + 1}"
        way_out = next(advice for pattern, advice in _ADVICE if re.search(pattern, text))
        raise DocumentError(line, f"{cause}; {way_out}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise DocumentError(1, f"not valid YAML: {error}") from None


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0
        self.deepest = 0

    def document(self) -> Any:
        root = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                node = self.node(event, 0)
                if root is not None and node is not None:
                    raise DocumentError(node.line, "a second document starts here; remove the '---' above it")
                root = root if node is None else node
        return root

    def node(self, event: Any, depth: int) -> Any:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise DocumentError(line, f"*{event.anchor} has no complete anchor above it; define &{event.anchor}")
            node, height = self.anchors[event.anchor]
            self.count(size_of(node), depth + height, line)
            return node
        if event.tag not in _PLAIN_TAGS:
            raise DocumentError(line, f"the tag {event.tag!r} is not allowed; a job file holds plain data only")
        outer_deepest, values_before, self.deepest = self.deepest, self.values, depth
        node = self.scalar(event, line) if isinstance(event, yaml.ScalarEvent) else None
        self.count(size_of(node), depth, line)
        if isinstance(event, yaml.CollectionStartEvent):
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node = Items(self.children(depth)) if is_list else self.table(depth, line)
            node.line, node.size = line, self.values - values_before
        if event.anchor:
            self.anchors[event.anchor] = node, self.deepest - depth
        self.deepest = max(self.deepest, outer_deepest)
        return node

    def count(self, values: int, depth: int, line: int) -> None:
        self.values += values
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise DocumentError(line, f"nested more than {MAX_DEPTH} levels deep; check the brackets")
        if self.values > MAX_VALUES:
            raise DocumentError(line, f"more than {MAX_VALUES:,} values with aliases written out; split the file")

    def children(self, depth: int) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield self.node(event, depth + 1)

    @staticmethod
    def scalar(event: Any, line: int) -> Text | None:
        if _UNDECODED in event.value:
            raise DocumentError(line, f"{event.value[:40]!r} is not in UTF-8; save the file as UTF-8")
        if event.implicit[0] and event.value in _NULLS:
            return None
        text = Text(event.value if event.style else event.value.strip())
        text.line = line
        return text

    def table(self, depth: int, line: int) -> Table:
        children = self.children(depth)
        own: dict[str, Any] = {}
        for key in children:
            if not isinstance(key, Text):
                raise DocumentError(getattr(key, "line", line), "a key must be a word; check the colons and brackets")
            if key in own:
                raise DocumentError(key.line, f"the key {key!r} repeats line {line_of(own, (key,))}; keep one")
            own[key] = next(children)
        merged = own.pop("<<", [])
        table = Table(own)
        for source in merged if isinstance(merged, list) else [merged]:
            if not isinstance(source, dict):
                raise DocumentError(line, "'<<' takes the alias of a mapping, or a list of them")
            table.update({key: value for key, value in source.items() if key not in table})
        return table
