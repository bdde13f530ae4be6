"""The options `mass` and `nullspace`, matched to A. Together with it they make the operator that f is taken of."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError
from ..operators.operator import Operator
from ..problem.options import Options
from ..support.arrays import as_double, canonical_csr
from ..support.threads import blas_threads
from .objects import matrix_on
from .parsing import as_block


def mass_matrix(given: object, operator: Operator) -> sp.sparray | np.ndarray:
    """Return the entries of M, on the rows of A."""
    if isinstance(given, LinearOperator):
        raise InputError("mass is a LinearOperator, but it needs its entries; pass a sparse or dense matrix")
    entries = matrix_on(given, operator.n, operator.nodes, "mass")
    entries = entries if sp.issparse(entries) else as_double(entries, "mass")
    if entries.shape != (operator.n,) * 2:
        hint = "; for a lumped mass, pass scipy.sparse.diags_array of it" * (entries.shape == (operator.n,))
        raise InputError(f"mass has shape {entries.shape}, but A is {operator.n} by {operator.n}{hint}")
    return entries


def reduced(operator: Operator, options: Options) -> Operator:
    """Return the operator of f. A keeps it, with its factorisations, for as long as the options are the same."""
    if operator.metric or (options.mass is None and options.nullspace is None):
        return operator
    kept = operator.reduction
    if kept is None or kept[0] is not options.mass or kept[1] is not options.nullspace:
        from ..spectrum.pencils import generalized

        mass = null = None
        if options.mass is not None:
            mass = Operator(canonical_csr(mass_matrix(options.mass, operator), "mass"))
        if options.nullspace is not None:
            null = as_block(options.nullspace, operator.n, "nullspace", operator.nodes)
        with np.errstate(all="ignore"), blas_threads(1):
            # A copy, since a cycle would keep the factorisations in memory.
            found = generalized(operator.alias(), mass, null if null is not None and null.size else None, options.rtol)
        operator.reduction = kept = options.mass, options.nullspace, found
    return kept[2]


def refuse(options: Options, name: str) -> None:
    for option in ("mass", "nullspace"):
        if getattr(options, option) is not None:
            raise InputError(
                f"{name} does not take {option}; for a small problem, form the matrix itself and pass that"
            )
