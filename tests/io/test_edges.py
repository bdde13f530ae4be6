import pytest

from sparsefrechet import InputError
from sparsefrechet.io import read_labelled

SNAP = "# Directed graph: a.txt\r\n# Nodes: 3 Edges: 3\r\n# FromNodeId\tToNodeId\r\n30\t4\r\n4\t100\r\n100\t30\r\n"
CYCLE = {("30", "4"): 1, ("4", "100"): 1, ("100", "30"): 1}
WEIGHTED = {("b", "a"): 1.5, ("a", "b"): 2}


def edges(path, **options):
    matrix, labels = read_labelled(path, **options)
    assert matrix.shape == (len(labels), len(labels))
    return {(labels[i], labels[j]): weight for (i, j), weight in matrix.todok().items()}


def test_integers_are_sorted_and_words_keep_their_order(file):
    assert read_labelled(file(SNAP))[1] == ("4", "30", "100")
    assert read_labelled(file("z b\nb z\n=1+1 b\n"))[1] == ("z", "b", "=1+1")
    assert read_labelled(file("007 7\n7 007\n1 7\n"))[1] == ("1", "007", "7")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SNAP, CYCLE),
        ("# Directed\nto\t# from\n4\t30\n100\t4\n30\t100\n", CYCLE),
        ("# Directed\n# ToNodeId FromNodeId\n4 30\n100 4\n30 100\n", CYCLE),
        ("# Directed\n3.0e+01 4.0e+00\n4.0 100.0\n100.0 30.0\n", CYCLE),
        ("% asym\nMy graph\nleft right\n30 4\n4 100\n100 30\n30 4\n", CYCLE),
        ("# Undirected graph\n1 2\n2 2\n", {("1", "2"): 1, ("2", "1"): 1, ("2", "2"): 1}),
        ("b a 1.5\na b 2\n", WEIGHTED),
        ("b a {'weight': 1.5}\na b {'weight': 2}\n", WEIGHTED),
        ("Trade\n\nexporter;importer;tons\nb;a;1,5\na;b;2\n", WEIGHTED),
        ("Id,Target,Source,Type,Weight\n0,a,b,x,1.5\n1,b,a,x,2\n", WEIGHTED),
        ('from,to\n"Doe, J",New York\nNew York,"Doe, J"\n', {("Doe, J", "New York"): 1, ("New York", "Doe, J"): 1}),
    ],
)
def test_forms(file, text, expected):
    assert edges(file(text)) == expected


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("a b\nb c\n", {"directed": True}, {("a", "b"): 1, ("b", "c"): 1}),
        ("a b 3\n", {"directed": False}, {("a", "b"): 3, ("b", "a"): 3}),
        ("who whom\na b\nb a\n", {"header": True}, {("a", "b"): 1, ("b", "a"): 1}),
        ("c d\na b\nb a\n", {"header": False}, {("c", "d"): 1, ("a", "b"): 1, ("b", "a"): 1}),
        ("1 2\n2 1\n", {"format": "edges"}, {("1", "2"): 1, ("2", "1"): 1}),
        ("1 2\n2 1\n3 x\n", {"format": "edges"}, {("1", "2"): 1, ("2", "1"): 1, ("3", "x"): 1}),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(file, text, option, expected):
    with pytest.raises(InputError, match=f"set {next(iter(option))}"):
        read_labelled(file(text))
    assert edges(file(text), **option) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SNAP.removesuffix("100\t30\r\n"), "line 5: the file ends with 3 nodes and 2 edges, but line 2"),
        (SNAP[:-3], "line 6: the file ends with 4 nodes"),
        (SNAP[:-5], "line 6: the number of values"),
        ("# Undirected\na b 1\nb a 2\n", "line 3: the edge of line 2 again"),
        ("a b\nb a 1\na c 1\n", "line 1: the number of values"),
        ("a b\n#tag a\nb a\n", "line 2.*comment or a row"),
        ("% bip unweighted\n1 1\n1 2\n2 1\n", "line 1.*bipartite"),
        ("from,to,cost,time\na,b,1,2\n", "line 1.*weight"),
        ("from,to\n", "line 1.*no edges"),
    ],
)
def test_a_fault_is_named_with_its_line(file, text, message):
    with pytest.raises(InputError, match=message):
        read_labelled(file(text))
