"""Time log det and its derivatives on a grid, in units of one factorisation by CHOLMOD.

It needs the extra [cholmod]. The exit status is 1 if an answer is wrong or a target is missed.
"""

import argparse
import resource
import sys
import warnings

import numpy as np
import scipy.sparse as sp

import sparsefrechet as sf
from tests.grids import Grid
from tests.oracle import relative_error

from .claims import Claim, agreement, report, timed


def claims(side: int, repeats: int) -> list[Claim]:
    from sksparse.cholmod import analyze

    grid = Grid((side, side))
    A, pairs = grid.A, np.column_stack(grid.A.nonzero())

    def both() -> tuple[float, np.ndarray]:
        return sf.logdet(A), sf.trace_gradient("log", A, pairs)

    sf.trace_gradient("log", Grid((40, 40)).A, [(0, 0)])
    (value, gradient), first = timed(both, repeats)
    later = timed(both, repeats, first_call=False)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    hessian, second = timed(lambda: sf.trace_hessian("log", A, directions=grid.parts), first_call=False)
    factor, analysis = timed(lambda: analyze(sp.csc_matrix(A)))
    csc = sp.csc_matrix(A)
    unit = timed(lambda: factor.cholesky_inplace(csc), 1 + repeats)[1]
    return [
        Claim("CHOLMOD: factorisation; analysis", f"{unit:.2f} s; {analysis:.2f} s", "", True),
        Claim(
            "Value and gradient, with the analysis",
            f"{first:.2f} s: {first / unit:.2f}",
            "at most 4",
            first <= 4 * unit,
        ),
        Claim("The same on a known pattern", f"{later:.2f} s: {later / unit:.2f}", "at most 4", later <= 4 * unit),
        Claim("Peak memory until then", f"{peak:.2f} GB", "at most 4 GB", peak <= 4),
        Claim("Hessian by three parameters", f"{second:.2f} s: {second / unit:.2f}", "", True),
        agreement("Value", abs(value / grid.trace("log") - 1)),
        agreement("Gradient", relative_error(gradient[pairs[:, 0] == pairs[:, 1]], grid.diagonal("log"))),
        agreement("Hessian", relative_error(hessian, grid.hessian("log", range(3)))),
    ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.traces", description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="the points along each side (default: 1000)")
    with warnings.catch_warnings(action="error", category=sf.AccuracyWarning):
        return report(claims(parser.parse_args(argv).side, 2))


if __name__ == "__main__":
    sys.exit(main())
