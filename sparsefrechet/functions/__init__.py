"""The functions f, each described by the traits that rules need: growth, a cut, or poles."""

from cmath import isfinite
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from math import factorial
from numbers import Complex, Real
from typing import Any, ParamSpec, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support.arrays import is_integer
from ..support.records import changed
from . import measures
from .measures import Cut

__all__ = ["analytic", "cos", "cos_sqrt", "exp", "fermi", "phi", "power", "sign", "sin", "sinc_sqrt", "stieltjes"]

# Below this, log(1 + z) / z is its series to rounding.
_SERIES_RADIUS = 1e-4
# The density is sampled far beyond the ends of its support, and that must stay within the range of doubles.
MAX_SUPPORT = 1e100
# The node count grows with |p|.
MAX_POWER = 1000.0
# Beyond this, phi_k is 1 / k! to within little, and far from any integrator.
MAX_PHI = 20
# Where a user's function is tried, and how far from real its values may be: each, and beside the largest.
_SAMPLE = np.array([0.61 + 0.37j, 1.3 - 0.2j])
_REAL_RTOL, _REAL_ATOL = 1e-13, 1e-15


@dataclass(frozen=True)
class Step:
    """f(centre + y) = mean + height * tanh(pi y / (2 spacing)), with poles at odd multiples of i spacing.

    With no spacing, tanh becomes the sign of the real part.
    """

    centre: float
    spacing: float
    mean: float
    height: float


@dataclass(frozen=True)
class Function:
    """A scalar function and what is known of it. Call it for its values."""

    name: str
    values: Callable[[np.ndarray], np.ndarray] = field(repr=False)
    parameter: complex | None = None
    # Whether f(conj z) = conj f(z); None where only the values can tell.
    real: bool | None = field(default=True, repr=False)
    # t, if f is exp(t z).
    rate: complex | None = field(default=None, repr=False)
    # p, if f is z^p with p an integer.
    degree: int | None = field(default=None, repr=False)
    cut: Cut | None = field(default=None, repr=False)
    singularities: tuple[complex, ...] = field(default=(), repr=False)
    # Pairs (w, t), if f is the sum of w phi_k(t z) for k = `integrals`; phi_0 is exp.
    exponentials: tuple[tuple[complex, complex], ...] = field(default=(), repr=False)
    phi_index: int = field(default=0, repr=False)
    step: Step | None = field(default=None, repr=False)
    # |t|, if f is a wave in t sqrt(z).
    frequency: float = field(default=0.0, repr=False)
    # The name of the call that made f, and its arguments; this is what is pickled.
    recipe: tuple[str, tuple, dict[str, Any]] | None = field(default=None, repr=False, compare=False)

    def __call__(self, z: ArrayLike) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.values(np.asarray(z, dtype=complex))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return (_remade, self.recipe) if self.recipe else super().__reduce_ex__(protocol)

    def is_real_at(self, points: np.ndarray) -> bool:
        """Say whether f(conj z) = conj f(z) to rounding, wherever both are finite."""
        values, mirrored = self(points), self(points.conj()).conj()
        sizes = np.abs(np.where(np.isfinite(values), values, 0))
        with np.errstate(all="ignore"):
            return not (np.abs(values - mirrored) > _REAL_RTOL * sizes + _REAL_ATOL * sizes.max()).any()

    @property
    def seems_real(self) -> bool:
        """For a user's function this is a guess, which chooses the arithmetic. The methods check it."""
        return self.is_real_at(_SAMPLE) if self.real is None else self.real

    @property
    def label(self) -> str:
        if self.step and self.step.spacing:
            return f"{self.name}({self.step.centre:g}, {self.step.spacing / np.pi:g})"
        plain = self.parameter is None or (self.parameter == 1 and bool(self.exponentials))
        return self.name if plain else f"{self.name}({self.parameter:g})"

    @property
    def growth(self) -> complex | None:
        """t, if f is exp(t z) or phi_k(t z)."""
        return self.exponentials[0][1] if len(self.exponentials) == 1 else None

    @property
    def jumps(self) -> bool:
        """Whether f jumps across the imaginary axis."""
        return self.step is not None and not self.step.spacing

    @property
    def pole_order(self) -> int:
        return max(-(self.degree or 0), 0)


FunctionLike = str | Function
Arguments = ParamSpec("Arguments")


def _remade(maker: str, arguments: tuple, keywords: dict[str, Any]) -> Function:
    """Users' pickles name this function, so it keeps its name and its place."""
    return globals()[maker](*arguments, **keywords)


