"""Time read_matrix beside scipy.io.mmread on clean Matrix Market files.

python benchmarks/reading.py [--entries 10000000] [--repeats 5]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from sparsefrechet.io import read_matrix

ENTRIES_PER_ROW = 10
READERS: dict[str, Callable[[Path], object]] = {
    "mmread": scipy.io.mmread,
    "mmread + tocsr": lambda path: scipy.io.mmread(path).tocsr(),
    "read_matrix": read_matrix,
}


def matrices(entries: int) -> Iterator[tuple[str, sp.coo_array]]:
    """Yield the orders that files come in: by columns in the SuiteSparse collection, by rows from CSR, or none."""
    rng = np.random.default_rng(0)
    n = entries // ENTRIES_PER_ROW
    band = sp.dia_array((rng.standard_normal((ENTRIES_PER_ROW, n)), np.arange(ENTRIES_PER_ROW) - 5), shape=(n, n))
    yield "banded, by columns", band.tocsc().tocoo()
    scattered = sp.coo_array((rng.standard_normal(entries), tuple(rng.integers(n, size=(2, entries)))), shape=(n, n))
    yield "random, by rows", scattered.tocsr().tocoo()
    yield "random, by columns", scattered.tocsc().tocoo()
    yield "random, unordered", scattered


def best_seconds(path: Path, repeats: int) -> dict[str, float]:
    """Take the readers in turn, so that a change in the machine's load meets them all."""
    best = dict.fromkeys(READERS, np.inf)
    for _ in range(repeats):
        for name, reader in READERS.items():
            start = time.perf_counter()
            reader(path)
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description="Time read_matrix beside scipy.io.mmread.")
    parser.add_argument("--entries", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print("| File | " + " | ".join(READERS) + " | read_matrix / mmread |\n" + "|---" * (len(READERS) + 2) + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix.mtx")
        for name, matrix in matrices(arguments.entries):
            scipy.io.mmwrite(path, matrix, symmetry="general")
            if (read_matrix(path) != matrix.tocsr()).nnz:
                raise SystemExit(f"{name}: read_matrix gave another matrix than was written")
            best = best_seconds(path, arguments.repeats)
            times = " | ".join(f"{seconds:.2f} s" for seconds in best.values())
            print(f"| {name} | {times} | {best['read_matrix'] / best['mmread']:.2f} |", flush=True)


if __name__ == "__main__":
    main()
