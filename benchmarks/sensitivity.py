"""Check and time `gradient` and `trace_hessian` for the exponential of a large undirected network."""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import sparsefrechet as sf
from tests.oracle import relative_error
from tests.small_matrices import MATRICES, unit

from .claims import Claim, agreement, report, speedup, timed

TOP, BLOCK_CALLS = 20, 10
EDGES, SAMPLED_PAIRS = 200, 20
DEFAULT_NODES = 23_000


def small_matrices() -> list[Claim]:
    claims = []
    for kind, A in MATRICES.items():
        n = len(A)
        pairs, (u, v) = list(np.ndindex(n, n)), np.random.default_rng(0).standard_normal((2, n))
        first = np.array([scipy.linalg.expm_frechet(A, unit(n, *pair))[1] for pair in pairs])
        second = [[np.trace(sf.baselines.higham_relton("exp", A, [p, q])) for q in pairs] for p in pairs]
        error = max(
            relative_error(sf.gradient("exp", A, u, v).toarray().conj().ravel(), first @ v @ u),
            relative_error(sf.trace_gradient("exp", A, pairs), np.trace(first, axis1=1, axis2=2)),
            relative_error(sf.trace_hessian("exp", A, pairs), np.array(second)),
        )
        claims.append(agreement(f"Gradients and Hessian, {kind} matrix, against SciPy", error))
    return claims


def block_action(A: sp.csr_array, i: int, j: int, b: np.ndarray) -> np.ndarray:
    """Return L(A; edge(i, j)) b from the exponential of the block matrix."""
    E = sp.csr_array(([1.0, 1.0], ([i, j], [j, i])), shape=A.shape)
    return expm_multiply(sp.block_array([[A, E], [None, A]], format="csr"), np.append(0 * b, b))[: len(b)]


def top_edges(A: sp.csr_array) -> list[Claim]:
    """The edges by which the total communicability, the sum of all entries of exp(A), changes most."""
    ones = np.ones(A.shape[0])

    def search() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (2 * sf.gradient("exp", A, ones, ones)).top(TOP, on=sp.triu(A, 1))  # the gradient is symmetric

    (rows, cols, values), ours = timed(search, repeats=3)
    checked = list(zip(rows, cols, strict=True))[:BLOCK_CALLS]
    exact, theirs = timed(lambda: np.array([block_action(A, i, j, ones).sum() for i, j in checked]))
    return [
        speedup(f"The {TOP} most sensitive edges against {BLOCK_CALLS} `expm_multiply` calls", ours, theirs, 1),
        agreement(f"The first {BLOCK_CALLS} of them", relative_error(values[:BLOCK_CALLS], exact)),
    ]


def hessian(A: sp.csr_array) -> list[Claim]:
    rng = np.random.default_rng(0)
    edges = rng.choice(np.column_stack(sp.triu(A, 1).nonzero()), EDGES, replace=False)
    H, ours = timed(lambda: sf.trace_hessian("exp", A, edges, symmetric=True))
    # The largest entry shows an error best, and random ones show the usual cost.
    sample = np.vstack([np.unravel_index(abs(H).argmax(), H.shape), rng.integers(EDGES, size=(SAMPLED_PAIRS, 2))])

    def one_by_one(places: np.ndarray) -> list[float]:
        return [sf.frechet("exp", A, [sf.edge(*edges[p]), sf.edge(*edges[q])]).trace() for p, q in places]

    largest = one_by_one(sample[:1])
    traces, seconds = timed(lambda: one_by_one(sample[1:]))
    calls = EDGES * (EDGES + 1) // 2
    what = f"Hessian over {EDGES} edges against {calls:,} `frechet` calls, of which {SAMPLED_PAIRS} are timed"
    return [
        speedup(what, ours, seconds / SAMPLED_PAIRS * calls, 20),
        agreement("Those entries and the largest", relative_error(H[tuple(sample.T)], np.array(largest + traces))),
    ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sensitivity", description=__doc__)
    parser.add_argument("--matrix", type=Path, help="an adjacency matrix such as ca-CondMat; default: a gallery graph")
    path = parser.parse_args(argv).matrix
    A = sf.read_matrix(path) if path else sf.gallery.preferential_attachment(DEFAULT_NODES, links=4)
    A = sp.csr_array(A, dtype=float)
    if (A != A.T).nnz or sp.triu(A, 1).nnz < EDGES:
        parser.error(f"--matrix must be symmetric, with at least {EDGES} edges")
    print(f"{path.name if path else 'preferential_attachment'}: {A.shape[0]:,} rows, {A.nnz:,} nonzeros\n")
    return report([*small_matrices(), *top_edges(A), *hessian(A)])


if __name__ == "__main__":
    sys.exit(main())
