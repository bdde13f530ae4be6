import pytest

from sparsefrechet import InputError, ReadWarning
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
    assert read_labelled(file("z b\nb z\n=1+1 b\n"), directed=True)[1] == ("z", "b", "=1+1")
    assert read_labelled(file("007 7\n7 007\n1 7\n"), directed=True)[1] == ("1", "007", "7")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SNAP, CYCLE),
        ("# Directed\nto\t# from\n4\t30\n100\t4\n30\t100\n", CYCLE),
        ("# Directed\n# ToNodeId FromNodeId\n4 30\n100 4\n30 100\n", CYCLE),
        ("# Directed\n3.0e+01 4.0e+00\n4.0 100.0\n100.0 30.0\n", CYCLE),
        ("% asym\nMy own graph\nleft right\n30 4\n4 100\n100 30\n", CYCLE),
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
        ("c d\na b\n", {"header": False, "directed": True}, {("c", "d"): 1, ("a", "b"): 1}),
        ("1 2\n2 1\n", {"format": "edges"}, {("1", "2"): 1, ("2", "1"): 1}),
        ("% asym\n1 2\n2 1\n3 x\n", {"format": "edges"}, {("1", "2"): 1, ("2", "1"): 1, ("3", "x"): 1}),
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
        ("from,to,cost,length\na,b,1,2\n", "line 1.*weight"),
        ("from,to\n", "line 1.*no edges"),
    ],
)
def test_a_fault_is_named_with_its_line(file, text, message):
    with pytest.raises(InputError, match=message):
        read_labelled(file(text))


PATH = {("a", "b"): 1, ("b", "c"): 1}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('"","from","to"\n"1","a","b"\n"2","b","c"\n', {}, PATH),
        ('"from" "to"\n"1" 10 20\n"2" 20 30\n', {}, {("10", "20"): 1, ("20", "30"): 1}),
        ("Source,Target,Type,Id\na,b,Directed,7\nb,c,Directed,8\n", {}, PATH),
        ("target,source,\nb,a,7\nc,b,8\n", {}, PATH),
        ("To State,From State\nb,a\nc,b\n", {}, PATH),
        ("level_0,level_1,0\na,b,1.0\nb,c,1.0\n", {}, PATH),
        (",level_0,level_1,rate\n0,a,b,1.0\n1,b,c,1.0\n", {}, PATH),
        (",,0\na,b,1.0\nb,c,1.0\n", {}, PATH),
        ("source,target,year\na,b,1999\nb,c,2004\n", {}, PATH),
        ("source,target,km,toll\na,b,3,5\nb,c,4,6\n", {"weight": "toll"}, {("a", "b"): 5, ("b", "c"): 6}),
        ("source,target,km,toll\na,b,3,5\nb,c,4,6\n", {"weight": False}, PATH),
        ("a b 3 5\nb c 4 6\n", {"weight": 3}, {("a", "b"): 5, ("b", "c"): 6}),
        ("a b {'weight': np.float64(2.5), 'tag': 'x, y}'}\nb c {}\n", {}, {("a", "b"): 2.5, ("b", "c"): 1}),
        ("a b {'km': 3}\nb c {'km': 4}\n", {"weight": "km"}, {("a", "b"): 3, ("b", "c"): 4}),
        ("% asym positive\n% 2 3 3\n1 2 4 1.2e9\n2 3 5 1.3e9\n", {}, {("1", "2"): 4, ("2", "3"): 5}),
        ("4 3\n0 1\n1 2\n2 3\n", {}, {("0", "1"): 1, ("1", "2"): 1, ("2", "3"): 1}),
    ],
)
def test_only_a_weight_is_taken_as_the_weight(file, text, options, expected):
    assert edges(file(text), directed=True, **options) == expected


def test_a_column_may_give_each_edge_its_own_direction(file):
    assert edges(file("Source,Target,Type\na,b,Directed\nb,c,Undirected\n")) == PATH | {("c", "b"): 1}


@pytest.mark.parametrize(
    ("text", "option", "kept", "settled"),
    [
        ("a b\nb c\nb a\n", {"directed": False}, PATH | {("b", "a"): 1}, PATH | {("b", "a"): 1, ("c", "b"): 1}),
        ("% asym\na b {'km': 3}\nb c {'km': 4}\n", {"weight": "km"}, PATH, {("a", "b"): 3, ("b", "c"): 4}),
        ("% asym\nfrom,to,time\na,b,3\nb,c,4\n", {"weight": "time"}, PATH, {("a", "b"): 3, ("b", "c"): 4}),
        ("% asym\n0,1\n5,7\n7,9\n", {"header": True}, {("0", "1"): 1, ("5", "7"): 1, ("7", "9"): 1}, None),
        ("% asym\na b\nb c\na b\n", {"format": "edges"}, PATH, PATH),
        ("% asym\nfrom,to,share\na,b,50%\nb,c,1/3\n", {"weight": False}, PATH, PATH),
        ("% asym\na A\n", {"format": "edges"}, {("a", "A"): 1}, {("a", "A"): 1}),
        ("% asym\na b 1.2e9\nb c 1.3e9\n", {"weight": False}, {("a", "b"): 1.2e9, ("b", "c"): 1.3e9}, PATH),
    ],
)
def test_one_of_two_fair_readings_warns_until_an_option_settles_it(file, text, option, kept, settled):
    with pytest.warns(ReadWarning, match=f"set {next(iter(option))}") as caught:
        assert edges(file(text)) == kept
    assert caught[0].filename == __file__
    assert edges(file(text), **option) == (settled or {("5", "7"): 1, ("7", "9"): 1})


def test_a_list_that_happens_to_be_square(file):
    ring = {("1", "2"): 1, ("2", "3"): 1, ("3", "4"): 1, ("4", "1"): 1}
    assert edges(file("% asym\n1 2 1 10\n2 3 1 20\n3 4 1 30\n4 1 1 40\n")) == ring
    with pytest.warns(ReadWarning, match="first two columns may be nodes"):
        read_labelled(file("u,v,key,km\n1,2,0,5.5\n2,1,0,5.5\n2,3,0,4\n3,2,0,4\n", "a.csv"))
