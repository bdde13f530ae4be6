"""The methods to time: each takes a problem and returns a map X -> L @ X."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import expm_multiply, splu
from threadpoolctl import threadpool_limits

import sparsefrechet as sf
from sparsefrechet.solvers import NAMES
from sparsefrechet.solvers.per_node import FLOOR
from sparsefrechet.support.threads import available_cores
from tests.block_matrix import block_matrix

from .cases import RTOL, Case, Rule, peers_rule, probes, vectors

Product = Callable[[np.ndarray], np.ndarray]


def loop(A: Any, directions: list, rule: Rule, solve: Callable, workers: int) -> Product:
    """The paper's method for a symmetric A: one factorisation a node, and the factors kept as they come.

    Like the library, it solves once for a vector that comes twice, and keeps clear of subnormal numbers.
    """
    k, sides = len(directions), [side for each in directions for side in each]
    keys = [side if np.isscalar(side) else ("vector", place) for place, side in enumerate(sides)]
    distinct = dict(zip(keys, vectors(sides, A.shape[0]), strict=True))
    places = np.array([list(distinct).index(key) for key in keys])
    block, left, right = np.array(list(distinct.values())).T + FLOOR, places[::2], places[1::2]

    def term(z: complex, weight: complex) -> tuple[np.ndarray, np.ndarray]:
        solved, core = solve(z, block.astype(type(z), order="F")), np.zeros((len(distinct),) * 2, type(z))
        gram = np.array([[solved[w, u] if np.isscalar(w) else w @ solved[:, u] for u in left] for w in sides[1::2]])
        for order in permutations(range(k)):
            core[left[order[0]], right[order[-1]]] += np.prod([gram[link] for link in pairwise(order)])
        return solved, weight * core

    with ThreadPoolExecutor(workers) as pool:
        terms = list(pool.map(term, *(part.tolist() for part in rule)))
    return lambda X: sum((solved @ (core @ (solved.T @ X))).real for solved, core in terms)


def lapack_loop(A: Any, directions: list, rule: Rule, workers: int) -> Product:
    below, diagonal, above = (-A.diagonal(offset) + 0j for offset in (-1, 0, 1))

    def solve(z: complex, block: np.ndarray) -> np.ndarray:
        return lapack.zgttrs(*lapack.zgttrf(below, z + diagonal, above)[:5], block, overwrite_b=True)[0]

    with threadpool_limits(1):
        return loop(A, directions, rule, solve, workers)


def superlu_loop(A: Any, directions: list, rule: Rule, workers: int) -> Product:
    def solve(z: complex, block: np.ndarray) -> np.ndarray:
        shifted = sp.csc_array(z * sp.eye_array(A.shape[0]) - A)
        return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve(block)

    with threadpool_limits(1):
        return loop(A, directions, rule, solve, workers)


def cholmod_loop(A: Any, directions: list, rule: Rule, workers: int) -> Product:
    """It holds the GIL, so its threads are those of BLAS."""
    from sksparse.cholmod import analyze

    csc = sp.csc_matrix(A)
    factor = analyze(csc, mode="supernodal")

    def solve(z: float, block: np.ndarray) -> np.ndarray:
        factor.cholesky_inplace(csc, beta=-z)
        return -factor(block)

    return loop(A, directions, rule, solve, 1)


def pyamg_loop(A: Any, directions: list, rule: Rule, workers: int) -> Product:
    """It holds the GIL. The coarsening is the library's, which on rough coefficients is quicker than the default."""
    import pyamg

    def solve(z: float, block: np.ndarray) -> np.ndarray:
        shifted = sp.csr_matrix(A - z * sp.eye_array(A.shape[0]))
        levels = pyamg.ruge_stuben_solver(shifted, ("classical", {"theta": 0.5}), ("RS", {"second_pass": True}))
        return -np.array([levels.solve(column, tol=RTOL, accel="cg") for column in block.T]).T

    return loop(A, directions, rule, solve, 1)


def one_vector(A: Any, directions: list) -> Product:
    """`expm_multiply` on the block matrix, for the first probe alone."""
    n, block = A.shape[0], block_matrix(A, directions)
    start = np.zeros(block.shape[0])
    start[-n:] = probes(n)[:, 0]
    product = expm_multiply(block, start)[:n, None]
    return lambda X: product


LOOPS = {each.__name__: each for each in (lapack_loop, superlu_loop, cholmod_loop, pyamg_loop)}


def is_ours(method: str) -> bool:
    return method in NAMES


def run(method: str, case: Case, A: Any, directions: list) -> tuple[Product, dict[str, Any]]:
    """`method` is a solver's name, or "peer:setting"."""
    if is_ours(method):
        L = sf.frechet(case.function, A, directions, solver=method, nodes=case.nodes, workers=case.workers)
        return L.__matmul__, {"rank": L.rank, "converged": L.info.converged, "how": f"{L.info.solver}, {L.info.rule}"}
    name, _, setting = method.partition(":")
    if name in sf.baselines.__all__:
        return getattr(sf.baselines, name)(case.function, A, directions, method=setting or "auto").__matmul__, {}
    if name == "expm_multiply":
        return one_vector(A, directions), {}
    rule = peers_rule(case, int(setting))
    return LOOPS[name](A, directions, rule, case.workers or available_cores()), {"nodes": int(setting)}
