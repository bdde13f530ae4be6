"""The bytes of a matrix file, out of their compression and their tar archive."""

import bz2
import gzip
import io
import os
import re
import tarfile
import zlib
from dataclasses import dataclass, replace
from itertools import islice
from typing import BinaryIO

from ..errors import InputError, TooLargeError
from ..support import memory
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
_NOT_A_MATRIX = re.compile(r"(^|/)(\.[^/]*|(readme|licen[cs]e)[^/]*)$", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """A file on disk, or, if `content` is given, one that was unpacked into memory."""

    name: str
    content: bytes | None = None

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
    return source, options


def _decompressed(source: Source) -> Source:
    magic = source.head(10)
    is_gzip = magic.startswith(b"\x1f\x8b")
    if not is_gzip and not _BZ2_MAGIC.match(magic):
        return source
    content = io.BytesIO()
    with gzip.GzipFile(source.name) if is_gzip else bz2.BZ2File(source.name) as file:
        try:
            while piece := file.read(PIECE_BYTES):
                content.write(piece)
                check_expansion(source.size, content.tell())
        except (OSError, EOFError, zlib.error) as error:
            raise damaged("compressed file", error) from None
    return Source(source.name, content.getvalue())


def _member(source: Source, variable: str | None) -> Source:
    """Read one file of a tar archive into memory. Nothing is written to disk, and no link is followed."""
    try:
        with source.open() as file, tarfile.open(fileobj=file, mode="r:") as archive:
            members = list(islice(archive, MAX_MEMBERS + 1))
            if len(members) > MAX_MEMBERS:
                raise TooLargeError(f"it holds more than {MAX_MEMBERS} files; unpack the matrix and read that")
            files = {m.name: m for m in members if m.isfile() and not m.issparse() and not _NOT_A_MATRIX.search(m.name)}
            member = files[choose(files, variable, filter(_MAIN_MATRIX.search, files))]
            if not 0 <= member.size <= source.size - member.offset_data:
                raise EOFError("a file in it ends early")
            memory.require(member.size, "unpacking it", LARGER_MACHINE)
            file.seek(member.offset_data)
            return Source(member.name, file.read(member.size))
    except InputError:
        raise
    except (tarfile.TarError, EOFError, ValueError, OverflowError, LookupError, RecursionError) as error:
        raise damaged("tar archive", error) from None
