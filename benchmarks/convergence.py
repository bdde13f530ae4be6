"""Plot the error against the node count m for each rule, as in the paper's appendix.

The matrix is lesp(25), negated for the roots, and the four directions are dense and Gaussian. Dashed lines are
the same rules for f(A) b.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sparsefrechet as sf
from tests.oracle import relative_error

from .reference import exact, print_table

ROWS, ORDER = 25, 4
# For each panel: f, its title, the sign of lesp, the rules and the node counts.
PANELS = (
    ("exp", "$e^z$", 1, ("parabola", "hyperbola", "cotangent"), range(4, 50, 2)),
    ("sqrt", "$z^{1/2}$", -1, ("hht1", "hht2", "hht3"), range(4, 124, 4)),
    ("invsqrt", "$z^{-1/2}$", -1, ("gauss_jacobi",), range(4, 84, 4)),
)
DEFAULT_OUTPUT = Path(__file__).resolve().parent.parent / "docs" / "figures" / "convergence.png"


def errors(f: str, A: np.ndarray, rule: str, counts: range) -> tuple[list[float], list[float]]:
    """Return the relative errors of the derivative and of f(A) b, for each node count."""
    rng = np.random.default_rng(0)
    directions, b = list(rng.normal(size=(ORDER, *A.shape))), rng.normal(size=len(A))
    derivative, action = exact(f, A, directions), exact(f, A, []) @ b
    return (
        [relative_error(sf.frechet(f, A, directions, rule=rule, nodes=m).toarray(), derivative) for m in counts],
        [relative_error(sf.frechet_action(f, A, [], b, rule=rule, nodes=m), action) for m in counts],
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.convergence", description=__doc__)
    parser.add_argument("--output", type=Path, default=DEFAULT_OUTPUT, help="default: docs/figures/convergence.png")
    output = parser.parse_args(argv).output
    figure, rows = Figure(figsize=(11, 3.8), layout="constrained"), []
    for axes, (f, title, sign, rules, counts) in zip(figure.subplots(1, 3, sharey=True), PANELS, strict=True):
        for rule, marker in zip(rules, "os^", strict=False):
            derivative, action = errors(f, sign * sf.gallery.lesp(ROWS).toarray(), rule, counts)
            (line,) = axes.semilogy(counts, derivative, marker=marker, markersize=3.5, label=rule)
            axes.semilogy(counts, action, "--", color=line.get_color(), linewidth=1)
            rows.append([f, rule, f"{min(derivative):.1e}", counts[np.argmin(derivative)]])
        axes.set(title=title, xlabel="nodes m", ylim=(1e-16, 10))
        axes.grid(alpha=0.3)
        axes.legend()
    figure.axes[0].set_ylabel("relative error")
    figure.suptitle(f"Derivative of order {ORDER} (solid) and f(A) b (dashed) for ±lesp({ROWS})")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=110)
    print_table(["f", "Rule", "Least error", "At m"], rows)


if __name__ == "__main__":
    main()
