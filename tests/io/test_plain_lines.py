from decimal import Decimal, localcontext

import numpy as np
import pytest

from sparsefrechet.io import plain_lines
from sparsefrechet.io.source import Source


def read(fields):
    body = plain_lines.read(Source("", "\n".join([*fields, ""]).encode()), 0, len(fields), (), 1)
    return None if body.stopped_at else body.values[:, 0]


def assert_same_bits_as_python(fields):
    assert read(fields).tobytes() == np.array([float(field) for field in fields]).tobytes()


@pytest.mark.parametrize("form", ["%r", "%.3e", "%.15e", "%.18E", "%.25e", "%.6f", "%.22f"])
def test_rounds_as_python_does(form):
    rng = np.random.default_rng(0)
    powers = np.concatenate([rng.integers(-325, 307, 4000), rng.integers(-25, 25, 4000)])
    assert_same_bits_as_python([form % x for x in (rng.standard_normal(8000) * 10.0**powers).tolist()])


@pytest.mark.parametrize("digits", [17, 19, 20, 21, 60])
def test_rounds_as_python_does_between_two_doubles(digits):
    rng = np.random.default_rng(digits)
    low = rng.random(2000) * 10.0 ** rng.integers(-30, 30, 2000)
    with localcontext(prec=digits):
        middles = [(Decimal(a) + Decimal(b)) / 2 for a, b in zip(low, np.nextafter(low, np.inf), strict=True)]
    assert_same_bits_as_python([str(middle) for middle in middles])


def test_edges_of_the_range():
    extremes = ["5e-324", "2.2250738585072011e-308", "1.7976931348623157e308", "1e-999", "0e999", "-0", "1e23"]
    ties = [str(2**53 + 1), str(2**53 + 3), str(2**64 - 1), "9" * 19, "0" * 30 + "1", "0." + "0" * 30 + "1"]
    assert_same_bits_as_python([*extremes, *ties, "+.5", "5."])


@pytest.mark.parametrize("field", [".", "-", "e5", ".e5", "1e", "1e+", "--1", "1..", "1e5.0", "0x1", "1e999", "1\r2"])
def test_anything_else_is_left_to_the_careful_reader(field):
    assert read(["1.0", field]) is None
