"""Draw a network with each edge as dark as it matters to the flow between two communities."""

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

import sparsefrechet as sf


def analyse(n=160):
    graph = nx.from_scipy_sparse_array(sf.gallery.two_communities(n, degree=4))
    first = (np.arange(n) < n // 2).astype(float)
    G = sf.gradient("exp", graph, first, 1 - first)
    edges = np.array(graph.edges)
    return graph, edges, (G + G.T).entries(*edges.T)


def draw(graph, edges, slopes):
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    ax, places = figure.subplots(), np.array(list(nx.kamada_kawai_layout(graph).values()))
    places = places @ np.linalg.svd(places, full_matrices=False)[2].T  # the long side goes across
    order = np.argsort(slopes)
    widths = 0.7 + 3.5 * slopes[order] / slopes.max()
    colours = LinearSegmentedColormap.from_list("", ["0.78", "darkorange", "firebrick", "indigo"])
    lines = LineCollection(places[edges[order]], array=slopes[order], linewidths=widths, cmap=colours)
    ax.add_collection(lines)
    ax.scatter(*places.T, s=7, color="0.3", zorder=2)
    ax.set_title("Which edges matter most to the flow from left to right?")
    ax.set_axis_off()
    figure.colorbar(lines, label="derivative by the edge's weight", shrink=0.85)
    return figure


if __name__ == "__main__":
    draw(*analyse()).savefig("bridges.png", dpi=110)
