"""Kinds of problem on which a sample of points, one random vector or a second run is easily misled."""

from collections.abc import Callable
from dataclasses import dataclass, field

from . import entry_points, operators
from .directions import Site
from .entry_points import Call
from .functions import Function


@dataclass(frozen=True)
class Kind:
    # With their weights.
    entry_points: dict[str, float]
    # For each family, the groups of functions; None for its usual ones.
    families: dict[str, tuple[str, ...] | None]
    # Arguments of its own for some entry points.
    calls: dict[str, Callable[[Site, Function], Call]] = field(default_factory=dict)
    forms: dict[str, float] = field(default_factory=lambda: {"entries": 85, "operator": 15})
    complex_only: bool = False
    any_format: bool = False
    # The share of draws in which plain double precision may miss the tolerance, so that a warning is put to the test.
    at_the_limit: float = 0.0


# Those that take any family.
ALL_CALLS = {name: each.weight for name, each in entry_points.ENTRY_POINTS.items() if not each.families}
# Most of what is asked of a function with no special structure.
USUAL_CALLS = {
    "frechet_action": 10,
    "frechet": 3,
    "prepare": 1,
    "gradient": 1,
    "pattern_gradient": 1,
    "jacobian": 1,
    "trace_gradient": 2,
    "trace_gradient on the pattern": 1,
}
# The ends of their spectra are known exactly, as a tail needs.
KNOWN_SPECTRA = ("grid", "helmholtz", "neumann_grid")
HERMITIAN = (*KNOWN_SPECTRA, "hamiltonian", "rough_diffusion")
SINGULAR = ("neumann_grid", "graph_laplacian", "weak_layers")

PLAIN = "plain"
KINDS = {
    "poles": Kind(USUAL_CALLS, dict.fromkeys(HERMITIAN, ("near pole", "hidden pole"))),
    "windows": Kind(USUAL_CALLS, dict.fromkeys(HERMITIAN, ("window",))),
    "complex-values": Kind(USUAL_CALLS, dict.fromkeys(HERMITIAN, ("complex",))),
    "tails": Kind(USUAL_CALLS, dict.fromkeys(KNOWN_SPECTRA, ("tail",))),
    "dependent-columns": Kind(
        {"frechet_action": 6, "frechet": 1, "gradient": 1},
        dict.fromkeys(SINGULAR, ("root",)) | dict.fromkeys(("grid", "hamiltonian", "markov", "convection")),
        {
            "frechet_action": entry_points.on_dependent_columns,
            "frechet": entry_points.along_dependent_columns,
            "gradient": entry_points.gradient_of_dependent_columns,
        },
    ),
    "nearly-singular": Kind(
        {
            "trace_gradient on the pattern": 4,
            "trace_gradient": 3,
            "trace_hessian": 1,
            "frechet_action": 3,
            "frechet": 1,
            "gradient": 1,
        },
        dict.fromkeys(("nugget", "rough_nugget"), ("precision",)),
        forms={"entries": 1},
        at_the_limit=0.3,
    ),
    "formats": Kind(
        ALL_CALLS | {"pattern_gradient": sum(ALL_CALLS.values())},
        dict.fromkeys(("grid", "hamiltonian", "hubs", "directed", "markov", "convection", "schroedinger")),
        forms={"entries": 1},
        any_format=True,
    ),
    "complex-operators": Kind(
        ALL_CALLS,
        dict.fromkeys(("hamiltonian", "schroedinger", "lindblad", "absorbing")),
        forms={operators.LIKE: 3, "operator": 1, "operator_buffered": 1},
        complex_only=True,
    ),
    "equilibrium": Kind(
        {"frechet_action": 4, "frechet_action with times": 1, "jacobian": 1},
        dict.fromkeys(("neumann_grid", "weak_layers", "graph_laplacian"), ("short time",)),
        {
            "frechet_action": entry_points.near_equilibrium,
            "frechet_action with times": entry_points.near_equilibrium_over_times,
            "jacobian": entry_points.jacobian_near_equilibrium,
        },
        at_the_limit=0.3,
    ),
}

FIRST_STIFF = 2000
DEFINITE = ("decay", "decay", "decay", "branch", "branch", "pole")
# For each family of stiff/models.py, the groups of functions in stiff/calls.py.
STIFF_KINDS = {
    "stiff-chains": dict.fromkeys(("random_rates", "decays", "fast_reactions"), ("relaxation",))
    | {"rings": ("relaxation", "turns", "turns")},
    "pencils": dict.fromkeys(("consistent_mass", "lumped_mass", "graded_mass"), DEFINITE)
    | {"magnetic": (*DEFINITE, "rotation"), "convective": ("relaxation",)},
    "null-spaces": dict.fromkeys(
        ("free_bodies", "free_bodies_with_mass", "truss", "network"), ("decay", "branch", "branch", "pole")
    ),
    "badly-scaled": dict.fromkeys(("first_order", "first_order_damped", "scaled_schroedinger"), ("travel",))
    | {"scaled_stiffness": DEFINITE, "scaled_chain": ("relaxation", "travel")},
    "waves": dict.fromkeys(
        ("stiffness", "free_walls", "consistent_mass", "lumped_mass", "graded_mass", "magnetic", "truss"), ("wave",)
    ),
}


def kind_of(number: int) -> str:
    """Up to the stiff ones, every third problem is of a hard kind. Both sorts of kind take turns."""
    if number >= FIRST_STIFF:
        return list(STIFF_KINDS)[number % len(STIFF_KINDS)]
    return list(KINDS)[number // 3 % len(KINDS)] if number % 3 == 2 else PLAIN
