import gzip
import io
import struct
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, TooLargeError
from sparsefrechet.io import matlab, read_matrix
from sparsefrechet.io.matlab_process import load

A = np.array([[1.0, 0, 2], [0, 0, 3]])
VERSION_7_3 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"


def saved(variables, **options):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("kind", [np.array, sp.csc_matrix])
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_the_only_matrix_is_taken(options, kind, factor):
    content = saved({"n": 3.0, "K": kind(factor * A), "note": "text", "b": np.ones(3)}, **options)
    assert_array_equal(load(io.BytesIO(content), None).toarray(), factor * A)


def test_the_collections_struct(file):
    content = saved(
        {"Problem": {"name": "HB/a", "Zeros": sp.csc_matrix(A > 2), "A": sp.csc_matrix(A), "aux": {"x": A.T}}}
    )
    assert_array_equal(read_matrix(file(gzip.compress(content), "a.mat.gz")).toarray(), A)
    assert_array_equal(load(io.BytesIO(content), "Problem.aux.x").toarray(), A.T)
    assert_array_equal(load(io.BytesIO(content), "Problem.Zeros").toarray(), A > 2)


def test_several_matrices_need_variable(file):
    with pytest.raises(InputError, match="a.mat.*set variable to one of 'K', 'M'"):
        read_matrix(file(saved({"K": A, "M": A}), "a.mat"))


def test_a_file_cut_short():
    with pytest.raises(InputError, match="cut short"):
        load(io.BytesIO(saved({"K": A})[:-9]), None)


def test_a_file_that_crashes_scipy_is_an_error(file):
    content = saved({"K": A})
    with pytest.raises(InputError, match="damaged"):
        read_matrix(file(content.replace(struct.pack("=II", 9, A.nbytes), struct.pack("=II", 0, A.nbytes))))


def test_a_reader_that_hangs_is_stopped(file, monkeypatch):
    monkeypatch.setattr(matlab, "START_SECONDS", 0)
    with pytest.raises(InputError, match="did not end"):
        read_matrix(file(saved({"K": A})))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit on memory")
def test_a_small_file_cannot_claim_much_memory(file):
    content = saved({"S": {"K": A}}).replace(struct.pack("=4i", 5, 8, 1, 1), struct.pack("=4i", 5, 8, 20000, 20000))
    with pytest.raises(TooLargeError):
        read_matrix(file(content))


@pytest.fixture
def hdf5_file(tmp_path):
    """A file laid out as MATLAB's -v7.3 does it."""
    h5py = pytest.importorskip("h5py")
    path, sparse = tmp_path / "a.mat", sp.csc_array(A)
    with h5py.File(path, "w", userblock_size=512) as root:
        root["Problem/A/data"] = np.rec.fromarrays([sparse.data, -sparse.data], names="real,imag")
        root["Problem/A/ir"], root["Problem/A/jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
        root["Problem/name"], root["dense"], root["zero/jc"] = np.uint16([[65], [66]]), A.T, np.zeros(4, "u8")
        root.create_dataset("elsewhere", (2, 2), float, external=[(tmp_path / "other", 0, 32)])
        classes = {"Problem": "struct", "Problem/name": "char"}
        for name in (*classes, "Problem/A", "dense", "zero", "elsewhere"):
            root[name].attrs["MATLAB_class"] = np.bytes_(classes.get(name, "double"))
        root["Problem/A"].attrs["MATLAB_sparse"] = root["zero"].attrs["MATLAB_sparse"] = np.uint64(2)
    with path.open("r+b") as file:
        file.write(VERSION_7_3)
    return path


def test_version_7_3(hdf5_file):
    assert_array_equal(read_matrix(hdf5_file).toarray(), (1 - 1j) * A)
    content = io.BytesIO(hdf5_file.read_bytes())
    assert_array_equal(load(content, "dense").toarray(), A)
    assert_array_equal(load(content, "zero").toarray(), 0 * A)
    with pytest.raises(InputError, match="other files"):
        load(content, "elsewhere")
    with pytest.raises(InputError, match="no matrix 'Problem.name'"):
        load(content, "Problem.name")


def test_version_7_3_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"sparsefrechet\[hdf5\]"):
        load(io.BytesIO(VERSION_7_3), None)
