import numpy as np
import pytest
from references import error

import sparsefrechet as sf
from sparsefrechet import functions
from sparsefrechet.methods import rules as quadrature
from sparsefrechet.operators.enclosure import Enclosure

LESP = sf.gallery.lesp(8)
PAIRS = [(1, 2), (3, 1), (2, 2)]
NAMED = [
    *((rule, "exp", LESP, 36) for rule in ("parabola", "hyperbola", "cotangent")),
    *((rule, f, -LESP, m) for rule, m in (("hht1", 48), ("hht2", 33), ("hht3", 12)) for f in ("sqrt", "invsqrt")),
    *(("gauss_jacobi", f, -LESP, 44) for f in ("invsqrt", "sqrt", "log", functions.power(-0.2))),
    ("hht2", "log", -LESP, 32),
    ("elliptic", "lambertw", -LESP, 12),
]


@pytest.mark.parametrize(("rule", "f", "A", "m"), NAMED)
def test_named_rules_converge_to_rounding(rule, f, A, m):
    coarse, fine = (sf.frechet(f, A, PAIRS, rule=rule, nodes=nodes) for nodes in (m // 3, m))
    assert (fine.info.rule, fine.info.nodes) == (rule, m)
    assert error(fine, f, A, PAIRS) <= 1e-11 < error(coarse, f, A, PAIRS)
    assert error(sf.frechet(f, A, PAIRS, rule=rule), f, A, PAIRS) <= 1e-8


def scalar_error(name, f, lo, hi, m):
    f, x = functions.resolve(f), np.geomspace(lo, hi, 300)
    rule = quadrature.choose(name, quadrature.Target(f, Enclosure.interval(lo, hi), 1, 20.0)).rule(m)
    values = np.exp(rule.log_scale) * (rule.constant + (rule.weights / (rule.nodes - x[:, None])).sum(axis=1))
    return np.abs(values - f(x)).max() / np.abs(f(x)).max()


@pytest.mark.parametrize(("name", "ratio"), [("parabola", 2.85), ("hyperbola", 3.20), ("cotangent", 3.89)])
def test_classical_contours_have_their_published_rates(name, ratio):
    coarse, fine = (scalar_error(name, "exp", -1e4, -1e-6, m) for m in (8, 18))
    assert (coarse / fine) ** 0.1 == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize("f", ["invsqrt", "log", functions.power(-0.9), functions.power(0.3)])
def test_elliptic_rule_has_zolotarevs_rate(f):
    coarse, fine = (scalar_error("elliptic", f, 1e-4, 1e4, m) for m in (12, 24))
    assert np.log(coarse / fine) / 12 == pytest.approx(2 * np.pi**2 / np.log(16e8), rel=0.15)
