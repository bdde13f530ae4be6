"""Every kernel, with the types of arguments that real calls give it, so that all can be compiled ahead."""

import os
from collections.abc import Iterator
from itertools import product
from typing import Any

from numba import complex128, float64, int32, int64, types, uint8, uint32, uint64

from ..errors import InputError
from ..io import scanner
from ..kernels import ellipse, kernel, lanczos, powers, reverse, short, slices, stencils, uniformization
from ..kernels.tasks import TaskKernel
from ..methods.quadrature import chains
from ..operators import graph, orderings
from ..solvers import arnoldi, triangular
from ..solvers.amg import kernels as multigrid
from ..solvers.multifrontal import fronts, products, schedule, substitution, supernodes
from ..solvers.multifrontal.factor import WIDTHS
from ..spectrum import numerical_range

Form = tuple[Any, tuple]

_SCALARS = float64, complex128
_INTS, _REALS, _COMPLEX, _INDICES = int64[::1], float64[::1], complex128[::1], uint32[::1]


def _tuple(*kinds: types.Type) -> types.Type:
    return types.Tuple(kinds)


def _ints(count: int) -> types.Type:
    return types.UniTuple(int64, count)


def _series() -> Iterator[Form]:
    yield reverse._largest_magnitude, (int64[::1],)
    yield stencils._gather, (_tuple(_REALS, int32[::1], _REALS),)
    for values in _REALS, _INDICES:
        yield slices._spread, (_tuple(_INDICES, uint32[:, ::1], values, values),)
    for task in (*vars(kernel).values(), *vars(lanczos).values()):
        if isinstance(task, TaskKernel):
            signatures = [task.signature(size) for size in task.sizes] or [task.signature()]
            yield from ((task.dispatcher, signature) for signature in signatures)
    yield kernel.advance, (_ints(4), _ints(3), _ints(5), _ints(3), int64, int64[:, ::1], _INTS)
    yield ellipse._miller, (_tuple(_COMPLEX, _COMPLEX, _INTS, complex128[:, ::1]), float64)
    for index in uint32, uint64:
        csr = _tuple(index[::1], index[::1])
        yield stencils._fill, (csr, int64, _tuple(*[int32[::1]] * 3), _INTS)
        for scalar in _SCALARS:
            given = csr, _ints(5), _tuple(scalar[:, ::1], scalar[:, ::1], int64), float64
            yield reverse._contract, (*given, scalar[:, ::1], int64[:, ::1])
            if scalar == float64:
                yield reverse._contract_runs, (*given, float64[:, ::1], int64[:, ::1])
                yield reverse._contract_fans, (*given, float64[:, :, ::1])
    for scalar in _SCALARS:
        yield powers._correlate, (scalar[::1],) * 3
    for entry, scalar in (float64, float64), (float64, complex128), (complex128, complex128):
        matrix, vectors = _tuple(uint64[:, ::1], entry[::1]), _tuple(scalar[::1], scalar[::1])
        yield powers._walk, (matrix, vectors, uint64[::1], int64, scalar[:, ::1], _REALS)


def _stacks() -> Iterator[Form]:
    layout, table = _tuple(*[_INDICES] * 6), float64[:, ::1]
    for scalar in _SCALARS:
        rows, vectors = types.Array(scalar, 2, "C", readonly=True), scalar[:, :, ::1]
        listing = _tuple(_INDICES, _INDICES, _INDICES, types.Array(scalar, 1, "C", readonly=True))
        matrix, jobs = _tuple(listing, _INDICES, rows), _tuple(int64[:, ::1], scalar[::1])
        problem, limits = (
            _tuple(layout, matrix, _tuple(int64[:, ::1], listing, rows, table)),
            _tuple(float64, *[int64] * 3),
        )
        last = scalar, _ints(1 + (scalar == complex128)), _tuple(_REALS, scalar[::1])
        yield short.exponentials, (problem, jobs, _tuple(vectors, table), limits, types.boolean, *last)
        yield short.gradients, (problem, jobs, _tuple(vectors, vectors, scalar[:, ::1], table), listing, limits, *last)
        if scalar == float64:
            given, by_time, rest = (problem, jobs, _tuple(table, table)), float64[:, :, :, ::1], (_ints(2), _REALS)
            yield uniformization.bound, (layout, matrix, jobs, table, _REALS)
            yield uniformization.sums, (*given, _tuple(vectors, by_time, _REALS), *rest)
            yield (
                uniformization.gradients,
                (*given, _tuple(vectors, by_time, vectors, table), _tuple(_INTS, _INTS), *rest),
            )
    yield uniformization.judge, (_tuple(table, table, table), table, float64, float64, table)


