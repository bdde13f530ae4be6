"""The bytes of a matrix file, out of their compression and their archive."""

import bz2
import gzip
import io
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice
from typing import BinaryIO

from ..errors import InputError, TooLargeError
from ..support import memory
from . import foreign
from .limits import LARGER_MACHINE, check_expansion
from .messages import choose, damaged
from .options import Options

# The limit on decompression is checked after each piece of this size.
PIECE_BYTES = 2**24
# The collection's archives hold a few files, and at most some hundreds.
MAX_MEMBERS = 10_000
_BZ2_MAGIC = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_TAR_MAGIC = re.compile(rb".{257}ustar(\x00|  \x00)", re.DOTALL)
# The collection keeps the matrix in name/name.mtx or name/name.rb, beside name_b.mtx, name.txt and the like.
_MAIN_MATRIX = re.compile(r"(?:^|/)([^/]+)/\1\.(?!txt$)\w+$")
_NOT_A_MATRIX = re.compile(r"(^|/)(\.[^/]*|(readme|licen[cs]e)[^/]*|thumbs\.db|desktop\.ini)$", re.IGNORECASE)
# KONECT keeps the edges in name/out.name.
_KONECT_EDGES = re.compile(r"(^|/)out\.[^/]+$")
_MADE_FOR_MATRICES = re.compile(r"\.(mtx|gml|graphml|gexf|net|edges)$", re.IGNORECASE)
ZIP_MAGIC = re.compile(rb"PK(\x03\x04|\x05\x06)")
# What zipfile raises on damaged input, and where a password is needed.
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, RuntimeError)


@dataclass(frozen=True)
class Source:
    """A file on disk, or, if `content` is given, one that was unpacked into memory."""

    name: str
    content: bytes | None = None
    # The file on disk that it came out of, and its name within that if it is an archive.
    outer_size: int | None = None
    member: str | None = None

    @property
    def stored_size(self) -> int:
        """What limits on expansion refer to, however many layers lie between."""
        return self.size if self.outer_size is None else self.outer_size

    @property
    def size(self) -> int:
        return os.path.getsize(self.name) if self.content is None else len(self.content)

    @property
    def suffix(self) -> str:
        return os.path.splitext(re.sub(r"\.(gz|bz2)$", "", self.name.lower()))[1]

    def open(self) -> BinaryIO:
        return open(self.name, "rb") if self.content is None else io.BytesIO(self.content)

    def head(self, nbytes: int) -> bytes:
        with self.open() as file:
            return file.read(nbytes)

    def read(self) -> bytes:
        if self.content is not None:
            return self.content
        memory.require(self.size, "its content", LARGER_MACHINE)
        return self.head(-1)


def unpack(name: str, options: Options) -> tuple[Source, Options]:
    """Return the matrix file itself, and the options that are left for it."""
    if not os.path.isfile(name):
        cause = "it is a folder or a device" if os.path.exists(name) else "there is no such file"
        raise InputError(f"{cause}; name a matrix file")
    source = _decompressed(Source(name))
    if _TAR_MAGIC.match(source.head(tarfile.BLOCKSIZE)):
        return _member(source, options.variable), replace(options, variable=None)
    names = _zipped_names(source)
    foreign.refuse_archive(names)
    if names and not is_workbook(source) and not any(name.endswith(".npy") for name in names):
        return _zip_member(source, options.variable), replace(options, variable=None)
    return source, options


def _zipped_names(source: Source) -> list[str]:
    if not ZIP_MAGIC.match(source.head(4)):
        return []
    try:
        with source.open() as file, zipfile.ZipFile(file) as archive:
            return archive.namelist()
    except _ZIP_DAMAGE as error:
        raise damaged({".npz": ".npz file", ".xlsx": "workbook"}.get(source.suffix, "zip archive"), error) from None


def is_workbook(source: Source) -> bool:
    return "xl/workbook.xml" in _zipped_names(source)


def unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # zipfile bounds its output only for these two methods, and only when it is asked for a size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the zip archive is compressed by a rare method; unpack it, and read the result")
    if member.flag_bits & 1:
        raise InputError("the zip archive has a password; unpack it, and read the result")
    with archive.open(member) as file:
        return file.read(member.file_size)


def _chosen(names: Collection[str], variable: str | None) -> str:
    usual = [name for name in names if _MAIN_MATRIX.search(name)] or list(filter(_KONECT_EDGES.search, names))
    others = [name for name in names if not name.lower().endswith((".txt", ".md", ".html", ".pdf"))]
    return choose(names, variable, usual or (others if all(map(_MADE_FOR_MATRICES.search, others)) else ()))


def _zip_member(source: Source, variable: str | None) -> Source:
    try:
        with source.open() as file, zipfile.ZipFile(file) as archive:
            if len(archive.infolist()) > MAX_MEMBERS:
                raise TooLargeError(f"it holds more than {MAX_MEMBERS} files; unpack the matrix and read that")
            files = {m.filename: m for m in archive.infolist() if m.file_size and not _NOT_A_MATRIX.search(m.filename)}
            name = _chosen(files, variable)
            check_expansion(source.stored_size, files[name].file_size)
            return _decompressed(Source(name, unzipped(archive, files[name]), source.stored_size, name))
    except InputError:
        raise
    except _ZIP_DAMAGE as error:
        raise damaged("zip archive", error) from None


def _decompressed(source: Source) -> Source:
    magic = source.head(10)
    is_gzip = magic.startswith(b"\x1f\x8b")
    if not is_gzip and not _BZ2_MAGIC.match(magic):
        return source
    content = io.BytesIO()
    with source.open() as packed, gzip.GzipFile(fileobj=packed) if is_gzip else bz2.BZ2File(packed) as file:
        try:
            while piece := file.read(PIECE_BYTES):
                content.write(piece)
                check_expansion(source.stored_size, content.tell())
        except (OSError, EOFError, zlib.error) as error:
            raise damaged("compressed file", error) from None
    return replace(source, content=content.getvalue(), outer_size=source.stored_size)


def _member(source: Source, variable: str | None) -> Source:
    """Read one file of a tar archive into memory. Nothing is written to disk, and no link is followed."""
    try:
        with source.open() as file, tarfile.open(fileobj=file, mode="r:") as archive:
            members = list(islice(archive, MAX_MEMBERS + 1))
            if len(members) > MAX_MEMBERS:
                raise TooLargeError(f"it holds more than {MAX_MEMBERS} files; unpack the matrix and read that")
            files = {m.name: m for m in members if m.isfile() and not m.issparse() and not _NOT_A_MATRIX.search(m.name)}
            member = files[_chosen(files, variable)]
            if not 0 <= member.size <= source.size - member.offset_data:
                raise EOFError("a file in it ends early")
            memory.require(member.size, "unpacking it", LARGER_MACHINE)
            file.seek(member.offset_data)
            return Source(member.name, file.read(member.size), source.stored_size, member.name)
    except InputError:
        raise
    except (tarfile.TarError, EOFError, ValueError, OverflowError, LookupError, RecursionError) as error:
        raise damaged("tar archive", error) from None
