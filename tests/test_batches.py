"""Batches and times as both front ends pass them, against dense derivatives. This needs neither framework."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import exact_derivative, relative_error
from pencils import by_blocks, stiff_chain, triangles

import sparsefrechet as sf
from sparsefrechet import functions, planner
from sparsefrechet.autodiff.arguments import static_arguments
from sparsefrechet.autodiff.batches import evaluate
from sparsefrechet.problem import questions
from sparsefrechet.problem.fitting import ActionSum

exp = functions.exp


@pytest.fixture
def asked(monkeypatch):
    """The method of each answer that the planner gives."""
    methods, solve = [], planner.solve
    monkeypatch.setattr(planner, "solve", lambda problem: methods.append((found := solve(problem))[1].method) or found)
    return methods


def operation(f, A, layout, values, times, *slots, **options):
    dtype = np.result_type(values, float if functions.resolve(f).real else complex)
    static = static_arguments(f, {"values": dtype}, options)
    return evaluate(static, layout, [A.row[None], A.col[None], values, np.array(times, float), *slots])


def full(A, values):
    return sp.coo_array((values, (A.row, A.col)), A.shape).toarray()


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("f", [exp(1), exp(-0.5j), "log", functions.fermi(3, 0.5)], ids=str)
def test_members_with_their_own_values_need_no_planner(f, order, asked):
    rng, A = np.random.default_rng(0), sp.coo_array(sf.gallery.laplacian(2))
    values = A.data * rng.uniform(0.5, 2, (5, 1)) + (A.row == A.col) * rng.random((5, A.nnz))
    b, u, e = rng.standard_normal((5, 4, 2)), rng.standard_normal((5, 1, 4, 2)), [rng.random((5, A.nnz))] * order
    by_u, by_b = (operation(f, A, name, values, [[1]], each, *e) for name, each in (("u", b), ("b", u)))
    assert not asked
    by_e = operation(f, A, "e", values, [[1]], u, b, *e)
    assert not asked or (order and not functions.resolve(f).rate)
    for m, own in enumerate(values):
        given = full(A, own), [full(A, each[m]) for each in e]
        L = exact_derivative(f, *given)
        assert relative_error(by_u[m, 0], L @ b[m]) < 1e-8 and relative_error(by_b[m], L.T @ u[m, 0]) < 1e-8
        exact = exact_derivative(f, given[0], [*given[1], b[m] @ u[m, 0].T])[A.col, A.row]
        assert relative_error(by_e[m], exact) < 1e-8


def test_a_hard_member_goes_to_the_planner_alone(asked):
    A = sp.coo_array(stiff_chain(60, 1))
    scales, b = np.array([0.1, 3e4, 2.0, 5.0]), np.eye(60)[None, :, :1]
    found = operation("exp", A, "u", scales[:, None] * A.data, [[1]], b)
    assert len(asked) == 1 and found.min() >= 0
    assert (
        max(relative_error(x[0], scipy.linalg.expm(t * A.toarray()) @ b[0]) for x, t in zip(found, scales, strict=True))
        < 1e-8
    )


def large(kind):
    K = triangles(21)[0]
    return sp.coo_array(
        {"heat": -K, "stiff": -3e4 * K - sp.eye_array(441) / 9, "turning": -1j * K, "flow": stiff_chain(441, 0.3)}[kind]
    )


@pytest.mark.parametrize("kind", ["heat", "turning", "flow"])
@pytest.mark.parametrize(
    "times", [[0.3, 2.0, 0.0, 1.1, 0.01], [-0.2, 1.0, 0.5, -0.1, 0.5]], ids=["forwards", "both ways"]
)
def test_members_with_one_matrix_and_their_own_times(kind, times, asked, monkeypatch):
    monkeypatch.setattr("sparsefrechet.autodiff.stacked.answers", lambda *given: ())
    rng, A, t = np.random.default_rng(0), large(kind), np.array(times)[:, None]
    b, u, e = rng.standard_normal((5, 441, 1)), rng.standard_normal((5, 1, 441, 1)), rng.random((1, A.nnz))
    slopes = operation("exp", A, "u", A.data[None], t, b, e)
    by_time = operation("exp", A, "u'", A.data[None], t, b)
    by_b = operation("exp", A, "b", A.data[None], t, u)
    G = operation("exp", A, "e", A.data[None], t.T[None], u.transpose(3, 1, 2, 0), b.T)
    assert len(asked) == 4 and (min(times) < 0 or set(asked) == {"polynomial"})
    for m, time in enumerate(times):
        F, L = scipy.linalg.expm_frechet(time * A.toarray(), time * full(A, e[0]))
        assert np.linalg.norm(slopes[m, 0] - L @ b[m]) <= 1e-8 * np.linalg.norm(L @ b[m])
        assert relative_error(by_time[m, 0], A @ (F @ b[m])) < 1e-8 and relative_error(by_b[m], F.T @ u[m, 0]) < 1e-8
    assert G[0] @ e[0] == pytest.approx((u * slopes).sum(), rel=1e-7)


def test_many_columns_go_in_groups_of_like_times(monkeypatch):
    monkeypatch.setattr(questions, "SHARED_NUMBERS", 1)
    rng, A = np.random.default_rng(0), large("heat")
    times, b = rng.uniform(0.1, 30, (20, 1)), rng.standard_normal((20, 441, 1))
    values, vectors = np.linalg.eigh(A.toarray())
    exact = (np.exp(times * values) * (b[..., 0] @ vectors)) @ vectors.T
    assert max(map(relative_error, operation("exp", A, "u", A.data[None], times, b)[:, 0, :, 0], exact)) < 1e-8


@pytest.mark.parametrize(
    ("kind", "method"), [("heat", "polynomial"), ("flow", "polynomial"), ("stiff", "rational Krylov")]
)
@pytest.mark.parametrize("order", [0, 1])
def test_the_derivative_by_b_with_many_times_is_one_run(kind, method, order, asked, monkeypatch):
    monkeypatch.setattr("sparsefrechet.autodiff.stacked.answers", lambda *given: ())
    usable = [each for each in planner.METHODS[ActionSum] if kind != "stiff" or each.name != "polynomial"]
    monkeypatch.setitem(planner.METHODS, ActionSum, usable)
    rng, A, times = np.random.default_rng(0), large(kind), np.linspace(1, 30, 30)
    u, e = rng.standard_normal((1, 30, 441, 1)), [0.5 * (A.row == A.col)[None]] * order
    found, step, exact = operation("exp", A, "b", A.data[None], [times], u, *e)[0], scipy.linalg.expm(A.toarray()).T, 0
    for time, weights in zip(times[::-1], u[0, ::-1], strict=True):
        exact = step @ (exact + (time / 2) ** order * weights)
    assert relative_error(found, exact) < 1e-8
    assert asked == [method]


@pytest.mark.parametrize("f", [exp(-1), functions.cos_sqrt(3), functions.sinc_sqrt(3), functions.phi(2, -1)], ids=str)
def test_the_sum_over_times_of_any_order_and_sign(f):
    rng, A, times = np.random.default_rng(0), sp.coo_array(triangles(21)[0]), [2.0, 0.0, -0.3, 1.0, 2.0, 1e-3, 1.5]
    u = rng.standard_normal((1, 7, 441, 1))
    exact = sum(
        sf.frechet_action(f, A, [], each, times=[t], rtol=1e-11)[0] for t, each in zip(times, u[0], strict=True)
    )
    assert relative_error(operation(f, A, "b", A.data[None], [times], u)[0], exact) < 1e-8


@pytest.mark.parametrize("lanes", [1, 8, 11])
def test_a_mesh_in_random_order(lanes, monkeypatch):
    monkeypatch.setattr("sparsefrechet.operators.reordering.FAR_NUMBERS", 1)
    rng, f = np.random.default_rng(0), exp(-100)
    order = rng.permutation(441)
    A, (u, b) = triangles(21)[0][order][:, order], rng.standard_normal((2, 441, lanes))
    E, pair = A.multiply(A), (b[:, 0], np.eye(441)[3] + np.eye(441)[1])
    monkeypatch.setattr("sparsefrechet.methods.short.solve", lambda problem: None)
    monkeypatch.setitem(planner.METHODS, questions.Action, planner.METHODS[questions.Action][5:7])
    L = by_blocks(-100 * A.toarray(), [-100 * E.toarray()])
    assert relative_error(sf.frechet_action(f, A, [E], b), L @ b) < 1e-8
    assert sf.pattern_gradient(f, A, u, b).multiply(E).sum() == pytest.approx((u * (L @ b)).sum(), rel=1e-7)
    assert (
        relative_error(sf.frechet_action(f, A, [pair], b), by_blocks(-100 * A.toarray(), [-100 * np.outer(*pair)]) @ b)
        < 1e-8
    )


@pytest.mark.parametrize(("f", "bad"), [("exp", np.nan), ("exp", 800.0), ("log", -1.0), ("sqrt", np.inf)])
def test_a_member_that_fails_is_nan_alone(f, bad):
    A, values, b = sp.coo_array(np.eye(2)), np.array([[1.0, 2.0], [bad, 1.0], [3.0, 4.0]]), np.ones((1, 2, 1))
    found = operation(f, A, "u", values, [[1]], b, on_error="nan")[:, 0, :, 0]
    assert np.isnan(found[1]).all() and found[::2] == pytest.approx(getattr(np, f)(values[::2]))
    with pytest.raises(sf.InputError, match="on_error='nan'"):
        operation(f, A, "u", values, [[1]], b)


def test_other_values_that_give_nan_and_those_that_still_raise():
    A, b, given = sp.coo_array(np.ones((2, 2))), np.ones((1, 2, 1)), {"on_error": "nan"}
    one, chains = np.array([[1.0, 0, 0, 1]]), np.array([[-1.0, 1, 1, -1], [1, -1, 0, 0]])

    def broken(*arguments, **options):
        found = operation("exp", A, *arguments, **given, **options)
        return np.isnan(found).reshape(len(found), -1).any(axis=1).tolist()

    assert broken("u", one, [[1], [800], [2], [np.nan]], b, progress=lambda *_: None) == [False, True, False, True]
    assert broken("uM", one, [[1]], b, np.vstack([one, -one])) == [False, True]
    assert broken("u", chains, [[1]], b, entrywise=True) == [False, True]
    assert broken("e", np.nan * chains, [[1]], np.array([b, 0 * b]), b) == [True, False]
    with pytest.raises(sf.InputError, match="not Hermitian"):
        broken("uM", one, [[1]], b, np.array([[1.0, 0.5, 0, 1]]))
    with pytest.raises(sf.InputError, match="'raise' or 'nan'"):
        operation("exp", A, "u", one, [[1]], b, on_error="ignore")


@pytest.mark.parametrize("entrywise", [False, True])
@pytest.mark.parametrize("order", [0, 1])
def test_small_stiff_chains_are_squared(entrywise, order, asked):
    rng, A, times = np.random.default_rng(0), sp.coo_array(np.ones((3, 3))), [[0.3, 1.0]]
    rates = 10 ** rng.uniform(-1, [0, 2, 3.5, 4], (3, 3, 4)).T * (1 - np.eye(3))
    rates[2:, 0, 1] = 3000
    values = (rates - np.eye(3) * rates.sum(axis=1, keepdims=True)).reshape(4, 9)
    b, u, e = rng.random((4, 3, 2)), rng.random((4, 2, 3, 2)), [rng.random((4, 9))] * order
    slots = {"u": [b], "b": [u], "e": [u, b]}
    found = {
        key: operation("exp", A, key, values, times, *each, *e, entrywise=entrywise) for key, each in slots.items()
    }
    for m in range(4):
        own, changes = values[m].reshape(3, 3), [each[m].reshape(3, 3) for each in e]
        L = np.array([exact_derivative(exp(t), own, changes) for t in times[0]])
        G = sum(exact_derivative(exp(t), own, [*changes, b[m] @ w.T]) for t, w in zip(times[0], u[m], strict=True))
        for key, exact in {"u": L @ b[m], "b": (L.swapaxes(1, 2) @ u[m]).sum(axis=0), "e": G.T.ravel()}.items():
            assert found[key][m] == pytest.approx(exact, rel=1e-8)
    assert not asked


@pytest.mark.parametrize("rate", [1e9, 1e30])
def test_a_wild_step_of_a_sampler_warns_and_ends_soon(rate, asked):
    A, values = sp.coo_array(np.ones((2, 2))), rate * np.outer(np.linspace(1, 2, 500), [-1, 2, 1, -2])
    with pytest.warns(sf.AccuracyWarning, match="the rest were given less accuracy"):
        found = operation("exp", A, "u", values, [[1]], np.ones((1, 2, 1)), on_error="nan", entrywise=True)[8:, 0, :, 0]
    assert len(asked) < 20 and (np.isnan(found).all() if rate > 1e15 else abs(found - [4 / 3, 2 / 3]).max() < 1e-4)
