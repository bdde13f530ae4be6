import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, TooLargeError
from sparsefrechet.io import read_matrix

VALUES = " 1.500D+00-2.000D+00\n 3.000-100\n"


def boeing(kind="RUA", values=VALUES, form="(1P,2D10.3)", pointers="134", rows="122", sizes="2 2 3 0"):
    """Return a Rutherford-Boeing file with entries (1, 1), (2, 1) and (2, 2), in fields that touch."""
    count = values.count("\n")
    return f"Title\n{2 + count} 1 1 {count}\n{kind} {sizes}\n(3I1) (3I1) {form}\n{pointers}\n{rows}\n{values}"


@pytest.mark.parametrize("last_line_end", [True, False])
def test_reads_what_scipy_writes(tmp_path, file, last_line_end):
    x = np.random.default_rng(0).standard_normal((7, 9))
    scipy.io.hb_write(tmp_path / "a.rua", sp.csc_matrix(x * (x < 0.3)))
    text = (tmp_path / "a.rua").read_text()
    assert_array_equal(read_matrix(file(text if last_line_end else text.rstrip())).toarray(), x * (x < 0.3))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (boeing(), [[1.5, 0], [-2, 3e-100]]),
        (boeing().lower().replace("\n", "\r\n\r\n"), [[1.5, 0], [-2, 3e-100]]),
        (boeing("rsa"), [[1.5, -2], [-2, 3e-100]]),
        (boeing("RZA", " 0.0 2.0 0.0\n", "(3F4.1)"), [[0, -2], [2, 0]]),
        (boeing("RUA", "10.020.0 3.0\n", "(1P3F4.1)"), [[1, 0], [2, 0.3]]),
        (boeing(values=" 1.50E+00 -2.0E+00\n 3.00E+00\n", form="(2(1X,E8.2))"), [[1.5, 0], [-2, 3]]),
        (boeing(values="1.0-2.\n3.00.0\n", form="(2F3.1)"), [[1, 0], [-2, 3]]),
        (boeing(rows="1220").replace("(3I1) (3I1)", "(3I1) (4I1)"), [[1.5, 0], [-2, 3e-100]]),
        (boeing("PSA", "", ""), [[1, 1], [1, 1]]),
        (boeing("IUA", " 1-2 3\n", "(3I2)"), [[1, 0], [-2, 3]]),
        (boeing("CHA", "1. 0. 2. 5. 3. 0.\n", "(6F3.0)"), [[1, 2 - 5j], [2 + 5j, 3]]),
        ("\n4 1 1 1 1\nRRA 2 1 1 0\n(2I2)(1I2)(1F4.1)(2F4.1)\nF 1 0\n 1 2\n 2\n 7.0\n 8.0 9.0\n", [[0], [7]]),
    ],
)
def test_types_and_formats(file, text, expected):
    assert_array_equal(read_matrix(file(text)).toarray(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (boeing()[:-11], "line 7: the file ends before"),
        (boeing()[:-3], "line 8: the file ends within a number"),
        (boeing() + "1.0\n", "line 9: more lines"),
        (boeing(pointers="143"), "line 5.*out of order"),
        (boeing(rows="123"), "line 6: '3' is not a row"),
        (boeing(sizes="2 3 3 0"), "line 5: 3 column pointers, where line 3 calls for 4"),
        (boeing("RZA"), r"line 3: entry \(1, 1\) is 1.5, but a skew-symmetric matrix has a zero diagonal"),
        (boeing("CHA", "1. 0. 2. 5. 3. 1.\n", "(6F3.0)"), r"entry \(2, 2\).*real diagonal"),
        (boeing().replace("1 1 2\n", f"1 1 {10**20}\n"), "the file ends before|counts of lines"),
        (boeing("RSE"), "line 3.*assembled"),
        (boeing(form="(2A10)"), "line 4.*Fortran format"),
        (boeing(values="  15  20  30\n", form="(3F4.1)"), "line 7.*no decimal point"),
    ],
)
def test_a_fault_is_named_with_its_line(file, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(text))


def test_declared_sizes_are_limited(file):
    with pytest.raises(TooLargeError):
        read_matrix(file(boeing(sizes="99999999999 2 3 0")))
