import pytest
from numpy.testing import assert_array_equal

from sparsefrechet import InputError
from sparsefrechet.io import read_labelled, read_matrix

BARE = "1.5,0,2\n0,-2.25,4\n3,0,1\n"
LABELLED = ",a,b,Zoë\na,1.5,0,2\nb,0,-2.25,4\nZoë,3,0,1\n"
EXPECTED = [[1.5, 0, 2], [0, -2.25, 4], [3, 0, 1]]
LABELS = ("a", "b", "Zoë")
SAVED = {
    "clean": lambda text: text,
    "mark": lambda text: text.encode("utf-8-sig"),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "latin-1": lambda text: text.encode("latin-1"),
    "two-part accents": lambda text: text.replace("ë", "e\u0308", 1),
    "german": lambda text: text.replace(",", ";").replace(".", ","),
    "blanks": lambda text: text.replace(",", "  "),
    "blanks and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda text: text.replace("1.5", '"1,5"').replace("-2.25", '"-2,25"'),
    "padded": lambda text: text.replace(",", " , "),
    "title": lambda text: "Flows in 2020,,,\nExported, by hand\n,,,\n" + text,
    "comments": lambda text: f"# start\n{text}% end\n",
    "empty rows and columns": lambda text: text.replace("\n", ",,\n,,,\n\n"),
    "margin": lambda text: "".join("," + line for line in text.splitlines(keepends=True)),
    "stated delimiter": lambda text: "sep=:\n" + text.replace(",", ":"),
    "minus sign": lambda text: text.replace("-", "\u2212"),
    "fortran": lambda text: text.replace("1.5", "0.15D+01"),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize(("text", "labels"), [(BARE, None), (LABELLED, LABELS)], ids=["bare", "labelled"])
def test_as_people_save_it(file, form, text, labels):
    matrix, found = read_labelled(file(SAVED[form](text), "a.csv"))
    assert_array_equal(matrix.toarray(), EXPECTED)
    assert found == labels


@pytest.mark.parametrize(
    ("text", "expected", "labels"),
    [
        ("a,b\n1,2\n3,4\n", [[1, 2], [3, 4]], ("a", "b")),
        ("a,1,2\nb,3,4\n", [[1, 2], [3, 4]], ("a", "b")),
        (",0,1\n0,1,2\n1,3,4\n", [[1, 2], [3, 4]], ("0", "1")),
        ("id,7,9\n7,1,2\n9,3,4\n", [[1, 2], [3, 4]], ("7", "9")),
        ("0,1\n1.0,2.0\n3.0,4.0\n", [[1, 2], [3, 4]], ("0", "1")),
        ('"1" "2"\n"1" 1 2\n"2" 3 4\n', [[1, 2], [3, 4]], ("1", "2")),
        (",b,a\na,1,2\nb,3,4\n", [[2, 1], [4, 3]], ("a", "b")),
        ("(1+2j),0\n-3.5i,4\n", [[1 + 2j, 0], [-3.5j, 4]], None),
        ("x\n1\n2.5\n", [[1], [2.5]], None),
        ("row_0,9.0,7.0\n7,1,2\n9,3,4\n", [[2, 1], [4, 3]], ("7", "9")),
        (",New.York,Rome\nNew York,1,2\nRome,3,4\n", [[1, 2], [3, 4]], ("New York", "Rome")),
        ("0\n1.0\n2.5\n", [[1], [2.5]], None),
        ("node,value\nb,1\na,2.5\n", [[1], [2.5]], ("b", "a")),
        (",a,b\na,False,True\nb,True,False\n", [[0, 1], [1, 0]], ("a", "b")),
        ('"V1" "V2"\n"1" 1 2\n"2" 3 4\n', [[1, 2], [3, 4]], ("1", "2")),
    ],
)
def test_layouts(file, text, expected, labels):
    matrix, found = read_labelled(file(text, "a.csv"))
    assert_array_equal(matrix.toarray(), expected)
    assert found == labels


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("1,234;0\n0;1\n", {"decimal": ","}, [[1.234, 0], [0, 1]]),
        ("1.234;0\n0;1\n", {"decimal": ","}, [[1234, 0], [0, 1]]),
        ("1.234,5;0\n0;1\n", {"decimal": ","}, [[1234.5, 0], [0, 1]]),
        ('"1,234.5",0\n0,1\n', {"decimal": "."}, [[1234.5, 0], [0, 1]]),
        ("1 2\n2 3\n", {"format": "table"}, [[1, 2], [2, 3]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(file, text, option, expected):
    with pytest.raises(InputError, match=f"line 1.*set {next(iter(option))}"):
        read_matrix(file(text))
    assert_array_equal(read_matrix(file(text), **option).toarray(), expected)


def test_encoding_spells_the_labels(file):
    assert read_labelled(file(",я,б\nя,1,0\nб,0,1\n".encode("cp1251")), encoding="cp1251")[1] == ("я", "б")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BARE[:-3], "line 3: the number of values"),
        (BARE[4:], "line 1: the number of values"),
        (BARE[3:], "line 1.*write 0"),
        ("2,1,0\n1,2,1\n", "line 1.*set format"),
        ("value\n#DIV/0!\n2.5\n3.5\n", "line 2.*not a number"),
        ("value\noops\n2.5\n3.5\n", "line 2.*bad first value"),
        ("1.5,#N/A\n3,4\n", "line 1.*not a number"),
        ('1.5,0\n3,"4', "line 2.*quote"),
        (BARE.replace("1.5", "#DIV/0!"), "line 1.*not a number"),
        (BARE.replace("-2.25", "(2.25)"), "line 2.*not a number; correct it"),
        (LABELLED[: LABELLED.rindex("Z")], "line 3: the file ends after 2 of the 3 rows"),
        (LABELLED + "Eve,4.5,-2.25,8\n", "line 5: row 'Eve'"),
        (LABELLED.replace("\nb", "\na"), "line 3.*twice"),
        (LABELLED.replace("\nb", '\n"b'), "quote"),
    ],
)
def test_a_fault_is_named_with_its_line(file, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(text, "a.csv"))
