"""Time stiff chains, heat with a mass matrix and waves beside loops written for each, and the growth with the rows.

A loop has no error control: it is told beforehand the fewest steps that meet the tolerance. The exit status is 1 if
an answer is wrong or flagged, or if a target is missed.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import cg, expm_multiply, splu
from scipy.special import exprel, jv

import sparsefrechet as sf
from tests.block_matrix import block_matrix
from tests.oracle import relative_error

from .claims import Claim, agreement, best_time, report, speedup, timed
from .large_sweep.matrices import _lattice
from .large_sweep.stiff.models import assemble, generator, mesh, reaction_flows
from .reference import print_table
from .timing.measure import peak_bytes

RTOL, MAX_ERROR = 1e-8, 3e-8
# The loops factorise M - t A / POLE, which is near the best for eight digits.
POLE = 15
STEPS = (8, 12, 16, 20, 25, 30, 35, 40, 50, 60, 80, 100)
SIDES, MAX_GROWTH, MAX_BYTES = (100, 316, 1000), 20, 6e9


class Job(NamedTuple):
    name: str
    rows: int
    ours: Callable[[], np.ndarray]
    # Given one of STEPS.
    loop: Callable[[int], np.ndarray]


def _inverse(A: sp.csr_array, M: sp.csr_array, shift: float) -> Callable[[np.ndarray], np.ndarray]:
    return splu(sp.csc_array(M - shift * A), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def _arnoldi(solve: Callable, M: sp.csr_array, b: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a basis in rows that is orthonormal in M, the projection of solve(M .), and the length of b."""
    V, H, length = np.empty((steps + 1, len(b))), np.zeros((steps + 1, steps)), (b @ (M @ b)) ** 0.5
    V[0] = b / length
    for j in range(steps):
        w = solve(M @ V[j])
        for _ in range(2):
            H[: j + 1, j] += (overlaps := V[: j + 1] @ (M @ w))
            w -= overlaps @ V[: j + 1]
        H[j + 1, j] = (w @ (M @ w)) ** 0.5
        V[j + 1] = w / H[j + 1, j]
    return V[:-1], H[:-1], length


def _flow(A: sp.csr_array, M: sp.csr_array, b: np.ndarray, times: np.ndarray, steps: int) -> np.ndarray:
    """The shift-and-invert method of van den Eshof and Hochbruck."""
    shift = (times[0] * times[-1]) ** 0.5 / POLE
    V, H, length = _arnoldi(_inverse(A, M, shift), M, b, steps)
    small = (np.eye(steps) - np.linalg.inv(H)) / shift
    return length * np.array([scipy.linalg.expm(t * small)[:, 0] for t in times]) @ V


