"""Time derivatives of dynamics beside SciPy's `expm_multiply` and QuSpin's `ExpmMultiplyParallel`, and their growth.

QuSpin's is in the package parallel-sparse-tools; without it, its column is empty. The exit status is 1 if an answer is
wrong, or if the cost grows faster than it should.
"""

import argparse
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import sparsefrechet as sf
from sparsefrechet import gallery
from tests.block_matrix import block_matrix
from tests.oracle import relative_error

from .claims import Claim, agreement, best_time, report
from .reference import print_table

# The peers get directions this small, so that these add nothing to the norm of the block matrix.
SMALL = 2.0**-10
# With this, QuSpin's answers are about as accurate as the library's.
QUSPIN_TOLERANCE = 1e-12
MAX_ERROR, MAX_GROWTH = 3e-8, 15

Call = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Dynamics:
    """The derivative of exp(t A) b in `order` directions on the pattern of A; or its value at many `times`."""

    name: str
    build: Callable[[int], sp.csr_array]
    size: int
    t: complex
    order: int
    # The one row on which b is not zero; None for a random b.
    start: int | None = None
    times: int = 0

    def arguments(self, size: int) -> tuple[sp.csr_array, list[sp.csr_array], np.ndarray]:
        A, draw = self.build(size), np.random.default_rng(0).standard_normal
        b = draw(A.shape[0]) if self.start is None else np.eye(1, A.shape[0], self.start)[0]
        return A, [sp.csr_array((A.data * draw(A.nnz), A.indices, A.indptr), A.shape) for _ in range(self.order)], b

    def ours(self, A: sp.csr_array, directions: list[sp.csr_array], b: np.ndarray, span: float = 1.0) -> np.ndarray:
        times = np.linspace(0, 1, self.times) if self.times else None
        return sf.frechet_action(sf.functions.exp(span * self.t), A, directions, b, times=times)

    def peers(self, A: sp.csr_array, directions: list[sp.csr_array], b: np.ndarray) -> Iterator[Call]:
        """The block matrix, its trace and its start vector are made beforehand."""
        X, n = sp.csr_array(block_matrix(A, [SMALL * E for E in directions])), len(b)
        start = np.append(np.zeros(X.shape[0] - n, np.result_type(self.t, X.dtype)), b)
        scaled, unit, trace = self.t * X, SMALL**-self.order, self.t * X.trace()
        grid = (0, 1, self.times) if self.times else ()
        yield lambda: unit * expm_multiply(scaled, start, *grid, traceA=trace)[..., :n]
        try:
            from parallel_sparse_tools.expm_multiply_parallel_core import ExpmMultiplyParallel
        except ImportError:
            return
        steps, work = max(self.times - 1, 1), np.empty(2 * len(start), start.dtype)

        def quspin() -> np.ndarray:
            step, states = ExpmMultiplyParallel(X, a=self.t / steps, dtype=start.dtype), [start]
            for _ in range(steps):
                states.append(step.dot(states[-1], work_array=work, tol=QUSPIN_TOLERANCE))
            return unit * (np.array(states)[:, :n] if self.times else states[-1][:n])

        yield quspin


def _directed(n: int) -> sp.csr_array:
    links = gallery.preferential_attachment(n)
    links.data *= np.random.default_rng(0).random(links.nnz) < 0.6
    links.eliminate_zeros()
    return links


