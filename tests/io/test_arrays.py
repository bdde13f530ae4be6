import io

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, TooLargeError
from sparsefrechet.io import limits, read_matrix

A = np.array([[1, 0, 2, 0, 0, 0], [0, 0, 3, 0, 0, 7], [4, 0, 0, 0, 5, 0], [0, 6, 0, 0, 0, 0]])


@pytest.mark.parametrize("array", [A, A.T, A > 0, A * 1j, A.astype(">f4"), A.astype(np.float16), A[0]])
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(read_matrix(tmp_path / "a.npy").toarray(), array.reshape(len(array), -1))


@pytest.mark.parametrize(
    "matrix",
    [sp.csr_array(A), sp.csc_matrix(A), sp.coo_array(A), sp.dia_array(A), sp.bsr_array(A, blocksize=(2, 3))],
    ids=lambda matrix: matrix.format,
)
def test_sparse_npz(tmp_path, matrix):
    sp.save_npz(tmp_path / "a.npz", matrix)
    assert_array_equal(read_matrix(tmp_path / "a.npz").toarray(), A)


def test_unsorted_repeated_and_64_bit_indices(tmp_path):
    np.savez(tmp_path / "a", format="csr", shape=[1, 3], data=np.int8([100, 2, 100]), indices=[2, 0, 2], indptr=[0, 3])
    matrix = read_matrix(tmp_path / "a.npz")
    assert (matrix.indices.tolist(), matrix.data.tolist(), matrix.indices.dtype) == ([0, 2], [2, 200], np.int32)


def test_variable_chooses_an_array(tmp_path):
    np.savez(tmp_path / "a", K=A, M=2 * A)
    assert_array_equal(read_matrix(tmp_path / "a.npz", variable="M").toarray(), 2 * A)
    with pytest.raises(InputError, match="set variable to one of 'K', 'M'"):
        read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("indices", "pointers"),
    [([10**9], [0, 1, 1]), ([-1], [0, 1, 1]), ([0], [0, 10**9, 0]), ([0], [0, 1]), ([0.5], [0, 1, 1])],
)
def test_bad_indices_never_reach_compiled_code(tmp_path, indices, pointers):
    np.savez(tmp_path / "a", format="csc", shape=[2, 2], data=[1.0], indices=indices, indptr=pointers)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "pickled"),
        (np.array([["a"]]), "save numbers"),
        (np.ones((2, 2, 2)), "3 dimensions"),
        (np.array([[1, 2], [np.inf, 3]]), r"entry \(1, 0\)"),
    ],
)
def test_what_is_no_matrix(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "a.npy")


def test_a_header_is_checked_against_the_length(file):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match="cut short"):
        read_matrix(file(header.getvalue() + bytes(8)))


def test_decompression_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1000)
    np.savez_compressed(tmp_path / "a", np.zeros((500, 500)))
    with pytest.raises(TooLargeError, match="limit"):
        read_matrix(tmp_path / "a.npz")
