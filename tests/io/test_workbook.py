import re
import sys
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, ReadWarning, TooLargeError
from sparsefrechet.io import limits, read_labelled, read_matrix

TABLE = [[None, "a", "b c"], ["a", 1.5, 0], ["b c", -2, 1e-300]]


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


def test_a_table_under_a_title_and_beside_a_margin(workbook):
    A, labels = read_labelled(
        workbook(about=[["Made up"]], flows=[["Flows in 2020"], [], *([None, *row] for row in TABLE)])
    )
    assert labels == ("a", "b c")
    assert_array_equal(A.toarray(), [[1.5, 0], [-2, 1e-300]])


def test_variable_chooses_the_sheet(workbook):
    path = workbook(first=TABLE, second=[["from", "to"], [7, 9], [9, 7]])
    with pytest.raises(InputError, match="set variable to one of 'first', 'second'"):
        read_matrix(path)
    assert read_labelled(path, variable="second")[1] == ("7", "9")


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "never calculated"), ("#N/A", "line 3"), (None, "line 3")])
def test_a_cell_without_a_value_is_no_zero(workbook, cell, message):
    with pytest.raises(InputError, match=message):
        read_matrix(workbook(flows=[*TABLE[:2], ["b c", cell, 1]]))


def test_expansion_is_limited(workbook, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 0)
    for path, member in ((workbook(flows=TABLE), "xl/media/blank"), (tmp_path / "a.zip", "a.csv")):
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, b"0" * 10**7)
        with pytest.raises(TooLargeError, match="unpack to more than"):
            read_matrix(path)


def test_a_zip_archive_is_read_like_a_tar_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("__MACOSX/._a.csv", "x")
        archive.writestr("README.txt", "x")
        archive.writestr("a.csv", "1.5,0\n0,2\n")
    assert_array_equal(read_matrix(tmp_path / "a.zip").toarray(), [[1.5, 0], [0, 2]])
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", "7.5\n")
    with pytest.raises(InputError, match="set variable"):
        read_matrix(tmp_path / "a.zip")
    assert read_matrix(tmp_path / "a.zip", variable="b.csv").toarray().tolist() == [[7.5]]


def test_without_openpyxl_the_extra_is_named(workbook, monkeypatch):
    path = workbook(flows=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"install the extra \[xlsx\]"):
        read_matrix(path)


def with_saved_values(path, value, flag):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            part = re.sub(rb"</f>(<v ?/>|<v></v>)", b"</f><v>%d</v>" % value, part)
            archive.writestr(name, part.replace(b'fullCalcOnLoad="1"', b'fullCalcOnLoad="%d"' % flag))
    return path


@pytest.mark.parametrize(("value", "flag"), [(0, 1), (0, 0), (2, 1)])
def test_saved_values_that_may_be_placeholders_warn(workbook, value, flag):
    with pytest.warns(ReadWarning, match="recalculate"):
        read_matrix(with_saved_values(workbook(flows=[*TABLE[:2], ["b c", "=1+1", 1]]), value, flag))


@pytest.mark.parametrize(("flag", "options"), [(0, {}), (1, {"format": "xlsx"})])
def test_calculated_values_are_read(workbook, flag, options):
    path = with_saved_values(workbook(flows=[*TABLE[:2], ["b c", "=1+1", 1]]), 2, flag)
    assert_array_equal(read_matrix(path, **options).toarray(), [[1.5, 0], [2, 1]])
