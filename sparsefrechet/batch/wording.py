"""The facts of a result in words, the same in the terminal and in the report."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from ..support.memory import format_bytes
from .layout import Record


def _size(facts: dict[str, Any]) -> str:
    return f"{facts['n']:,} rows, {facts['nnz']:,} nonzeros"


def _memory(facts: dict[str, Any]) -> str:
    return f"{format_bytes(facts['bytes'])} (dense: {format_bytes(facts['dense_bytes'])})"


def _value(facts: dict[str, Any]) -> str:
    imaginary = f"{float(facts['imaginary_part']):+.10g}j" if "imaginary_part" in facts else ""
    kind = f" ({facts['kind'].replace('_', ' ')})" if "kind" in facts else ""
    return f"{float(facts['value']):.10g}{imaginary}{kind}"


_PHRASES: dict[str, Callable[[dict[str, Any]], str]] = {
    "size": _size,
    "value": _value,
    "found by": lambda facts: str(facts["reason"]),
    "shape": lambda facts: "" if "n" in facts and "rank" in facts else " by ".join(f"{n:,}" for n in facts["shape"]),
    "order": lambda facts: str(facts["order"]) if facts["solver"] else "",
    "solver": lambda facts: str(facts["solver"]),
    "rule": lambda facts: f"{facts['rule']}, {facts['nodes']} nodes" if facts["rule"] else "",
    "rank": lambda facts: str(facts["rank"]),
    "norm": lambda facts: "" if "value" in facts else f"{float(facts['norm']):.6g}",
    "error estimate": lambda facts: f"{float(facts['error_estimate']):.1e}",
    "memory": _memory,
}


def phrases(facts: dict[str, Any]) -> dict[str, str]:
    """Return, by heading, the facts that this kind of result has."""
    found = {}
    for heading, phrase in _PHRASES.items():
        try:
            found[heading] = phrase(facts)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            continue
    return {heading: text for heading, text in found.items() if text}


def title(record: Record) -> str:
    """Return the task and function of a job, such as ``frechet of power(p=0.3)``."""
    function = record.job.get("function")
    if not isinstance(function, dict) or not isinstance(parameters := function.get("parameters", {}), dict):
        return ""
    inside = ", ".join(f"{key}={value}" for key, value in parameters.items())
    return f"{record.job.get('task', 'frechet')} of {function.get('name')}" + (f"({inside})" if inside else "")


def outcome(record: Record) -> str:
    """Return the result of a job in a few words, or why it has none."""
    if record.status == "failed":
        return record.message
    found = phrases(record.result)
    named = (f"{heading} {found[heading]}" for heading in ("norm", "rank") if heading in found)
    return found.get("value") or ", ".join([*named, *filter(None, [found.get("shape") and f"shape {found['shape']}"])])


def readings(record: Record) -> list[str]:
    return [f"{file} was read as {how}" for file, how in record.read_as.items()]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def totals(records: Iterable[Record]) -> str:
    statuses = Counter(record.status for record in records)
    return ", ".join(f"{statuses[status]:,} {status}" for status in ("ok", "inaccurate", "failed") if statuses[status])
