"""Time the largest problems: a grid of ten million unknowns, a network of a million nodes, and rough diffusion in 3D.

It needs 8 GB of memory and about ten minutes. The exit status is 1 if an answer is wrong or a target is missed.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import psutil
import scipy.sparse as sp
from scipy.sparse.linalg import lobpcg

import sparsefrechet as sf
from tests.oracle import relative_error

from .claims import Claim, agreement, best_time, report, speedup, timed
from .sensitivity import block_action
from .timing import peers
from .timing.cases import Case, expected, probes, zolotarev
from .timing.measure import peak_bytes

# The fewest with which Zolotarev's rule meets the tolerance on the largest rough diffusion.
ROUGH_NODES = 19
MAX_ERROR = 3e-8


def _at_most(what: str, value: float, most: float) -> Claim:
    return Claim(what, f"{value:.3g}", f"at most {most:g}", value <= most)


def _product_seconds(A: sp.csr_array) -> float:
    return best_time(partial(A.__matmul__, np.ones(A.shape[0])), 1.0)[1]


def grid(side: int) -> list[Claim]:
    case = Case("laplacian", side, 2, scale=-5, directions="vectors")
    sf.frechet("exp", *Case("laplacian", 100, 2, scale=-5, directions="vectors").build())
    A, directions = case.build()
    before, name = psutil.Process().memory_info().rss, f"exp on the {side}² grid"
    L, seconds = timed(lambda: sf.frechet("exp", A, directions))
    extra, size, found = peak_bytes() - before, 16 * L.rank * A.shape[0], L @ probes(A.shape[0])
    del L
    block = np.column_stack([vector for pair in directions for vector in pair])
    values = timed(lambda: sf.frechet_action("exp", A, [], block), repeats=2)[1]
    return [
        _at_most(f"{name}: memory beyond the inputs, over the result's {size / 1e9:.2f} GB", extra / size, 3),
        _at_most(f"{name}: its {seconds:.3g} s over f(A) on the four vectors", seconds / values, 3),
        _at_most(f"{name}: the {values:.3g} s of those, in products with A", values / _product_seconds(A), 300),
        agreement(name, relative_error(found, expected(case)), MAX_ERROR),
    ]


def network(n: int) -> list[Claim]:
    A = sf.gallery.preferential_attachment(n, links=4)
    A, ones = A / np.sqrt(A.sum(axis=0).max()), np.ones(n)  # brings the largest eigenvalue near one
    edges = sp.triu(A, 1, format="csr")
    (rows, cols, values), seconds = timed(lambda: sf.gradient("exp", A, ones, ones).top(20, on=edges), repeats=3)
    exact = block_action(A, rows[0], cols[0], ones).sum() / 2
    name = f"Gradient and top 20 edges of {n:,} nodes"
    return [
        _at_most(f"{name}: {seconds:.3g} s, in products with A", seconds / _product_seconds(A), 80),
        agreement(f"{name}, the first", relative_error(values[0], exact), MAX_ERROR),
    ]


def rough(side: int) -> list[Claim]:
    import pyamg

    A, middle = sf.gallery.rough_diffusion(side, dim=3, contrast=1e4), side // 2 * (side**2 + side + 1)
    directions, X = [(middle, middle + 1), (middle + 1, middle + side)], probes(side**3)
    sf.frechet("invsqrt", sf.gallery.rough_diffusion(10, dim=3), [(0, 1), (1, 10)], solver="amg")
    L, ours = timed(lambda: sf.frechet("invsqrt", A, directions))
    peak, name = peak_bytes(), f"Inverse root of {side}³ rough diffusion"
    cycle = pyamg.ruge_stuben_solver(sp.csr_matrix(A)).aspreconditioner()
    with warnings.catch_warnings(action="ignore"):
        lo = lobpcg(A, np.ones((side**3, 1)), M=cycle, largest=False, maxiter=10)[0][0]
    rule = zolotarev(lo, abs(A).sum(axis=1).max(), ROUGH_NODES)
    product, theirs = timed(lambda: peers.pyamg_loop(A, directions, rule, 1))
    return [
        _at_most(f"{name}: GB of memory", peak / 1e9, 4),
        speedup(f"{name}, against a loop of PyAMG solves", ours, theirs, 3),
        agreement(f"{name}, against that loop", relative_error(L @ X, product(X)), MAX_ERROR),
    ]


# Each with its size, and that of a quick check.
PROBLEMS: dict[str, tuple[Callable[[int], list[Claim]], int, int]] = {
    "grid": (grid, 3163, 80),
    "network": (network, 10**6, 3000),
    "rough": (rough, 100, 10),
}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--only", choices=PROBLEMS)
    only, claims = parser.parse_args(argv).only, []
    for problem, size, _ in [PROBLEMS[only]] if only else PROBLEMS.values():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for a peak of its own
            claims += pool.submit(problem, size).result()
    return report(claims)


if __name__ == "__main__":
    sys.exit(main())
