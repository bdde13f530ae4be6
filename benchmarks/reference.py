"""Exact derivatives from the tests' oracle, kept on disk, and one call of `frechet` with its verdict."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import sparsefrechet as sf
from sparsefrechet.support.atomic import atomic_write
from tests.oracle import exact_derivative

CACHE = Path(__file__).resolve().parent.parent / "results" / "oracle"

# A name, or ("exp", t) or ("power", p).
Specification = str | tuple[str, complex]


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


def attempt(f: Specification, A: Any, directions: list[Any], **options: Any) -> tuple[sf.LowRankMatrix, bool]:
    """Return the result of `frechet`, and whether it came with an AccuracyWarning."""
    function = f if isinstance(f, str) else getattr(sf.functions, f[0])(f[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sf.frechet(function, A, directions, **options)
    return result, any(issubclass(warning.category, sf.AccuracyWarning) for warning in caught)


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
