"""Check the accuracy promise on seeded random problems, against exact derivatives.

Each problem runs at its own tolerance and at the default one. The exit status is 1 if an answer is wrong by more
than 10 * rtol with no warning, or if a call crashes. Exact values are kept in results/, so a second run is quicker.
"""

import argparse
import math
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any
from unittest.mock import patch

import numpy as np

import sparsefrechet as sf
from sparsefrechet import functions, planner
from sparsefrechet.api import fitting
from sparsefrechet.api.options import checked
from sparsefrechet.methods import short
from sparsefrechet.methods.contract import Answer, Method, Pause
from sparsefrechet.operators.matrix_free import as_operator
from tests.oracle import STEP_BITS, relative_error

from .problems import TOLERANCES, Problem, problem
from .reference import attempt, exact, function_of, print_table, watched

DEFAULT_RTOL = 1e-8
ALL_METHODS = planner.METHODS
ALONE_SECONDS = 0.3
# An answer this many times beyond rtol, with no warning, is silently wrong.
WRONG_FACTOR = 10
# Below this the true error is the rounding of the comparison, and says nothing about the estimate.
MEASURABLE_ERROR = 1e-14
# The bits that the oracle gets right, and the largest error that their lack may excuse.
ORACLE_BITS, MAX_BLUR = STEP_BITS[1], 1e-6
QUANTILES = (0, 0.01, 0.1, 0.5, 0.9, 0.99, 1)
VERDICTS = ("within rtol", "within 10 rtol", "flagged", "raised", "solver refused", "silently wrong", "crashed")
# These take turns as a further question about each problem.
FITTING = ("", "pattern_gradient", "", "jacobian", "", "pattern_gradient", "", "hessian")
FAILURES = ("silently wrong", "crashed")


@dataclass(frozen=True)
class Outcome:
    rtol: float
    verdict: str
    detail: str
    error: float = math.nan
    estimate: float = math.nan


def verdict_of(error: float, rtol: float, warned: bool) -> str:
    if warned:
        return "flagged"
    if error <= WRONG_FACTOR * rtol:
        return "within rtol" if error <= rtol else "within 10 rtol"
    return "silently wrong"


def _whole(case: Problem, **options: Any) -> tuple[sf.Info, bool, float]:
    small = exact(case.f, case.small_A, case.small_directions)
    expected = np.zeros(case.A.shape, small.dtype)
    expected[np.ix_(case.places, case.places)] = small
    result, warned = attempt(case.f, case.A, case.directions, **options)
    return result.info, warned, relative_error(result.toarray(), expected)


def _action(case: Problem, small_b: np.ndarray, **options: Any) -> tuple[sf.Info, bool, float]:
    at_times = [case.f] if case.times is None else [(*case.f[:-1], time * case.f[-1]) for time in case.times]
    b, expected = np.zeros(case.A.shape[0], small_b.dtype), np.zeros((len(at_times), case.A.shape[0]), complex)
    b[case.places] = small_b
    wholes = np.array([exact(f, case.small_A, case.small_directions) for f in at_times])
    expected[:, case.places] = wholes @ small_b
    # The oracle is accurate relative to the whole derivative, of which the product may be a tiny part.
    blur = 2.0**-ORACLE_BITS * np.abs(wholes).max(axis=(1, 2)) * np.linalg.norm(small_b) * len(small_b)
    blur /= np.maximum(np.abs(expected).max(axis=1), np.finfo(float).tiny)
    prepared = sf.prepare(function_of(case.f), case.A, **options)
    result, warned = watched(lambda: prepared.action(case.directions, b, times=case.times))
    errors = np.array(list(map(relative_error, result.reshape(expected.shape), expected)))
    return prepared.info, warned, float(np.where(errors <= np.minimum(blur, MAX_BLUR), 0.0, errors).max())


def _fitting(case: Problem, task: str, **options: Any) -> tuple[sf.Info, bool, float]:
    """Ask a question of fitting about the problem's matrix and its first directions, with random vectors."""
    n, smalls, given = case.A.shape[0], case.small_directions[:2], case.directions[:2]
    small_u, small_v = np.random.default_rng(len(case.places)).standard_normal((2, len(case.places)))
    u, v = (np.bincount(case.places, each, n) for each in (small_u, small_v))
    known, settings = (functions.resolve(function_of(case.f)), as_operator(case.A)), checked(options)
    whole = partial(exact, case.f, case.small_A)
    if task == "jacobian":
        found, info = fitting.jacobian_of(*known, given, v, None, settings)
        found, expected = found[case.places], np.column_stack([whole([E]) @ small_v for E in smalls])
    elif task == "hessian":
        found, info = fitting.hessian_of(*known, given, u, v, settings)
        expected = np.array([[small_u @ whole([E, F]) @ small_v for E in smalls] for F in smalls])
    else:
        pattern = fitting.stored_entries(case.A, n, "A")
        found, info = fitting.gradient_on_pattern(*known, u, v, given[1:], pattern, None, settings)
        found = found.toarray()[np.ix_(case.places, case.places)].conj()
        expected = whole([*smalls[1:], np.outer(small_v, small_u)]).T * (case.small_A != 0)
    return info, bool(info.message), relative_error(found, expected)


