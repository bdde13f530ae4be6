import sys

import pytest
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, ReadWarning, TooLargeError
from sparsefrechet.io import read_labelled, read_matrix

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
WEIGHTED = [[0, 5, 0], [5, 0, 7], [0, 7, 0]]
PAJEK = '*Vertices 3\n1 "a b" 0.1 0.2\n2 c\n3 "d"\n'
GML = "graph [\n node [ id 4 ] node [ id 5 ] node [ id 6 ]\n"
GML += " edge [ source 4 target 5 {} ]\n edge [ source 5 target 6 {} ]\n]\n"
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph edgedefault="undirected">{}</graph></graphml>'


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.graph", "% a path\n3 2\n2\n1 3\n2\n", PATH),
        ("a.txt", "3 2\n2\n1 3\n2\n", PATH),
        ("a.graph", "3 2 1\n2 5\n1 5 3 7\n2 7\n", WEIGHTED),
        ("a.graph", "3 2 011 2\n9 9 2 5\n9 9 1 5 3 7\n9 9 2 7\n", WEIGHTED),
        ("a.graph", "3 1\n3\n\n1\n", [[0, 0, 1], [0, 0, 0], [1, 0, 0]]),
        ("a.col", "c a path\np edge 3 2\ne 1 2\ne 2 3\n", PATH),
        ("a.col", "p edge 3 4\ne 1 2\ne 2 1\ne 2 3\ne 3 2\n", PATH),
        ("a.gr", "p sp 3 2\na 1 2 5\na 3 2 7\n", [[0, 5, 0], [0, 0, 0], [0, 7, 0]]),
        ("a.net", PAJEK + "*Edges\n1 2 5 c Red\n2 3 7\n", WEIGHTED),
        ("a.net", PAJEK + "*Arcs\n1 2\n*Edges\n2 3\n", [[0, 1, 0], [0, 0, 1], [0, 1, 0]]),
        ("a.net", PAJEK + "*Edgeslist\n2 1 3\n", PATH),
        ("a.net", "*Network x\n*Vertices 3\n*Matrix\n0 5 0\n5 0 7\n0 7 0\n", WEIGHTED),
        ("a.gml", 'Creator "x"\n' + GML.format("value 5", "value 7"), WEIGHTED),
    ],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_forms(file, name, text, expected, line_end):
    assert_array_equal(read_matrix(file(text.replace("\n", line_end), name)).toarray(), expected)


def test_labels(file):
    assert read_labelled(file(PAJEK + "*Edges\n1 2\n"))[1] == ("a b", "c", "d")
    assert read_labelled(file(PAJEK.replace("2 c", "2 d") + "*Edges\n1 2\n"))[1] == ("1", "2", "3")
    assert read_labelled(file(GML.format("", "")))[1] == ("4", "5", "6")


def test_an_attribute_of_another_name_is_the_weight_only_on_request(file):
    path = file(GML.format("km 5", "km 7"))
    with pytest.warns(ReadWarning, match="set weight to False or 'km'"):
        assert_array_equal(read_matrix(path).toarray(), PATH)
    assert_array_equal(read_matrix(path, weight="km").toarray(), WEIGHTED)
    with pytest.raises(InputError, match="no edge has the attribute 'miles'"):
        read_matrix(path, weight="miles")


def test_parallel_links_add_up_with_a_warning(file):
    path = file(PAJEK + "*Edges\n1 2 2\n2 1 3\n2 3 7\n")
    with pytest.warns(ReadWarning, match="parallel"):
        assert_array_equal(read_matrix(path).toarray(), WEIGHTED)
    assert_array_equal(read_matrix(path, weight=False).toarray(), PATH)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.graph", "3 2\n2\n1 3\n", "declares 3 nodes|declares 2 edges"),
        ("a.graph", "3 2\n2\n1 3\n1\n", "listed alike at both"),
        ("a.col", "p edge 3 3\ne 1 2\ne 2 3\n", "declares 3 links, and 2 follow"),
        ("a.col", "p edge 3 1\ne 1 4\n", "line 2: '4' is not a node"),
        ("a.net", PAJEK, "ends before"),
        ("a.net", PAJEK + "*Edges\n1 4\n", "line 6: '4' is not a vertex"),
        ("a.gml", GML.format("", "")[:-3], "GML file is damaged"),
        ("a.gml", GML.format('weight "far"', ""), "is 'far'; make it a number"),
        ("a", '<!DOCTYPE g [<!ENTITY a "b">]>' + GRAPHML.format(""), "entities"),
        ("a", GRAPHML.format('<edge source="a" target="b" directed="true"/>'), "mixes directed"),
        ("a", GRAPHML.format('<node id="a"><graph><edge source="b" target="c"/></graph></node>'), "nested"),
    ],
)
def test_a_fault_is_named(file, name, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(text, name))


@pytest.mark.parametrize("text", ["p edge 99999999999 1\ne 1 2\n", "*Vertices 99999999999\n*Edges\n1 2\n"])
def test_declared_sizes_are_limited(file, text):
    with pytest.raises(TooLargeError):
        read_matrix(file(text))


@pytest.mark.parametrize(
    ("name", "content", "called"),
    [
        ("a.dat", b"\x00\x12\x7b\x50\x00\x00\x00\x02", "PETSc"),
        ("a", b"PAR1\x15\x04", "Parquet"),
        ("a", b"\xfd7zXZ\x00\x00", "xz"),
        ("a", b"\xd0\xcf\x11\xe0\xa1", r"\.xls workbook"),
        ("a", b"\x80\x04\x95\x00", "pickle"),
        ("a", b'{"nodes": [], "links": []}', "JSON"),
        ("a", b"digraph G {\n a -> b\n}\n", "DOT"),
        ("a.adjlist", b"1 2\n2 3\n3 1\n", "adjacency list"),
    ],
)
def test_a_format_that_is_not_read_is_named(file, name, content, called):
    with pytest.raises(InputError, match=called):
        read_matrix(file(content, name))


def test_without_networkx_the_extra_is_named(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(InputError, match=r"install the extra \[networkx\]"):
        read_matrix(file(GML.format("", "")))