def _picklable(maker: Callable[Arguments, Function]) -> Callable[Arguments, Function]:
    @wraps(maker)
    def made(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Function:
        f = maker(*arguments, **keywords)
        return changed(f, recipe=(maker.__name__, arguments, keywords))

    return made


def _finite(value: Any, kind: type, what: str) -> Any:
    if isinstance(value, bool) or not isinstance(value, kind) or not isfinite(complex(value)):  # type: ignore[call-overload]
        raise InputError(f"{what} must be a finite {kind.__name__.lower()} number, not {value!r}")
    number = complex(value)  # type: ignore[call-overload]
    return number if number.imag else number.real


@_picklable
def exp(t: complex = 1.0) -> Function:
    """Return e^(t z), for real or complex t.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.exp(-2), [[0.5]], [], [1]).round(4)
    array([0.3679])
    """
    t = _finite(t, Complex, "t of exp(t)")
    if t == 0:
        return Function("exp", np.ones_like, t, degree=0)
    return Function(
        "exp", lambda z: np.exp(t * z), t, real=not isinstance(t, complex), rate=t, exponentials=((1.0, t),)
    )


@_picklable
def constant(name: str, value: float) -> Function:
    return Function(name, lambda z: np.full_like(z, value), degree=0)


def _phi(k: int, z: np.ndarray) -> np.ndarray:
    """The recurrence from exp cancels where |z| is below k, and the series where it is far above."""
    near = np.abs(z) <= k
    small, series, recurred = np.where(near, z, 0), np.ones_like(z), np.exp(z)
    for j in range(3 * k + 20, k, -1):
        series = 1 + small * series / j
    for j in range(k):
        recurred = (recurred - 1 / factorial(j)) / z
    return np.where(near, series / float(factorial(k)), recurred)


@_picklable
def phi(k: int, t: complex = 1.0) -> Function:
    """Return phi_k(t z), the sum of (t z)^j / (j + k)! over j >= 0; phi_0 is exp, and phi_1(z) is (e^z - 1) / z.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.phi(1), [[1.0]], [], [1]).round(4)
    array([1.7183])
    """
    if not is_integer(k) or not 0 <= k <= MAX_PHI:
        raise InputError(f"k of phi(k, t) must be an integer from 0 to {MAX_PHI}, not {k!r}")
    k, t = int(k), _finite(t, Complex, "t of phi(k, t)")
    if k == 0:
        return exp(t)
    if t == 0:
        return replace(constant(f"phi{k}", 1 / factorial(k)), parameter=t, phi_index=k)
    real = not isinstance(t, complex)
    return Function(f"phi{k}", lambda z: _phi(k, t * z), t, real=real, exponentials=((1.0, t),), phi_index=k)


def at_time(f: Function, time: float) -> Function:
    """Return the function with its t multiplied by `time`, for those that take times."""
    maker = {"cos_sqrt": cos_sqrt, "sinc_sqrt": sinc_sqrt}.get(f.name) or partial(phi, f.phi_index)
    return maker(time * (f.parameter or 0.0))


def _wave(name: str, wave: np.ufunc, t: complex, weight: complex) -> Function:
    t = _finite(t, Complex, f"t of {name}(t)")
    if t == 0:
        return replace(constant(name, wave(0.0)), parameter=t)
    exponentials = ((weight, 1j * t), (weight.conjugate(), -1j * t))
    return Function(name, lambda z: wave(t * z), t, real=not isinstance(t, complex), exponentials=exponentials)


@_picklable
def cos(t: complex = 1.0) -> Function:
    """Return cos(t z), for real or complex t.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.cos(2), [[0.5]], [], [1]).round(4)
    array([0.5403])
    """
    return _wave("cos", np.cos, t, 0.5)


@_picklable
def sin(t: complex = 1.0) -> Function:
    """Return sin(t z), for real or complex t.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.sin(2), [[0.5]], [], [1]).round(4)
    array([0.8415])
    """
    return _wave("sin", np.sin, t, -0.5j)


def _in_root(name: str, wave: Callable[[complex, np.ndarray], np.ndarray], t: complex) -> Function:
    """`wave` is even in its root, so it is entire in z."""
    t = _finite(t, Complex, f"t of {name}(t)")
    if t == 0:
        return replace(constant(name, float(wave(0.0, np.zeros(())))), parameter=t)
    return Function(name, lambda z: wave(t, np.sqrt(z)), t, real=not isinstance(t, complex), frequency=abs(t))


@_picklable
def cos_sqrt(t: complex = 1.0) -> Function:
    """Return cos(t sqrt(z)), which takes u(0) to u(t) where u'' = -A u and u'(0) = 0.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.cos_sqrt(0.5), [[4.0]], [], [1]).round(4)
    array([0.5403])
    """
    return _in_root("cos_sqrt", lambda t, root: np.cos(t * root), t)


@_picklable
def sinc_sqrt(t: complex = 1.0) -> Function:
    """Return sin(t sqrt(z)) / sqrt(z), which takes u'(0) to u(t) where u'' = -A u and u(0) = 0.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.sinc_sqrt(0.5), [[4.0]], [], [1]).round(4)
    array([0.4207])
    """
    return _in_root("sinc_sqrt", lambda t, root: t * np.sinc(t * root / np.pi), t)


@_picklable
def fermi(mu: float, kT: float) -> Function:
    """Return the Fermi function 1 / (1 + exp((z - mu) / kT)), for kT > 0.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.fermi(mu=1, kT=0.1), [[1.0]], [], [1]).round(4)
    array([0.5])
    """
    mu, kT = _finite(mu, Real, "mu of fermi(mu, kT)"), _finite(kT, Real, "kT of fermi(mu, kT)")
    if kT <= 0:
        raise InputError(f"kT of fermi(mu, kT) must be positive, not {kT:g}; at zero, use (1 - sign) / 2 of A - mu I")

    def values(z: np.ndarray) -> np.ndarray:
        above = z.real > mu
        small = np.exp(np.where(above, mu - z, z - mu) / kT)
        return np.where(above, small, 1) / (1 + small)

    poles = (complex(mu, np.pi * kT), complex(mu, -np.pi * kT))
    return Function("fermi", values, singularities=poles, step=Step(mu, np.pi * kT, 0.5, -0.5))


def less_one(f: Function) -> Function:
    """Return the Fermi function less one, which has the same derivatives, and keeps their digits below the step."""
    assert f.step is not None
    centre = f.step.centre
    return replace(f, values=lambda z: -f.values(2 * centre - z), step=replace(f.step, mean=-0.5), recipe=None)


@_picklable
def sign() -> Function:
    """Return the sign of the real part of z. A must have no eigenvalue on the imaginary axis.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.sign(), [[-3, 0], [0, 2]], [], [1, 1]).round(4)
    array([-1.,  1.])
    """
    return Function("sign", lambda z: np.sign(z.real) + 0j, step=Step(0.0, 0.0, 0.0, 1.0))


@_picklable
def power(p: float) -> Function:
    """Return z^p for any real p; the principal branch, cut along the negative axis, unless p is an integer.

    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.power(1 / 3), [[8.0]], [], [1]).round(4)
    array([2.])
    """
    p = _finite(p, Real, "p of power(p)")
    if abs(p) > MAX_POWER:
        raise InputError(f"p of power(p) is {p:g}; beyond {MAX_POWER:g} no rule finishes; use exp of log A instead")
    if p == round(p):
        return Function("power", lambda z: z ** round(p), p, degree=round(p))
    sine = float(np.sin(np.pi * (p - round(p)))) * (-1) ** round(p)  # keeps its digits near the integers
    cut = Cut(0.0, lambda s: abs(sine) / np.pi * s**p, -int(np.sign(sine)), exponent=p, of_log=lambda w: np.exp(p * w))
    return Function("power", lambda z: z**p, p, cut=cut)


def slope_of(f: Function) -> tuple[complex, Function] | None:
    """Return c and g with f' = c g, where g is as easy as f, and an enclosure for f serves it too."""
    if f.rate is not None:
        return f.rate, f
    if f.name == "log":
        return 1.0, power(-1)
    p = f.cut.exponent if f.cut and f.name == "power" else None
    return (p, power(p - 1)) if p and p < 1 else None


def _vectorized(function: Callable, sample: np.ndarray, what: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return a version of the user's callable that takes arrays."""
    if not callable(function):
        raise InputError(f"{what} must be callable, not {function!r}")
    with np.errstate(all="ignore"):
        for candidate in (function, np.vectorize(function, otypes=[sample.dtype])):
            try:
                if np.shape(candidate(sample)) == sample.shape:
                    return candidate
            except (TypeError, ValueError) as error:
                reason = error
    raise InputError(f"{what} must take a number of dtype {sample.dtype} and return one: {reason}")


@_picklable
def stieltjes(
    density: Callable[..., ArrayLike], support: tuple[float, float] = (0.0, np.inf), *, times_z: bool = False
) -> Function:
    """Return f(z), the integral of density(t) / (t + z) over `support`.

    Parameters
    ----------
    density : callable
        Not negative, smooth inside the support, and such that the integral converges. It may
        behave like a power of the distance at either end.
    support : (float, float)
        Where the density lives; the upper end may be infinite.
    times_z : bool
        Return z times the integral instead.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.stieltjes(lambda t: 1, (0, 1)), [[1.0]], [], [1]).round(4)
    array([0.6931])
    """
    try:
        start, end = map(float, support)
    except (TypeError, ValueError) as error:
        raise InputError(f"support must be two numbers, not {support!r}") from error
    if not 0 <= start < end or any(not 1 / MAX_SUPPORT < size < MAX_SUPPORT for size in {start, end} - {0, np.inf}):
        raise InputError(
            f"support must be (start, end) with 0 <= start < end, each 0, infinite, or between {1 / MAX_SUPPORT:g} "
            f"and {MAX_SUPPORT:g}; not {support!r}"
        )
    values = _vectorized(density, start + min(end - start, 1.0) * np.array([0.25, 0.5]), "density")
    plain = Cut(-start, lambda s: values(start + s), 1, length=end - start, by_density=True)
    plain = measures.resolved(plain)  # a bad density is refused here, not deep in a solve
    integral = measures.integral(plain)
    if not times_z:
        return Function("stieltjes", integral, cut=plain)
    cut = replace(plain, density=lambda s: (start + s) * values(start + s), sign=-1)
    return Function("stieltjes", lambda z: z * integral(z), cut=cut)


def analytic(function: Callable[..., ArrayLike], singularities: Iterable[complex] = ()) -> Function:
    """Return a function given by its values at complex points.

    Parameters
    ----------
    function : callable
        Analytic on and inside some ellipse round the spectrum. The ellipse is found by checking
        Cauchy's formula, so poles and cuts need not be declared.
    singularities : sequence of complex
        Known singular points, which the ellipse then avoids.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.frechet_action(sf.functions.analytic(lambda z: 1 / (1 + z**2)), [[2.0]], [], [1]).round(4)
    array([0.2])
    """
    values = _vectorized(function, _SAMPLE, "the function of analytic(...)")
    points = tuple(complex(_finite(point, Complex, "a singularity")) for point in singularities)
    f = Function("analytic", lambda z: np.asarray(values(z), dtype=complex), real=None, singularities=points)
    return changed(f, recipe=("analytic", (function, points), {}))


def _log1p(z: np.ndarray) -> np.ndarray:
    from scipy.special import log1p  # NumPy's loses digits for small complex z

    return log1p(z)


def _log1p_over_z(z: np.ndarray) -> np.ndarray:
    return np.where(np.abs(z) < _SERIES_RADIUS, 1 - z / 2 + z**2 / 3 - z**3 / 4, _log1p(z) / z)


def _lambertw(z: np.ndarray) -> np.ndarray:
    from scipy.special import lambertw

    return lambertw(z, tol=1e-10)  # converges cubically; a tighter test can fail for rounding, and give NaN


def _lambertw_density(s: np.ndarray) -> np.ndarray:
    # Near the branch point -1/e - s cannot be formed; its series in p = sqrt(2 e s) can.
    p = np.sqrt(2 * np.exp(1) * np.minimum(s, 1.0))
    series = p * (1 - 11 / 72 * p**2 + 769 / 17280 * p**4 - 680863 / 43545600 * p**6)
    return np.where(p < 0.02, series, _lambertw(-(np.exp(-1) + np.maximum(s, 1e-5)) + 0j).imag) / np.pi


_NAMED = {
    "exp": exp(),
    "sqrt": power(0.5),
    "invsqrt": power(-0.5),
    "inv": power(-1),
    "log": Function("log", np.log, cut=Cut(0.0, np.ones_like, -1, exponent=0.0, of_log=lambda w: w)),
    "log1p": Function("log1p", _log1p, cut=Cut(-1.0, np.ones_like, -1, exponent=0.0, of_log=lambda w: w)),
    "log1p_over_z": Function("log1p_over_z", _log1p_over_z, cut=Cut(-1.0, lambda s: 1 / (1 + s), 1)),
    "lambertw": Function("lambertw", _lambertw, cut=Cut(-float(np.exp(-1)), _lambertw_density, -1)),
    "cos": cos(),
    "sin": sin(),
    "sign": sign(),
}
_NAMED = {name: changed(f, recipe=("resolve", (name,), {})) for name, f in _NAMED.items()}
NAMES = tuple(_NAMED)


def resolve(f: object) -> Function:
    if isinstance(f, Function):
        return f
    if isinstance(f, str) and f in _NAMED:
        return _NAMED[f]
    hint = "; wrap a callable in functions.analytic(...)" if callable(f) else ""
    raise InputError(f"f is {f!r:.60}; use one of {', '.join(NAMES)}, or a function from sparsefrechet.functions{hint}")


def by_time(f: Function) -> list[tuple[complex, int, Function]]:
    """Return the (c, p, g) for which the derivative of f by its time is the sum of c z^p g at that time."""
    t = f.parameter or 0.0
    if f.name == "cos_sqrt":
        return [(-t, 1, sinc_sqrt(t))]
    if f.name == "sinc_sqrt":
        return [(t, 0, cos_sqrt(t))]
    return [(t, 1, f), *([(-t * f.phi_index, 1, phi(f.phi_index + 1, t))] if f.phi_index else [])]
