"""Exact derivatives from the tests' oracle, kept on disk, and one call of `frechet` with its verdict."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sparsefrechet as sf
from sparsefrechet.support.atomic import atomic_write
from tests.oracle import exact_derivative

CACHE = Path(__file__).resolve().parent.parent / "results" / "oracle"

# A name, or one with its parameters, such as ("exp", t) or ("phi", k, t).
Specification = str | tuple[Any, ...]


def exact(f: Specification, A: np.ndarray, directions: list[np.ndarray]) -> np.ndarray:
    """Return the exact derivative. Its file is named after the data, so a changed problem is computed anew."""
    data = np.array([A, *directions])
    key = hashlib.sha256(f"{f!r} {data.shape} {data.dtype}".encode() + data.tobytes()).hexdigest()
    path = CACHE / f"{key[:32]}.npy"
    if not path.exists():
        value = exact_derivative(f, A, directions)
        CACHE.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.save(file, value)
    return np.load(path)


def function_of(f: Specification) -> Any:
    return f if isinstance(f, str) else getattr(sf.functions, f[0])(*f[1:])


def watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """Return the result of the call, and whether it came with an AccuracyWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, any(issubclass(warning.category, sf.AccuracyWarning) for warning in caught)


def attempt(f: Specification, A: Any, directions: list[Any], **options: Any) -> tuple[sf.LowRankMatrix, bool]:
    return watched(lambda: sf.frechet(function_of(f), A, directions, **options))


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
