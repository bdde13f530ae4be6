import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from batch_helpers import assert_close, block_derivative, unit
from scipy.linalg import expm

import sparsefrechet as sf

NAMES = ["cy", "ann", "dee", "bob"]
A = np.array([[0, 0.5, 0, 2], [0.5, 0.25, 1, 0], [0, 1.5, 0, 0], [1, 0, 0.75, 0]])
GRAPH = nx.from_numpy_array(A, create_using=nx.DiGraph, nodelist=NAMES)
FRAME = pd.DataFrame(A, NAMES, NAMES)
B = np.array([1.0, -2, 0, 3])
LABELLED = {
    "graph": GRAPH,
    "frame": FRAME,
    "columns in another order": FRAME[sorted(NAMES)],
    "stacked frame": FRAME.stack().reset_index(),
    "sparse frame": FRAME.astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("name", LABELLED)
def test_directions_are_placed_by_name(name):
    one_edge = nx.Graph([("bob", "ann", {"weight": 3})])
    as_list = pd.DataFrame({"source": ["dee", "cy"], "target": ["cy", "dee"], "weight": [2.0, 5.0]})
    given = [("ann", "dee"), sf.edge("cy", "bob"), one_edge, as_list, FRAME.loc[NAMES[::-1]], (1, 0)]
    given += [pd.DataFrame([[1, 2]], ["bob"], ["ann", "cy"]), pd.DataFrame([[1]], ["cy"], ["dee"])]
    meant = [unit(4, 1, 2), unit(4, 0, 3) + unit(4, 3, 0), 3 * (unit(4, 1, 3) + unit(4, 3, 1))]
    meant += [2 * unit(4, 2, 0) + 5 * unit(4, 0, 2), A, unit(4, 1, 0), unit(4, 3, 1) + 2 * unit(4, 3, 0), unit(4, 0, 2)]
    for direction, E in zip(given, meant, strict=True):
        assert_close(sf.frechet("exp", LABELLED[name], [direction]).toarray(), block_derivative(A, [E]))


@pytest.mark.parametrize("b", [pd.Series(B, NAMES).sort_index(), {"bob": 3, "cy": 1, "ann": -2}, B])
def test_vectors_are_placed_by_name_at_every_entry_point(b):
    E, L = ("ann", "dee"), block_derivative(A, [unit(4, 1, 2)])
    assert_close(sf.frechet_action("exp", GRAPH, [], b), expm(A) @ B)
    assert_close(sf.prepare("exp", GRAPH).action([E], b), L @ B)
    assert_close(sf.frechet("exp", GRAPH, [(b, b)]).toarray(), block_derivative(A, [np.outer(B, B)]))
    assert_close(sf.gradient("exp", GRAPH, b, b).toarray()[1, 2], B @ L @ B)
    assert_close(sf.pattern_gradient("exp", GRAPH, b, b)[1, 2], B @ L @ B)
    assert_close(sf.pattern_gradient("exp", GRAPH, B[None], b, times=[1.0])[1, 2], B @ L @ B)
    assert_close(sf.jacobian("exp", GRAPH, [E], b)[:, 0], L @ B)
    assert_close(sf.hessian("exp", GRAPH, [E], b, b)[0, 0], B @ block_derivative(A, [unit(4, 1, 2)] * 2) @ B)
    assert_close(sf.trace_gradient("exp", GRAPH, [E])[0], np.trace(L))


def test_graphs_are_as_networkx_has_them():
    G = nx.MultiGraph([(0, 1), (0, 1), (1, 1, {"weight": 2}), (1, 2, {"weight": 0.5})])
    assert_close(sf.frechet_action("exp", G, [], np.eye(3)), expm(nx.to_numpy_array(G)))
    assert sf.cond("exp", G).value == pytest.approx(sf.cond("exp", nx.to_numpy_array(G)).value)


def test_a_frame_of_edges_is_read_like_such_a_file():
    edges = nx.to_pandas_edgelist(nx.DiGraph(nx.path_graph("abc"))).assign(id=[7, 8, 9, 10])
    assert_close(sf.frechet_action("exp", edges, [], {"a": 1}), expm(np.eye(3, k=1) + np.eye(3, k=-1))[0])
    with pytest.raises(sf.InputError, match="from_pandas_edgelist"):
        sf.frechet("exp", nx.to_pandas_edgelist(nx.path_graph("abc")), [(0, 1)])


def test_a_frame_of_edges_warns_of_repeats_and_is_no_table_even_if_square():
    log = pd.DataFrame({"source": list("aab"), "target": list("bba")})
    with pytest.warns(sf.ReadWarning, match="1 row.*repeat an edge"):
        assert_close(sf.frechet_action("exp", log, [], {"a": 1}), [np.cosh(1), np.sinh(1)])
    square = pd.DataFrame({"source": [1, 2, 3], "target": [2, 1, 1], "weight": [1.0, 2, 3]})
    with pytest.warns(sf.ReadWarning, match="row numbers"):
        sf.frechet("exp", square, [(1, 2)])


def test_row_numbers_on_nodes_that_are_other_numbers_warn():
    with pytest.warns(sf.ReadWarning, match="row numbers") as caught:
        L = sf.frechet("exp", nx.path_graph([2, 0, 1]), [(0, 1)])
    assert caught[0].filename == __file__
    assert_close(L.toarray(), block_derivative(np.eye(3, k=1) + np.eye(3, k=-1), [unit(3, 0, 1)]))


@pytest.mark.parametrize(
    ("matrix", "directions", "message"),
    [
        (GRAPH, [("ann", "eve")], "no node has the label 'eve'"),
        (GRAPH, [nx.Graph([("ann", "eve")])], "no node has the label 'eve'"),
        (GRAPH, GRAPH, "must be a list"),
        (A, [("ann", "bob")], "A has no labels"),
        (A, [nx.Graph([("ann", "bob")])], "A has no labels"),
        (nx.Graph([(0, 1, {"weight": "far"})]), [(0, 1)], "'far'; make it a number"),
        (nx.Graph([(0, 1, {"weight": np.nan})]), [(0, 1)], "finite"),
        (nx.Graph(), [(0, 1)], "empty|shape"),
        (FRAME.reset_index(), [(0, 1)], "make the labels its index"),
    ],
)
def test_bad_input(matrix, directions, message):
    with pytest.raises(sf.InputError, match=message):
        sf.frechet("exp", matrix, directions)


def test_frames_with_numbers_for_labels():
    b = pd.Series(B)[::-1]
    assert_close(sf.frechet_action("exp", pd.DataFrame(A), [], b), expm(A) @ B)
    floats = pd.DataFrame(A, [5, 6, 7, 8], [5.0, 6.0, 7.0, 8.0]).iloc[:, ::-1]
    assert_close(sf.frechet_action("exp", floats, [], {6: 1}), expm(A)[:, 1])
    with pytest.raises(sf.InputError, match="label '6'; the labels start 5, 6"):
        sf.frechet_action("exp", floats, [], {"6": 1})
    with pytest.warns(sf.ReadWarning, match="own order"):
        assert_close(sf.frechet_action("exp", A, [], b), expm(A) @ B[::-1])


def test_beside_a_full_frame_other_labels_keep_their_own_order():
    labels = [2, 3, 4, 5]
    with pytest.warns(sf.ReadWarning, match="own order"):
        found = sf.frechet_action("exp", pd.DataFrame(A), [pd.DataFrame(A.T, labels, labels)], pd.Series(B, labels))
    assert_close(found, block_derivative(A, [A.T]) @ B)


def test_weights_under_another_name_warn():
    with pytest.warns(sf.ReadWarning, match="whatever its 'rate'"):
        sf.frechet("exp", nx.Graph([(0, 1, {"rate": 0.5})]), [(0, 1)])


def test_pairs_and_edges_by_any_kind_of_name():
    G = nx.grid_2d_graph(2, 2)
    full = expm(nx.to_numpy_array(G))
    for pairs in (G, nx.to_pandas_edgelist(G), [sf.edge(*ends) for ends in G.edges]):
        assert_close(sf.trace_gradient("exp", G, pairs, symmetric=True), np.full(4, 2 * full[0, 1]))


def test_the_result_for_an_array_has_no_labels_to_match_a_pattern_to():
    L = sf.frechet("exp", A, [(0, 1)])
    with pytest.raises(sf.InputError, match="to_scipy_sparse_array"):
        L.top(1, on=GRAPH)
    with pytest.warns(sf.ReadWarning, match="by position"):
        L.top(1, on=FRAME[sorted(NAMES)])


def test_neither_package_is_imported_unasked():
    code = "import sys, sparsefrechet as sf; sf.frechet('exp', [[1.0]], [(0, 0)])\n"
    code += "print(*{'pandas', 'networkx'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_results_describe_themselves():
    L = sf.frechet("exp", A, [(0, 1)], rtol=1e-6)
    assert "tolerance 1.0e-06 met" in repr(L) and "\n" not in repr(L)
    norm = f"{np.linalg.norm(block_derivative(A, [unit(4, 0, 1)])):.6g}"
    for text in (str(L), L._repr_html_()):
        assert "4 by 4" in text and norm in text and "exp" in text
    missed = sf.Info(converged=False, error_estimate=0.1, message="<b>rounding</b>")
    assert "MISSED" in str(missed) and "<b>" in str(missed)
    assert "MISSED" in missed._repr_html_() and "<b>" not in missed._repr_html_()


def test_what_a_sparse_frame_does_not_store_is_zero():
    as_in_pandas_3_0 = FRAME.where(FRAME != 0).astype(pd.SparseDtype(float, np.nan))
    assert_close(sf.frechet_action("exp", as_in_pandas_3_0, [], B), expm(A) @ B)
    assert_close(sf.frechet_action("exp", FRAME, [], as_in_pandas_3_0["bob"][::-1]), expm(A) @ A[:, 3])
    with_a_gap = FRAME.where(FRAME != 2).astype(pd.SparseDtype(float, np.nan))
    with pytest.warns(sf.ReadWarning, match="may be missing"):
        sf.frechet_action("exp", with_a_gap, [], B)
    assert_close(sf.frechet_action("exp", with_a_gap.fillna(0), [], B), expm(A * (A != 2)) @ B)
