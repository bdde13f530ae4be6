"""From bytes to numbered lines, whatever the encoding and the line ends."""

import codecs
import unicodedata
from collections.abc import Iterator

from ..errors import InputError
from ..support import memory
from .limits import LARGER_MACHINE
from .messages import COPY_AGAIN, at_line

Line = tuple[int, str]

# Enough to tell the encoding, and to hold any header that a program writes.
HEAD_BYTES = 2**16
# Lines and cells are Python strings, at about this many bytes each beside their text.
BYTES_PER_STRING = 80
# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REPLACEMENTS = {
    "\r\r\n": "\n",
    "\r\n": "\n",
    "\r": "\n",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{ZERO WIDTH SPACE}": "",
}
_DOS_END_OF_FILE = "\x1a"


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text, with "\\n" for line ends."""
    text = _decoded(content, encoding or _marked_encoding(content[:HEAD_BYTES]))
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    if "\0" in text:
        raise at_line(
            text.count("\n", 0, text.index("\0")) + 1,
            f"a zero byte, so this is not text, nor a binary format that is known; set encoding, or {COPY_AGAIN}",
        )
    # The same accent can be one character or two.
    return unicodedata.normalize("NFC", text.removesuffix(_DOS_END_OF_FILE))


def numbered_lines(text: str) -> Iterator[Line]:
    """Yield the lines that are not blank, numbered from 1, a piece of the text at a time."""
    start, first = 0, 1
    while start < len(text):
        end = text.find("\n", start + HEAD_BYTES) + 1 or len(text)
        piece = text[start:end]
        if not piece.isspace():
            yield from ((number, line) for number, line in enumerate(piece.split("\n"), first) if line.strip())
        start, first = end, first + piece.count("\n")


def require_memory_for_cells(text: str) -> None:
    separators = sum(map(text.count, "\n\t,;|")) + text.count(" ") - text.count("  ")
    memory.require(3 * len(text) + BYTES_PER_STRING * separators, "reading it as text", LARGER_MACHINE)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each digit.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 2 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"it is not {encoding} text ({error}); set encoding, or {COPY_AGAIN}") from None
    # Digits are the same in every 8-bit code page, so a wrong guess can change only how a label is spelt.
    try:
        return content.decode("cp1252")
    except UnicodeError:
        return content.decode("latin-1")
