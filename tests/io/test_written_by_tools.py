"""Files as pandas, NetworkX and NumPy write them are read rightly, or else with a warning or an error."""

import itertools
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparsefrechet import InputError, ReadWarning
from sparsefrechet.io import read_labelled

NODES = {
    "from 0": lambda k: k,
    "from 1": lambda k: k + 1,
    "gaps": lambda k: 10 * k + 10,
    "words": lambda k: f"n{k}é",
}


def graph(seed, n, nodes, weights):
    """Return a connected graph whose edges are in no order."""
    rng = np.random.default_rng(seed)
    pairs = {(int(rng.integers(k)), k) for k in range(1, n)}
    pairs |= {tuple(sorted(rng.choice(n, 2, replace=False).tolist())) for _ in range(n // 2)}
    G = nx.Graph()
    for pair in rng.permutation(sorted(pairs)).tolist():
        weight = {"none": {}, "whole": {"weight": int(rng.integers(1, 6))}, "real": {"weight": rng.uniform(0.1, 9)}}
        G.add_edge(*map(NODES[nodes], pair), **weight[weights])
    return G


def edges(G, **columns):
    return nx.to_pandas_edgelist(G).assign(**columns)


def unnamed(G):
    return pd.DataFrame(edges(G).to_numpy(object))


def coloured(G):
    nx.set_edge_attributes(H := G.copy(), "dark red", "colour")
    return H


def stamps(G):
    return 1_600_000_000 + 977 * np.arange(G.size())


GRAPH_WRITERS = {
    "default.csv": lambda G, path: edges(G).to_csv(path),
    "no index.csv": lambda G, path: edges(G).to_csv(path, index=False),
    "no header.csv": lambda G, path: edges(G).to_csv(path, index=False, header=False),
    "index and no header.csv": lambda G, path: edges(G).to_csv(path, header=False),
    "shuffled index.csv": lambda G, path: edges(G).sample(frac=1, random_state=0).to_csv(path),
    "reset index.csv": lambda G, path: edges(G).reset_index().to_csv(path),
    "named index.csv": lambda G, path: edges(G).to_csv(path, index_label="id"),
    "other names.csv": lambda G, path: edges(G).rename(columns={"source": "u", "target": "v"}).to_csv(path),
    "numbered.csv": lambda G, path: unnamed(G).to_csv(path, index=False),
    "numbered and index.csv": lambda G, path: unnamed(G).to_csv(path),
    "times.csv": lambda G, path: edges(G, timestamp=stamps(G)).to_csv(path, index=False),
    "dates.csv": lambda G, path: edges(G, when=pd.to_datetime(stamps(G), unit="s")).to_csv(path),
    "ids.csv": lambda G, path: edges(G, edge_id=np.arange(G.size()) + 100, kind="road").to_csv(path, index=False),
    "german.csv": lambda G, path: edges(G).to_csv(path, sep=";", decimal=","),
    "tabs.tsv": lambda G, path: edges(G).to_csv(path, sep="\t"),
    "blanks.txt": lambda G, path: edges(G).to_csv(path, sep=" "),
    "like R.txt": lambda G, path: (
        edges(G).rename(lambda k: str(k + 1)).to_csv(path, sep=" ", index_label=False, quoting=2)
    ),
    "zipped.csv.zip": lambda G, path: edges(G).to_csv(path),
    "sheet.xlsx": lambda G, path: edges(G).to_excel(path),
    "adjacency.csv": lambda G, path: nx.to_pandas_adjacency(G).to_csv(path),
    "adjacency.xlsx": lambda G, path: nx.to_pandas_adjacency(G).to_excel(path),
    "dictionaries.txt": nx.write_edgelist,
    "two attributes.txt": lambda G, path: nx.write_edgelist(coloured(G), path),
    "dictionaries and commas.csv": lambda G, path: nx.write_edgelist(coloured(G), path, delimiter=","),
    "weighted.edgelist": nx.write_weighted_edgelist,
    "graph.graphml": lambda G, path: nx.write_graphml(coloured(G), path),
    "graph.gml.gz": lambda G, path: nx.write_gml(coloured(G), path),
    "graph.gexf": nx.write_gexf,
    "graph.net": nx.write_pajek,
}
# Nothing in these tells row numbers or column numbers from nodes.
OPEN_GRAPHS = ("no header.csv", "index and no header.csv", "numbered.csv", "numbered and index.csv")


def triplets(A, base):
    A = sp.coo_array(A)
    parts = [A.data.real, A.data.imag] if np.iscomplexobj(A) else [A.data]
    return np.column_stack([A.row + base, A.col + base, *parts])


def with_size(A, path):
    np.savetxt(path, triplets(A, 1), "%.17g", header=f"{len(A)} {len(A)} {np.count_nonzero(A)}", comments="")


def named(A):
    names = [f"s{k}" for k in range(len(A))]
    return pd.DataFrame(A, names, names)


MATRIX_WRITERS = {
    "savetxt.txt": lambda A, path: np.savetxt(path, A),
    "savetxt.csv": lambda A, path: np.savetxt(path, A, delimiter=",", header="a matrix"),
    "default.csv": lambda A, path: pd.DataFrame(A).to_csv(path),
    "no index.csv": lambda A, path: pd.DataFrame(A).to_csv(path, index=False),
    "no header.csv": lambda A, path: pd.DataFrame(A).to_csv(path, header=False),
    "bare.csv": lambda A, path: pd.DataFrame(A).to_csv(path, header=False, index=False),
    "named.csv": lambda A, path: named(A).to_csv(path),
    "named corner.csv": lambda A, path: named(A).to_csv(path, index_label="state"),
    "like R.txt": lambda A, path: named(A).to_csv(path, sep=" ", index_label=False),
    "triplets.dat": lambda A, path: np.savetxt(path, triplets(A, 1)),
    "triplets from 0.dat": lambda A, path: np.savetxt(path, triplets(A, 0), "%.17g"),
    "size line.txt": with_size,
}


def matrix(seed, n, kind):
    rng = np.random.default_rng(seed)
    values = {"whole": rng.integers(1, 9, (n, n)), "real": rng.standard_normal((n, n))}
    values["complex"] = values["real"] + 1j * values["real"].T ** 2
    pattern = rng.random((n, n)) < 0.3
    return values[kind] * (pattern | pattern.T | np.eye(n, dtype=bool))


def outcome(path, is_right, read=read_labelled, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReadWarning)
        try:
            found = read(path, **options)
        except InputError:
            return "refused"
    return "warned" if caught else "right" if is_right(*found) else "WRONG"


def is_graph(G):
    def is_right(A, labels):
        H = nx.relabel_nodes(G, str)
        if labels is None or set(labels) != set(H):
            return False
        return A.shape == (len(H),) * 2 and np.allclose(A.toarray(), nx.to_numpy_array(H, labels), 1e-15, 0)

    return is_right


def is_matrix(A):
    return lambda found, _: found.shape == A.shape and np.array_equal(found.toarray(), A)


@pytest.mark.parametrize("name", GRAPH_WRITERS)
def test_graphs(name, tmp_path):
    allowed = {"right", "warned", "refused"} if name in OPEN_GRAPHS else {"right"}
    for seed, (n, nodes, weights) in enumerate(itertools.product([4, 30], NODES, ["none", "whole", "real"])):
        GRAPH_WRITERS[name](G := graph(seed, n, nodes, weights), tmp_path / name)
        assert outcome(tmp_path / name, is_graph(G), directed=False) in allowed, (n, nodes, weights)


@pytest.mark.parametrize("name", MATRIX_WRITERS)
def test_matrices(name, tmp_path):
    for seed, (n, kind) in enumerate(itertools.product([2, 3, 4, 5, 12], ["whole", "real", "complex"])):
        MATRIX_WRITERS[name](A := matrix(seed, n, kind), tmp_path / name)
        allowed = {"right"} if n > 4 else {"right", "warned", "refused"}
        assert outcome(tmp_path / name, is_matrix(A)) in allowed, (n, kind)


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_gexf, nx.write_pajek])
def test_graph_files_keep_direction_loops_and_lone_nodes(write, tmp_path):
    G = nx.DiGraph([("b", "a", {"weight": 2.5}), ("a", "a", {"weight": -1.0}), ("a", "c d", {"weight": 0.125})])
    G.add_node("alone")
    write(G, tmp_path / "no ending")
    A, labels = read_labelled(tmp_path / "no ending")
    assert labels == tuple(G)
    assert_array_equal(A.toarray(), nx.to_numpy_array(G))


def test_a_grid_of_networkx_has_pairs_for_nodes(tmp_path):
    nx.write_edgelist(G := nx.grid_2d_graph(3, 4), tmp_path / "grid")
    assert outcome(tmp_path / "grid", is_graph(G), directed=False) == "right"