def _gradient(A: sp.csr_array, M: sp.csr_array, u: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
    """The divided differences of exp between the Ritz pairs of two bases."""
    solve, sides = _inverse(A, M, 1 / POLE), []
    for start in cg(M, u, rtol=RTOL / 10)[0], b:
        V, H, length = _arnoldi(solve, M, start, steps)
        values, vectors = np.linalg.eigh(H)
        sides.append((POLE * (1 - 1 / values), V.T @ (length * vectors * vectors[0])))
    ((x, left), (y, right)), (i, j) = sides, A.tocoo().coords
    differences = np.exp(np.maximum.outer(x, y)) * exprel(-abs(np.subtract.outer(x, y)))
    return np.einsum("ek,ek->e", (left @ differences)[i], right[j])


def _wave(K: sp.csr_array, b: np.ndarray, t: float, parts: int, more: int) -> np.ndarray:
    """Return cos(t sqrt(K)) b, and as a second part its velocity, by a Chebyshev series with `more` terms to spare."""
    top = abs(K).sum(axis=1).max()
    orders, phase = 2 * np.arange(int(t * top**0.5 / 2) + more), t * top**0.5
    weights = 2 * np.array([jv(orders, phase), top**0.5 * (jv(orders - 1, phase) - jv(orders + 1, phase)) / 2])[:parts]
    twice = sp.csr_array(2 * sp.eye_array(len(b)) - 4 / top * K)
    previous, current, total = b, twice @ b / 2, np.outer(weights[:, 0] / 2, b)
    for weight in weights.T[1:]:
        total += weight[:, None] * current
        previous, current = current, twice @ current - previous
    return total.ravel()


def _plate(side: int) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
    """Return the stiffness and the mass of triangles of random conductivity, and a bump."""
    points, cells = mesh([side, side])
    K, M, _ = assemble(points, cells, 10 ** np.random.default_rng(0).uniform(-1, 0, len(cells)))
    return K, M, np.exp(-200 * ((points - 0.4) ** 2).sum(axis=1))


def _membrane(side: int, damping: float | None = None) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
    """Return K, the first-order form of u'' + damping u' + K u = 0, and a bump."""
    K, _, bump = _plate(side)
    K, eye = side**2 * K, sp.eye_array(side**2)
    K.eliminate_zeros()
    return K, sp.block_array([[None, eye], [-K, damping and -damping * eye]], format="csr"), bump


def _chain(name: str, flows: sp.csr_array, start: int, times: np.ndarray) -> Job:
    A, eye = generator(flows), sp.eye_array(n := flows.shape[0], format="csr")
    b = np.eye(1, n, start)[0]
    return Job(name, n, partial(sf.frechet_action, "exp", A, [], b, times=times), partial(_flow, A, eye, b, times))


def jobs(side: int) -> Iterator[Job]:
    flows = _lattice([side // 2] * 2)
    flows.data = 10 ** np.random.default_rng(0).uniform(0, 6, flows.nnz)
    yield _chain("Markov chain, rates over six decades", flows, 0, np.array([0.01]))

    def enzyme(free: np.ndarray, bound: np.ndarray) -> list:
        return [(1e5 * free * (side // 2 - bound) / side, -1, 1), (1e5 * bound, 1, -1), (bound, 0, -1)]

    yield _chain(
        "Enzyme with fast binding, 10 times",
        reaction_flows(side, enzyme),
        side * (side + 3) // 2,
        np.linspace(0.02, 0.2, 10),
    )

    K, M, b = _plate(side)
    A, u = -0.05 * K, np.cos(np.arange(len(b)) / len(b) * 5)
    ours = partial(sf.frechet_action, "exp", A, [], b, times=[1.0], mass=M)
    yield Job("Heat with a mass matrix", len(b), ours, partial(_flow, A, M, b, np.ones(1)))
    yield Job(
        "Its gradient", len(b), lambda: sf.pattern_gradient("exp", A, u, b, mass=M).data, partial(_gradient, A, M, u, b)
    )

    K, first_order, bump = _membrane(side)
    ours = partial(sf.frechet_action, sf.functions.cos_sqrt(2), K, [], bump)
    yield Job("Waves, by `cos_sqrt`", len(bump), ours, partial(_wave, K, bump, 2, 1))
    ours = partial(sf.frechet_action, sf.functions.exp(2), first_order, [], np.append(bump, 0 * bump))
    yield Job("Waves, as a first-order system", 2 * len(bump), ours, partial(_wave, K, bump, 2, 2))


def beside_loops(side: int, seconds: float) -> list[Claim]:
    rows, errors = [], []
    for job in jobs(side):
        found, ours = best_time(job.ours, seconds)
        for steps in STEPS:
            if (error := relative_error(job.loop(steps), found)) <= RTOL:
                break
        theirs = best_time(partial(job.loop, steps), seconds)[1]
        rows.append(
            [job.name, f"{job.rows:,}", f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}", f"{error:.0e}"]
        )
        errors.append(error)
    print_table(["Job", "Rows", "Time", "The loop", "The loop over it", "Difference"], rows)
    return [agreement("The furthest from a loop", max(errors), MAX_ERROR)]


def whole_derivative(side: int, seconds: float) -> list[Claim]:
    """The entry is the stiffness at one node. SciPy gets its block matrix ready made."""
    _, A, bump = _membrane(side, damping=0.5)
    n, node, t, b = A.shape[0], side * (side + 1) // 2, 0.25, np.append(bump, 0 * bump)
    entry, name = (n // 2 + node, node), f"Damped waves, {n:,} rows"
    X, start = t * block_matrix(A, [entry]), np.append(0 * b, b)
    L, ours = best_time(lambda: sf.frechet(sf.functions.exp(t), A, [entry]), seconds)
    expected, theirs = best_time(partial(expm_multiply, X, start, traceA=X.trace()), seconds)
    claims = [agreement(name, relative_error(L @ b, expected[:n]), MAX_ERROR)]
    faster = speedup(f"{name}: the whole derivative, beside `expm_multiply` on one vector", ours, theirs, 1)
    return claims + [faster] * bool(seconds)


def _heat(side: int) -> tuple[float, int, float]:
    """Return the seconds, the peak bytes and the error on bilinear elements, whose modes are sines."""
    warnings.simplefilter("error", sf.AccuracyWarning)
    for m in min(side, 30), side:  # the first loads the kernels
        line, t = partial(sp.diags_array, offsets=[-1, 0, 1], shape=(m, m)), 0.01 * m**2
        stiffness, mass = line([-1.0, 2.0, -1.0]), line([1 / 6, 4 / 6, 1 / 6])
        K, M = sp.kron(stiffness, mass, "csr") + sp.kron(mass, stiffness, "csr"), sp.kron(mass, mass, "csr")
        b = np.random.default_rng(0).random(m * m)
        found, seconds = timed(partial(sf.frechet_action, sf.functions.exp(-t), K, [], b, mass=M))
    peak, squares = peak_bytes(), np.sin(np.arange(1, m + 1) * np.pi / (2 * m + 2)) ** 2
    decay = np.exp(-t * 12 * squares / (3 - 2 * squares))
    exact = scipy.fft.idstn(np.outer(decay, decay) * scipy.fft.dstn(b.reshape(m, m), 1), 1)
    return seconds, peak, relative_error(found, exact.ravel())


def growth(sides: tuple[int, ...]) -> list[Claim]:
    """Each size has a process of its own, so that the peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        seconds, peaks, errors = np.array(list(pool.map(_heat, sides))).T
    rows = [
        [f"{side**2:,}", f"{time:.3g} s", f"{peak / 1e9:.2f} GB", f"{error:.0e}"]
        for side, time, peak, error in zip(sides, seconds, peaks, errors, strict=True)
    ]
    print_table(["Rows of heat with a mass matrix", "Time", "Peak memory", "Error"], rows)
    ratios = zip(sides[1:], seconds[1:] / seconds[:-1], strict=True)
    return [
        agreement("Heat on bilinear elements", errors.max(), MAX_ERROR),
        Claim(
            "Its peak memory",
            f"{peaks.max() / 1e9:.2f} GB",
            f"at most {MAX_BYTES / 1e9:g} GB",
            peaks.max() <= MAX_BYTES,
        ),
        *(
            Claim(
                f"Its time for {side**2:,} rows over a tenth of them",
                f"{ratio:.3g}×",
                f"at most {MAX_GROWTH}×",
                ratio <= MAX_GROWTH,
            )
            for side, ratio in ratios
        ),
    ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stiff", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check the answers, on small matrices")
    quick = parser.parse_args(argv).quick
    with warnings.catch_warnings(action="error", category=sf.AccuracyWarning):
        claims = beside_loops(*((30, 0.0) if quick else (200, 2.0)))
        claims += whole_derivative(*((16, 0.0) if quick else (100, 2.0)))
    print()
    claims += growth((30,) if quick else SIDES)
    print()
    return report(claims)


if __name__ == "__main__":
    sys.exit(main())
