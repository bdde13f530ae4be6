"""Check the accuracy promise on seeded traces and log-determinants, with their gradients and Hessians.

Half of the draws are the small problems of the sweep, against ball arithmetic. The others are grids of up to 40,000
rows, against closed forms. The exit status is 1 if an answer is wrong by more than 10 * rtol with no warning, or if a
call crashes.
"""

import math
import sys
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import sparsefrechet as sf
from tests.grids import Grid
from tests.oracle import relative_error

from .problems import TOLERANCES, problem
from .reference import exact, function_of, watched
from .sweep import Outcome, run, verdict_of

QUESTIONS = ("value", "derivative", "gradient", "gradient along", "hessian")


class Draw(NamedTuple):
    label: str
    call: Callable[..., Any]
    expected: np.ndarray
    # The reference's own error, where it is a sum that cancels.
    blur: float = 0.0


def _small(seed: int, number: int, question: str, rng: np.random.Generator) -> Draw:
    case = problem(seed, number)
    A, f, given, wholes = case.small_A, function_of(case.f), list(case.small_directions[:3]), []
    solver, n = str(rng.choice(["auto", "multifrontal"])), len(A)
    given = given or [rng.standard_normal((n, n))]
    pairs = rng.integers(n, size=(3, 2))
    units = [np.outer(*np.eye(n)[pair]) for pair in pairs]

    def reference(*directions: np.ndarray) -> complex:
        wholes.append(exact(case.f, A, list(directions)))
        return np.trace(wholes[-1])

    if question in ("value", "derivative"):
        given = given * (question == "derivative")
        expected, call = reference(*given), lambda **options: sf.trace(f, A, given, solver=solver, **options)
    elif question == "hessian":
        expected = np.array([[reference(E, F) for E in given[:2]] for F in given[:2]])
        call = lambda **options: sf.trace_hessian(f, A, directions=given[:2], solver=solver, **options)  # noqa: E731
    else:
        given = given[:2] * (question != "gradient")
        expected = np.array([reference(*given, unit) for unit in units])
        call = lambda **options: sf.trace_gradient(f, A, pairs, directions=given, solver=solver, **options)  # noqa: E731
    blur = 4e-16 * n * max(np.abs(each).max() for each in wholes)
    return Draw(f"{case.label}, {solver}", call, np.asarray(expected), blur)


def _large(question: str, rng: np.random.Generator) -> Draw:
    name = str(rng.choice(["log"] * 4 + ["exp", "sqrt", "invsqrt", "inv"]))
    sizes = [(5000,), (12, 40), (50, 60), (9, 10, 11)] + [(200, 200), (20, 22, 24)] * (name == "log")
    free, mass, null = rng.random(3) < [0.6, 0.25, 0.3]
    jitter = 0.0 if free and null else 2.0 ** -int(rng.integers(0, 36))
    squared, turned = rng.random() < 0.25 and not (mass or null), rng.random() < 0.2
    grading = 20 * (name == "log" and rng.random() < 0.3 and bool(jitter) and not mass)
    grid = Grid(sizes[rng.integers(len(sizes))], free, jitter, 1 + squared, mass, turned, grading)
    t = -(10 ** rng.uniform(-2, 3))
    f, order = sf.functions.exp(t) if name == "exp" else name, int(rng.integers(1, 4))
    picked = [int(each) for each in rng.integers(len(grid.parts), size=order)]
    given, diagonal = [grid.parts[j] for j in picked], np.column_stack([np.arange(grid.n)] * 2)
    calls = {
        "value": (lambda **o: sf.logdet(grid.A, **o) if name == "log" else sf.trace(f, grid.A, **o), grid.trace, []),
        "derivative": (lambda **o: sf.trace(f, grid.A, given, **o), grid.trace, picked),
        "gradient": (lambda **o: sf.trace_gradient(f, grid.A, diagonal, **o), grid.diagonal, []),
        "gradient along": (
            lambda **o: sf.trace_gradient(f, grid.A, diagonal, directions=given[:2], **o),
            grid.diagonal,
            picked[:2],
        ),
        "hessian": (lambda **o: sf.trace_hessian(f, grid.A, directions=grid.parts[:2], **o), grid.hessian, [0, 1]),
    }
    call, reference, along = calls[question]
    label = f"{name}{f'({t:.3g})' * (name == 'exp')} along {along}, {grid}"
    return Draw(label, lambda **options: call(**grid.options, **options), reference(name, along, t))


def judge(seed: int, number: int) -> tuple[str, Outcome]:
    rng, question = np.random.default_rng([seed, number]), QUESTIONS[number // 2 % len(QUESTIONS)]
    rtol = float(rng.choice([*TOLERANCES[:-1], 1e-8]))
    draw = _large(question, rng) if number % 2 else _small(seed, number, question, rng)
    label = f"{question}, {draw.label}"
    try:
        found, warned = watched(lambda: np.asarray(draw.call(rtol=rtol)))
    except sf.SparseFrechetError as error:
        refused = "multifrontal" in label and isinstance(error, sf.SolverError)
        return label, Outcome(rtol, "solver refused" if refused else "raised", str(error))
    except Exception:
        return label, Outcome(rtol, "crashed", traceback.format_exc(limit=-2))
    error = 0.0 if np.abs(found - draw.expected).max() <= draw.blur else relative_error(found, draw.expected)
    return label, Outcome(rtol, verdict_of(error, rtol, warned), f"error {error:.1e}", error, math.nan)


def main(argv: list[str] | None = None) -> int:
    return run("trace_sweep", __doc__, judge, 1000, argv)


if __name__ == "__main__":
    sys.exit(main())
