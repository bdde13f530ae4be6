"""From a path to what the file holds. Errors and doubts get the path, and nothing warns."""

from dataclasses import replace
from functools import partial

from ..errors import InputError, TooLargeError
from . import formats, tables
from .limits import LARGER_MACHINE
from .options import Options, file_name
from .reading import Reading
from .source import unpack
from .tables import pairs


def read_file(path: object, options: Options, length: int | None = None) -> Reading:
    """With `length`, the caller wants vectors with that many entries."""
    return _read(file_name(path), options, partial(tables.read, length=length))


def read_pairs(path: object, options: Options, by_label: bool) -> Reading | pairs.Pairs:
    """Return the lines of a list in their order, or the matrix of a file in any other format."""
    if options.format == "table":
        return read_file(path, options)
    return _read(file_name(path), options, lambda text, _, given: pairs.read(text, given, by_label))


def _read(name: str, options: Options, read_table: formats.TableReader[formats.Read]) -> Reading | formats.Read:
    try:
        source, options = unpack(name, options)
        found = formats.read(source, options, read_table)
    except InputError as error:
        raise type(error)(f"path: '{name}': {error}") from None
    except OSError as error:
        raise InputError(f"path: '{name}' cannot be read ({error.strerror}); check the file and its rights") from None
    except MemoryError:
        raise TooLargeError(f"path: '{name}' does not fit in memory; {LARGER_MACHINE}") from None
    if options.totals and not found.how.startswith("a table"):
        raise InputError(f"path: '{name}': totals is for tables, and this is {found.how}; leave it out")
    how = found.how if source.member is None else f"{found.how}; from {source.member!r} in the archive"
    return replace(found, how=how, doubts=tuple(f"'{name}': {doubt}" for doubt in found.doubts))