def _graphs() -> Iterator[Form]:
    for index in int32[::1], int64[::1]:
        ordered = _tuple(index, index, _INTS, _INTS)
        yield graph._breadth_first, (_tuple(index, index, _INTS, uint8[::1]), int64, int64, int64)
        for scalar in _SCALARS:
            yield numerical_range._magnitudes, (_tuple(scalar[::1], index, index), complex128, _REALS)
        yield orderings._find_parents, (ordered, _INTS, _INTS)
        yield orderings._count_columns, (ordered, _INTS, _INTS, int64[:, ::1], _INTS)
        yield supernodes._list_rows, (ordered, _tuple(*[_INTS] * 3), _INTS, int32[::1])
        yield supernodes._locate, (ordered, _tuple(*[_INTS] * 4), int32[::1], _tuple(*[int32[::1]] * 3))
    yield orderings._postorder, (_INTS,) * 4


def _fronts() -> Iterator[Form]:
    yield supernodes._amalgamate, (_INTS,) * 4
    yield schedule._add_up, (_INTS, float64[:, ::1])
    yield schedule._stack, (*[_INTS] * 4, int64)
    yield products.subtract, products.SIGNATURE
    nodes, layout = (_INTS, int64, _tuple(*[_INTS] * 7, *[int32[::1]] * 3, _INTS, _INTS)), _tuple(_INTS, int64[:, ::1])
    for vector, block in ((scalar[::1], scalar[:, ::1]) for scalar in _SCALARS):
        yield fronts.factorize, (*nodes, layout, _ints(3), _tuple(block, block, vector, vector))
        yield fronts.invert, (*nodes, layout, _ints(3), _tuple(block, block, vector))
        for sweep, wide in product((substitution.forward, substitution.backward), WIDTHS[vector == _COMPLEX :]):
            numbers = _tuple(_INTS, vector, _REALS, _REALS, float64[:, ::1])
            yield sweep, (*nodes, numbers, _tuple(int64, _INTS), _ints(wide))


def _solvers() -> Iterator[Form]:
    for scalar in _SCALARS:
        yield chains._sum_chains, (scalar[:, :, ::1], _INTS, _INTS, int64, scalar[:, :, ::1])
    yield arnoldi._solve_pencils, (complex128[:, ::1], complex128[:, ::1], _COMPLEX, complex128[:, ::1])
    yield triangular._panels, (_INDICES, _INDICES, _REALS, _INTS)
    for width in 1, 2, triangular.WIDTH:
        yield triangular._forward, (_INTS, _tuple(_INDICES, _INDICES, _REALS), float64[:, ::1], _ints(width))
        yield triangular._backward, (_INTS, _tuple(_INDICES, _INDICES, _REALS), _REALS, float64[:, ::1], _ints(width))
    for block in float64[:, ::1], float64[::1, :], float64[:, :]:
        yield triangular._copy_rows, (block, _INTS, float64[:, ::1])
        yield triangular._copy_rows, (float64[:, ::1], _INTS, block)
    rows, vectors, factors = _tuple(_INDICES, _INDICES, _REALS, _REALS), _tuple(*[_REALS] * 3), _tuple(*[_REALS] * 5)
    for width, parts in product(multigrid.WIDTHS, (1, 2)):
        yield multigrid._gather, (_tuple(rows, rows), vectors, factors, _ints(3), _ints(width), _ints(parts))
        yield multigrid._combine, (_REALS, _REALS, _REALS, float64[:, ::1], _ints(width))
        yield multigrid._dots, (_REALS, _REALS, _ints(width))


def forms() -> list[Form]:
    """Return each kernel with each of its signatures."""
    scan = (
        scanner.scan,
        (types.Array(uint8, 1, "C", readonly=True), _INTS, int64[:, ::1], float64[:, ::1], int64[:, ::1]),
    )
    return list(dict.fromkeys([*_series(), *_stacks(), *_graphs(), *_fronts(), *_solvers(), scan]))


def _is_saved(dispatcher: Any, signature: tuple) -> bool:
    """Kernels pass over a cache that fails, as on a full disk, so only reading it back shows what it holds."""
    cache = dispatcher._cache
    try:
        return cache._cache_file.load(cache._index_key(signature, dispatcher.targetctx.codegen())) is not None
    except Exception:  # a damaged pickle can raise an error of any class
        return False


def compile_all() -> dict[str, Any]:
    """Compile what the cache lacks, and return how much that was and where it is."""
    every, compiled = forms(), 0
    folders = {dispatcher.stats.cache_path for dispatcher, _ in every}
    if None in folders:
        raise InputError("no folder for compiled kernels can be written; set NUMBA_CACHE_DIR to one that can")
    for dispatcher, signature in every:
        dispatcher.compile(signature)
        compiled += dispatcher.stats.cache_misses[signature]
        if not _is_saved(dispatcher, signature):
            folder = dispatcher.stats.cache_path
            raise InputError(
                f"a kernel could not be saved in {folder}; set NUMBA_CACHE_DIR to a writable folder with room"
            )
    return {"kernels": len(every), "compiled": compiled, "folder": os.path.commonpath(folders)}
