import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, svds

from sparsefrechet import Info, InputError, LowRankMatrix, TooLargeError
from sparsefrechet.lowrank import largest
from sparsefrechet.lowrank.factor import Factor
from sparsefrechet.lowrank.matrix import from_svd

KINDS = ["real", "complex", "local", "local_complex", "half_local", "from_svd", "zero"]


def build(kind, seed=0, shape=(30, 24)):
    """Return a LowRankMatrix and the dense array that it stands for."""
    rng = np.random.default_rng(seed)

    def draw(*size):
        return rng.normal(size=size) + (1j * rng.normal(size=size) if "complex" in kind else 0)

    r, s = (0, 0) if kind == "zero" else (4, 3)
    left, core, right = draw(shape[0], r), draw(r, s), draw(shape[1], s)
    if "local" in kind:
        left[rng.permutation(shape[0])[9:]] = 0
    if kind.startswith("local"):
        right[rng.permutation(shape[1])[9:]] = 0
    if kind != "from_svd":
        return LowRankMatrix(left, core, right), left @ core @ right.conj().T
    rows, values = np.arange(3, 13), np.array([3.0, 1e-3, 1e-7])
    u, v = np.asfortranarray(np.linalg.qr(left[rows, :3])[0]), np.asfortranarray(np.linalg.qr(right)[0])
    dense = np.zeros(shape)
    dense[rows] = u * values @ v.T
    left, right = Factor(shape[0], rows, u), Factor(shape[1], None, v)
    return from_svd(left, values, right, Info(True, 1e-9, solver="banded")), dense


def close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_queries_match_the_dense_array(kind):
    L, D = build(kind)
    assert L.dtype == D.dtype and L.shape == D.shape
    close(L.toarray(), D)
    close(L.left @ L.core @ L.right.conj().T, D)
    close(L.entries([0, 5, -1], [2, 2, -3]), D[[0, 5, -1], [2, 2, -3]])
    close(L.entries(np.arange(30)[:, None], np.arange(24)), D)
    close(L.entries([], []), np.empty(0))
    for key in [(4, 5), (-1, 0), (4, slice(None)), (slice(2, 20, 3), slice(None, None, -1)), (slice(5), [1, 2])]:
        close(L[key], D[key])
    close(L.diagonal(), D.diagonal())
    close(L.trace(), D.trace())
    close(L.sum(), D.sum())
    close(L.norm(), np.linalg.norm(D))
    close(L.norm(2), np.linalg.norm(D, 2))
    u, s, vh = L.svd()
    close(u * s @ vh, D)
    close(s, np.linalg.svd(D, compute_uv=False)[: len(s)])
    close(u.conj().T @ u, np.eye(len(s)))
    close(pickle.loads(pickle.dumps(L)).toarray(), D)


@pytest.mark.parametrize("kind", KINDS)
def test_products_match_the_dense_array(kind):
    L, D = build(kind)
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(24, 2)) * (1 + 2j), rng.normal(size=(2, 30)) * (2 - 1j)
    for actual, expected in [(L @ x, D @ x), (L @ x[:, 0], D @ x[:, 0]), (y @ L, y @ D), (y[0] @ L, y[0] @ D)]:
        close(actual, expected)
    close(L.matvec(x[:, 0]), D @ x[:, 0])
    close(L.rmatvec(y[0]), D.conj().T @ y[0])
    close(L.rmatmat(y.T), D.conj().T @ y.T)
    close((L + aslinearoperator(D)) @ x, 2 * D @ x)
    close((aslinearoperator(y) @ L) @ x, y @ D @ x)
    factored = [(L.T, D.T), (L.H, D.conj().T), (-L, -D), (L / 4, D / 4), (L * 2j, D * 2j), (np.float32(2) * L, 2 * D)]
    factored += [(L @ sp.csr_array(x), D @ x), (sp.csr_array(y) @ L, y @ D), (sp.csr_matrix(y) @ L, y @ D)]
    for other in KINDS:
        M, E = build(other, seed=2)
        factored += [(L + M, D + E), (L - M, D - E), (sum([L, M]), D + E), (L @ M.H, D @ E.conj().T)]
    for actual, expected in factored:
        assert isinstance(actual, LowRankMatrix)
        close(actual.toarray(), expected)
        close(actual.norm(), np.linalg.norm(expected))


def test_scipy_takes_it_as_an_operator():
    L, D = build("real")
    close(svds(L, k=1, v0=np.ones(24), return_singular_vectors=False)[0], np.linalg.norm(D, 2))


@pytest.mark.parametrize("kind", KINDS)
def test_on_pattern_counts_duplicates_once_and_skips_stored_zeros(kind):
    L, D = build(kind)
    S = sp.csr_matrix(([1, 1, 0, 5], [7, 7, 2, 1], [0] * 5 + [4] * 26), shape=D.shape)
    close(L.on_pattern(S).toarray(), D * (S.toarray() != 0))
    assert S.indices.tolist() == [7, 7, 2, 1]
    close(L.on_pattern(D.real > 0).toarray(), D * (D.real > 0))


