"""The methods to time: each takes a problem and returns a map X -> L @ X."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import expm_multiply, splu
from scipy.special import ellipj, ellipk
from threadpoolctl import threadpool_limits

import sparsefrechet as sf
from sparsefrechet.solvers import NAMES
from sparsefrechet.support.threads import available_cores
from tests.block_matrix import block_matrix

from .cases import Case, parabola, probes, vectors

Product = Callable[[np.ndarray], np.ndarray]


def _loop(A: Any, directions: list, rule: tuple, solve: Callable, workers: int) -> Product:
    """The paper's method for a symmetric A: one factorisation a node, and the factors kept as they come."""
    k = len(directions)
    sides = np.array([side for each in directions for side in vectors(each, A.shape[0])]).T

    def term(z: complex, weight: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        solved = solve(z, sides.astype(type(z), order="F"))
        gram, core = sides[:, 1::2].T @ solved[:, ::2], np.zeros((k, k), type(z))
        for order in permutations(range(k)):
            core[order[0], order[-1]] += np.prod([gram[link] for link in pairwise(order)])
        return solved[:, ::2], weight * core, solved[:, 1::2]

    with ThreadPoolExecutor(workers) as pool:
        terms = list(pool.map(term, *(part.tolist() for part in rule)))
    return lambda X: sum((a @ (core @ (b.T @ X))).real for a, core, b in terms)


def lapack_loop(case: Case, A: Any, directions: list, nodes: str) -> Product:
    below, diagonal, above = (-A.diagonal(offset) + 0j for offset in (-1, 0, 1))

    def solve(z: complex, block: np.ndarray) -> np.ndarray:
        return lapack.zgttrs(*lapack.zgttrf(below, z + diagonal, above)[:5], block, overwrite_b=True)[0]

    with threadpool_limits(1):
        return _loop(A, directions, parabola(int(nodes)), solve, case.workers or available_cores())


def superlu_loop(case: Case, A: Any, directions: list, nodes: str) -> Product:
    def solve(z: complex, block: np.ndarray) -> np.ndarray:
        shifted = sp.csc_array(z * sp.eye_array(A.shape[0]) - A)
        return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve(block)

    with threadpool_limits(1):
        return _loop(A, directions, parabola(int(nodes)), solve, case.workers or available_cores())


def cholmod_loop(case: Case, A: Any, directions: list, nodes: str) -> Product:
    """Zolotarev's nodes for x^(-1/2), given the exact ends of the spectrum; CHOLMOD's threads are those of BLAS."""
    from sksparse.cholmod import analyze

    lo, hi = case.scale * 4 * case.dim * np.sin(np.pi / 2 * np.array([1, case.n]) / (case.n + 1)) ** 2
    step = ellipk(1 - lo / hi) / int(nodes)
    sn, cn, dn, _ = ellipj((np.arange(int(nodes)) + 0.5) * step, 1 - lo / hi)
    rule = -lo * (sn / cn) ** 2, -2 / np.pi * step * np.sqrt(lo) * dn / cn**2
    csc = sp.csc_matrix(A)
    factor = analyze(csc, mode="supernodal")

    def solve(z: float, block: np.ndarray) -> np.ndarray:
        factor.cholesky_inplace(csc, beta=-z)
        return -factor(block)

    return _loop(A, directions, rule, solve, 1)


def one_vector(case: Case, A: Any, directions: list, _: str) -> Product:
    """`expm_multiply` on the block matrix, for the first probe alone."""
    n, block = A.shape[0], block_matrix(A, directions)
    start = np.zeros(block.shape[0])
    start[-n:] = probes(n)[:, 0]
    product = expm_multiply(block, start)[:n, None]
    return lambda X: product


_LOOPS = {"lapack_loop": lapack_loop, "superlu_loop": superlu_loop, "cholmod_loop": cholmod_loop}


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
    return {**_LOOPS, "expm_multiply": one_vector}[name](case, A, directions, setting), {}