def judge(case: Problem, rtol: float, solver: str, task: str = "") -> Outcome:
    """Run one problem at one tolerance and compare the answer with the exact one."""
    compare = _whole if case.small_b is None else partial(_action, small_b=case.small_b)
    compare = partial(_fitting, task=task) if task else compare
    try:
        info, warned, true_error = compare(case, rtol=rtol, solver=solver)
    except sf.SparseFrechetError as error:
        refused = (solver != "auto" or planner.METHODS is not ALL_METHODS) and isinstance(error, sf.SolverError)
        return Outcome(rtol, "solver refused" if refused else "raised", f"{type(error).__name__}: {error}")
    except Exception:
        return Outcome(rtol, "crashed", traceback.format_exc(limit=-2))
    if warned == bool(info.converged) or info.error_estimate is None:
        return Outcome(rtol, "crashed", f"the warning and the report disagree: {info}")
    verdict = verdict_of(true_error, rtol, warned)
    ran = f"{info.method}, {info.solver}, {info.nodes} {info.rule}"
    detail = f"error {true_error:.1e}, estimate {info.error_estimate:.1e}, {ran}"
    return Outcome(rtol, verdict, f"{detail}. {info.message}".strip(), true_error, info.error_estimate)


def alone(method: Method) -> Method:
    """Return the method, less the problems on which the planner would never wait for it."""

    def cost(*arguments: Any) -> float | str:
        seconds = method.cost(*arguments)
        return seconds if isinstance(seconds, str) or seconds <= ALONE_SECONDS else "too slow"

    def run(*arguments: Any) -> Iterator[Answer | Pause]:
        steps = method.run(*arguments)
        return takewhile(lambda step: not isinstance(step, Pause) or step.seconds <= ALONE_SECONDS, steps)

    return replace(method, cost=cost, run=run)


def summarize(outcomes: list[Outcome]) -> None:
    rows = []
    for rtol in (*sorted({outcome.rtol for outcome in outcomes}, reverse=True), None):
        counts = Counter(outcome.verdict for outcome in outcomes if rtol in (None, outcome.rtol))
        share = f"{(counts['flagged'] + counts['raised']) / counts.total():.1%}"
        rows.append([f"{rtol:.0e}" if rtol else "all", counts.total(), *(counts[name] for name in VERDICTS), share])
    print_table(["rtol", "calls", *VERDICTS, "flagged or raised"], rows)
    ratios = [o.estimate / o.error for o in outcomes if o.verdict != "flagged" and o.error > MEASURABLE_ERROR]
    ratios = [each for each in ratios if not math.isnan(each)]
    if ratios:
        print(
            f"\nEstimate / true error, over the {len(ratios)} unflagged calls with errors above {MEASURABLE_ERROR}:\n"
        )
        quantiles = np.quantile(ratios, QUANTILES, method="nearest")
        print_table(["quantile", *(f"{q:.0%}" for q in QUANTILES)], [["ratio", *(f"{q:.2g}" for q in quantiles)]])
    flagged = [outcome for outcome in outcomes if outcome.verdict == "flagged"]
    print(f"\nOf {len(flagged)} flagged answers, {sum(o.error <= o.rtol for o in flagged)} were within rtol.")


def run(name: str, about: str, judged: Callable[[int, int], tuple[str, Outcome]], count: int, argv: Any) -> int:
    """The command of a sweep whose draws are each one call."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=about)
    parser.add_argument("--count", type=int, default=count, help=f"number of draws (default: {count})")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replay", type=int, nargs="+", metavar="NUMBER", help="run only these draws")
    options, outcomes = parser.parse_args(argv), []
    for number in options.replay or range(options.count):
        label, outcome = judged(options.seed, number)
        outcomes.append(outcome)
        if options.replay or outcome.verdict != "within rtol":
            print(f"{number}: {outcome.verdict} at {outcome.rtol:.0e} ({label}): {outcome.detail}", flush=True)
    summarize(outcomes)
    return int(any(outcome.verdict in FAILURES for outcome in outcomes))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="number of problems (default: 2000)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solver", default="auto")
    parser.add_argument(
        "--method",
        choices=sorted({each.name for row in ALL_METHODS.values() for each in row} - {"by parts"}),
        help="allow no other method",
    )
    parser.add_argument("--replay", type=int, nargs="+", metavar="NUMBER", help="run these problems at every rtol")
    options = parser.parse_args(argv)
    if options.count < 1 or min(options.seed, *(options.replay or [0])) < 0:
        parser.error("--count must be positive, and --seed and --replay must not be negative")
    numbers, outcomes, start = options.replay or range(options.count), [], time.perf_counter()
    methods, first = ALL_METHODS, short.solve
    if options.method:
        allowed = (options.method, "by parts")
        methods = {kind: tuple(alone(each) for each in row if each.name in allowed) for kind, row in methods.items()}
        first = first if options.method == "polynomial" else lambda problem: None
    for number in numbers:
        case = problem(options.seed, number)
        calls = [(rtol, "") for rtol in (TOLERANCES if options.replay else sorted({case.rtol, DEFAULT_RTOL}))]
        calls += [(case.rtol, task)] if (task := FITTING[number % len(FITTING)]) and case.directions else []
        for rtol, task in calls:
            with patch.object(planner, "METHODS", methods), patch.object(short, "solve", first):
                outcome = judge(case, rtol, options.solver, task)
            outcomes.append(outcome)
            expected = ("within rtol", "solver refused", *(["flagged"] if rtol < DEFAULT_RTOL else []))
            if options.replay or outcome.verdict not in expected:
                print(
                    f"{number}: {outcome.verdict} at {rtol:.0e} ({task or 'plain'}, {case.label}): {outcome.detail}",
                    flush=True,
                )
    seconds = time.perf_counter() - start
    print(f"\n{len(numbers)} problems, seed {options.seed}, solver {options.solver}, {seconds:.0f} s\n")
    summarize(outcomes)
    return int(any(outcome.verdict in FAILURES for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