@pytest.mark.parametrize("scales", [(300, 0, 0), (-300, 0, 0), (0, 300, 0), (300, -300, 300), (-300, 300, -300)])
@pytest.mark.parametrize("kind", ["real", "local_complex"])
def test_norms_survive_extreme_scales(kind, scales):
    L, D = build(kind)
    scaled = LowRankMatrix(*(part * 10.0**e for part, e in zip((L.left, L.core, L.right), scales, strict=True)))
    for matrix in (scaled, scaled.compress(1e-10)):
        for order in ("fro", 2):
            assert_allclose(matrix.norm(order), np.linalg.norm(D, order) * 10.0 ** sum(scales), rtol=1e-13)


def test_norm_of_terms_with_opposite_scales():
    assert_allclose(LowRankMatrix(np.diag([3e300, 1e-300]), np.eye(2), np.diag([1e-300, 4e300])).norm(), 5)


def test_norm_of_a_small_difference_keeps_its_digits():
    (L, _), (M, E) = build("complex"), build("complex", seed=1)
    assert_allclose(((L + 1e-11 * M).compress(0) - L).norm(), 1e-11 * np.linalg.norm(E), rtol=1e-3)


def test_algebra_claims_only_the_accuracy_it_has():
    L, D = build("from_svd")
    assert L.T.info == L.H.info == (2j * L).info == (-L).info == L.compress(1e-12).info == L.info
    for lost in (L + L, L - L, L @ L.H, 1e-320 * L):
        assert lost.info.converged is None and lost.info.error_estimate is None
    smaller = L.compress(1e-5)
    assert smaller.rank == 2 and smaller.info.converged is None
    dropped = np.linalg.norm(smaller.toarray() - D) / np.linalg.norm(D)
    assert_allclose(smaller.info.error_estimate, 1e-9 + dropped, rtol=1e-6)
    assert (L + L).compress().rank == 3 and (0 * L).compress().rank == 0


def test_factors_are_copied_and_read_only():
    left = np.ones((3, 1))
    L = LowRankMatrix(left, [[2]], left)
    left[:] = 0
    assert L.sum() == 18
    with pytest.raises(ValueError, match="read-only"):
        L.left[0] = 5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("p", [0, 1, 7, 100, 10**9])
def test_top_matches_sorting(kind, p, monkeypatch):
    monkeypatch.setattr(largest, "TILE_ROWS", 4)
    monkeypatch.setattr(largest, "TILE_COLS", 5)
    L, D = build(kind)
    on, off = np.random.default_rng(3).random((2, *D.shape)) < 0.4
    for options, allowed in [
        ({}, np.ones_like(on)),
        ({"on": sp.coo_array(on)}, on),
        ({"off": sp.csc_array(off)}, ~off),
        ({"on": on, "off": off}, on & ~off),
    ]:
        rows, cols, values = L.top(p, **options)
        close(abs(values), np.sort(abs(D[allowed]))[::-1][:p])
        close(values, D[rows, cols])
        assert allowed[rows, cols].all()
        assert len(set(zip(rows, cols, strict=True))) == len(rows)


def test_top_prunes_ties_and_refuses_a_hopeless_search(monkeypatch):
    monkeypatch.setattr(largest, "PROBE_ENTRIES", 0)
    monkeypatch.setattr(largest, "MAX_ENTRIES", 10**6)
    ones = np.ones((20_000, 1))
    close(LowRankMatrix(ones, [[3]], ones).top(5)[2], np.full(5, 3))
    flat = np.random.default_rng(0).choice([-1, 1], size=(2, 5000, 40))
    with pytest.raises(TooLargeError, match="on="):
        LowRankMatrix(flat[0], np.eye(40), flat[1]).top(5)


def test_local_factors_cost_nothing_per_row():
    n, rows = 10**9, np.array([5, 10**8])
    tracemalloc.start()
    L = from_svd(Factor(n, rows, np.eye(2)), np.array([4.0, 3.0]), Factor(n, rows, np.eye(2)), Info())
    M = (L + L.T).compress()
    close([M.norm(), M.trace(), M.sum(), M[5, 5], M[6, 5]], [10, 14, 14, 8, 0])
    assert_array_equal(M.top(2)[0], rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6 and M.nbytes < 200
    with pytest.raises(TooLargeError, match="PB"):
        M.toarray()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda L: LowRankMatrix(np.ones(3), [[1]], [[1]]), "left must have two"),
        (lambda L: LowRankMatrix([[1]], [[np.nan]], [[1]]), "core holds NaN"),
        (lambda L: LowRankMatrix([[1]], [[1]], [["a"]]), "right must hold numbers"),
        (lambda L: LowRankMatrix([[1]], [[1, 2]], [[1]]), "core has shape"),
        (lambda L: LowRankMatrix([[1e300]], [[1e300]], [[1]]).norm(), "overflows"),
        (lambda L: L[30, 0], "index 30 is out of range"),
        (lambda L: L[0], "two indices"),
        (lambda L: L.entries([0.5], [1]), "rows must be integers"),
        (lambda L: L.entries([0, 1], [1, 2, 3]), "one column per row"),
        (lambda L: L @ np.ones(5), "length 24"),
        (lambda L: np.ones(5) @ L, "length 30"),
        (lambda L: L + L.T, "shapes"),
        (lambda L: L / 0, "infinity"),
        (lambda L: L.norm(1), "ord"),
        (lambda L: L.compress(-1), "rtol"),
        (lambda L: L.top(1.5), "p must"),
        (lambda L: L.top(1, off=np.eye(3)), "off has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(build("real")[0])
