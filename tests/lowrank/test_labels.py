import pickle
from datetime import date
from decimal import Decimal
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from batch_helpers import assert_close, block_derivative, unit

import sparsefrechet as sf

NAMES, ORDER = ["cy", "ann", "dee", "bob"], [2, 0, 3, 1]
A = np.array([[0, 0.5, 0, 2], [0.5, 0.25, 1, 0], [0, 1.5, 0, 0], [1, 0, 0.75, 0]])
FRAME, B = pd.DataFrame(A, NAMES, NAMES), np.array([1.0, -2, 0.5, 3])
SERIES, EXACT = pd.Series(B, NAMES).iloc[ORDER], block_derivative(A, [unit(4, 0, 1)])


@pytest.fixture(scope="module")
def L():
    return sf.frechet("exp", FRAME, [(0, 1)])


def test_every_operation_keeps_the_labels(L):
    S = sp.csr_array(A)
    made = [L, L.T, L.H, -L, 2j * L, L / 2, L + L.T, sum([L, L]), L @ L, L @ S, S @ L, L.compress()]
    meant = [EXACT, EXACT.T, EXACT.T, -EXACT, 2j * EXACT, EXACT / 2, EXACT + EXACT.T, 2 * EXACT, EXACT @ EXACT]
    for M, dense in zip(made, [*meant, EXACT @ A, A @ EXACT, EXACT], strict=True):
        assert_close(pickle.loads(pickle.dumps(M)) @ SERIES, dense @ B)
    assert sf.gradient("exp", FRAME, B, B).labels == sf.prepare("exp", FRAME).frechet([(0, 1)]).labels == tuple(NAMES)
    assert_close((L @ S[:, :2]).T @ SERIES, (EXACT @ A[:, :2]).T @ B)


def test_every_product_matches_by_label(L):
    block = SERIES.to_frame()
    for found in (L.matvec(SERIES), L.matmat(block)[:, 0], (L @ block)[:, 0]):
        assert_close(found, EXACT @ B)
    for found in (L.rmatvec(SERIES), L.rmatmat(block)[:, 0], L.__rmatmul__(SERIES), L.__rmatmul__(block.T)[0]):
        assert_close(found, B @ EXACT)


def test_other_series_go_by_position(L):
    for index in (None, list("wxyz"), [3, 1, 2, 0]):
        assert_close(L @ pd.Series(B, index), EXACT @ B)
    with pytest.warns(sf.ReadWarning, match="own order"):
        assert_close(L @ pd.Series(B, ["ann", "cy", "dee", "Bob"]), EXACT @ B)
    numbered = sf.frechet("exp", pd.DataFrame(A, ORDER, ORDER), [(0, 1)])
    with pytest.warns(sf.ReadWarning, match="row numbers"):
        assert_close(numbered @ pd.Series(B), EXACT @ B)


def test_a_result_in_another_order_is_matched(L):
    other = sf.frechet("exp", FRAME.iloc[ORDER], [("cy", "ann")])
    assert_close((L + other).toarray(), 2 * EXACT)
    assert_close((L @ other) @ SERIES, EXACT @ EXACT @ B)
    assert_close(sf.frechet("exp", FRAME, [other]).toarray(), block_derivative(A, [EXACT]))
    assert (L + sf.frechet("exp", pd.DataFrame(A, list("wxyz"), list("wxyz")), [(0, 1)])).labels is None


def test_patterns_are_matched(L):
    shuffled = FRAME.iloc[ORDER, ::-1]
    graph = nx.from_pandas_adjacency(shuffled, nx.DiGraph)
    for pattern in (shuffled, graph, shuffled.where(shuffled != 0).astype(pd.SparseDtype(float))):
        assert_close(L.on_pattern(pattern).toarray(), EXACT * (A != 0))
        assert_close(L.top(1, off=pattern)[2], [EXACT[A == 0].max()])
    assert_close(L.on_pattern(nx.Graph([("ann", "cy")])).toarray(), EXACT * (unit(4, 0, 1) + unit(4, 1, 0)))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["é", "1", 1, 2.5]),
        pd.Index([10, 2**70, -1, 0]),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=2)]),
        pd.date_range("2021-10-31", periods=4, freq="h", tz="Europe/Berlin"),
        pd.date_range("2020", periods=4, freq="ns"),
        pd.period_range("2020", periods=4, freq="Q"),
        pd.timedelta_range("1h", periods=4),
        pd.interval_range(0, 4),
        pd.Index([date(2020, 1, 2), Decimal("0.1"), frozenset("ab"), b"x"]),
    ],
)
def test_labels_of_any_kind_are_saved_without_pickle(tmp_path, index):
    sf.frechet("exp", pd.DataFrame(A, index, index), [(0, 1)]).save(tmp_path / "a.npz")
    sf.load(tmp_path / "a.npz").save(tmp_path / "b.npz")
    with np.load(tmp_path / "b.npz", allow_pickle=False) as members:
        assert members["version"] == 1 and members["labels"].dtype.kind == "S"
    assert_close(sf.load(tmp_path / "b.npz") @ pd.Series(B, index).iloc[ORDER], EXACT @ B)


def test_the_labels_that_jobs_have_always_saved_are_loaded(tmp_path):
    with np.load(Path(__file__).with_name("version1.npz")) as members:
        np.savez(tmp_path / "a.npz", **members, labels=b'["a", "b", "c", "d", "e", "f", "007"]')
    assert sf.load(tmp_path / "a.npz").labels == (*"abcdef", "007")
