"""Check the accuracy promise on seeded problems of up to 40,000 rows, through every entry point.

Of the first 2,000 problems, two in three are plain, and the others are of the hard kinds, in turn. The rest are of the
stiff kinds: chains, pencils, null spaces, badly scaled systems and waves. A problem depends only on the seed and on
its number. The exit status is 1 if an answer is wrong by more than 10 * rtol with no warning, or if a call crashes.
A full run also fails if over 3% of the calls are flagged or refused, or if a path of the library is never taken.
References are kept in results/, so a second run is quicker.
"""

import argparse
import signal
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

import sparsefrechet as sf
from tests.oracle import relative_error

from ..reference import print_table
from ..sweep import FAILURES, Outcome, verdict_of
from .entry_points import ENTRY_POINTS
from .kinds import KINDS, PLAIN, STIFF_KINDS, kind_of
from .paths import PATHS, watching
from .problems import Problem, problem

FULL_COUNT = 2400
MAX_UNANSWERED = 0.03
SECONDS = 20
GROUPS = {"hard": KINDS, "stiff": STIFF_KINDS}
ALL_KINDS = (PLAIN, *KINDS, *STIFF_KINDS)
VERDICTS = ("within rtol", "within 10 rtol", "flagged", "refused", *FAILURES)


class OutOfTime(BaseException):
    """Not an Exception, which the library might take for the failure of one back end."""


@contextmanager
def _time_limit(seconds: int) -> Iterator[None]:
    def expire(*_: object) -> None:
        raise OutOfTime(f"no answer in {seconds} s")

    previous = signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def judge(case: Problem, expected: np.ndarray, seconds: int = SECONDS) -> Outcome:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught, _time_limit(seconds):
            result = case.run()
    except (sf.SparseFrechetError, OutOfTime) as error:
        return Outcome(case.rtol, "refused", f"{type(error).__name__}: {error}")
    except Exception:
        return Outcome(case.rtol, "crashed", traceback.format_exc(limit=-2))
    if result.shape != expected.shape:
        return Outcome(case.rtol, "crashed", f"the shape is {result.shape}, not {expected.shape}")
    messages = [str(each.message) for each in caught if issubclass(each.category, sf.AccuracyWarning)]
    error = max(map(relative_error, result, expected)) if case.call.by_rows else relative_error(result, expected)
    verdict = verdict_of(error, case.rtol, bool(messages))
    return Outcome(case.rtol, verdict, " ".join([f"error {error:.1e}.", *messages]), error)


def _unanswered(counts: Counter[str]) -> float:
    return (counts["flagged"] + counts["refused"]) / max(counts.total(), 1)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large_sweep", description=__doc__)
    parser.add_argument("--count", type=int, default=FULL_COUNT, help=f"number of problems (default: {FULL_COUNT})")
    parser.add_argument("--start", type=int, default=0, metavar="NUMBER", help="the first of them (default: 0)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kind", nargs="+", choices=[*GROUPS, *ALL_KINDS], help="of them, run only these kinds")
    parser.add_argument("--replay", type=int, nargs="+", metavar="NUMBER", help="run these problems, and print each")
    parser.add_argument("--only", default="", metavar="TEXT", help="run the problems whose label holds this text")
    parser.add_argument("--seconds", type=int, default=SECONDS, help=f"time for one call (default: {SECONDS})")
    options = parser.parse_args(argv)
    if min(options.count, options.seconds) < 1 or min(options.seed, options.start, *(options.replay or [0])) < 0:
        parser.error("--count and --seconds must be positive, and --seed, --start and --replay must not be negative")
    return options


def _numbers(options: argparse.Namespace) -> list[int]:
    wanted = {kind for name in options.kind or ALL_KINDS for kind in GROUPS.get(name, [name])}
    every = range(options.start, options.start + options.count)
    return options.replay or [number for number in every if kind_of(number) in wanted]


def _print_counts(heading: str, counts: dict[str, Counter[str]]) -> None:
    rows = [
        [name, each.total(), *(each[verdict] for verdict in VERDICTS), f"{_unanswered(each):.1%}"]
        for name, each in counts.items()
        if each
    ]
    print_table([heading, "calls", *VERDICTS, "flagged or refused"], rows)


def main(argv: list[str] | None = None) -> int:
    options, start, in_library = _parse(argv), time.perf_counter(), 0.0
    counts: dict[str, Counter[str]] = {name: Counter() for name in ENTRY_POINTS}
    by_kind: dict[str, Counter[str]] = {name: Counter() for name in ALL_KINDS}
    taken: Counter[str] = Counter()
    with watching() as seen:
        for number in _numbers(options):
            case, expected = problem(options.seed, number)
            if options.only not in case.label:
                continue
            seen.clear()
            called = time.perf_counter()
            outcome = judge(case, expected, options.seconds)
            in_library += (seconds := time.perf_counter() - called)
            counts[case.entry_point][outcome.verdict] += 1
            by_kind[case.kind][outcome.verdict] += 1
            taken.update(seen)
            if options.replay or outcome.verdict != "within rtol":
                print(f"{number}: {outcome.verdict} ({case.label}), {seconds:.1f} s: {outcome.detail}", flush=True)
            if options.replay:
                print(f"    paths: {'; '.join(name for name in PATHS if name in seen)}")
    total = counts["all"] = sum(counts.values(), Counter())
    seconds = time.perf_counter() - start
    print(f"\n{total.total()} calls, seed {options.seed}, {seconds:.0f} s, of which {in_library:.0f} s in the calls\n")
    _print_counts("entry point", counts)
    if not options.replay:
        print()
        _print_counts("kind", by_kind)
        print()
        print_table(["path", "calls"], [[name, taken[name]] for name in PATHS])
    full = not (options.replay or options.only or options.kind) and options.count >= FULL_COUNT
    lacking = full and (_unanswered(total) > MAX_UNANSWERED or not all(taken[name] for name in PATHS))
    return int(lacking or not total or any(total[verdict] for verdict in FAILURES))
