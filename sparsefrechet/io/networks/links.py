"""From the links of a graph that may have parallel ones to its matrix."""

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ..assemble import from_entries
from ..messages import direction_of
from ..options import Options
from ..reading import Reading


def adjacency(n: int, ends: np.ndarray, weights: np.ndarray, mirrored: np.ndarray | bool) -> sp.csr_array:
    """As in NetworkX, parallel links add up, and a loop counts once."""
    back = mirrored & (ends[:, 0] != ends[:, 1])
    rows, cols = np.concatenate([ends, ends[back, ::-1]]).T
    return from_entries((n, n), rows, cols, np.concatenate([weights, weights[back]]))


def _undirected(matrix: sp.csr_array) -> sp.csr_array:
    own, other = matrix.multiply(matrix.T != 0), matrix.T.multiply(matrix != 0)
    if (own != other).nnz:
        raise InputError("a link has another weight on the way back; leave out directed, or set weight to False")
    return sp.csr_array(matrix + (matrix.T - other)).sorted_indices()


def reading(
    name: str,
    labels: tuple[str, ...],
    ends: np.ndarray,
    weights: np.ndarray,
    mirrored: np.ndarray | bool,
    weighted_by: str | None,
    options: Options,
) -> Reading:
    n, doubts = len(labels), []
    counts = adjacency(n, ends, np.ones(len(ends)), mirrored)
    matrix = counts.sign() if options.weight is False else adjacency(n, ends, weights, mirrored)
    if options.weight is None and (counts.data > 1).any():
        doubts.append("parallel links were added up; set weight to False to count each once, or to the weight's name")
    if options.directed is False and not np.all(mirrored):
        matrix, mirrored = _undirected(matrix), True
    weighting = f"weights from {weighted_by}" if weighted_by and options.weight is not False else "no weights"
    return Reading(matrix, f"{name}, {direction_of(mirrored)}; {weighting}", labels, tuple(doubts))
