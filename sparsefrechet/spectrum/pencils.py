"""The operator that a mass matrix and a null space make of A, and the checks that they are what they claim to be."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..errors import DomainError, InputError, SpectrumError
from ..functions import resolve
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..solvers.mass import MassMatrix
from ..support.arrays import EPS, entry_rows, row_norms
from . import enclose

# A null vector may leave a residual of rtol times the norm of A, within these limits.
NULL_RESIDUAL = 1e3 * EPS, 1e-6
# Columns that are dependent to within this add nothing to a null space.
DEPENDENT = 1e-10


def _metric(mass: Operator) -> MassMatrix:
    if not mass.hermitian:
        raise InputError("mass is not Hermitian; it must be symmetric positive definite, as (M + M.T) / 2 may be")
    for row in np.flatnonzero(mass.diagonal.real <= 0):
        raise DomainError(
            f"mass is not positive definite: its diagonal is {mass.diagonal[row].real:.6g} in row {row}; "
            "remove the rows and columns of constraints and fixed values from both matrices"
        )
    csr, scales = mass.csr, mass.diagonal.real**-0.5
    scaled = Operator(csr.data * (scales[entry_rows(csr.indptr)] * scales[csr.indices]), mass.work, mass.pattern)
    if mass.nnz == mass.n:
        return MassMatrix(mass, scaled, 1.0, 1.0)
    with suppress(SpectrumError):
        if not (found := enclose(scaled, resolve("invsqrt"))).doubt:
            return MassMatrix(mass, scaled, *found.real_range)
    raise DomainError(
        "mass is not positive definite: it has an eigenvalue that is negative, or zero to working precision"
    )


def _null_basis(stiffness: Operator, mass: Operator, given: np.ndarray, rtol: float) -> np.ndarray:
    """Return columns that are orthonormal in M."""
    if not stiffness.hermitian:
        raise InputError("nullspace is for a Hermitian A, and this one is not; scale it to be, or use mass")
    for column in np.flatnonzero(~given.any(axis=0)):
        raise InputError(f"column {column} of nullspace is zero; each must be a vector that A takes to zero")
    given = given / np.abs(given).max(axis=0)
    basis, values, _ = np.linalg.svd(given / row_norms(given.T), full_matrices=False)
    basis = basis[:, values > DEPENDENT * values[0]] if given.shape[1] > 1 else given / values[0] / row_norms(given.T)
    allowed = max(np.clip(rtol, *NULL_RESIDUAL), 64 * stiffness.precision)
    residual = float(row_norms(stiffness.apply(basis).T / (stiffness.norm or 1.0)).max())
    if not residual <= allowed:
        raise InputError(
            f"nullspace is not null: A takes a vector in it to {residual:.1e} of the norm of A, "
            f"and at most {allowed:.0e} counts as zero; correct it, or leave it out"
        )
    if basis.shape[1] == stiffness.n:
        raise InputError("nullspace spans all vectors, so nothing is left of A")
    for _ in range(2):
        basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.conj().T @ mass.apply(basis))).conj().T
    return basis


def _check_complete(operator: Generalized) -> None:
    """The search for a root's enclosure is the quicker one, and is often wanted anyway."""
    for name in ("invsqrt", "inv") if operator.filler > 0 else ("inv",):
        with suppress(SpectrumError):
            enclose(operator, resolve(name))
            return
    raise SpectrumError(
        "nullspace is not all of the null space: A is still singular to working precision away from it; "
        "a Laplacian has one null vector for each component of its graph, and an elastic body one for each rigid motion"
    )


def generalized(stiffness: Operator, mass: Operator | None, null: np.ndarray | None, rtol: float) -> Generalized:
    mass = mass or Operator(sp.eye_array(stiffness.n, format="csr"))
    metric = _metric(mass)
    basis = np.zeros((stiffness.n, 0)) if null is None else _null_basis(stiffness, mass, null, rtol)
    operator = Generalized(stiffness, metric, basis)
    if null is not None and stiffness.has_entries:
        _check_complete(operator)
    return operator
