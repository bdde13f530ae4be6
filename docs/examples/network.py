"""Which edges most change a network's communicability, and how two edits interact."""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import sparsefrechet as sf


def analyse(n=400, count=12):
    A = sf.gallery.two_communities(n)
    first = (np.arange(n) < n // 2).astype(float)
    # The communicability between the two communities is first^T exp(A) (1 - first).
    G = sf.gradient("exp", A, first, 1 - first)
    by_edge = G + G.T  # an edge is two entries
    rows, cols, slopes = by_edge.top(count, on=sp.triu(A))
    edges = np.column_stack([rows, cols])
    # The Estrada index, trace exp(A), sums every node's communicability with itself.
    hessian = sf.trace_hessian("exp", A, edges, symmetric=True)
    return A, edges, slopes, hessian


def draw(A, edges, slopes, hessian):
    figure = Figure(figsize=(10.5, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    labels, half = [f"{i}–{j}" for i, j in edges], A.shape[0] // 2
    bridge = (edges[:, 0] < half) != (edges[:, 1] < half)
    for chosen, name in ((bridge, "bridge"), (~bridge, "within a community")):
        left.barh(np.flatnonzero(chosen), slopes[chosen], label=name)
    left.set_yticks(range(len(edges)), labels)
    left.set(title="Communicability between the communities", xlabel="derivative by the edge's weight")
    left.invert_yaxis()
    left.legend()
    scale = np.sqrt(hessian.diagonal())
    image = right.imshow(np.ma.masked_array(hessian / np.outer(scale, scale), np.eye(len(edges))), vmin=0)
    right.set_xticks(range(len(edges)), labels, rotation=90)
    right.set_yticks(range(len(edges)), labels)
    right.set_title("Interaction of two edits in trace exp(A)")
    figure.colorbar(image, label=r"$H_{pq}\,/\,\sqrt{H_{pp} H_{qq}}$")
    return figure


if __name__ == "__main__":
    draw(*analyse()).savefig("network.png", dpi=110)
