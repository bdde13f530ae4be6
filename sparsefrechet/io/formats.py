"""Tell the format of a file from its content, and hand it to its reader."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from ..errors import InputError, TooLargeError
from . import arrays, boeing, foreign, market, matlab, workbook
from .networks import dimacs, graphs, metis, pajek
from .options import Options
from .reading import Reading
from .source import ZIP_MAGIC, Source, is_workbook
from .tables.pairs import Pairs
from .text import HEAD_BYTES, decode

Read = TypeVar("Read", Reading, Pairs)
# What to make of delimited text, given with the ending of its name and the options.
TableReader = Callable[[str, str, Options], Read]

_SIGNATURES = {
    "npy": re.compile(rb"\x93NUMPY"),
    "npz": ZIP_MAGIC,
    "mat": re.compile(rb".{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)", re.DOTALL),
}
_SUFFIXES = {".mtx": "mtx", ".mm": "mtx", ".rb": "hb", ".hb": "hb", ".npy": "npy", ".npz": "npz", ".mat": "mat"}
_BOEING_SUFFIX = re.compile(r"\.[rcip][suhzr][ae]")
_XML_ROOT = re.compile(r"\s*+(?:<[?!](?:--.*?--|[^>]*+)>\s*+)*+(?:\]>\s*)?<(graphml|gexf)[\s>]", re.DOTALL)
_DAMAGED_BANNER = re.compile(r"%\S* matrix (coordinate|array) ", re.IGNORECASE)
_GML = re.compile(r"(?:\s*+(?:#|Creator\b|Version\b).*\n)*+\s*graph\s*\[")


def read(source: Source, options: Options, read_table: TableReader[Read]) -> Reading | Read:
    head = source.head(HEAD_BYTES)
    if not head:
        raise InputError("it is empty; name a matrix file")
    foreign.refuse_by_signature(head)
    if options.format == "xlsx" or is_workbook(source):
        return _read_workbook(source, options, read_table)
    by_suffix = "hb" if _BOEING_SUFFIX.fullmatch(source.suffix) else _SUFFIXES.get(source.suffix)
    name = options.format or next((name for name, magic in _SIGNATURES.items() if magic.match(head)), None)
    # MATLAB's version 4 has no signature, and a damaged file may have lost its own.
    if name is None and by_suffix in _SIGNATURES and b"\0" in head:
        name = by_suffix
    if name == "mat":
        return _as_stored(Reading(matlab.read(source, options.variable), "a MATLAB file"), options)
    if name == "npz":
        return _as_stored(Reading(arrays.read_npz(source, options.variable), "an .npz file"), options)
    if options.variable is not None:
        raise InputError("variable chooses within a .mat, .npz or .xlsx file or an archive; leave it out for this one")
    if name == "npy":
        return _as_stored(Reading(arrays.read_npy(source), "an .npy file"), options)
    if name in (None, "mtx") and options.encoding is None and (plain := market.read_plain(source, options.decimal)):
        return _as_stored(plain, options)
    return _read_text(source, name, by_suffix, options, read_table)


def _read_workbook(source: Source, options: Options, read_table: TableReader[Read]) -> Read:
    text, sheet, doubts = workbook.text_of(source, options)
    table_options = replace(options, delimiter="\t", format=None if options.format == "xlsx" else options.format)
    found: Read = read_table(decode(text.encode(errors="replace"), "utf-8"), ".xlsx", table_options)
    return replace(found, how=f"{found.how}; on the sheet {sheet!r}", doubts=doubts + found.doubts)


def _as_stored(reading: Reading, options: Options) -> Reading:
    """Refuse the options that such a format has no use for, and that would have changed the numbers."""
    for name in ("weight", "index_base"):
        if getattr(options, name) is not None:
            raise InputError(f"{name} is for lists of edges or entries, and this is {reading.how}; leave it out")
    return reading


def _read_text(
    source: Source, name: str | None, by_suffix: str | None, options: Options, read_table: TableReader[Read]
) -> Reading | Read:
    text = decode(source.read(), options.encoding)
    name = name or _text_format(text[:HEAD_BYTES]) or by_suffix
    if name == "mtx":
        # Often only the encoding or the line ends kept a large file from being plain.
        plain = market.read_plain(Source(source.name, text.encode(errors="replace")), options.decimal)
        return _as_stored(plain or market.read(text, options.decimal), options)
    if name == "hb":
        return _as_stored(boeing.read(text), options)
    if name in graphs.NAMES:
        return graphs.read(text, name, options)
    if name in ("pajek", "dimacs", "metis"):
        return {"pajek": pajek, "dimacs": dimacs, "metis": metis}[name].read(text, options)
    if options.format is not None:
        return read_table(text, source.suffix, options)
    foreign.refuse_text(text[:HEAD_BYTES], source.suffix)
    if source.suffix in metis.SUFFIXES:
        return _metis_or_table(text, source.suffix, options, read_table)
    if metis.may_be(text) and options.header is None:
        with suppress(InputError):  # that each edge stands at both its nodes is no accident
            if (found := metis.read(text, options)).matrix.nnz > 2 and not found.matrix.diagonal().any():
                return found
    return read_table(text, source.suffix, options)


def _metis_or_table(text: str, suffix: str, options: Options, read_table: TableReader[Read]) -> Reading | Read:
    """Edge lists are called .graph too."""
    try:
        return metis.read(text, options)
    except TooLargeError:
        raise
    except InputError as error:
        not_metis = str(error)
    try:
        found: Read = read_table(text, suffix, options)
    except InputError as error:
        raise type(error)(f"{not_metis}. As an edge list: {error}") from None
    doubt = "it is no valid METIS file, so it was read as a list; set format to 'edges' or 'metis'"
    return replace(found, doubts=(*found.doubts, doubt))


def _text_format(head: str) -> str | None:
    if root := _XML_ROOT.match(head):
        return root[1]
    # Even a damaged banner must keep the sizes below it from being read as an edge.
    if "%matrixmarket" in head.lower() or market.BANNER.search(head) or _DAMAGED_BANNER.match(head):
        return "mtx"
    if boeing.HEADER.search(head):
        return "hb"
    starts = {"gml": _GML, "pajek": pajek.START, "dimacs": dimacs.START}
    return next((name for name, start in starts.items() if start.match(head)), None)
