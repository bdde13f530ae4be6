"""Tables with totals, merged cells and remarks, as pandas writes them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import sparsefrechet as sf
from sparsefrechet.io.files import read_file
from sparsefrechet.io.options import Options

NAMES = list("abcd")
A = np.array([[0, 5, 1, 2], [3, 1, 4, 0], [2, 7, 0, 9], [6, 0, 8, 3]]) / 4
FRAME = pd.DataFrame(A, NAMES, NAMES)
EDGES = FRAME.rename_axis(index="source", columns="target").stack().rename("weight").reset_index().query("weight > 0")


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(frame, **options):
        path = tmp_path / f"a.{request.param}"
        (frame.to_csv if request.param == "csv" else frame.to_excel)(path, **options)
        return path

    return save


def with_totals(label, sides, how="sum", first=False):
    frame = FRAME.copy()
    if "column" in sides:
        frame.insert(0 if first else 4, label, frame.agg(how, axis=1))
    if "row" in sides:
        frame = pd.concat([frame, frame.agg(how).to_frame(label).T][:: -1 if first else 1])
    return frame


@pytest.mark.parametrize(
    "frame",
    [
        with_totals("Total", "row column"),
        with_totals("Mittelwert", "row column", "mean", first=True).round(2),
        with_totals("kokku", "row", "mean").rename_axis("from"),
        with_totals("kokku", "column", first=True),
        EDGES.pivot_table("weight", "source", "target", fill_value=0, margins=True),
    ],
)
def test_totals_that_numbers_and_labels_show_are_left_out(saved, frame):
    found, labels = sf.read_labelled(saved(frame))
    assert labels == tuple(NAMES)
    assert_allclose(found.toarray(), A)
    with pytest.warns(sf.ReadWarning, match="totals"):
        assert_allclose(sf.frechet_action("exp", frame, [], np.eye(4)), expm(A))


@pytest.mark.parametrize(
    "frame",
    [
        with_totals("kokku", "row column"),
        with_totals("x", "row column", "mean", True),
        with_totals("All", "row column", "max"),
    ],
)
def test_what_may_be_a_node_stays_in_with_a_warning(saved, frame):
    path = saved(frame)
    with pytest.warns(sf.ReadWarning, match="set totals"):
        assert sf.read_matrix(path).shape == (5, 5)
    assert_allclose(sf.read_matrix(path, totals=True).toarray(), A)
    assert_allclose(sf.read_matrix(path, totals=False).toarray(), frame)
    with pytest.warns(sf.ReadWarning, match="may hold totals"):
        sf.prepare("exp", frame)


@pytest.mark.parametrize(
    "matrix", [np.ones((4, 4)), 1 - np.eye(3), np.eye(4), A - np.diag(A.sum(axis=1)), np.zeros((3, 3))]
)
def test_regular_matrices_have_no_totals(saved, matrix):
    names = NAMES[: len(matrix)]
    assert_allclose(sf.read_matrix(saved(pd.DataFrame(matrix, names, names))).toarray(), matrix)


@pytest.mark.parametrize(
    "frame",
    [
        EDGES.groupby(["source", "target"]).sum(),
        EDGES.assign(year=2020).groupby(["year", "source", "target"]).sum(),
        EDGES.groupby(["source", "target"]).agg({"weight": ["sum"]}),
        EDGES.pivot_table(["weight"], "source", "target", fill_value=0),
        pd.DataFrame(A, *[pd.MultiIndex.from_product([["x", "y"], [1, 2]])] * 2).iloc[:, ::-1],
        pd.DataFrame(A, *[pd.MultiIndex.from_product([["x", "y"], ["p", "q"]], names=["region", "sector"])] * 2),
    ],
)
def test_several_levels_and_merged_cells(saved, frame):
    assert_allclose(sf.read_matrix(saved(frame), **({"directed": True} if len(frame) > 4 else {})).toarray(), A)


@pytest.mark.parametrize("name", ["note", "Herkunft"])
@pytest.mark.parametrize("place", [0, 1, 4])
@pytest.mark.parametrize("words", [["one", "two", "three, or so", "four"], [None, "check", None, "check"]])
def test_a_spare_column_of_text_is_not_used(saved, name, place, words):
    frame = FRAME.copy()
    frame.insert(place, name, words)
    assert_allclose(sf.read_matrix(saved(frame)).toarray(), A)
    assert_allclose(sf.frechet_action("exp", frame, [], np.eye(4)), expm(A))
    vector = pd.DataFrame({"node": NAMES, "value": A[0]})
    vector.insert(min(place, 2), name, words)
    for index in (True, False):
        found = read_file(saved(vector, index=index), Options(), 4)
        assert found.labels == tuple(NAMES) and not found.doubts
        assert_allclose(found.matrix.toarray()[:, 0], A[0])


@pytest.mark.parametrize(("name", "cells"), [("d", list("wxyz")), ("share", ["5%"] * 4), ("e", ["n/a"] * 4)])
def test_a_damaged_column_is_no_remark(saved, name, cells):
    with pytest.raises(sf.InputError, match="not a number"):
        sf.read_matrix(saved(FRAME.assign(**{name: cells})))


def test_means_of_the_data_behind_the_cells_warn(saved):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(NAMES, (60, 2)), columns=["x", "y"]).assign(z=rng.random(60))
    with pytest.warns(sf.ReadWarning, match="'keskmine' may hold totals or means"):
        sf.read_matrix(saved(data.pivot_table("z", "x", "y", fill_value=0, margins=True, margins_name="keskmine")))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",b,a,\na,2,1,\nb,5,3,check this\n", [[1, 2], [3, 5]]),
        (",b,a,\na,2,1,good\nb,5,3,check this\n", [[1, 2], [3, 5]]),
        ("b,a,\n2,1,a\n5,3,b\n", [[1, 2], [3, 5]]),
        ("b,a,info\n2.5,1,a\n5,3,b\n", [[1, 2.5], [3, 5]]),
        ("Flows,,\n,weight,weight\nto,b,a\nfrom,,\na,2,1\nb,5,3\n", [[1, 2], [3, 5]]),
        (",a,b,Total\na,1,2,3\nb,3,5,8\nTotal,4,7,\n", [[1, 2], [3, 5]]),
        ("node,value,origin\na,1,x\nb,2,x\nc,5,y\nSum,8,\n", [[1], [2], [5]]),
    ],
)
def test_tables_as_people_type_them(file, text, expected):
    assert sf.read_matrix(file(text, "a.csv")).toarray().tolist() == expected


@pytest.mark.parametrize("header", ["x,y,", "x,y,unit", "x,y,city"])
def test_the_only_words_of_a_block_are_its_labels(file, header):
    assert read_file(file(header + "\n1,2,c\n3,4,a\n5,6,b\n"), Options(), 3).labels == ("c", "a", "b")
