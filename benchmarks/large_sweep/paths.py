"""Which code of the library a call went through."""

import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any
from unittest.mock import patch

import numpy as np

Condition = Callable[[tuple[Any, ...], Any], Any]


def _rule(*names: str) -> tuple[str, Condition]:
    return "methods.rules.choose", lambda arguments, family: family.name in names


def _krylov(question: str) -> tuple[str, Condition]:
    return (
        "methods.krylov.control.Run._answer",
        lambda given, _: type(given[0].form.problem.question).__name__ == question,
    )


# A function or method below sparsefrechet, and perhaps a condition on its arguments and its result.
PATHS: dict[str, str | tuple[str, Condition]] = {
    "back end: banded": "solvers.banded.analyze",
    "back end: superlu": "solvers.superlu.analyze",
    "back end: cholmod": "solvers.cholmod.analyze",
    "back end: rslab": "solvers.rslab.analyze",
    "loose solves": ("solvers.arnoldi.Arnoldi._allowed_residual", lambda _, allowed: allowed > 0),
    "back end: amg": "solvers.amg.analyze",
    "back end: dense": "solvers.dense.analyze",
    "Chebyshev": "solvers.chebyshev.Chebyshev.expand",
    "Chebyshev in two passes": "solvers.two_pass.TwoPass.formed",
    "stand-ins for Krylov bases": "methods.quadrature.forms.deferred.Deferred._formed",
    "polynomial Arnoldi": ("solvers.arnoldi.Arnoldi.expand", lambda given, _: np.isinf(given[0].poles).all()),
    "rational Arnoldi": ("solvers.arnoldi.Arnoldi.expand", lambda given, _: np.isfinite(given[0].poles).any()),
    "Arnoldi: probes of the resolvent": ("solvers.arnoldi.Arnoldi._gains", lambda given, _: given[0]._probed),
    "operator: entries read": ("operators.matrix_free.MatrixFree.read", lambda _, entries: entries),
    "root of a semidefinite matrix": "methods.quadrature.positive_powers._semidefinite",
    "window": "solvers.window.Windowed.solve",
    "polynomial: short": ("methods.short.solve", lambda _, answer: answer),
    "power series": "methods.polynomial.series._Truncation.expand",
    "polynomial: one step": ("methods.polynomial.steps.Steps.run", lambda given, _: given[0].stepping.steps == 1),
    "polynomial: several steps": ("methods.polynomial.steps.Steps.run", lambda given, _: given[0].stepping.steps > 1),
    "polynomial: on a disc": ("methods.polynomial.steps.Steps.run", lambda given, _: not given[0].stepping.ellipse.d),
    "polynomial: rounding measured": "methods.polynomial.sweeps.Sweep.measured",
    "polynomial: on the rows reached": "operators.block.BlockOperator.restricted",
    "polynomial: by an operator's products": "kernels.recurrence.Recurrence._by_products",
    "polynomial: whole derivative": "methods.polynomial.whole._Attempt.judge",
    "polynomial: any function": "methods.polynomial.hermitian.Series.run",
    "dense: scaling and squaring": "methods.dense.taylor._exponential",
    "dense: eigenvectors": "methods.dense.spectral._answer",
    "block operator: shared basis": (
        "solvers.coupled.ByStates.solve",
        lambda given, _: hasattr(given[0].inner, "poles"),
    ),
    "block operator: per node": (
        "solvers.coupled.ByStates.solve",
        lambda given, _: not hasattr(given[0].inner, "poles"),
    ),
    "quadrature: all times at once": "methods.quadrature.estimate.compared",
    "box: Lanczos": "spectrum.box.Boxes._by_lanczos",
    "rule: across a step": ("methods.rules.choose", lambda given, _: given[1].f.step),
    "low-rank form": "methods.quadrature.forms.low_rank.FactoredForm.integrand",
    "block form": "methods.quadrature.forms.blockwise.BlockForm.integrand",
    "trace: per node": "methods.quadrature.forms.trace.TraceForm.term",
    "trace: selected inversion": "solvers.multifrontal.selected.SelectedInverse.checked",
    "determinant": "methods.determinant._found",
    "trace: dense": "methods.dense.trace._answer",
    "polynomial: backwards": "kernels.reverse.Reverse.run",
    "polynomial: Jacobian": "methods.polynomial.action._Jacobian.flowed",
    "polynomial: backwards for any function": "methods.polynomial.adjoint._ChebyshevAdjoint.run",
    "rational Krylov: action": _krylov("Action"),
    "rational Krylov: Jacobian": _krylov("Jacobian"),
    "rational Krylov: Hessian": _krylov("Hessian"),
    "rational Krylov: gradient": "methods.krylov.forms._Gradient.values",
    "rational Krylov: rounding measured": "methods.krylov.control.Run._shift",
    "mass: by iteration": "solvers.mass.MassMatrix._iterated",
    "mass: shifted solves": ("solvers.generalized.resolvent", lambda given, _: not given[0].metric.is_identity),
    "null space: shifted solves": ("solvers.generalized.resolvent", lambda given, _: given[0].null.size),
    "null space: grounded": "solvers.generalized.grounding",
    "box: balanced": "spectrum.scaled._in_scaled_norm",
    "box: energy norm": "spectrum.scaled._energy_box",
    "spectrum: sector": ("spectrum.sector._of_scaled", lambda given, _: given[3] is None),
    "spectrum: sector of a scaled chain": ("spectrum.sector._of_scaled", lambda given, _: given[3] is not None),
    "by parts": "planner.subproblems._found",
    "trace: shared": "methods.quadrature.forms.trace._Shared.solve",
    "spectrum: Gershgorin": ("spectrum.hermitian.free_interval", lambda _, interval: interval is not None),
    "spectrum: Lanczos": "spectrum.hermitian.tighten",
    "spectrum: Lanczos on the inverse": "spectrum.hermitian._by_inverse",
    "spectrum: a positive vector": "spectrum.hermitian._by_positive_vector",
    "spectrum: discs": "spectrum.bounds.discs",
    "spectrum: diagonal scaling": "spectrum.general._HalfPlanes.add_scaled",
    "spectrum: Perron vectors": "spectrum.general._perron_scalings",
    "spectrum: numerical range by Lanczos": "spectrum.general._add_numerical_range",
    "spectrum: all eigenvalues": "spectrum.general._all_eigenvalues",
    "spectrum: round a pole": "spectrum.general.round_pole",
    "rule: conic": _rule("conic"),
    "rule: elliptic": _rule("elliptic"),
    "rule: conformal": _rule("hht1", "hht2", "hht3"),
    "rule: keyhole": _rule("keyhole"),
    "rule: residue": _rule("residue"),
    "rule: ellipse": _rule("ellipse"),
    "contour search": "methods.quadrature.remedies._best_contour",
    "cond: closed form": "condition.closed_forms.closed_form",
}


def _noting(function: Callable[..., Any], name: str, condition: Condition | None, seen: set[str]) -> Callable[..., Any]:
    @wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        result = function(*arguments, **keywords)
        if condition is None or condition(arguments, result):
            seen.add(name)
        return result

    return wrapper


@contextmanager
def watching() -> Iterator[set[str]]:
    """Yield a set that gains the name of each path as it is taken."""
    seen: set[str] = set()
    with ExitStack() as stack:
        for name, row in PATHS.items():
            dotted, condition = (row, None) if isinstance(row, str) else row
            place, _, attribute = dotted.rpartition(".")
            try:
                owner = pkgutil.resolve_name(f"sparsefrechet.{place}")
                function = getattr(owner, attribute)
            except (ImportError, AttributeError):
                print(f"The path {name!r} cannot be counted: there is no {dotted}", file=sys.stderr)
                continue
            wrapper = _noting(function, name, condition, seen)
            # A module that imported the function by name holds a reference of its own.
            modules = [module for key, module in list(sys.modules.items()) if key.startswith("sparsefrechet.")]
            for holder in {owner, *(module for module in modules if vars(module).get(attribute) is function)}:
                stack.enter_context(patch.object(holder, attribute, wrapper))
        yield seen
