"""The file of a result: an .npz archive of plain arrays and JSON text, described in docs/results.md."""

import dataclasses
import json
import math
import os
import tokenize
import types
import typing
import warnings
import zipfile
import zlib
from typing import Any

import numpy as np

from ..errors import InputError, TooLargeError
from ..info import Info
from ..support import memory
from ..support.atomic import atomic_write
from ..support.labels import Nodes, warn
from . import labels
from .arguments import check_core, finite_matrix
from .factor import Factor
from .product import Product

FORMAT = "sparsefrechet.LowRankMatrix"
VERSION = 1
# Parsed JSON takes many times the memory of its text, so the text is kept small.
MAX_TEXT_BYTES = 2**24
# Enough for the labels of ten million nodes. Parsed and indexed, they take up to so many times their text.
MAX_LABEL_BYTES, LABEL_OVERHEAD = 2**28, 30
# An array, its conversion to double precision and the check of its entries are in memory together.
LOAD_OVERHEAD = 1.25
# What zipfile, zlib, json and NumPy's header parser raise on damaged input.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(ValueError, TypeError, LookupError, OverflowError, RuntimeError),
)


class _Refusal(InputError):
    """The file is sound, but not one that this release reads."""


def label_member(nodes: Nodes | None) -> dict[str, Any]:
    if nodes is None:
        return {}
    if len(text := labels.to_json(nodes)) > MAX_LABEL_BYTES:
        warn(f"the labels take more than {memory.format_bytes(MAX_LABEL_BYTES)}, and were not saved; shorten them")
        return {}
    return {"labels": np.array(text)}


def write(
    path: str | os.PathLike[str], product: Product, info: Info, metadata: dict[str, Any], nodes: Nodes | None
) -> None:
    if not isinstance(metadata, dict):
        raise InputError(f"metadata must be a dict, not {type(metadata).__name__}")
    try:
        metadata_text = _text(metadata, _plain_number)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"metadata cannot be saved: {error}; use strings, numbers, lists and dicts") from None
    arrays: dict[str, Any] = {
        "format": np.array(FORMAT.encode()),
        "version": np.array(VERSION, np.int64),
        "shape": np.array([product.left.size, product.right.size], np.int64),
        "info": _text(dataclasses.asdict(info), _number_or_pair),
        "metadata": metadata_text,
        "core": product.core,
        **label_member(nodes),
    }
    for name, side in (("left", product.left), ("right", product.right)):
        arrays[name] = side.values
        if side.rows is not None:
            arrays[f"{name}_rows"] = side.rows.astype(np.int64, copy=False)
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Product, Info, dict[str, Any], Nodes | None]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, not {type(path).__name__}")
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        raise InputError(f"path: '{path}' is not an existing, readable file; name a file written by save()")
    try:
        with zipfile.ZipFile(path) as archive:
            return _read_archive(archive)
    except TooLargeError as error:
        raise TooLargeError(f"path: '{path}': {error}") from None
    except MemoryError:
        raise TooLargeError(f"path: '{path}' does not fit in memory; load it on a larger machine") from None
    except _Refusal as error:
        raise InputError(f"path: '{path}' {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"path: '{path}' is damaged or is not a saved result ({error}); copy it again or compute it again"
        ) from None


def _read_archive(archive: zipfile.ZipFile) -> tuple[Product, Info, dict[str, Any], Nodes | None]:
    nbytes = LOAD_OVERHEAD * sum(member.file_size for member in archive.infolist())
    memory.require(nbytes, "its content", "load it on a larger machine")
    if "format.npy" not in archive.namelist() or _array(archive, "format", "S", 0).item() != FORMAT.encode():
        raise _Refusal("was not written by LowRankMatrix.save; for a sparse matrix use read_matrix")
    version = _array(archive, "version", "i", 0).item()
    if version > VERSION:
        raise _Refusal(f"has format version {version}, and this release reads up to {VERSION}; upgrade sparsefrechet")
    shape = _array(archive, "shape", "i", 1)
    if version < 1 or len(shape) != 2 or shape.min() < 0:
        raise ValueError("its version or shape is not valid")
    left, right = _side(archive, "left", int(shape[0])), _side(archive, "right", int(shape[1]))
    core = finite_matrix("core", _array(archive, "core", "fc", 2))
    check_core(left.values.shape, core.shape, right.values.shape)
    stored, hints = _object(archive, "info"), typing.get_type_hints(Info)
    info = Info(**{name: _decode(stored[name], hint) for name, hint in hints.items() if name in stored})
    return Product(left, core, right), info, _object(archive, "metadata"), _nodes(archive)


