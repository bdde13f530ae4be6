"""Seeded problems: entry point x family x function x directions x form of A x solver x tolerance."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from sparsefrechet.solvers import cholmod, rslab
from sparsefrechet.support.atomic import atomic_write

from .. import reference
from . import formats, operators
from .directions import Site
from .draws import pick, weighted
from .entry_points import ENTRY_POINTS, LEAST_ROWS, Call
from .functions import GROUPS, Function
from .kinds import KINDS, PLAIN, STIFF_KINDS, Kind, kind_of
from .matrices import FAMILIES, Matrix
from .references import Unsuitable, both_passes
from .stiff import calls, models
from .stiff import references as stiff_references

# log n is a uniform number to this power, which puts four in five below 5,000 rows.
SIZE_SKEW = 2
TOLERANCES = {1e-8: 70, 1e-4: 10, 1e-6: 10, 1e-10: 10}
SINGLE_RTOL = 1e-4
SOLVERS = {"auto": 68, "krylov": 8, "superlu": 5, "banded": 5, "cholmod": 8, "rslab": 5, "dense": 3, "amg": 12}
MOST_ROWS_BY_SOLVER = {"dense": 700, "amg": 10_000}
# A factorisation at each node is quick up to this n times the bandwidth.
MAX_ENVELOPE = 6e5
# Products alone cannot resolve rates or units that lie many decades apart.
BADLY_SCALED = ("decay_chain", "graded", "penalty_walls", "mixed_units", "nugget", "rough_nugget")
# A problem is ordinary if a plain method in double precision is within this share of rtol.
ORDINARY = 0.1
# Directions that are made to cancel, and draws at the limit, may lose this many times rtol instead; extended precision
# gains 2,048.
CANCELLING = 100 if np.finfo(np.longdouble).eps < np.finfo(float).eps else ORDINARY
# Results near the ends of the range of double precision are not ordinary.
SIZES = (1e-150, 1e150)
# Draws within one family before another is tried, so that the hard ones keep their share.
PATIENCE = 25
# A change to the references makes the cache stale.
SOURCES = b"".join(
    Path(__file__).with_name(f"{name}.py").read_bytes()
    for name in ("references", "entry_points", "functions", "matrices")
)
STIFF_SOURCES = SOURCES + Path(stiff_references.__file__).read_bytes()
# The rows of a stiff problem, with their weights. Up to 400, other methods run.
STIFF_ROWS = {(30, 400): 12, (420, 1500): 73, (1500, 6000): 15}
STIFF_SOLVERS = {"auto": 88, "superlu": 6, "banded": 6}
STIFF_AT_THE_LIMIT = 0.2
# One step of refinement leaves the square of a solve's error.
MAX_REFINED = 1e-4
EVERYDAY = Kind(
    {name: each.weight for name, each in ENTRY_POINTS.items()}, dict.fromkeys(FAMILIES), forms=operators.WEIGHTS
)


@dataclass(frozen=True)
class Problem:
    kind: str
    entry_point: str
    family: str
    matrix: Matrix
    f: Function
    call: Call
    form: str
    solver: str
    rtol: float
    # Whether a plain method in double precision is known to come near the tolerance, or to miss it.
    at_the_limit: bool = False

    @property
    def label(self) -> str:
        parts = [self.kind, self.entry_point, self.f.label, self.family, f"n = {self.matrix.n}", self.call.label]
        parts += [f"condition {self.matrix.condition:.0e}"] if self.matrix.condition else []
        parts += self.matrix.options if isinstance(self.matrix, models.Model) else []
        parts += ["at the limit"] * self.at_the_limit
        form = self.form if self.matrix.stored is None else type(self.matrix.given).__name__
        return ", ".join([*parts, form, f"solver {self.solver}", f"rtol {self.rtol:.0e}"])

    def run(self) -> np.ndarray:
        A = operators.FORMS[self.form](self.matrix.A if self.matrix.given is None else self.matrix.given)
        options = self.matrix.options if isinstance(self.matrix, models.Model) else {}
        return self.call.run(self.f.given, A, rtol=self.rtol, solver=self.solver, workers=1, **options)


def _form(rng: Generator, kind: Kind, family: str, matrix: Matrix) -> str:
    form = weighted(rng, kind.forms)
    if family in BADLY_SCALED:
        return "entries"
    exact_in_single = matrix.A.dtype == float and (matrix.A.data.astype(np.float32) == matrix.A.data).all()
    return "operator" if form == operators.SINGLE and not exact_in_single else form


def _solver(rng: Generator, family: str, matrix: Matrix, f: Function) -> str:
    """Return a named solver only where the documentation says that it suits."""
    solver = weighted(rng, SOLVERS)
    narrow = matrix.n * int(abs(np.subtract(*matrix.A.nonzero())).max()) <= MAX_ENVELOPE
    on_cut = family in ("grid", "rough_diffusion") and f.label in ("sqrt", "invsqrt", "log", "log1p", "inv")
    suits = {
        "krylov": family not in (*BADLY_SCALED, "helmholtz"),
        "superlu": narrow,
        "banded": narrow,
        "cholmod": (on_cut or bool(matrix.condition)) and cholmod.available(),
        "rslab": narrow and rslab.available(),
        "amg": on_cut or (family in ("grid", "rough_diffusion") and f.label.startswith("exp")),
    }
    return solver if suits.get(solver, True) and matrix.n <= MOST_ROWS_BY_SOLVER.get(solver, np.inf) else "auto"


def _draw(rng: Generator, label: str, entry_point: str, name: str, storage: str) -> Problem:
    kind, family = KINDS.get(label, EVERYDAY), FAMILIES[name]
    least, limit = ENTRY_POINTS[entry_point].rows
    most = min(limit, family.most_rows)
    matrix = family.build(rng, int(least * (most / least) ** (rng.random() ** SIZE_SKEW)))
    if kind.complex_only and matrix.A.dtype.kind != "c":
        raise Unsuitable
    matrix = formats.stored_as(rng, matrix, storage) if kind.any_format else matrix
    group = pick(rng, kind.families[name] or family.groups)
    f, site = GROUPS[group](rng, matrix), Site.draw(rng, matrix)
    for _ in range(PATIENCE if group == "root" and entry_point == "frechet_action" else 1):
        call = kind.calls.get(entry_point, ENTRY_POINTS[entry_point].draw)(site, f)
        if not call.derivative:
            break
    if matrix.n > limit or (group == "root" and call.derivative):
        raise Unsuitable
    form, solver, rtol = _form(rng, kind, name, matrix), _solver(rng, name, matrix, f), weighted(rng, TOLERANCES)
    form = form if ENTRY_POINTS[entry_point].operators else "entries"
    solver = solver if form == "entries" and solver not in ENTRY_POINTS[entry_point].unsuited else "auto"
    rtol = SINGLE_RTOL if form == operators.SINGLE else rtol
    return Problem(label, entry_point, name, matrix, f, call, form, solver, rtol)


def _bytes(array: Any) -> bytes:
    if sp.issparse(array):
        return b"".join(_bytes(part) for part in (*array.tocoo().coords, array.tocoo().data))
    return f"{array.shape} {array.dtype}".encode() + array.tobytes()


def _exact(case: Problem) -> tuple[np.ndarray, float]:
    """Return `both_passes`, from a file that is named after the data."""
    stiff = isinstance(case.matrix, models.Model)
    sources = STIFF_SOURCES if stiff else SOURCES
    passes = partial(stiff_references.both_passes, by_rows=case.call.by_rows) if stiff else both_passes
    key = hashlib.sha256(sources + f"{case.entry_point} {case.f.label} {case.call.label}".encode())
    for array in (case.matrix.A, *case.call.data, *(case.matrix.options.values() if stiff else ())):
        key.update(_bytes(array))
    path = reference.CACHE / f"large-{key.hexdigest()[:32]}.npz"
    if not path.exists():
        value, distance = passes(case.matrix, case.f, case.call.expected)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.savez(file, value=value, distance=distance)
    with np.load(path) as stored:
        return stored["value"], float(stored["distance"])


def _draw_stiff(rng: Generator, label: str, entry_point: str, family: str) -> Problem:
    model = models.FAMILIES[family](rng, int(rng.integers(*weighted(rng, STIFF_ROWS))))
    model.A.sum_duplicates()  # or SciPy would sort the indices later, under the directions that share them
    group = pick(rng, STIFF_KINDS[label][family])
    f = calls.GROUPS[group](rng, model)
    call = calls.CALLS[entry_point][0](Site.draw(rng, model), f)
    form = "operator" if group == "wave" and rng.random() < 0.1 else "entries"
    solver = "auto" if group in ("wave", "travel", "turns") else weighted(rng, STIFF_SOLVERS)
    return Problem(label, entry_point, family, model, f, call, form, solver, weighted(rng, TOLERANCES))


def _stiff_problem(rng: Generator, label: str) -> tuple[Problem, np.ndarray]:
    entry_point = weighted(rng, {name: weight for name, (_, weight) in calls.CALLS.items()})
    share = CANCELLING if rng.random() < STIFF_AT_THE_LIMIT else ORDINARY
    while True:
        family = pick(rng, list(STIFF_KINDS[label]))
        for _ in range(PATIENCE):
            try:
                value, distance = _exact(case := _draw_stiff(rng, label, entry_point, family))
            except Unsuitable:
                continue
            if distance <= min(share * case.rtol, MAX_REFINED) and SIZES[0] < abs(value).max() < SIZES[1]:
                return replace(case, at_the_limit=distance > ORDINARY * case.rtol), value


def problem(seed: int, number: int) -> tuple[Problem, np.ndarray]:
    """Return problem `number` of the sweep `seed`, and its answer; it does not depend on the other problems."""
    rng = np.random.default_rng([seed, number, LEAST_ROWS])
    if (label := kind_of(number)) in STIFF_KINDS:
        return _stiff_problem(rng, label)
    kind, storage = (
        KINDS.get(label, EVERYDAY),
        formats.FORMATS[(seed + number // 3 // len(KINDS)) % len(formats.FORMATS)],
    )
    entry_point = weighted(rng, kind.entry_points)
    if label == PLAIN:
        families = ENTRY_POINTS[entry_point].families or {name: each.weight for name, each in FAMILIES.items()}
    else:
        families = dict.fromkeys(kind.families, 1.0)
    at_the_limit = kind.at_the_limit and rng.random() < kind.at_the_limit
    while True:
        family = weighted(rng, families)
        for _ in range(PATIENCE):
            try:
                case = _draw(rng, label, entry_point, family, storage)
                value, distance = _exact(case)
            except Unsuitable:
                continue
            allowed = case.rtol * (CANCELLING if at_the_limit or "nearly_orthogonal" in case.call.label else ORDINARY)
            if ORDINARY * np.finfo(float).eps * case.matrix.condition > allowed:
                continue
            if distance <= allowed and (SIZES[0] < abs(value).max() < SIZES[1] or not (distance or value.any())):
                return case, value
