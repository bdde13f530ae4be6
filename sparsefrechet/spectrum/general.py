"""Polygons round the spectrum of a matrix that is not Hermitian, by ever costlier means."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..errors import SpectrumError
from ..operators.enclosure import Enclosure, polygon
from ..operators.graph import components
from ..operators.operator import Operator
from ..solvers import factors
from ..support import rates
from ..support.arrays import EPS, norm
from ..support.probes import generator
from ..support.threads import ignoring_warnings
from . import bounds, hermitian, lanczos, numerical_range, sector
from .box import Boxes
from .eigenvalues import eigenvalues
from .request import Search, SupportRequest

# All eigenvalues of a block this large take a fraction of a second, a few seconds, and a minute.
QUICK_BLOCK, SLOW_BLOCK, MAX_BLOCK = 400, 1200, 4000
# Beyond this many points, rules are fitted to their hull.
MAX_POINTS = 4000
POWER_STEPS = 150
INVERSE_STEPS = 4
# exp matters this far to the left of the spectral abscissa ...
EXP_DEPTH = 25.0
# ... and a region this high there, plus a tenth of n, costs fewer nodes than a better one costs to find.
EXP_HEIGHT = 40.0
# Seen from the branch point, a polygon must stay this far from the cut, or the rule needs many nodes.
CUT_ANGLE = np.pi / 4
# A bound on the abscissa that may be this much too large for exp is still tried before all eigenvalues of a block
# below SLOW_BLOCK are computed; for a larger block, any bound is.
TRIAL_SLACK = 12.0
# A scaling that weakens the bound on the resolvent by more than exp of this says less than a probe does.
MAX_LOG_GAIN = 6.0
# A polygon is drawn out towards a cut that the numerical range touches, to this share of its distance.
NEAREST_SHARE = 1e-3
ARPACK_VALUES, ARPACK_RESTARTS = 12, 60


class _HalfPlanes:
    """The tightest bounds found so far, and `inner`, a lower bound on the support function of the spectrum."""

    def __init__(self, operator: Operator, request: SupportRequest) -> None:
        self.request, self.n = request, operator.n
        self.normals = bounds.normals(request.direction)
        self.support = np.full(len(self.normals), np.inf)
        # Bounds in the maximum norm hold in the 2-norm up to this factor.
        self.gain = float(np.sqrt(operator.n)) if operator.has_entries else 1.0
        self.numerical_range: Enclosure | None = None
        self.inner = -np.inf
        self.perron = not request.direction.imag and np.sign(request.direction.real) in operator.metzler_signs
        if operator.has_entries:
            self.inner = float((operator.diagonal.mean() / request.direction).real)
            if self.perron:
                signed = request.direction.real * operator.diagonal
                offset = signed - np.abs(signed)
                sums = (float((each + offset).min()) for each in (operator.row_sums, operator.column_sums))
                self.inner = max(float(signed.max()), *sums)

    def add(self, support: np.ndarray, where: np.ndarray | slice = slice(None)) -> None:
        self.support[where] = np.fmin(self.support[where], support)

    def add_matrix(self, operator: Operator, where: np.ndarray | slice = slice(None)) -> None:
        self.add(bounds.discs(operator, self.normals))
        self.add(support := numerical_range.support(operator, self.normals[where]), where)
        self.numerical_range = self.numerical_range or polygon(self.normals[where], support, 1.0)  # before any scaling

    def add_scaled(self, operator: Operator, logs: np.ndarray) -> Operator:
        scaled, spread = bounds.rescaled(operator, logs), float(np.ptp(logs))
        self.add_matrix(scaled)
        self.gain *= np.exp(spread) if spread < MAX_LOG_GAIN else np.inf
        return scaled

    @property
    def region(self) -> Enclosure:
        known = np.isfinite(self.support)
        return polygon(self.normals[known], self.support[known], self.gain)

    @property
    def support_is_tight(self) -> bool:
        if self.request.branch is not None:
            return self.support[0] < -self.request.branch
        return self.request.accepts_free(self.inner, self.support[0])

    def suffices(self, region: Enclosure, trial_slack: float = 0.0) -> bool:
        request = self.request
        if request.branch is not None:
            return _avoids_cut(region, request.branch, CUT_ANGLE)
        if not request.rate:
            return request.entire or trial_slack == np.inf
        turned = region.outline * (request.rate / request.direction)
        heights = turned.imag[turned.real >= turned.real.max() - EXP_DEPTH]
        near = self.support_is_tight or request.rate * (self.support[0] - self.inner) <= trial_slack
        # A dissipative matrix behaves as its numerical range says, however far left its eigenvalues lie.
        near = near or (self.n > QUICK_BLOCK and abs(self.support[0]) <= hermitian.NEAR_ZERO * self.support.max())
        return near and np.ptp(heights) / 2 <= EXP_HEIGHT + self.n / 10


def _avoids_cut(region: Enclosure, branch: float, angle: float) -> bool:
    clear = region.distance_to_ray(branch) > 64 * EPS * np.abs(region.points).min()
    return bool(clear and np.abs(np.angle(region.points - branch)).max() <= np.pi - angle)


def hull(points: np.ndarray, request: SupportRequest) -> Enclosure:
    evenly = np.exp((np.arange(64) + 0.5) * np.pi / 32 * 1j)
    normals = np.append(bounds.normals(request.direction), request.direction * evenly)
    return polygon(normals, np.array([(points * normal.conj()).real.max() for normal in normals]), np.inf)


def _all_eigenvalues(operator: Operator, request: SupportRequest, labels: np.ndarray) -> Search:
    yield rates.EIGENVALUES * float((np.bincount(labels) ** 3.0).sum())
    exact = eigenvalues(operator, request, labels)
    if len(exact.points) <= MAX_POINTS or request.pole:
        return exact
    region = hull(exact.points, request)
    return region if request.branch is None or _avoids_cut(region, request.branch, CUT_ANGLE) else exact


def _perron_scalings(operator: Operator, labels: np.ndarray, planes: _HalfPlanes) -> Iterator[None]:
    """Scale by ever better Perron vectors of the majorant: from products, then from solves."""
    normal = complex(planes.request.direction)
    majorant = bounds.majorant(operator, normal)

    def normalized(vector: np.ndarray) -> np.ndarray:
        return np.maximum(vector / np.bincount(labels, vector)[labels], 1e-150)

    def use(vector: np.ndarray) -> None:
        planes.add_scaled(operator, np.log(vector))
        if planes.perron:  # Collatz and Wielandt: each block's root is at least its smallest ratio
            least = np.full(labels.max() + 1, np.inf)
            np.minimum.at(least, labels, majorant @ vector / vector)
            planes.inner = max(planes.inner, float(least.max()))

    lift = 0.1 * float(abs(majorant).max()) - min(float(majorant.diagonal().min()), 0.0)
    vector = np.ones(operator.n)
    for _ in range(POWER_STEPS):
        vector = normalized(majorant @ vector + lift * vector)
    use(vector)
    yield
    related = Operator(majorant, operator.work)
    for _ in range(INVERSE_STEPS):
        shift = float((majorant @ vector / vector).max()) + 1e-10 * operator.norm
        if planes.request.branch is not None:
            shift = min(shift, -planes.request.branch)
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


def _cheap_to_factorize(operator: Operator) -> bool:
    """Say whether a factorisation costs no more than the products that would stand in for it."""
    options = hermitian.affordable(operator, definite=False)
    products = hermitian.MAX_PRODUCTS * rates.SPARSE * operator.nnz
    return bool(options) and options[0].factor <= rates.AFFORDABLE + products


def _add_numerical_range(operator: Operator, planes: _HalfPlanes) -> None:
    """Bound the numerical range by Lanczos: tightly in the direction that matters, roughly across it."""
    for axis in (0, 1):
        part = numerical_range.hermitian_part(operator, planes.normals[bounds.AXES[axis]])
        found = hermitian.tighten(part, planes.request if axis == 0 else SupportRequest(), 1.0, strict=False)
        planes.add(np.array([found.hi, -found.lo]), bounds.AXES[[axis, axis + 2]])


def _ritz_values(operator: Operator, apply: object, which: str) -> np.ndarray:
    linear = LinearOperator((operator.n, operator.n), apply, dtype=float if operator.real else complex)
    start = generator().standard_normal(operator.n)
    try:
        with ignoring_warnings(module="scipy|numpy"):
            return eigs(linear, ARPACK_VALUES, which=which, v0=start, tol=1e-8, maxiter=ARPACK_RESTARTS)[0]
    except ArpackError as error:  # its non-convergence carries the values that did converge
        return np.asarray(getattr(error, "eigenvalues", ()), dtype=complex)


def _guess(operator: Operator, planes: _HalfPlanes) -> Enclosure:
    """Return a few extreme eigenvalues, with the doubt that others may lie beyond."""
    request, branch = planes.request, planes.request.branch
    turn = request.direction if request.direction.imag else request.direction.real
    far_end = -planes.support[bounds.AXES[2]] * request.direction if branch is None else operator.norm + abs(branch)
    found = [np.array([far_end], dtype=complex)]
    if not request.direction.imag or not operator.real:
        found.append(turn * _ritz_values(operator, lambda x: operator.apply(x) / turn, "LR"))
    shift = branch if branch is not None else 1 / (request.rate or 1.0) * request.direction.real
    if factor := hermitian.factorize(operator, shift, definite=False):
        found.append(shift - 1 / _ritz_values(operator, lambda x: factor.solve(x.reshape(-1, 1)), "LM"))
    points = np.concatenate(found)
    if branch is not None:
        for value in points[np.abs(points - np.minimum(points.real, branch)) <= 16 * EPS * operator.typical_row]:
            raise request.violated(value)
    doubt = "no bound on the spectrum is tight enough, and the eigenvalues found may not be the outermost"
    return Enclosure(points, convex=False, doubt=f"{doubt}; pass `spectrum`")


def _improvements(operator: Operator, labels: np.ndarray, planes: _HalfPlanes) -> Iterator[None]:
    planes.add_matrix(operator)
    yield
    whole, operator = operator, bounds.within_blocks(operator, labels)
    if operator is not whole:
        planes.gain = np.inf
    # The scaling with the smallest Frobenius norm is the nearest to normal.
    scalings = [np.zeros(operator.n), bounds.balancing_logs(operator), bounds.symmetrizing_logs(operator)]
    logs = min(scalings, key=lambda logs: norm(bounds.rescaled(operator, logs).csr.data) * (1.01 if logs.any() else 1))
    if logs.any():
        operator = planes.add_scaled(operator, logs)
        yield
    if not planes.support_is_tight:
        for _ in _perron_scalings(operator, labels, planes):
            yield
            if planes.support_is_tight:
                break
    _add_numerical_range(operator, planes)
    yield


def enclose(operator: Operator, request: SupportRequest, sharp: bool) -> Search:
    """With `sharp`, the first answer was too wide: find eigenvalues, at any price."""
    planes = _HalfPlanes(operator, request)
    region, outer = (yield from _enclose(operator, planes, sharp)), planes.numerical_range
    if request.branch is not None and outer is not None and region.convex and region.gain == np.inf and not sharp:
        # Far from normal, A behaves as its numerical range says, and rules and solvers must be chosen for that.
        reach, gap = outer.real_range[0] - request.branch, region.real_range[0] - request.branch
        if -hermitian.NEAR_ZERO * operator.norm <= reach < gap / 2 and gap > 0:
            region = hull(np.append(region.points, request.branch + max(reach, NEAREST_SHARE * gap)), request)
    return replace(region, numerical_range=outer)


def _sector(operator: Operator, planes: _HalfPlanes) -> Generator[float, None, Enclosure | None]:
    """Return a sector for a stiff exponential, if there is one that is far lower than the polygon."""
    request, (right, top, _, bottom) = planes.request, planes.support[bounds.AXES]
    if not request.rate or request.direction.imag or not operator.system.has_entries:
        return None
    if (height := request.rate * max(top, bottom)) <= EXP_HEIGHT:
        return None
    # Most stiff systems are stable, whatever their discs say. The sector's own factorisation checks that guess.
    if abs(right) <= hermitian.NEAR_ZERO * operator.norm or (right > 0 and not planes.support_is_tight):
        right = max(planes.inner, 0.0) if planes.inner > hermitian.NEAR_ZERO * operator.norm else 0.0
    return (yield from sector.enclose(operator, request, right, height / EXP_DEPTH))


def _enclose(operator: Operator, planes: _HalfPlanes, sharp: bool) -> Search:
    request = planes.request
    if not operator.has_entries:
        if operator.n <= QUICK_BLOCK:
            return eigenvalues(operator, request)
        if operator.system.has_entries:
            box = Boxes(operator).box
            planes.add(box.support(planes.normals.conj()))
            if not sharp and (thin := (yield from _sector(operator, planes))):
                return thin
            yield rates.SCALED_POLYGON * operator.system.nnz
        _add_numerical_range(operator, planes)
    else:
        yield rates.FIRST_POLYGON * operator.nnz
        planes.add_matrix(operator, bounds.AXES)
        enough = not sharp and planes.suffices(region := planes.region)
        tries = not sharp and operator.n > QUICK_BLOCK and (planes.perron or not enough)
        if tries and (thin := (yield from _sector(operator, planes))):
            return thin
        if enough:
            return region
        labels = components(operator.pattern)
        sizes = np.bincount(labels)
        work = float((sizes[sizes > 1].astype(float) ** 3 + 50**3).sum())
        if work <= 2 * QUICK_BLOCK**3 or (sharp and work <= MAX_BLOCK**3):
            return (yield from _all_eigenvalues(operator, request, labels))
        yield rates.SCALED_POLYGON * operator.nnz
        for _ in _improvements(operator, labels, planes):
            # Only a Perron root is known to be real; another eigenvalue that far left may lie beside the cut.
            on_cut = request.branch is not None and planes.inner >= -request.branch - 4 * EPS * operator.typical_row
            if on_cut and planes.perron and not planes.support_is_tight:
                raise request.violated(-planes.inner, "at or below")
            if not sharp and planes.suffices(region := planes.region):
                return region
        trial_slack = TRIAL_SLACK if work <= SLOW_BLOCK**3 else np.inf
        if work <= MAX_BLOCK**3 and not planes.suffices(planes.region, trial_slack):
            return (yield from _all_eigenvalues(operator, request, labels))
    region = planes.region
    usable = not sharp or planes.support_is_tight if request.branch is None else _avoids_cut(region, request.branch, 0)
    return region if usable else _guess(operator, planes)


def round_pole(operator: Operator, request: SupportRequest) -> Enclosure:
    """Return a polygon with a hole at zero, from the smallest singular value."""
    planes = _HalfPlanes(operator, request)
    if operator.has_entries:
        planes.add_matrix(operator, bounds.AXES)
    elif operator.self_adjoint and operator.system.has_entries:
        ends = hermitian.gershgorin(operator)
        planes.add(np.array([ends.hi, 0.0, -ends.lo, 0.0]), bounds.AXES)
    else:
        _add_numerical_range(operator, planes)
    region = planes.region
    if region.moduli(0.0)[0] > 1e-6 * region.moduli(0.0)[1]:
        return region
    if operator.self_adjoint and operator.system.has_entries and operator.system.diagonal.real.min() > 0:
        with suppress(SpectrumError):  # a definite A has a quicker factorisation, and an interval for its spectrum
            if not (found := hermitian.interval(operator, SupportRequest(-1.0, branch=0.0))).doubt:
                return replace(found, hole=found.real_range[0])
    try:
        direct = hermitian.factorize(operator, 0.0, definite=False, keep=True)
        factor = direct or factors.factorize(operator, "amg", 0.0)
    except SpectrumError:
        raise request.violated(0j) from None
    # Rows are scaled first, so that a graded matrix is not taken for singular.
    largest: list[float] = []
    for scale in (operator.row_sums[:, None], operator.norm) if operator.has_entries else (operator.norm,):

        def apply(x: np.ndarray, scale: np.ndarray | float = scale) -> np.ndarray:
            return (scale * factor.solve(factor.solve(scale * x[:, None]).conj(), transpose=True).conj())[:, 0]

        for seen in lanczos.ranges(apply, operator.n, hermitian.MAX_SOLVES):
            if not seen.inner_hi < (hermitian.ROUNDINGS * EPS) ** -2 and not largest:
                raise request.violated(0j)
            if seen.hi <= 2 * seen.inner_hi:
                break
        largest.append(seen.hi)
    return replace(region, hole=operator.norm / np.sqrt(largest[-1]), gain=np.inf)
