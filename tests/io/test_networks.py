import sys

import numpy as np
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
        ("a", GRAPHML.format('<edge source="a" target="b" directed="maybe"/>'), "direction 'maybe'"),
        ("a", GRAPHML.format("<hyperedge/>"), "hyperedges"),
        ("a.gml", GML.format("weight 1d-5", ""), "is '1d-5'; make it a number"),
        *(("a.gml", GML.format(f"weight {value}", ""), "finite") for value in ("Inf", "-Inf", "NaN", "+INF")),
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


@pytest.mark.parametrize("value", ["1e-05", "1E5", "-2e+3", "+3e2", "1.5e-7", ".5E1", "5.", "-7"])
def test_every_spelling_of_a_number_in_gml(file, value):
    text = GML.format(f'label "weight 1e3" weight {value} # one " quote\n', f"top Inf weight\n{value}")
    assert_array_equal(read_matrix(file(text)).toarray(), float(value) * np.array(PATH))


@pytest.mark.parametrize("owner", ["", 'for="all"', 'for="edge"'])
def test_defaults_and_cdata_in_graphml(file, owner):
    keys = f'<key id="w" {owner} attr.name="weight" attr.type="int"><default>5</default></key>'
    keys += '<key id="d"><desc><![CDATA[<!DOCTYPE <!ENTITY <edge>]]></desc></key>'
    edges = '<edge source="a" target="b"/><edge source="b" target="c"><data key="w"><![CDATA[7]]></data></edge>'
    text = GRAPHML.format(edges).replace("<graph ", keys + "<graph ")
    assert_array_equal(read_matrix(file(text)).toarray(), WEIGHTED)


def gexf(first, second, graph=""):
    nodes = '<nodes><node id="a"/><node id="b"/><node id="c"/></nodes>'
    edges = f'<edge source="a" target="b" {first}</edge><edge source="b" target="c" {second}</edge>'
    return f'<gexf xmlns="http://gexf.net/1.3"><graph {graph}>{nodes}<edges>{edges}</edges></graph></gexf>'


@pytest.mark.parametrize(("second", "back"), [("directed", 0), ("undirected", 1), ("mutual", 1)])
def test_each_edge_may_have_its_own_direction(file, second, back):
    edges = '<edge source="a" target="b" directed="true"/><edge source="b" target="c" directed="{}"/>'
    for text in (gexf('type="directed">', f'type="{second}">'), GRAPHML.format(edges.format(str(not back).lower()))):
        assert_array_equal(read_matrix(file(text)).toarray(), [[0, 1, 0], [0, 0, 1], [0, back, 0]])


def test_a_weight_that_changes_in_time_is_refused(file):
    values = '<attvalue for="weight" value="9" timestamp="1"/><attvalue for="weight" value="2" timestamp="2"/>'
    path = file(gexf(f"><attvalues>{values}</attvalues>", ">"))
    with pytest.raises(InputError, match="changes in time"):
        read_matrix(path)
    assert_array_equal(read_matrix(path, weight=False).toarray(), PATH)


@pytest.mark.parametrize(
    "first",
    [
        'weight="5" start="2020-01-01">',
        'weight="5"><spells><spell timestamp="3"/></spells>',
        '><attvalues><attvalue for="weight" value="5" end="3"/></attvalues>',
    ],
)
def test_edges_that_come_and_go_warn(file, first):
    path = file(gexf(first, 'weight="7">', 'mode="dynamic"'))
    with pytest.warns(ReadWarning, match="changes in time.*format to 'gexf'"):
        read_matrix(path)
    assert_array_equal(read_matrix(path, format="gexf").toarray(), WEIGHTED)


def test_a_weight_that_igraph_left_out_warns(file):
    with pytest.warns(ReadWarning, match="NaN"):
        read_matrix(file('Creator "igraph version 1.0"\n' + GML.format("weight 5", "")))
