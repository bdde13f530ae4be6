"""Exact Fréchet derivatives of small matrices, in ball arithmetic and with no quadrature.

With A = V diag(d) V^-1 and the directions in that basis, the Daleckii-Krein formula gives

    L[a, b] = sum over orderings and paths a = i_0, ..., i_k = b of
              f[d(i_0), ..., d(i_k)] E_1[i_0, i_1] ... E_k[i_(k-1), i_k].

Moving the m-th argument of the divided difference by m*h makes all arguments distinct. It then splits into
k + 1 products, and the sum over paths into two recurrences over subsets. A random perturbation of size h makes
any A diagonalisable. The balls bound the rounding error, and h shrinks until it no longer matters.
"""

import math
from itertools import combinations

import numpy as np
from flint import acb, acb_mat, arb, ctx

# h is 2**-bits. The error is O(h) and each step gains 48 bits or more, so agreement to 10 bits leaves 58.
STEP_BITS = (24, 72, 144, 288, 576, 1200, 2400)
AGREEMENT_BITS = 10
ACCURATE_BITS = 60
# Enough for the growth of the balls in a well-conditioned problem, so that one pass usually does.
SPARE_BITS = 110
MAX_PRECISION = 2**16
UNDERFLOW = arb(2) ** -1080

ALIASES = {"exp": ("exp", 1), "sqrt": ("power", 0.5), "invsqrt": ("power", -0.5), "inv": ("power", -1)}
ALIASES |= {"cos": ("cos", 1), "sin": ("sin", 1)}
SCALAR = {
    "exp": lambda z, t: (acb(t) * z).exp(),
    "power": lambda z, p: z ** acb(p),
    "log": lambda z: z.log(),
    "log1p": lambda z: z.log1p(),
    "log1p_over_z": lambda z: z.log1p() / z,
    "lambertw": lambda z: z.lambertw(),
    "cos": lambda z, t: (acb(t) * z).cos(),
    "sin": lambda z, t: (acb(t) * z).sin(),
    "phi": lambda z, k, t: (acb(t) * z).hypgeom_1f1(1, k + 1, regularized=True),
    "fermi": lambda z, mu, kT: (1 - ((z - mu) / kT / 2).tanh()) / 2,
    "sign": lambda z: acb(z.real.sgn()),
}
BRANCH_POINTS = {"power": 0.0, "log": 0.0, "log1p": -1.0, "log1p_over_z": -1.0, "lambertw": -1 / math.e}


def exact_derivative(f, A, directions):
    """Return the derivative of f at the dense A in the dense `directions`; with none, f(A).

    `f` is a name, a name with parameters such as ``("phi", k, t)``, or a function of the library. The result is right
    to double precision relative to its own largest entry, and real if the data are. f must be analytic on the
    spectrum. Not for use from several threads: the working precision of python-flint is global.
    """
    name, *parameters = _specification(f)
    A, directions = np.asarray(A), [np.asarray(E) for E in directions]
    is_complex = any(np.iscomplexobj(x) for x in (A, *directions)) or np.imag(parameters).any()
    result = np.zeros(A.shape, complex if is_complex else float)
    if name == "sign" and directions and abs(np.sign(np.linalg.eigvals(A).real).sum()) == len(A):
        return result
    pattern = _structural_pattern(A, directions)
    if not pattern.any() or (name == "power" and parameters[0] in range(len(directions))):
        return result
    previous, saved_precision = None, ctx.prec
    try:
        for bits in STEP_BITS:
            values = _to_full_accuracy(name, parameters, A, directions, bits)
            size = _largest(values)
            if previous is not None and (size < UNDERFLOW or _largest(values - previous) < size * 2.0**-AGREEMENT_BITS):
                rounded = np.array([complex(x) for x in values.entries()]).reshape(A.shape)
                result[pattern] = (rounded if is_complex else rounded.real)[pattern]
                return result
            previous = values
    finally:
        ctx.prec = saved_precision
    raise ArithmeticError("the derivative does not settle: f is not differentiable on the spectrum")


def relative_error(actual, exact):
    """Return the relative error in the Frobenius norm, at any scale; infinite for a nonzero in place of zero."""
    scale = abs(exact).max()
    if scale == 0:
        return math.inf if np.any(actual) else 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        error = float(np.linalg.norm(abs(actual - exact) / scale) / np.linalg.norm(abs(exact) / scale))
    return math.inf if math.isnan(error) else error


def _specification(f):
    if isinstance(f, str):
        return ALIASES.get(f, (f,))
    if isinstance(f, tuple):
        return f
    if f.name == "fermi":
        return "fermi", f.step.centre, f.step.spacing / math.pi
    if f.name.startswith("phi"):
        return "phi", int(f.name[3:]), f.parameter
    return (f.name,) if f.parameter is None else (f.name, f.parameter)


