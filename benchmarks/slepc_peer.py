"""Time SLEPc's MFN on a saved problem. It runs under MPI, and needs only slepc4py."""

import sys
import time

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

TOLERANCES, BASES, REPEATS = (1e-7, 1e-8, 1e-9, 1e-10), (10, 30), 3


def main(path: str) -> None:
    """Print the least time of any setting that meets the tolerance. Assembly is not timed."""
    with np.load(path) as saved:
        indptr, indices, data, b, exact, rtol = (
            saved[key] for key in ("indptr", "indices", "data", "b", "exact", "rtol")
        )
    start, expected = (PETSc.Vec().createMPI(len(b)) for _ in range(2))
    first, last = start.getOwnershipRange()
    start.array[:], expected.array[:], own = b[first:last], exact[first:last], slice(indptr[first], indptr[last])
    rows = indptr[first : last + 1] - indptr[first], indices[own], data[own]
    A, found, seconds = PETSc.Mat().createAIJ([start.getSizes()] * 2, csr=rows), start.duplicate(), [np.inf]

    def solve(basis: int, tolerance: float) -> float:
        started, solver = time.perf_counter(), SLEPc.MFN().create()
        solver.setOperator(A)
        solver.getFN().setType("exp")
        solver.setDimensions(basis)
        solver.setTolerances(tolerance, 1000)
        solver.solve(start, found)
        return time.perf_counter() - started

    for basis in BASES:
        for tolerance in TOLERANCES:
            taken = solve(basis, tolerance)
            if (found - expected).norm() <= rtol * expected.norm():
                seconds += [taken, *(solve(basis, tolerance) for _ in range(REPEATS * (taken < 1)))]
                break
    PETSc.Sys.Print(min(seconds))


if __name__ == "__main__":
    main(sys.argv[1])
