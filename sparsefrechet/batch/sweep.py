"""Sweeps: one job for each combination of values."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

from .document import Text, line_of
from .fields import Mistake, quoted
from .schema import Amplitudes, Function, Matrix, Times, Top

# Two values already give 65,536 jobs at this many keys.
MAX_KEYS = 16
# The deepest key is like directions.0.matrix.scale.
MAX_STEPS = 5
_SHORT_FORMS: dict[str, Any] = {
    "matrix": Matrix,
    "mass": Matrix,
    "function": Function,
    "top": Top,
    "times": Times,
    "amplitudes": Amplitudes,
}


def count(sweep: Any) -> int:
    """Check a sweep, and return the number of its jobs."""
    if sweep is None:
        return 1
    if not isinstance(sweep, dict) or not 0 < len(sweep) <= MAX_KEYS:
        raise Mistake(f"expected 1 to {MAX_KEYS} keys with their values, such as {{matrix.scale: [-1, -10]}}", "sweep")
    for path, values in sweep.items():
        if not isinstance(values, list) or not values:
            raise Mistake("expected a list of values, such as [1, 10, 100]", "sweep", path)
        if path.split(".")[0] in ("name", "task", "sweep") or path.count(".") >= MAX_STEPS:
            raise Mistake("this key cannot be swept; write separate jobs", "sweep", path)
    return math.prod(len(values) for values in sweep.values())


def expand(job: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the jobs of a checked sweep. They are named by their values, so that adding one renames no other."""
    sweep = job.get("sweep") or {}
    last_steps = [path.rpartition(".")[2] for path in sweep]
    words = [
        step if last_steps.count(step) == 1 and not step.isdigit() else path
        for step, path in zip(last_steps, sweep, strict=True)
    ]
    for choice in itertools.product(*(enumerate(values, 1) for values in sweep.values())):
        point = job
        for path, word, (position, value) in zip(sweep, words, choice, strict=True):
            point = _replaced(point, path.split("."), value, path, getattr(value, "line", line_of(sweep, (path,))))
            if isinstance(point.get("name"), str):
                is_word = isinstance(value, str) and re.fullmatch(r"[\w+.-]{0,39}\w", value)
                point["name"] += f"_{word}={value}" if is_word else f"_{word}#{position}"
        yield point


def _replaced(node: Any, steps: list[str], value: Any, path: str, line: int) -> Any:
    """Return a copy of `node` with `value` at `steps`; its keys carry the line of the swept value."""
    if not steps:
        return value
    step, rest = steps[0], steps[1:]
    if isinstance(node, list) and step in map(str, range(len(node))):
        position = int(step)
        return [*node[:position], _replaced(node[position], rest, value, path, line), *node[position + 1 :]]
    if not isinstance(node, dict):
        raise Mistake(f"the job has no place {quoted(step)} there; give the outer key a value", "sweep", path)
    child = node.get(step)
    if rest and step in _SHORT_FORMS:
        child = _SHORT_FORMS[step].long_form(child)
    child = _replaced(child, rest, value, path, line)
    if rest:
        return {**node, step: child}
    key = Text(step)
    key.line = line
    return {**{other: kept for other, kept in node.items() if other != step}, key: child}
