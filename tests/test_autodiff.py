"""What the front ends share, which needs neither framework."""

import numpy as np
import pytest

import sparsefrechet as sf
from sparsefrechet import functions
from sparsefrechet.autodiff import serialization
from sparsefrechet.autodiff.arguments import static_arguments
from sparsefrechet.autodiff.batches import evaluate
from sparsefrechet.methods.stacks.places import Places


def diagonal_action(f, diagonal, batch, times=(1.0,), dtype=float):
    """Return members by times by rows."""
    static, places = static_arguments(f, {"values": np.dtype(dtype)}, {}), np.arange(len(diagonal))[None]
    operands = [places, places, np.array([diagonal], dtype), np.array([times]), np.array(batch, dtype)[..., None]]
    return evaluate(static, "u", operands)[..., 0]


@pytest.mark.parametrize(
    ("batch", "times"), [([[1, 1]], [1.0, 120.0]), ([[1, 1], [1e-30, 1e-30]], [30.0])], ids=["a time", "a member"]
)
def test_an_underflow_in_single_precision_warns_beside_results_that_are_fine(batch, times):
    with pytest.warns(sf.AccuracyWarning, match="float32 cannot hold"):
        diagonal_action("exp", [-1, -2], batch, times, np.float32)


@pytest.mark.parametrize(
    ("diagonal", "batch"),
    [
        ([0.0, -60.0], [[1, 0], [0, 1]]),
        ([-1.0, -2.0], [[1e-300, 1e-300], [1e300, 1e300], [1, 2]]),
        ([-800.0, -801.0], [[1e130, 1e130], [1e120, 2e120]]),
    ],
    ids=["results far apart", "inputs far apart", "an underflow once scaled"],
)
def test_each_member_meets_its_own_tolerance(diagonal, batch):
    half = np.exp(np.array(diagonal) / 2)
    for found, exact in zip(diagonal_action("exp", diagonal, batch)[:, 0], batch * half * half, strict=True):
        assert abs(found - exact).max() <= 1e-8 * exact.max()


def test_a_function_that_only_looks_real_is_refused_for_real_values():
    f = functions.analytic(lambda z: np.exp(z) + 1e-30j * np.exp(10 * z))
    with pytest.raises(sf.InputError, match="pass complex values"):
        diagonal_action(f, [7.9, 8.0], [[1, 1]])
    assert diagonal_action(f, [7.9, 8.0], [[1, 1]], dtype=complex)[0, 0] == pytest.approx(f([7.9, 8.0]), 1e-7)


def test_narrow_indices_of_a_large_matrix_do_not_overflow():
    places = np.array([0, 99_999], np.int32)
    matrix = Places(places, places[::-1], 100_000).matrix(np.array([2.0, 3.0]))
    assert matrix[0, 99_999] == 2 and matrix[99_999, 0] == 3


BUILT_IN = [*functions.NAMES, functions.power(-0.3), functions.power(np.int64(2)), functions.fermi(0.3, kT=0.7)] + [
    make(t)
    for make in (functions.exp, functions.cos, functions.sin, lambda t: functions.phi(2, t))
    for t in (0, -2, 0.5 + 1j)
]


def test_a_built_in_function_and_plain_options_are_read_back_from_text():
    points = np.array([0.3 + 0.2j, 2.0])
    for f in BUILT_IN:
        options = {"atol": np.float32(0.5), "nodes": np.int64(8), "spectrum": [1j, 2, -1j]}
        static = static_arguments(f, {"values": np.dtype("float32")}, options)
        read = serialization.loads(serialization.dumps(static, keep_objects=False))
        assert read.f(points) == pytest.approx(static.f(points), 1e-15) and read.dtype == static.dtype
        assert (read.options.rtol, read.options.atol, read.options.nodes) == (1e-6, 0.5, 8)
        assert read.options.spectrum.tolist() == [1j, 2, -1j]


def test_a_users_object_is_held_only_for_a_graph():
    static = static_arguments(functions.analytic(np.cos), {"values": np.dtype(float)}, {"progress": print})
    with pytest.raises(sf.InputError, match="trace it again"):
        serialization.loads(serialization.dumps(static, keep_objects=False))
    read = serialization.loads(serialization.dumps(static, keep_objects=True))
    assert read.f is static.f and read.options.progress is print