def _nodes(archive: zipfile.ZipFile) -> Nodes | None:
    if "labels.npy" not in archive.namelist():
        return None
    nbytes = LABEL_OVERHEAD * archive.getinfo("labels.npy").file_size
    memory.require(nbytes, "its labels", "load it on a larger machine")
    return labels.from_json(_array(archive, "labels", "S", 0, MAX_LABEL_BYTES).item())


def _array(archive: zipfile.ZipFile, name: str, kinds: str, ndim: int, longest: int = MAX_TEXT_BYTES) -> np.ndarray:
    """Read one member, once its header agrees with its size: NumPy allocates whatever a header claims."""
    member = archive.getinfo(f"{name}.npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    if kinds == "S" and member.file_size > 2 * longest:
        raise ValueError(f"{name} is too long")
    with archive.open(member) as file, warnings.catch_warnings():
        # A damaged header can make NumPy's parser warn before it is refused.
        warnings.simplefilter("ignore")
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{name} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in kinds or len(shape) != ndim:
            raise ValueError(f"{name} has type {dtype} and shape {shape}")
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"the size of {name} does not match its shape")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _side(archive: zipfile.ZipFile, name: str, size: int) -> Factor:
    values = finite_matrix(name, _array(archive, name, "fc", 2))
    rows = None
    if f"{name}_rows.npy" in archive.namelist():
        rows = _array(archive, f"{name}_rows", "i", 1).astype(np.intp, copy=False)
        if len(rows) and (rows[0] < 0 or rows[-1] >= size or (rows[1:] <= rows[:-1]).any()):
            raise ValueError(f"{name}_rows is not increasing within the shape")
    if len(values) != (size if rows is None else len(rows)):
        raise ValueError(f"{name} has the wrong number of rows")
    return Factor(size, rows, values)


def _text(value: object, default: typing.Callable[[object], object]) -> np.ndarray:
    text = json.dumps(value, default=default).encode()
    if len(text) > MAX_TEXT_BYTES:
        raise ValueError(f"it is longer than {memory.format_bytes(MAX_TEXT_BYTES)}")
    return np.array(text)


def _plain_number(value: object) -> object:
    if isinstance(value, np.bool_ | np.integer | np.float16 | np.float32):
        return value.item()
    raise TypeError(f"{type(value).__name__} has no JSON form")


def _number_or_pair(value: object) -> object:
    return [value.real, value.imag] if isinstance(value, complex) else _plain_number(value)


def _object(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    value = json.loads(_array(archive, name, "S", 0).item())
    if not isinstance(value, dict):
        raise ValueError(f"{name} is not a JSON object")
    return value


def _decode(value: Any, hint: Any) -> Any:
    """Rebuild a field of Info from JSON, checking it against its annotation."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _decode(value, arguments[0])
    if origin is dict and isinstance(value, dict):
        return {key: _decode(item, arguments[1]) for key, item in value.items()}
    if origin is tuple and isinstance(value, list):
        hints = [arguments[0]] * len(value) if arguments[-1] is ... else arguments
        return tuple(_decode(item, item_hint) for item, item_hint in zip(value, hints, strict=True))
    if hint is complex and isinstance(value, list):
        return complex(*_decode(value, tuple[float, float]))
    if type(value) is hint or (hint in (float, complex) and type(value) in (int, float)):
        return hint(value)
    raise ValueError(f"info holds a {type(value).__name__} in the wrong place")
