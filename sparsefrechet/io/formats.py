"""Tell the format of a file from its content, and hand it to its reader."""

import re

from ..errors import InputError
from . import arrays, boeing, edges, market, matlab, sheet, table
from .assemble import Labelled
from .options import Options
from .source import Source
from .text import HEAD_BYTES, decode

_SIGNATURES = {
    "npy": re.compile(rb"\x93NUMPY"),
    "npz": re.compile(rb"PK\x03\x04"),
    "mat": re.compile(rb".{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)", re.DOTALL),
}
_SUFFIXES = {".mtx": "mtx", ".mm": "mtx", ".rb": "hb", ".hb": "hb", ".npy": "npy", ".npz": "npz", ".mat": "mat"}
_BOEING_SUFFIX = re.compile(r"\.[rcip][suhzr][ae]")
_OTHER_FILES = {
    b"\xfd7zXZ\x00": "it is compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "it is compressed with Zstandard; unpack it first",
    b"\x1f\x8b": "it is compressed twice; unpack it first",
    b"\xd0\xcf\x11\xe0": "it is a workbook; save the sheet as CSV",
    b"\x89HDF": "it is an HDF5 file that MATLAB did not write; save it with -v7, or as .npz",
    b"# Created by Octave": "it is in Octave's own format; save it with -v7",
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the file with git lfs pull",
    b"<!DOCTYPE": "it is a web page; download the matrix file itself",
}


def read(source: Source, options: Options) -> Labelled:
    head = source.head(HEAD_BYTES)
    if not head:
        raise InputError("it is empty; name a matrix file")
    for magic, problem in _OTHER_FILES.items():
        if head[: len(magic)].lower() == magic.lower():
            raise InputError(problem)
    by_suffix = "hb" if _BOEING_SUFFIX.fullmatch(source.suffix) else _SUFFIXES.get(source.suffix)
    name = options.format or next((name for name, magic in _SIGNATURES.items() if magic.match(head)), None)
    # MATLAB's version 4 has no signature, and a damaged file may have lost its own.
    if name is None and by_suffix in _SIGNATURES and b"\0" in head:
        name = by_suffix
    if name == "mat":
        return matlab.read(source, options.variable), None
    if name == "npz":
        return arrays.read_npz(source, options.variable), None
    if options.variable is not None:
        raise InputError("variable chooses among the matrices of a .mat, .npz or tar file; leave it out for this one")
    if name == "npy":
        return arrays.read_npy(source), None
    return _read_text(source, name, by_suffix, options)


def _read_text(source: Source, name: str | None, by_suffix: str | None, options: Options) -> Labelled:
    may_be_plain = name in (None, "mtx") and options.encoding is None
    if may_be_plain and (matrix := market.read_plain(source, options.decimal)) is not None:
        return matrix, None
    text = decode(source.read(), options.encoding)
    name = name or _text_format(text[:HEAD_BYTES]) or by_suffix
    if name == "mtx":
        # Often only the encoding or the line ends kept a large file from being plain.
        matrix = market.read_plain(Source(source.name, text.encode(errors="replace")), options.decimal)
        return market.read(text, options.decimal) if matrix is None else matrix, None
    if name == "hb":
        return boeing.read(text), None
    cells = sheet.split(text, options)
    is_edges = name == "edges" or (name != "table" and edges.is_edge_list(cells, source.suffix, options))
    return (edges if is_edges else table).read(cells, options)


def _text_format(head: str) -> str | None:
    # Even a damaged banner must keep the sizes below it from being read as an edge.
    if "%matrixmarket" in head.lower() or market.BANNER.search(head):
        return "mtx"
    return "hb" if boeing.HEADER.search(head) else None
