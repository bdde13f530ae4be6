import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, TooLargeError
from sparsefrechet.io import market, plain_lines, read_matrix
from sparsefrechet.io.source import Source

BANNER = "%%MatrixMarket matrix "
GENERAL = BANNER + "coordinate real general\n"
CLEAN = GENERAL + "% by Müller\n3 3 3\n1 1 1.5\n3 2 -2.5e-3\n2 3 4\n"
EXPECTED = [[1.5, 0, 0], [0, 0, 4], [0, -2.5e-3, 0]]


@pytest.fixture(autouse=True, params=["line by line", "scanner"])
def scanner(request, monkeypatch):
    """Run each test as for a small file, and as for a large one of several blocks."""
    if request.param == "scanner":
        monkeypatch.setattr(market, "SCANNER_BYTES", 0)
        monkeypatch.setattr(plain_lines, "BLOCK_BYTES", 64)
    return request.param == "scanner"


@pytest.mark.parametrize("layout", [np.array, sp.coo_array])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_reads_what_scipy_writes(tmp_path, scanner, layout, field, symmetry):
    x, y = np.random.default_rng(0).standard_normal((2, 6, 6))
    a = {"real": x, "integer": (5 * x).astype(int), "complex": x + 1j * y}[field] * (y > 0)
    a = {"general": a[:4], "symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.conj().T}[symmetry]
    path = tmp_path / "a.mtx"
    scipy.io.mmwrite(path, layout(a), symmetry=symmetry)
    matrix = read_matrix(path)
    assert isinstance(matrix, sp.csr_array) and matrix.has_canonical_format
    assert matrix.dtype == (complex if field == "complex" else float)
    assert_array_equal(matrix.toarray(), a)
    assert (market.read_plain(Source(str(path)), None) is not None) == scanner


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BANNER + "coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
        (BANNER + "coordinate real symmetric\n3 3 2\n1 2 5\n3 1 7\n", [[0, 5, 7], [5, 0, 0], [7, 0, 0]]),
        (GENERAL + "1 1 2\n1 1 2\n1 1 3\n", [[5]]),
        (GENERAL + "1 2 0\n", [[0, 0]]),
        (BANNER + "array real general\n0 0\n", np.zeros((0, 0))),
        ("%%MatrixMarket vector coordinate double general\n3 1\n2 7\n", [[0], [7], [0]]),
        ("%%MatrixMarket vector array real general\n2\n3\n4\n", [[3], [4]]),
    ],
)
def test_other_forms(file, text, expected):
    assert_array_equal(read_matrix(file(text)).toarray(), expected)


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.upper(),
    "fortran": CLEAN.replace("e-3", "D-03"),
    "plus": CLEAN.replace(" 4", " +4."),
    "tabs": CLEAN.replace(" ", "\t"),
    "semicolons": CLEAN.replace(" ", ";"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "decimal commas": CLEAN.replace(".", ","),
    "blank rows": CLEAN.replace("\n", "\n \n\n"),
    "title": "My matrix\n\n" + CLEAN,
    "late comments": CLEAN.replace(" 4\n", " 4 % last\n% end\n"),
    "no last line end": CLEAN[:-1],
    "blank for last line end": CLEAN[:-1] + " ",
}


@pytest.mark.parametrize("form", SAVED)
def test_as_people_save_it(file, form):
    assert_array_equal(read_matrix(file(SAVED[form])).toarray(), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GENERAL + "3 3 2\n1 1 1\n", "line 3: the file ends after 1 entries of the 2"),
        (GENERAL + "3 3 1\n1 1 1\n2 2 2\n", "line 4: more entries"),
        (GENERAL + "3 3 1\n4 1 1\n", "line 3: '4' is not a row from 1 to 3"),
        (GENERAL + "3 3 1\n1 0 1\n", "line 3: '0' is not a column"),
        (GENERAL + "3 3\n", "line 2: expected the numbers of rows, columns, entries"),
        (GENERAL + "3 3 1\n1 1 1,234\n", "line 3.*set decimal"),
        (BANNER + "coordinate rael general\n", "line 1: 'rael' is unknown"),
        ("%%MatrixMarket matri\n3 3 1\n1 1 1\n", "line 1: the file must start"),
        # scipy.io.mmread gives a wrong matrix for each of these, or crashes.
        *(
            (f"{GENERAL}3 3 1\n1 1 {value}", "line 3")
            for value in ("1e", "1.5x", "1.2.3", "1-5", "1 5", "1_0", "1\0\n")
        ),
        *((f"{GENERAL}3 3 1\n1 1 {value}\n", "line 3.*not finite") for value in ("nan", "1e999")),
        (GENERAL + "3 3 1\n1 1.5\n", "line 3"),
        (BANNER + "array real symmetric\n3 3\n1\n2\n", "line 4: the file ends"),
        (BANNER + "array real symmetric\n2 3\n1\n2\n3\n", "line 2.*cannot be 2 by 3"),
        (BANNER + "coordinate integer general\n1 1 1\n1 1 2.7\n", "line 3.*no integer"),
        (BANNER + "coordinate pattern general\n1 1 1\n1 1 2.7\n", "line 3"),
        (BANNER + "coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "line 4.*both stored"),
    ],
)
def test_a_fault_is_named_with_its_line(file, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(text))


@pytest.mark.parametrize("sizes", ["2000000000 2000000000 1", "9 9 1000000000000000", f"{10**25} 1 1"])
def test_declared_sizes_are_limited(file, sizes):
    with pytest.raises(TooLargeError, match="line 2"):
        read_matrix(file(f"{GENERAL}{sizes}\n1 1 1\n"))


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_a_comma(file, decimal, value):
    assert read_matrix(file(GENERAL + "1 1 1\n1 1 1,234\n"), decimal=decimal)[0, 0] == value


@pytest.mark.parametrize(
    ("entry_40", "declared", "message"),
    [
        ("1 1 1", 99, "line 62: the file ends after 60"),
        ("1 1 1", 50, "line 53: more entries"),
        ("1 1 x", 60, "line 42: 'x'"),
        ("1 9 1", 60, "line 42: '9'"),
    ],
)
def test_a_large_file_is_not_read_again_to_find_its_fault(file, monkeypatch, scanner, entry_40, declared, message):
    if scanner:
        monkeypatch.delattr(market, "read")
    with pytest.raises(InputError, match=message):
        read_matrix(file(f"{GENERAL}3 3 {declared}\n" + "1 1 1\n" * 39 + f"{entry_40}\n" + "1 1 1\n" * 20))