def _subsets(k):
    return [frozenset(subset) for size in range(k + 1) for subset in combinations(range(k), size)]


def _structural_pattern(A, directions):
    """Return the entries that some walk in the graph of A reaches by using each direction once."""
    reach = (A != 0) | np.eye(len(A), dtype=bool)
    for _ in range(len(A).bit_length()):
        reach = reach @ reach
    walks, steps = {}, [reach @ (E != 0) for E in directions]
    for subset in _subsets(len(directions)):
        walks[subset] = np.any([steps[i] @ walks[subset - {i}] for i in subset], axis=0) if subset else reach
    return walks[subset]


def _length_scale(name, parameters, A):
    """Return about how far A can move before f(A) changes much."""
    if name in ("exp", "phi", "cos", "sin"):
        return 1 / abs(parameters[-1] or 1)
    if name == "fermi":
        return parameters[1]
    singular_values = np.linalg.svd(A - BRANCH_POINTS.get(name, 0) * np.eye(len(A)), compute_uv=False)
    return max(singular_values[-1], singular_values[0] * np.finfo(float).eps) or 1.0


def _to_full_accuracy(name, parameters, A, directions, bits):
    """Return the derivative for h = 2**-bits, raising the precision until the balls are small."""
    wanted = ACCURATE_BITS if bits > STEP_BITS[0] else 2 * AGREEMENT_BITS
    precision = bits * max(len(directions), 1) + wanted + SPARE_BITS
    noise = _balls(np.random.default_rng(bits).uniform(-1, 1, A.shape) / len(A))
    while precision < MAX_PRECISION:
        ctx.prec = precision
        h = arb(_length_scale(name, parameters, A)) * arb(2) ** -bits
        basis = _diagonalize(_balls(A) + noise * h, h)
        if basis is None:
            precision *= 2
            continue
        values = _daleckii_krein(lambda z: SCALAR[name](z, *parameters), *basis, [_balls(E) for E in directions], h)
        radius, size = max(x.rad() for x in values.entries()), _largest(values)
        if all(x.is_finite() for x in values.entries()) and (radius < size * 2.0**-wanted or radius < UNDERFLOW):
            return values.mid()
        # Once some leading bits are right, the rest is known to be within reach.
        precision += wanted if radius < size * 2.0**-AGREEMENT_BITS else precision
    raise ArithmeticError("no precision is enough: f is not analytic on the spectrum")


def _diagonalize(matrix, tolerance):
    """Return d, V and V^-1 that reproduce `matrix` within `tolerance`, or None if the precision is too low."""
    eigenvalues, vectors = matrix.mid().eig(right=True, algorithm="approx")
    eigenvalues, vectors = [x.mid() for x in eigenvalues], vectors.mid()
    inverse = vectors.inv(nonstop=True)
    residual = _entrywise(vectors, eigenvalues * len(eigenvalues)) * inverse - matrix
    return (eigenvalues, vectors, inverse) if all(abs(x) < tolerance for x in residual.entries()) else None


def _daleckii_krein(f, eigenvalues, vectors, inverse, directions, h):
    n, k = len(eigenvalues), len(directions)
    directions = [inverse * E * vectors for E in directions]
    before = _path_sums(eigenvalues, directions, h)
    after = _path_sums(eigenvalues, [E.transpose() for E in directions], -h)
    values = [[f(d + m * h) for d in eigenvalues] * n for m in range(k + 1)]
    total, everything = acb_mat(n, n), frozenset(range(k))
    for subset, paths in before.items():
        total += _entrywise(paths, values[len(subset)]) * after[everything - subset].transpose()
    return vectors * total * inverse


def _path_sums(eigenvalues, directions, h):
    """Return, for each subset, the sum over its orderings and over paths of the factors on one side of f."""
    n, k = len(eigenvalues), len(directions)
    gaps = {m: [1 / (end - start + m * h) for start in eigenvalues for end in eigenvalues] for m in range(1, k + 1)}
    sums = {frozenset(): _balls(np.eye(n))}
    for subset in _subsets(k)[1:]:
        longer = sum((directions[i] * sums[subset - {i}] for i in subset), acb_mat(n, n))
        sums[subset] = _entrywise(longer, gaps[len(subset)])
    return sums


def _balls(array):
    return acb_mat(array.astype(complex).tolist())


def _entrywise(matrix, factors):
    return acb_mat(matrix.nrows(), matrix.ncols(), [x * y for x, y in zip(matrix.entries(), factors, strict=True)])


def _largest(matrix):
    return max(abs(x.mid()).mid() for x in matrix.entries())
