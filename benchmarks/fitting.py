"""Time the JAX gradient of u^T exp(-t A) b by all entries of rough diffusion, beside that of matfree.

It needs the extra [jax] and the package matfree. The exit status is 1 if an answer is wrong or a target is missed.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import sparsefrechet as sf
from tests.block_matrix import block_matrix
from tests.oracle import relative_error

from .claims import Claim, agreement, best_time, report, speedup
from .timing.measure import peak_bytes

jax.config.update("jax_enable_x64", True)

# The conductances run from 1 to 100, so this is ten units of time at their geometric mean.
TIME, RTOL = 1.0, 1e-8
DEPTHS = range(20, 201, 10)


def _problem(side: int) -> tuple[sp.coo_array, np.ndarray, np.ndarray]:
    return sf.gallery.rough_diffusion(side).tocoo(), *np.random.default_rng(0).standard_normal((2, side**2))


def _gradient(function: Callable, A: sp.coo_array) -> Callable[[], np.ndarray]:
    compiled, values = jax.jit(jax.grad(function)), jax.numpy.asarray(A.data)
    # New values each time, as in a fit, so that nothing found out about A can be used again.
    scales = iter(1 + 2.0**-50 * np.arange(10**6))
    return lambda: np.asarray(compiled(values * next(scales)))


def _ours(A: sp.coo_array, u: np.ndarray, b: np.ndarray) -> Callable[[], np.ndarray]:
    return _gradient(lambda values: u @ sf.jax.action(sf.functions.exp(-TIME), values, (A.row, A.col), b), A)


def _matfree(A: sp.coo_array, u: np.ndarray, b: np.ndarray, depth: int) -> Callable[[], np.ndarray]:
    """Lanczos with its own adjoint, and no reorthogonalisation, which is the quickest."""
    from matfree import decomp, funm

    def product(x: jax.Array, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values * x[A.col], A.row, len(b), indices_are_sorted=True)

    action = funm.funm_lanczos_sym(
        funm.dense_funm_sym_eigh(lambda x: jax.numpy.exp(-TIME * x)), decomp.tridiag_sym(depth, reortho="none")
    )
    return _gradient(lambda values: u @ action(product, jax.numpy.asarray(b), values), A)


def beside_matfree(side: int) -> list[Claim]:
    A, u, b = _problem(side)
    found, ours = best_time(_ours(A, u, b))

    def symmetric(gradient: np.ndarray) -> np.ndarray:  # Lanczos knows only the derivative along symmetric changes
        G = sp.csr_array((gradient, (A.row, A.col)))
        return (G + G.T).data

    for depth in DEPTHS:
        peer = _matfree(A, u, b, depth)
        if (error := relative_error(symmetric(peer()), symmetric(found))) <= RTOL:
            break
    E = sp.csr_array((found / np.linalg.norm(found), (A.row, A.col)))
    exact = u @ expm_multiply(-TIME * block_matrix(A, [E]), np.append(0 * b, b))[: len(b)]
    return [
        speedup(f"{len(b):,} rows, against matfree at depth {depth}", ours, best_time(peer, 8.0)[1], 4),
        agreement("The difference from matfree", error),
        agreement("The gradient's norm, against SciPy", abs(np.linalg.norm(found) / exact - 1)),
    ]


def large(side: int) -> list[Claim]:
    seconds, peak = best_time(_ours(*_problem(side)), 0.1)[1], peak_bytes() / 1e9
    return [Claim(f"{side**2:,} rows, in {seconds:.3g} s", f"{peak:.3g} GB", "at most 4 GB", peak <= 4)]


def main(argv: list[str] | None = None) -> int:
    argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__).parse_args(argv)
    claims = beside_matfree(300)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for a peak of its own
        return report(claims + pool.submit(large, 1000).result())


if __name__ == "__main__":
    sys.exit(main())
