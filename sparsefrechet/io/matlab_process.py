"""The process that reads one MATLAB file. It answers with a sparse .npz file, or with a refusal in JSON."""

import contextlib
import io
import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..errors import InputError, TooLargeError
from .assemble import from_compressed, from_dense, from_entries
from .limits import LARGER_MACHINE, check_size
from .messages import choose, damaged

# The collection keeps matrices two structs deep, in Problem.aux.
MAX_STRUCT_DEPTH = 4
_HDF5_VERSION = 2
_NUMERIC_CLASSES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def load(file: BinaryIO, variable: str | None) -> sp.csr_array:
    try:
        if scipy.io.matlab.matfile_version(file)[0] == _HDF5_VERSION:
            return _load_hdf5(file, variable)
        return _load_classic(file, variable)
    except InputError:
        raise
    except MemoryError:
        raise TooLargeError(f"it declares more data than fits in memory; check the file, or {LARGER_MACHINE}") from None
    except Exception as error:  # the readers raise a dozen unrelated classes
        raise damaged("MATLAB file", error) from None


def _choose(shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    matrices = [name for name, shape in shapes.items() if min(shape, default=0) > 1]
    return choose(shapes, variable, ["Problem.A"] if "Problem.A" in shapes else matrices)


def _load_classic(file: BinaryIO, variable: str | None) -> sp.csr_array:
    with warnings.catch_warnings():
        # loadmat only warns of a variable that it cannot read, and goes on.
        warnings.filterwarnings("error", "Unreadable variable")
        content = scipy.io.loadmat(file)
    found = dict(_classic_arrays({name: value for name, value in content.items() if not name.startswith("__")}))
    value = found[_choose({name: value.shape for name, value in found.items()}, variable)]
    if not sp.issparse(value):
        return from_dense(value)
    if value.format == "coo":
        return from_entries(value.shape, value.row, value.col, value.data)
    return from_compressed(value.shape, value.indptr, value.indices, value.data, by_rows=False)


def _classic_arrays(fields: dict[str, Any], parents: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if not (sp.issparse(value) or isinstance(value, np.ndarray)):
            continue
        if value.dtype.kind in "biufc":
            yield ".".join([*parents, name]), value
        elif value.dtype.names and value.size == 1 and len(parents) < MAX_STRUCT_DEPTH:
            yield from _classic_arrays({key: value[key].item() for key in value.dtype.names}, (*parents, name))


def _load_hdf5(file: BinaryIO, variable: str | None) -> sp.csr_array:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "a version 7.3 file needs h5py; run pip install 'sparsefrechet[hdf5]', or save it with -v7"
        ) from None
    with h5py.File(file, "r") as root:
        found = dict(_hdf5_arrays(root))
        shapes = {name: _hdf5_shape(node) for name, node in found.items()}
        name = _choose(shapes, variable)
        node, shape = found[name], shapes[name]
        if isinstance(node, h5py.Dataset):
            return from_dense(_hdf5_values(node).T)
        # A matrix of zeros has neither indices nor values.
        indices, values = (_hdf5_values(node[key]) if key in node else np.zeros(0, int) for key in ("ir", "data"))
        check_size((shape[0], shape[1]), len(indices))
        return from_compressed((shape[0], shape[1]), _hdf5_values(node["jc"]), indices, values, by_rows=False)


def _hdf5_arrays(group: Any, parents: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind in _NUMERIC_CLASSES and not node.attrs.get("MATLAB_empty"):
            yield ".".join([*parents, name]), node
        elif kind == "struct" and isinstance(node, h5py.Group) and len(parents) < MAX_STRUCT_DEPTH:
            yield from _hdf5_arrays(node, (*parents, name))


def _hdf5_shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(np.asarray(node.attrs["MATLAB_sparse"]).item()), node["jc"].size - 1
    return tuple(reversed(node.shape))


def _hdf5_values(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError("it takes its values from other files; save it again from MATLAB")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _limit_memory(nbytes: int) -> None:
    import psutil

    # Windows has no such limit, macOS may refuse it, and a lower one may be in force already.
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        limit = psutil.Process().memory_info().vms + nbytes
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _answer(name: str | None, variable: str | None, memory_bytes: int) -> bytes:
    _limit_memory(memory_bytes)
    try:
        with io.BytesIO(sys.stdin.buffer.read()) if name is None else open(name, "rb") as file:
            matrix = load(file, variable)
    except InputError as error:
        return json.dumps({"too_large": isinstance(error, TooLargeError), "message": str(error)}).encode()
    answer = io.BytesIO()
    sp.save_npz(answer, matrix, compressed=False)
    return answer.getvalue()


if __name__ == "__main__":
    sys.stdout.buffer.write(_answer(**json.loads(sys.argv[1])))
