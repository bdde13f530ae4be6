"""Check and time `cond`, and redraw the paper's figure of ||K^(2)||_2 over the exact level-2 condition number."""

import argparse
import itertools
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import sparsefrechet as sf
from tests.small_matrices import MATRICES

from .claims import Claim, agreement, report, speedup, timed
from .paper_matrices import LEVEL2_NAMES, build
from .reference import print_table

DEFAULT_OUTPUT = Path(__file__).resolve().parent.parent / "docs" / "figures" / "level2.png"
# Known from the written-out Kronecker forms.
KNOWN_RATIOS = {"minij": 1.67785, "lehmer": 1.31677, "tridiag": 1.03213, "wilson": 1.00007}
# Enough for the digits that are printed.
RATIO_RTOL = 1e-6
FIGURE_ROWS, LEAST_MATRICES = 10, 8


def ratio(name: str) -> tuple[float, float, float, bool]:
    """Return the exact value, the bound over it, the error of that, and whether both met the tolerance."""
    A = build(name, FIGURE_ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.AccuracyWarning)  # the results say the same
        exact, bound = (sf.cond("invsqrt", A, 2, method=method, rtol=RATIO_RTOL) for method in ("auto", "iteration"))
    error = exact.error_estimate + bound.error_estimate
    return exact.value, bound.value / exact.value, error, exact.converged and bound.converged


def paper_figure(output: Path) -> list[Claim]:
    found = {name: ratio(name) for name in LEVEL2_NAMES}
    rows = [
        [name, f"{exact:.5e}", f"{value:.5f}", f"{error:.0e}", "yes" if met else "no"]
        for name, (exact, value, error, met) in found.items()
    ]
    print_table(["Matrix", "Exact level 2", "Bound / exact", "Estimated error", "Converged"], rows)
    print()
    _, values, errors, met = map(np.array, zip(*found.values(), strict=True))
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.flatnonzero(met), values[met], "s", label="tolerance met")
    axes.errorbar(np.flatnonzero(~met), values[~met], (values * errors)[~met], fmt="o", mfc="none", label="estimate")
    axes.set_xticks(range(len(found)), found, rotation=45, ha="right")
    axes.set(title="Level-2 condition number of $A^{-1/2}$: bound over exact value")
    axes.set_ylabel(r"$\|K^{(2)}\|_2\ /\ |f''(\lambda_{\min})|$")
    axes.grid(alpha=0.3)
    axes.legend()
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=110)
    count = int((met & (values >= 1 - 2 * RATIO_RTOL)).sum())
    counted = Claim("Ratios that converge", f"{count} of {len(found)}", f"{LEAST_MATRICES}", count >= LEAST_MATRICES)
    return [counted] + [
        Claim(f"Ratio for {name}", f"{found[name][1]:.5f}", f"{known}", abs(found[name][1] - known) < 1e-5)
        for name, known in KNOWN_RATIOS.items()
    ]


def level_one() -> list[Claim]:
    matrices = [*MATRICES.values(), *(build(name, 12) for name in ("lesp", "grcar", "jordbloc", "kahan"))]
    errors = [abs(sf.cond("exp", A, relative=True).value / scipy.linalg.expm_cond(A) - 1) for A in matrices]
    return [agreement(f"Level 1 against `expm_cond`, worst of {len(errors)} matrices", max(errors))]


def block_norm(A: np.ndarray) -> float:
    """Return ||K^(2)||_2 for exp from the written-out form, with one block exponential for each unordered pair."""
    size = A.size
    units, form = np.eye(size).reshape(size, *A.shape), np.empty((size, size, size))
    zero = np.zeros_like(A)
    for p, q in itertools.combinations_with_replacement(range(size), 2):
        E, F = units[p], units[q]
        block = np.block([[A, E, F, zero], [zero, A, zero, F], [zero, zero, A, E], [zero, zero, zero, A]])
        form[p, q] = form[q, p] = scipy.linalg.expm(block)[: len(A), -len(A) :].ravel()
    flat = form.reshape(size, -1)
    return float(np.sqrt(np.linalg.eigvalsh(flat @ flat.T)[-1]))


def against_block_method(n: int) -> list[Claim]:
    A = sf.gallery.lesp(n).toarray()
    found, ours = timed(lambda: sf.cond("exp", A, 2), repeats=5)
    exact, theirs = timed(lambda: block_norm(A))
    what = f"‖K⁽²⁾‖₂ for exp of lesp({n}) against the block method"
    return [agreement(what, abs(found.value / exact - 1)), speedup(what, ours, theirs, 100)]


def large_bound(n: int) -> list[Claim]:
    A = sf.gallery.lesp(n)
    tracemalloc.start()
    found, seconds = timed(lambda: sf.cond("exp", A, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # In the directions I and I, each of norm sqrt(n), the second derivative is exp(A).
    sound = found.kind == "upper_bound" and found.value >= np.linalg.norm(scipy.linalg.expm(A.toarray())) / n
    measured = f"{found.value:.6g} ({found.kind}) in {seconds:.3g} s, {peak / 1e6:.0f} MB of arrays"
    return [Claim(f"‖K⁽²⁾‖₂ for exp of lesp({n})", measured, "a bound within 1 GB", bool(sound and peak < 1e9))]


def grid(side: int) -> list[Claim]:
    A = sf.gallery.laplacian(side)
    found, seconds = timed(lambda: sf.cond("invsqrt", A, 2))
    exact = 0.75 * (8 * np.sin(np.pi / (2 * side + 2)) ** 2) ** -2.5
    what = f"Level 2 of invsqrt, grid Laplacian with {side**2:,} rows"
    return [
        Claim(what, f"{found.value:.9e} ({found.kind}) in {seconds:.3g} s", "exact", found.kind == "exact"),
        agreement("The same against the closed form", abs(found.value / exact - 1)),
    ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.condition", description=__doc__)
    parser.add_argument("--output", type=Path, default=DEFAULT_OUTPUT, help="default: docs/figures/level2.png")
    output = parser.parse_args(argv).output
    return report([*level_one(), *paper_figure(output), *against_block_method(12), *large_bound(200), *grid(500)])


if __name__ == "__main__":
    sys.exit(main())
