"""The paper's table of 27 matrices: z^(-1/2), order 4, dense Gaussian directions, beside its published errors.

The reference is exact. That takes a smaller n than the paper's 300, where the fixed rules do worse than here.
The exit status is 1 if an answer misses 1e-8 with no warning.
"""

import argparse
import sys

import numpy as np

import sparsefrechet as sf
from tests.oracle import relative_error

from .paper_matrices import build
from .reference import attempt, exact, print_table

ORDER, RTOL = 4, 1e-8
FIXED_NODES = (32, 96)
# From Schweitzer's paper: n, and the errors of the complex step and of Gauss-Jacobi with 32 and 96 nodes.
PUBLISHED = {
    "wathen": (8, 6.5e-08, 4.4e-03, 2.3e-15),
    "jordbloc": (300, 7.0e-10, 3.4e-15, 3.4e-15),
    "kms": (300, 3.7e-10, 2.3e-10, 8.9e-15),
    "parter": (300, 2.3e-09, 1.1e-14, 1.1e-14),
    "pagerank": (300, 6.2e-10, 1.5e-14, 1.5e-14),
    "rschur": (300, 4.3e-09, 1.6e-14, 1.6e-14),
    "kms_nonsymm": (300, 7.4e-08, 7.9e-11, 2.2e-14),
    "condex": (300, 1.4e-09, 2.3e-14, 2.3e-14),
    "grcar": (300, 5.4e-10, 3.4e-14, 3.4e-14),
    "hessmaxdet": (300, 1.1e-09, 1.1e-12, 4.5e-14),
    "pei": (300, 7.1e-10, 4.9e-14, 4.9e-14),
    "poisson": (289, 9.6e-10, 6.3e-11, 9.3e-14),
    "wilson": (4, 4.8e-09, 2.8e-03, 1.6e-13),
    "hanowa": (300, 1.3e-08, 2.0e-07, 3.0e-13),
    "invhess": (300, 7.5e-09, 2.4e-09, 8.1e-13),
    "gcdmat": (300, 1.1e-09, 1.5e-12, 1.6e-12),
    "minij": (300, 3.8e-09, 7.1e-11, 7.1e-11),
    "lesp": (300, 2.1e-07, 7.2e-07, 9.6e-11),
    "symmstoch": (300, 2.1e-07, 4.9e-02, 6.0e-07),
    "lehmer": (300, 3.0e-05, 2.2e-01, 4.2e-05),
    "randcorr": (300, 2.3e-06, 4.5e-01, 1.4e-03),
    "tridiag": (300, 2.5e-04, 9.9e-01, 3.9e-01),
    "dorr": (300, 1.7e-02, 1.0e00, 9.9e-01),
    "mht": (300, 1.9e-02, 1.0e00, 1.0e00),
    "deriv2": (300, 3.6e00, 1.0e00, 1.0e00),
    "kahan": (300, 1.0e00, 1.0e00, 1.0e00),
    "wilk": (5, 1.6e-01, 1.0e00, 1.0e00),
}


def problem(name: str, n: int) -> tuple[np.ndarray, list[np.ndarray]]:
    A = build(name, n)
    return A, list(np.random.default_rng(0).normal(size=(ORDER, *A.shape)))


def measure(name: str, n: int) -> tuple[list[str], bool]:
    """Return the cells of this project's half of a row, and whether the answer was accurate or flagged."""
    A, directions = problem(name, n)
    expected, cells = exact("invsqrt", A, directions), [str(len(A))]
    for nodes in FIXED_NODES:
        try:
            fixed, _ = attempt("invsqrt", A, directions, rule="gauss_jacobi", nodes=nodes)
            cells.append(f"{relative_error(fixed.toarray(), expected):.1e}")
        except sf.SpectrumError:
            cells.append("refused")
    try:
        result, warned = attempt("invsqrt", A, directions, rtol=RTOL)
    except sf.SpectrumError:
        return [*cells, "", "", "", "refused"], True
    error, info = relative_error(result.toarray(), expected), result.info
    verdict = "flagged" if warned else "ok" if error <= RTOL else "WRONG"
    return [*cells, f"{error:.1e}", f"{info.error_estimate:.1e}", str(info.nodes), verdict], verdict != "WRONG"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper_table", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="matrices (default: all)")
    parser.add_argument("--n", type=int, default=40, help="rows of the scalable matrices (default: 40)")
    options = parser.parse_args(argv)
    if options.n < 4 or set(options.names) - set(PUBLISHED):
        parser.error(f"--n must be at least 4, and each name one of {', '.join(PUBLISHED)}")
    rows, honest = [], True
    for name in options.names or PUBLISHED:
        cells, ok = measure(name, options.n)
        size, *errors = PUBLISHED[name]
        rows.append([name, size, *(f"{error:.1e}" for error in errors), *cells])
        honest &= ok
    fixed = [f"Gauss-Jacobi {nodes}" for nodes in FIXED_NODES]
    published = [f"Paper: {title}" for title in ("n", "complex step", *fixed)]
    print_table(["Matrix", *published, "n", *fixed, "Default: error", "Estimate", "Nodes", "Verdict"], rows)
    return int(not honest)


if __name__ == "__main__":
    sys.exit(main())
