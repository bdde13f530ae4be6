"""Polygons round the spectrum of a matrix that is not Hermitian, by ever dearer means."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..errors import SpectrumError
from ..problem.enclosure import Enclosure, polygon
from ..problem.graph import components
from ..problem.matrix import Matrix, Operator
from ..solvers import Workspace
from ..support.arrays import EPS, norm
from ..support.probes import generator
from ..support.threads import ignoring_warnings
from . import bounds, hermitian, lanczos
from .edges import SpectralEdge
from .eigenvalues import eigenvalues

# All eigenvalues of a block this large take a fraction of a second, a few seconds, and a minute.
QUICK_BLOCK, SLOW_BLOCK, MAX_BLOCK = 400, 1200, 4000
# Beyond this many points, rules are fitted to their hull.
MAX_POINTS = 4000
POWER_STEPS = 150
INVERSE_STEPS = 4
# exp matters this far to the left of the edge ...
EXP_DEPTH = 25.0
# ... and a region this high there, plus a tenth of n, costs fewer nodes than a better one costs to find.
EXP_HEIGHT = 40.0
# Seen from the branch point, a polygon must stay this far from the cut, or the rule needs many nodes.
CUT_ANGLE = np.pi / 4
# An edge that may be this much too wide for exp is still tried before all eigenvalues of a block
# below SLOW_BLOCK are computed; for a larger one, any edge is.
TRIAL_SLACK = 12.0
# A scaling that weakens the bound on the resolvent by more than exp of this says less than a probe does.
MAX_LOG_GAIN = 6.0
# A polygon is drawn out towards a cut that the numerical range touches, to this share of its distance.
NEAREST_SHARE = 1e-3
ARPACK_VALUES, ARPACK_RESTARTS = 12, 60


class _HalfPlanes:
    """The tightest bounds found so far, and a point that the edge is known to reach."""

    def __init__(self, matrix: Matrix, edge: SpectralEdge) -> None:
        self.edge, self.n = edge, matrix.n
        self.normals = bounds.normals(edge.direction)
        self.support = np.full(len(self.normals), np.inf)
        # Bounds in the maximum norm hold in the 2-norm up to this factor.
        self.gain = float(np.sqrt(matrix.n)) if matrix.has_entries else 1.0
        self.numerical_range: Enclosure | None = None
        self.inner = -np.inf
        self.perron = matrix.has_entries and bounds.is_own_majorant(matrix, complex(edge.direction))
        if matrix.has_entries:
            self.inner = float((matrix.diagonal.mean() / edge.direction).real)
            if self.perron:
                signed = edge.direction.real * matrix.diagonal
                offset = signed - np.abs(signed)
                sums = (float((each + offset).min()) for each in (matrix.row_sums, matrix.column_sums))
                self.inner = max(float(signed.max()), *sums)

    def add(self, support: np.ndarray, where: np.ndarray | slice = slice(None)) -> None:
        self.support[where] = np.fmin(self.support[where], support)

    def add_matrix(self, matrix: Matrix, where: np.ndarray | slice = slice(None)) -> None:
        self.add(bounds.discs(matrix, self.normals))
        self.add(support := bounds.numerical_range(matrix, self.normals[where]), where)
        self.numerical_range = self.numerical_range or polygon(self.normals[where], support, 1.0)  # before any scaling

    def add_scaled(self, matrix: Matrix, logs: np.ndarray) -> Matrix:
        scaled, spread = bounds.rescaled(matrix, logs), float(np.ptp(logs))
        self.add_matrix(scaled)
        self.gain *= np.exp(spread) if spread < MAX_LOG_GAIN else np.inf
        return scaled

    @property
    def region(self) -> Enclosure:
        known = np.isfinite(self.support)
        return polygon(self.normals[known], self.support[known], self.gain)

    @property
    def edge_is_tight(self) -> bool:
        if self.edge.branch is not None:
            return self.support[0] < -self.edge.branch
        return self.edge.accepts_free(self.inner, self.support[0])

    def suffices(self, region: Enclosure, trial_slack: float = 0.0) -> bool:
        edge = self.edge
        if edge.branch is not None:
            return _avoids_cut(region, edge.branch, CUT_ANGLE)
        if not edge.rate:
            return edge.entire or trial_slack == np.inf
        turned = region.outline * (edge.rate / edge.direction)
        heights = turned.imag[turned.real >= turned.real.max() - EXP_DEPTH]
        near = self.edge_is_tight or edge.rate * (self.support[0] - self.inner) <= trial_slack
        # A dissipative matrix behaves as its numerical range says, however far left its eigenvalues lie.
        near = near or (self.n > QUICK_BLOCK and abs(self.support[0]) <= hermitian.ZERO_EDGE * self.support.max())
        return near and np.ptp(heights) / 2 <= EXP_HEIGHT + self.n / 10


def _avoids_cut(region: Enclosure, branch: float, angle: float) -> bool:
    clear = region.distance_to_ray(branch) > 64 * EPS * np.abs(region.points).min()
    return bool(clear and np.abs(np.angle(region.points - branch)).max() <= np.pi - angle)


def hull(points: np.ndarray, edge: SpectralEdge) -> Enclosure:
    normals = np.append(
        bounds.normals(edge.direction), edge.direction * np.exp((np.arange(64) + 0.5) * np.pi / 32 * 1j)
    )
    return polygon(normals, np.array([(points * normal.conj()).real.max() for normal in normals]), np.inf)


def _all_eigenvalues(matrix: Matrix, edge: SpectralEdge, labels: np.ndarray) -> Enclosure:
    exact = eigenvalues(matrix, edge, labels)
    if len(exact.points) <= MAX_POINTS or edge.pole:
        return exact
    region = hull(exact.points, edge)
    return region if edge.branch is None or _avoids_cut(region, edge.branch, CUT_ANGLE) else exact


def _perron_scalings(workspace: Workspace, matrix: Matrix, labels: np.ndarray, planes: _HalfPlanes) -> Iterator[None]:
    """Scale by ever better Perron vectors of the majorant: from products, then from solves."""
    normal = complex(planes.edge.direction)
    majorant = bounds.majorant(matrix, normal)

    def normalized(vector: np.ndarray) -> np.ndarray:
        return np.maximum(vector / np.bincount(labels, vector)[labels], 1e-150)

    def use(vector: np.ndarray) -> None:
        planes.add_scaled(matrix, np.log(vector))
        if planes.perron:  # Collatz and Wielandt: each block's root is at least its smallest ratio
            least = np.full(labels.max() + 1, np.inf)
            np.minimum.at(least, labels, majorant @ vector / vector)
            planes.inner = max(planes.inner, float(least.max()))

    lift = 0.1 * float(abs(majorant).max()) - min(float(majorant.diagonal().min()), 0.0)
    vector = np.ones(matrix.n)
    for _ in range(POWER_STEPS):
        vector = normalized(majorant @ vector + lift * vector)
    use(vector)
    yield
    related = workspace.related(Matrix(majorant))
    for _ in range(INVERSE_STEPS):
        shift = float((majorant @ vector / vector).max()) + 1e-10 * matrix.norm
        if planes.edge.branch is not None:
            shift = min(shift, -planes.edge.branch)
        try:
            factor = hermitian.factorize(related, shift, definite=False) if _cheap_to_factorize(related) else None
        except SpectrumError:
            return
        for _ in range(INVERSE_STEPS):
            if factor is None or not ((vector := factor.solve(vector[:, None])[:, 0]) > 0).all():
                return
            vector = normalized(vector)
        use(vector)
        yield


def _cheap_to_factorize(workspace: Workspace) -> bool:
    """Say whether a factorisation costs no more than the products that would stand in for it."""
    options = hermitian.affordable(workspace, definite=False)
    return bool(options) and options[0].factor <= 1 + hermitian.MAX_PRODUCTS * 1e-9 * workspace.matrix.nnz


class _HermitianPart(Operator):
    """The Hermitian part of turn * A, for an operator A. It may be all rounding, so it is not probed."""

    hermitian, real = True, False

    def __init__(self, whole: Matrix, turn: complex) -> None:
        self.whole, self.turn, self.work = whole, turn, whole.work
        self.n, self.nnz, self.norm, self.precision = whole.n, 2 * whole.nnz, whole.norm, whole.precision

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.turn * self.whole.apply(block) + (self.turn * self.whole.apply(block.conj(), True)).conj()


def _hermitian_part(matrix: Matrix, normal: complex) -> Matrix:
    turn = normal.conjugate() / 2 if abs(normal.imag) > EPS else normal.real / 2
    if not matrix.has_entries:
        return _HermitianPart(matrix, turn)
    turned = turn * matrix.csr
    return Matrix(turned + turned.conj().T)


def _add_numerical_range(workspace: Workspace, matrix: Matrix, planes: _HalfPlanes) -> None:
    """Bound the numerical range by Lanczos: tightly at the edge that matters, roughly at the sides."""
    for axis in (0, 1):
        part = workspace.related(_hermitian_part(matrix, planes.normals[bounds.AXES[axis]]))
        found = hermitian.tighten(part, planes.edge if axis == 0 else SpectralEdge(), 1.0, strict=False)
        planes.add(np.array([found.hi, -found.lo]), bounds.AXES[[axis, axis + 2]])


def _ritz_values(matrix: Matrix, apply: object, which: str) -> np.ndarray:
    operator = LinearOperator((matrix.n, matrix.n), apply, dtype=float if matrix.real else complex)
    start = generator().standard_normal(matrix.n)
    try:
        with ignoring_warnings(module="scipy|numpy"):
            return eigs(operator, ARPACK_VALUES, which=which, v0=start, tol=1e-8, maxiter=ARPACK_RESTARTS)[0]
    except ArpackError as error:  # its non-convergence carries the values that did converge
        return np.asarray(getattr(error, "eigenvalues", ()), dtype=complex)


def _guess(workspace: Workspace, planes: _HalfPlanes) -> Enclosure:
    """Return a few extreme eigenvalues, with the doubt that others may lie beyond."""
    matrix, edge = workspace.matrix, planes.edge
    turn = edge.direction if edge.direction.imag else edge.direction.real
    far_end = (
        -planes.support[bounds.AXES[2]] * edge.direction if edge.branch is None else matrix.norm + abs(edge.branch)
    )
    found = [np.array([far_end], dtype=complex)]
    if not edge.direction.imag or not matrix.real:
        found.append(turn * _ritz_values(matrix, lambda x: matrix.apply(x) / turn, "LR"))
    shift = edge.branch if edge.branch is not None else 1 / (edge.rate or 1.0) * edge.direction.real
    if factor := hermitian.factorize(workspace, shift, definite=False):
        found.append(shift - 1 / _ritz_values(matrix, lambda x: factor.solve(x.reshape(-1, 1)), "LM"))
    points = np.concatenate(found)
    if edge.branch is not None:
        distances = np.abs(points - np.minimum(points.real, edge.branch))
        for value in points[distances <= 16 * EPS * matrix.typical_row]:
            raise edge.violated(value)
    doubt = (
        "no bound on the spectrum is tight enough, and the eigenvalues found may not be the outermost; pass `spectrum`"
    )
    return Enclosure(points, convex=False, doubt=doubt)


def _improvements(workspace: Workspace, labels: np.ndarray, planes: _HalfPlanes) -> Iterator[None]:
    planes.add_matrix(workspace.matrix)
    yield
    matrix = bounds.within_blocks(workspace.matrix, labels)
    if matrix is not workspace.matrix:
        planes.gain = np.inf
    # The scaling with the smallest Frobenius norm is the nearest to normal.
    scalings = [np.zeros(matrix.n), bounds.balancing_logs(matrix), bounds.symmetrizing_logs(matrix)]
    logs = min(scalings, key=lambda logs: norm(bounds.rescaled(matrix, logs).csr.data) * (1.01 if logs.any() else 1))
    if logs.any():
        matrix = planes.add_scaled(matrix, logs)
        yield
    if not planes.edge_is_tight:
        for _ in _perron_scalings(workspace, matrix, labels, planes):
            yield
            if planes.edge_is_tight:
                break
    _add_numerical_range(workspace, matrix, planes)
    yield


def enclose(workspace: Workspace, edge: SpectralEdge, sharp: bool) -> Enclosure:
    """With `sharp`, the first answer was too wide: find eigenvalues, at any price."""
    planes = _HalfPlanes(workspace.matrix, edge)
    region, outer = _enclose(workspace, planes, sharp), planes.numerical_range
    if edge.branch is not None and outer is not None and region.convex and region.gain == np.inf and not sharp:
        # Far from normal, A behaves as its numerical range says, and rules and solvers must be chosen for that.
        reach, gap = outer.real_range[0] - edge.branch, region.real_range[0] - edge.branch
        if -hermitian.ZERO_EDGE * workspace.matrix.norm <= reach < gap / 2 and gap > 0:
            region = hull(np.append(region.points, edge.branch + max(reach, NEAREST_SHARE * gap)), edge)
    return replace(region, numerical_range=outer)


def dear_work(matrix: Matrix, edge: SpectralEdge) -> float | None:
    """Return the cubes of the sizes of the irreducible blocks, summed; None if the first polygon will do."""
    planes = _HalfPlanes(matrix, edge)
    planes.add_matrix(matrix, bounds.AXES)
    return None if planes.suffices(planes.region) else float((np.bincount(components(matrix)) ** 3.0).sum())


def _enclose(workspace: Workspace, planes: _HalfPlanes, sharp: bool) -> Enclosure:
    matrix, edge = workspace.matrix, planes.edge
    if not matrix.has_entries:
        if matrix.n <= QUICK_BLOCK:
            return eigenvalues(matrix, edge)
        _add_numerical_range(workspace, matrix, planes)
    else:
        planes.add_matrix(matrix, bounds.AXES)
        if not sharp and planes.suffices(region := planes.region):
            return region
        labels = components(matrix)
        sizes = np.bincount(labels)
        work = float((sizes[sizes > 1].astype(float) ** 3 + 50**3).sum())
        if work <= 2 * QUICK_BLOCK**3 or (sharp and work <= MAX_BLOCK**3):
            return _all_eigenvalues(matrix, edge, labels)
        for _ in _improvements(workspace, labels, planes):
            # Only a Perron root is known to be real; another eigenvalue that far left may lie beside the cut.
            on_cut = edge.branch is not None and planes.inner >= -edge.branch - 4 * EPS * matrix.typical_row
            if on_cut and planes.perron and not planes.edge_is_tight:
                raise edge.violated(-planes.inner, "at or below")
            if not sharp and planes.suffices(region := planes.region):
                return region
        trial_slack = TRIAL_SLACK if work <= SLOW_BLOCK**3 else np.inf
        if work <= MAX_BLOCK**3 and not planes.suffices(planes.region, trial_slack):
            return _all_eigenvalues(matrix, edge, labels)
    region = planes.region
    usable = _avoids_cut(region, edge.branch, 0.0) if edge.branch is not None else not sharp or planes.edge_is_tight
    return region if usable else _guess(workspace, planes)


def round_pole(workspace: Workspace, edge: SpectralEdge) -> Enclosure:
    """Return a polygon with a hole at zero, from the smallest singular value."""
    matrix = workspace.matrix
    planes = _HalfPlanes(matrix, edge)
    if matrix.has_entries:
        planes.add_matrix(matrix, bounds.AXES)
    else:
        _add_numerical_range(workspace, matrix, planes)
    region = planes.region
    if region.moduli(0.0)[0] > 1e-6 * region.moduli(0.0)[1]:
        return region
    try:
        factor = hermitian.factorize(workspace, 0.0, definite=False, keep=True) or workspace.factor("amg", 0.0)
    except SpectrumError:
        raise edge.violated(0j) from None
    # Rows are scaled first, so that a graded matrix is not taken for singular.
    largest: list[float] = []
    for scale in (matrix.row_sums[:, None], matrix.norm) if matrix.has_entries else (matrix.norm,):

        def apply(x: np.ndarray, scale: np.ndarray | float = scale) -> np.ndarray:
            return (scale * factor.solve(factor.solve(scale * x[:, None]).conj(), transpose=True).conj())[:, 0]

        for seen in lanczos.ranges(apply, matrix.n, hermitian.MAX_SOLVES):
            if not seen.inner_hi < (hermitian.ROUNDINGS * EPS) ** -2 and not largest:
                raise edge.violated(0j)
            if seen.hi <= 2 * seen.inner_hi:
                break
        largest.append(seen.hi)
    return replace(region, hole=matrix.norm / np.sqrt(largest[-1]), gain=np.inf)
