import math
from itertools import permutations

import numpy as np
import pytest

from sparsefrechet.methods.quadrature import chains


def literal_sum(gram, counts, ranks):
    starts = np.cumsum([0, *ranks])
    spans = [slice(starts[g], starts[g + 1]) for g, count in enumerate(counts) for _ in range(count)]
    core = np.zeros_like(gram)
    for order in permutations(spans):
        chain = np.eye(order[0].stop - order[0].start)
        for before, after in zip(order, order[1:], strict=False):
            chain = chain @ gram[before, after]
        core[order[0], order[-1]] += chain
    return core


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("counts", "ranks"),
    [
        *(((1,) * k, (1,) * k) for k in range(1, 8)),
        ((2,), (1,)),
        ((5,), (2,)),
        ((2, 1, 3), (1, 3, 2)),
        ((1, 1), (2, 3)),
    ],
)
def test_recurrence_equals_the_sum_over_permutations(counts, ranks, is_complex):
    rng = np.random.default_rng(len(counts))
    grams = rng.standard_normal((2, sum(ranks), sum(ranks))) * np.array([1e-20, 7.0])[:, None, None]
    grams = grams * np.exp(1j * rng.random(grams.shape)) if is_complex else grams
    cores, exponents = chains.chain_cores(grams, counts, ranks)
    for gram, core, exponent in zip(grams, cores, exponents, strict=True):
        expected = literal_sum(gram, counts, ranks)
        actual = core * 2.0**exponent * math.prod(map(math.factorial, counts))
        assert np.abs(actual - expected).max() <= 1e-12 * np.abs(expected).max()


def test_long_chains_do_not_overflow():
    cores, exponents = chains.chain_cores(np.full((1, 1, 1), 2.0**100), (40,), (1,))
    assert np.log2(cores[0, 0, 0]) + exponents[0] == 3900


def test_threads_share_the_nodes_of_a_high_order():
    """Where G = x y^T, every chain from s to t is x_s y_t times the products x y of all other directions."""
    order = 14
    x, y = np.random.default_rng(0).uniform(0.5, 1.5, (2, 5, order))
    cores, exponents = chains.chain_cores(x[:, :, None] * y[:, None], (1,) * order, (1,) * order, workers=2)
    expected = math.factorial(order - 2) * (x * y).prod(axis=1)[:, None, None] / (y[:, :, None] * x[:, None])
    assert np.allclose(cores * 2.0 ** exponents[:, None, None], expected * (1 - np.eye(order)), rtol=1e-12, atol=0)
