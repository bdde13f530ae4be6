import numpy as np
import pytest
import scipy.sparse as sp
from dynamics import MODELS
from scipy.sparse.linalg import aslinearoperator

from sparsefrechet.operators.matrix_free import as_operator
from sparsefrechet.spectrum.box import Boxes

RANDOM = sp.csr_array(np.random.default_rng(0).standard_normal((300, 300)))


def tightened(A, price):
    boxes = Boxes(as_operator(A))
    list(boxes.tighten(lambda box: price * abs(box.half)))
    return boxes.box


def sides(A):
    dense = A.toarray()
    return [np.linalg.eigvalsh((turn * dense + (turn * dense).conj().T) / 2)[[0, -1]] for turn in (1, -1j)]


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("name", MODELS)
def test_the_box_holds_the_numerical_range_however_much_is_spent(name, form):
    A = MODELS[name][0]
    real, imaginary = sides(A)
    for price in (1e-9, 1e3):
        box, slack = tightened(form(A), price), 1e-12 * abs(A).max()
        assert box.low.real - slack <= real[0] <= real[1] <= box.high.real + slack
        assert box.low.imag - slack <= imaginary[0] <= imaginary[1] <= box.high.imag + slack


@pytest.mark.parametrize("A", [MODELS["hubs"][0], RANDOM, RANDOM.toarray()])
def test_a_dear_series_gets_a_tight_box_and_a_cheap_one_does_not_wait(A):
    edge = sides(sp.csr_array(A))[0][1]
    assert tightened(A, 1e3).high.real < 1.2 * edge < tightened(A, 1e-9).high.real / 3