CASES = (
    Dynamics("Spin chain", gallery.spin_chain, 14, -10j, 0),
    Dynamics("Spin chain", gallery.spin_chain, 14, -10j, 2),
    Dynamics("Atom in a cavity", gallery.lindbladian, 60, 10.0, 1, start=0),
    Dynamics("Epidemic", gallery.epidemic, 250, 4.0, 2, start=1),
    Dynamics("Epidemic, 50 times", gallery.epidemic, 250, 4.0, 0, start=1, times=50),
    Dynamics("Cellular flow", gallery.cellular_flow, 250, 100.0, 1),
    Dynamics("Rough diffusion", gallery.rough_diffusion, 250, -1.0, 1),
    Dynamics("Directed network", _directed, 50_000, 0.3, 1),
    Dynamics("Cellular flow, short time", gallery.cellular_flow, 250, 0.1, 1),
    Dynamics("Spin chain, small", gallery.spin_chain, 10, -1j, 2),
    Dynamics("Spin chain, tiny", gallery.spin_chain, 6, -1j, 1),
)
# Each with the size that has ten times its rows, if that leaves the norm as it is.
GROWING = (
    (Dynamics("Cellular flow", gallery.cellular_flow, 316, 30.0, 1), 1000),
    (Dynamics("Rough diffusion", gallery.rough_diffusion, 316, -0.3, 1), 1000),
    (Dynamics("Spin chain", gallery.spin_chain, 14, -10j, 1), None),
    (Dynamics("Atom in a cavity", gallery.lindbladian, 60, 10.0, 1, start=0), None),
    (Dynamics("Epidemic", gallery.epidemic, 250, 4.0, 1, start=1), None),
)
DENSE_ROWS = (10, 100, 400)


def _row(name: str, rows: int, order: int, ours: Call, peers: list[Call], seconds: float) -> tuple[list, float]:
    """Return the row of the table, and the library's distance from SciPy."""
    (found, own), *theirs = (best_time(call, seconds) for call in (ours, *peers))
    errors = [relative_error(found, value) for value, _ in theirs]
    ratios = [f"{time / own:.3g}" for _, time in theirs] + [""]
    return [name, f"{rows:,}", order, f"{1e3 * own:.3g} ms", *ratios[:2], f"{max(errors):.0e}"], errors[0]


def beside_peers(quick: bool) -> list[Claim]:
    rows, seconds = [], 0.0 if quick else 3.0
    for case in CASES:
        given = case.arguments(int(case.size**0.5) + 3 if quick else case.size)
        ours, peers = partial(case.ours, *given), list(case.peers(*given))
        rows.append(_row(case.name, given[0].shape[0], case.order, ours, peers, seconds))
    for n in DENSE_ROWS[: 1 if quick else None]:
        A, E = np.random.default_rng(0).standard_normal((2, n, n)) / n**0.5
        peer = partial(scipy.linalg.expm_frechet, A, E, compute_expm=False)
        ours = partial(lambda A, E: sf.frechet("exp", A, [E]).toarray(), A, E)
        rows.append(_row("Full A and E, beside `expm_frechet`", n, 1, ours, [peer], seconds))
    header = ["Problem", "Rows", "Order", "Time", "SciPy over it", "QuSpin over it", "Difference"]
    print_table(header, [row for row, _ in rows])
    return [agreement("The furthest from SciPy", max(error for _, error in rows), MAX_ERROR)]


def _peak_bytes(call: Call) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> Iterator[Claim]:
    def claim(what: str, ratio: float) -> Claim:
        return Claim(what, f"{ratio:.3g}×", f"at most {MAX_GROWTH}×", ratio <= MAX_GROWTH)

    for case, larger in GROWING:
        base = partial(case.ours, *case.arguments(case.size))
        seconds = best_time(base)[1]
        yield claim(f"{case.name}: time for 10× the span", best_time(partial(base, span=10))[1] / seconds)
        if larger:
            large = partial(case.ours, *case.arguments(larger))
            yield claim(f"{case.name}: time for 10× the rows", best_time(large)[1] / seconds)
            yield claim(f"{case.name}: memory for 10× the rows", _peak_bytes(large) / _peak_bytes(base))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dynamics", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check the answers, on small matrices")
    quick = parser.parse_args(argv).quick
    claims = beside_peers(quick)
    print()
    return report(claims + ([] if quick else list(growth())))


if __name__ == "__main__":
    sys.exit(main())
