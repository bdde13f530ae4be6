"""NumPy's .npy and .npz files, and the sparse matrices that `scipy.sparse.save_npz` puts in them.

`numpy.load` allocates whatever a header claims, and `scipy.sparse.load_npz` leaves indices unchecked.
"""

import io
import math
import tokenize
import warnings
import zipfile
import zlib

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .assemble import expand_pointers, from_compressed, from_dense, from_entries
from .limits import check_expansion, check_size
from .messages import choose, damaged
from .source import Source, unzipped

# What zipfile, NumPy's header parser and arrays of the wrong shape or type raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(ValueError, TypeError, LookupError, ArithmeticError, RuntimeError),
)


def read_npy(source: Source) -> sp.csr_array:
    content = source.read()
    try:
        array = _array(content)
    except InputError:
        raise
    except _DAMAGE as error:
        raise damaged(".npy file", error) from None
    return from_dense(array)


def read_npz(source: Source, variable: str | None = None) -> sp.csr_array:
    try:
        with source.open() as file, zipfile.ZipFile(file) as archive:
            members = {m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")}
            if not members:
                raise InputError("it is a zip archive that holds no array; unpack the matrix, and read that")
            if {"format", "core", "left", "right"} <= members.keys() and variable is None:
                raise InputError("it holds a result, not a matrix; open it with sparsefrechet.load")
            is_sparse = {"format", "shape", "data"} <= members.keys()
            wanted = members if is_sparse else [choose(members, variable, ["A"])]
            check_expansion(source.stored_size, sum(members[name].file_size for name in wanted))
            arrays = {name: _array(unzipped(archive, members[name])) for name in wanted}
        return _sparse(arrays) if is_sparse else from_dense(*arrays.values())
    except InputError:
        raise
    except _DAMAGE as error:
        raise damaged(".npz file", error) from None


def _array(content: bytes) -> np.ndarray:
    file = io.BytesIO(content)
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    with warnings.catch_warnings():
        # An old or damaged header makes NumPy's parser warn.
        warnings.simplefilter("ignore")
        shape, fortran_order, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which could run code; use scipy.sparse.save_npz, or save numbers")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(content) - file.tell():
        raise ValueError(f"its length does not match the shape {shape}")
    return np.frombuffer(content, dtype, offset=file.tell()).reshape(shape, order="F" if fortran_order else "C")


def _sparse(arrays: dict[str, np.ndarray]) -> sp.csr_array:
    layout, sizes, values = arrays["format"].astype(str).item(), arrays["shape"], arrays["data"]
    if sizes.dtype.kind not in "iu" or sizes.shape not in ((1,), (2,)):
        raise InputError("it holds a sparse array that is not a matrix or a vector; save one of those")
    if len(sizes) == 1:
        rows = arrays["indices"] if layout == "csr" else arrays["coords"][0] if "coords" in arrays else arrays["col"]
        return from_entries((int(sizes[0]), 1), rows, np.zeros_like(rows), values)
    shape = (int(sizes[0]), int(sizes[1]))
    check_size(shape, values.size)
    if layout in ("csr", "csc"):
        return from_compressed(shape, arrays["indptr"], arrays["indices"], values, by_rows=layout == "csr")
    if layout == "coo":
        rows, cols = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return from_entries(shape, rows, cols, values)
    if layout == "dia":
        return _from_diagonals(shape, arrays["offsets"], values)
    if layout == "bsr":
        return _from_blocks(shape, arrays["indptr"], arrays["indices"], values)
    raise ValueError("its sparse format is unknown")


def _from_diagonals(shape: tuple[int, int], offsets: np.ndarray, values: np.ndarray) -> sp.csr_array:
    if offsets.shape != values.shape[:1]:
        raise ValueError("its offsets do not match its diagonals")
    diagonals, cols = np.nonzero(values)
    rows = cols - offsets[diagonals]
    inside = (rows >= 0) & (rows < shape[0]) & (cols < shape[1])
    return from_entries(shape, rows[inside], cols[inside], values[diagonals, cols][inside])


def _from_blocks(shape: tuple[int, int], pointers: np.ndarray, indices: np.ndarray, blocks: np.ndarray) -> sp.csr_array:
    _, height, width = blocks.shape
    block_rows = expand_pointers(pointers, shape[0] // height, min(len(indices), len(blocks)))
    if (indices < 0).any() or (indices >= shape[1] // width).any():
        raise ValueError("a block lies outside its shape")
    block, i, j = np.nonzero(blocks[: len(block_rows)])
    cols = indices[block].astype(np.int64, casting="same_kind") * width + j
    return from_entries(shape, block_rows[block] * height + i, cols, blocks[block, i, j])
