"""Timed calls, and a table of figures each of which is checked against its target."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from sparsefrechet.operators import pattern

from .reference import print_table


class Claim(NamedTuple):
    what: str
    measured: str
    target: str
    holds: bool


def timed(call: Callable[[], Any], repeats: int = 1, first_call: bool = True) -> tuple[Any, float]:
    """Return the result and the least wall time."""
    seconds = []
    for _ in range(repeats):
        if first_call:  # with no help from the one before
            pattern.forget()
        started = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - started)
    return result, min(seconds)


def best_time(call: Callable[[], Any], seconds: float = 3.0) -> tuple[Any, float]:
    """Return the result, and the least wall time of as many calls as fill these seconds after the first."""
    (result, best), end = timed(call), time.perf_counter() + seconds
    while time.perf_counter() < end:
        best = min(best, timed(call)[1])
    return result, best


def agreement(what: str, error: float, tolerance: float = 1e-8) -> Claim:
    return Claim(f"{what}: relative error", f"{error:.1e}", f"at most {tolerance:.0e}", bool(error <= tolerance))


def speedup(what: str, ours: float, theirs: float, factor: float) -> Claim:
    measured = f"{ours:.3g} s against {theirs:.3g} s: {theirs / ours:.3g}×"
    return Claim(what, measured, f"at least {factor:g}×", theirs >= factor * ours)


def report(claims: list[Claim]) -> int:
    """Print the table, and return the exit status."""
    rows = [[*claim[:3], "yes" if claim.holds else "NO"] for claim in claims]
    print_table(["Figure", "Measured", "Target", "Met"], rows)
    return int(not all(claim.holds for claim in claims))
