"""Time exp(t A) b beside an expert's loops, SLEPc's MFN and QuTiP, and give its distance to the limit.

The limit is the fewest products with which Lanczos meets the tolerance, times the quickest product. A peer that is not
installed has an empty column. The exit status is 1 if an answer is wrong or a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.sparse.linalg import eigsh
from scipy.spatial import Delaunay
from scipy.special import ive

import sparsefrechet as sf
from sparsefrechet import gallery
from tests.oracle import relative_error

from .claims import Claim, agreement, best_time, report, timed
from .reference import print_table

RTOL, MAX_DISTANCE, RANKS = 1e-8, 2.5, 2
QUTIP_METHODS, QUTIP_TOLERANCES = ("adams", "dop853", "vern9"), (1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14)


class Problem(NamedTuple):
    name: str
    # Real and symmetric.
    A: sp.csr_array
    t: complex
    b: np.ndarray


def _mesh(rng: np.random.Generator, n: int) -> sp.csr_array:
    starts, neighbours = Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
    return sp.csr_array((np.ones(len(neighbours)), neighbours, starts), (n, n))


def problems(quick: bool) -> Iterator[Problem]:
    rng, (n, spins) = np.random.default_rng(0), (900, 8) if quick else (250_000, 16)
    order = rng.permutation(n)
    network = gallery.preferential_attachment(n, links=5)[order][:, order]
    for name, A, t in (
        ("Network with hubs", network, 0.5),
        ("Heat on it", laplacian(network), -2.0),
        ("Heat on a mesh in random order", laplacian(_mesh(rng, n)), -300.0),
        ("Heat on a grid", gallery.laplacian(int(n**0.5)), -100.0),
        ("Spin chain", gallery.spin_chain(spins), -10j),
    ):
        (A := sp.csr_array(A)).sort_indices()
        A = sp.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), A.shape)
        yield Problem(name, A, t, rng.random(A.shape[0]))


@numba.njit(fastmath=True, parallel=True)
def _product(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for block in numba.prange(64):  # interleaved, since hubs may come first
        for first in range(block * 512, len(x), 64 * 512):
            for row in range(first, min(first + 512, len(x))):
                total = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    total += values[entry] * x[columns[entry]]
                y[row] = total


def _threaded(A: sp.csr_array) -> Callable[[np.ndarray, np.ndarray], None]:
    return partial(_product, A.indptr.view(np.uint32), A.indices.view(np.uint32), A.data)


def quickest_product(A: sp.csr_array, seconds: float) -> float:
    """Of SciPy and a threaded loop, with the rows as given, by reverse Cuthill-McKee, and by degree."""
    (x, y), times = np.ones((2, A.shape[0])), []
    for order in slice(None), reverse_cuthill_mckee(A, symmetric_mode=True), np.argsort(-np.diff(A.indptr)):
        (B := A[order][:, order]).sort_indices()
        times += [best_time(call, seconds / 10)[1] for call in (partial(B.dot, x), partial(_threaded(B), x, y))]
    return min(times)


def lanczos(problem: Problem, steps: int) -> Callable[[int], np.ndarray]:
    """Return the approximation as a function of the steps, up to so many."""
    (_, A, t, b), (diagonal, beside) = problem, np.zeros((2, steps))
    V, length, multiply = np.empty((steps + 1, len(b))), np.linalg.norm(b), _threaded(A)
    V[0] = b / length
    for j in range(steps):
        multiply(V[j], V[j + 1])
        diagonal[j], beside[j] = _orthogonalised(V[max(j - 1, 0)], V[j], V[j + 1], beside[j - 1] if j else 0.0)

    def approximation(m: int) -> np.ndarray:
        values, Q = eigh_tridiagonal(diagonal[:m], beside[: m - 1])
        y = length * Q @ (np.exp(t * values) * Q[0])
        return y.real @ V[:m] + 1j * (y.imag @ V[:m]) if y.dtype.kind == "c" else y @ V[:m]

    return approximation


@numba.njit(fastmath=True)
def _orthogonalised(before: np.ndarray, last: np.ndarray, new: np.ndarray, beta: float) -> tuple[float, float]:
    alpha = squares = 0.0
    for i in range(len(new)):
        new[i] -= beta * before[i]
        alpha += new[i] * last[i]
    for i in range(len(new)):
        new[i] -= alpha * last[i]
        squares += new[i] ** 2
    new *= squares**-0.5
    return alpha, squares**0.5


def converged(problem: Problem) -> tuple[np.ndarray, int]:
    """Return the answer, well past the tolerance, and the fewest steps that meet it."""
    for most in (32 * 2**power for power in count()):
        exact = (approximation := lanczos(problem, most))(most)
        if relative_error(approximation(most * 7 // 8), exact) <= RTOL / 100:
            break
    least = 0
    while most - least > 1:
        middle = (most + least) // 2
        least, most = (least, middle) if relative_error(approximation(middle), exact) <= RTOL else (middle, most)
    return exact, most


@numba.njit(fastmath=True, parallel=True)
def _add_term(image: np.ndarray, last: np.ndarray, before: np.ndarray, sums: np.ndarray, numbers: tuple) -> None:
    scale, shift, weights = numbers
    for i in numba.prange(len(last)):
        before[i] = scale * image[i] - shift * last[i] - before[i]
        for part in range(len(weights)):
            sums[part, i] += weights[part] * before[i]


def chebyshev(problem: Problem, ends: np.ndarray, terms: int) -> np.ndarray:
    (_, A, t, b), centre, radius = problem, ends.mean(), np.ptp(ends) / 2
    weights = 2 * ive(np.arange(terms), t * radius) * np.exp(t * centre + abs(t.real) * radius)
    parts = weights.view(float).reshape(terms, -1)
    last, before, image, multiply = b.copy(), (A @ b - centre * b) / radius, np.empty_like(b), _threaded(A)
    sums = np.outer(parts[0] / 2, b)
    for each in parts[1:]:
        multiply(last, image)
        _add_term(image, last, before, sums, (2 / radius, 2 * centre / radius, each))
        last, before = before, last
    return sums[0] + 1j * sums[1] if len(sums) > 1 else sums[0]


def best_loop(problem: Problem, exact: np.ndarray, steps: int, seconds: float) -> float:
    """Each loop is told its steps, and the series its interval. Each may reorder first, at its own cost."""
    radii = abs(problem.A).sum(axis=1) - abs(diagonal := problem.A.diagonal())
    top = abs(eigsh(problem.A, 1, tol=1e-2, return_eigenvectors=False)[0]) * 1.02
    ends, terms = np.clip([(diagonal - radii).min(), (diagonal + radii).max()], -top, top), steps
    while terms < 4 * steps and not relative_error(chebyshev(problem, ends, terms), exact) <= RTOL:
        terms += 1 + terms // 16
    loops = [lambda each: lanczos(each, steps)(steps)]
    loops += [partial(chebyshev, ends=ends, terms=terms)] * (terms < 4 * steps)

    def reordered(loop: Callable[[Problem], np.ndarray]) -> np.ndarray:
        order = reverse_cuthill_mckee(problem.A, symmetric_mode=True)
        return loop(problem._replace(A=problem.A[order][:, order], b=problem.b[order]))[np.argsort(order)]

    calls = [call for loop in loops for call in (partial(loop, problem), partial(reordered, loop))]
    return min(best_time(call, seconds / 2)[1] for call in calls)


def slepc(problem: Problem, exact: np.ndarray, python: Path) -> float:
    """A real PETSc takes the real form of a complex problem."""
    _, A, t, b = problem
    if t.imag:
        A, b, exact = (
            sp.kron([[0, -t.imag], [t.imag, 0]], A, "csr"),
            np.append(b, 0 * b),
            np.append(exact.real, exact.imag),
        )
    else:
        A = t * A
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "problem.npz"),
            indptr=A.indptr,
            indices=A.indices,
            data=A.data,
            b=b,
            exact=exact,
            rtol=RTOL,
        )
        command = [
            python.with_name("mpiexec"),
            "-n",
            str(RANKS),
            python,
            Path(__file__).with_name("slepc_peer.py"),
            path,
        ]
        single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return float(subprocess.run(command, env=single, stdout=subprocess.PIPE, check=True).stdout.split()[-1])


def qutip(problem: Problem, exact: np.ndarray) -> float:
    """Its quickest integrator, at the loosest setting that meets the tolerance."""
    from qutip import Qobj, sesolve

    length, times = np.linalg.norm(problem.b), [np.inf]
    H, start = Qobj(problem.A), Qobj(problem.b / length)
    for method in QUTIP_METHODS:
        for tolerance in QUTIP_TOLERANCES:
            options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
            solved, seconds = timed(partial(sesolve, H, start, [0, -problem.t.imag], options=options))
            if seconds > min(times) or relative_error(length * solved.final_state.full().ravel(), exact) <= RTOL:
                times.append(seconds)
                break
    return min(times)


def _race(problem: Problem, seconds: float, python: Path | None) -> tuple[list[str], list[Claim]]:
    name, A, t, b = problem
    call = partial(sf.frechet_action, sf.functions.exp(t), A, [], b)
    (found, first), (exact, steps) = best_time(call, seconds), converged(problem)
    again = timed(call, 2 + int(seconds / first), first_call=False)[1]
    limit = steps * quickest_product(A, seconds)
    peers = (
        best_loop(problem, exact, steps, seconds),
        slepc(problem, exact, python) if python else None,
        qutip(problem, exact) if t.imag and find_spec("qutip") else None,
    )
    row = [name, f"{len(b):,}", f"{first:.2g} s", f"{again:.2g} s", f"{steps}", f"{again / limit:.2g}"]
    near = Claim(f"{name}: distance", f"{again / limit:.2g}", f"at most {MAX_DISTANCE}", again <= MAX_DISTANCE * limit)
    claims = [agreement(name, relative_error(found, exact), RTOL), near][: 1 + bool(seconds)]
    print(f"{name}: done", file=sys.stderr)
    return row + [f"{peer / first:.2g}" if peer else "" for peer in peers], claims


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.actions", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check the answers, on small matrices")
    parser.add_argument(
        "--slepc", type=Path, metavar="PYTHON", help="an interpreter with slepc4py, and mpiexec beside it"
    )
    given = parser.parse_args(argv)
    raced = [_race(problem, 0.0 if given.quick else 1.0, given.slepc) for problem in problems(given.quick)]
    header = ["Problem", "Rows", "First call", "Later call", "Products", "Distance", "Loop", "SLEPc", "QuTiP"]
    print_table(header, [row for row, _ in raced])
    print()
    return report([claim for _, claims in raced for claim in claims])


if __name__ == "__main__":
    sys.exit(main())
