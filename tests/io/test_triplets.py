import pytest
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, ReadWarning
from sparsefrechet.io import read_matrix

SMALL = [[2, -1], [-1, 3]]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1 1 2\n1 2 -1\n2 1 -1\n2 2 3\n2 2 0\n", {}, SMALL),
        ("1.0e+00 1.0e+00 2.0\n2.0e+00 1.0e+00 -1.0\n1.0e+00 2.0e+00 -1.0\n2.0e+00 2.0e+00 3.0\n", {}, SMALL),
        ("3 3 4\n0 0 2.0\n0 1 -1.0\n1 0 -1.0\n1 1 3.0\n", {}, [[2, -1, 0], [-1, 3, 0], [0, 0, 0]]),
        ("row,col,real,imag\n0,1,2,3\n1,0,2,-3\n", {}, [[0, 2 + 3j], [2 - 3j, 0]]),
        ("1 2 1 0.5\n1 2 1 0\n", {"format": "triplets"}, [[0, 2 + 0.5j]]),
        ("1 1 5\n", {"format": "triplets"}, [[5]]),
        ("1 1 5\n", {"format": "triplets", "index_base": 0}, [[0, 0], [0, 5]]),
        ("i,j,v\n2,1,5\n", {"index_base": 1}, [[0], [5]]),
    ],
)
def test_indices_stay_and_repeats_add_up(file, text, options, expected):
    assert_array_equal(read_matrix(file(text), **options).toarray(), expected)


@pytest.mark.parametrize(
    ("text", "as_edges", "as_triplets"),
    [
        ("1 1 2\n1 2 -1\n2 1 -1\n2 2 3\n2 2 3\n", SMALL, [[2, -1], [-1, 6]]),
        ("1 1 2\n1 3 -1\n3 1 -1\n3 3 3\n", SMALL, [[2, 0, -1], [0, 0, 0], [-1, 0, 3]]),
    ],
)
def test_repeats_and_gaps_keep_the_released_reading_and_warn(file, text, as_edges, as_triplets):
    with pytest.warns(ReadWarning, match="set format to 'triplets'"):
        assert_array_equal(read_matrix(file(text)).toarray(), as_edges)
    assert_array_equal(read_matrix(file(text), format="edges").toarray(), as_edges)
    assert_array_equal(read_matrix(file(text), format="triplets").toarray(), as_triplets)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 1 5\n0 1 5\n", {"index_base": 1}, "line 2: '0' is not an index from 1"),
        ("1 1.5 5\n", {"format": "triplets"}, "line 1: '1.5' is not an index"),
        ("1 1 5\n99999999999 1 5\n", {"format": "triplets"}, "limit"),
        ("1 1 5\n", {"index_base": 2}, "index_base must be 0 or 1"),
        ("1 1 5\n", {"index_base": 0, "format": "edges"}, "index_base is for format 'triplets'"),
    ],
)
def test_a_fault_is_named(file, text, options, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(text), **options)
