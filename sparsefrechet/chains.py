"""The sum of the inner-product chains of every permutation, by a recurrence over subsets.

Directions come in groups of equal ones. A state says how many of each group are used, as one
mixed-radix number; with no repeats that is a subset, and the recurrence is that of Held and Karp.
"""

from collections.abc import Sequence
from math import lgamma, prod

import numpy as np

from .arrays import normalized
from .errors import TooLargeError
from .jit import kernel

# Multiplications a node: a few seconds, so that a whole rule takes minutes.
MAX_WORK = 2e9
# Beyond this the powers of a resolvent leave the range of doubles.
MAX_ORDER = 100


def state_count(counts: Sequence[int]) -> int:
    return prod(count + 1 for count in counts)


def work(counts: Sequence[int], rank: int) -> float:
    """Return about how many multiplications one node takes."""
    return state_count(counts) * float(rank) ** 3 / 8


def check_order(counts: Sequence[int], multiplications: float, limit: float = MAX_WORK) -> None:
    if sum(counts) > MAX_ORDER or multiplications > limit:
        raise TooLargeError(
            f"order {sum(counts)} with these directions is too high to finish: {multiplications:.1e} multiplications "
            f"for each node (at most {limit:.0e}, and order {MAX_ORDER}); lower the order, or repeat directions"
        )


def log_repeats(counts: Sequence[int]) -> float:
    """Return the logarithm of how many permutations give each sequence of groups."""
    return sum(lgamma(count + 1) for count in counts)


@kernel
def _sum_chains(grams: np.ndarray, counts: np.ndarray, starts: np.ndarray, cores: np.ndarray) -> None:
    groups, rank = len(counts), grams.shape[1]
    strides = np.ones(groups + 1, np.int64)
    for g in range(groups):
        strides[g + 1] = strides[g] * (counts[g] + 1)
    states = strides[groups]
    # partial[state, t] sums the chains from one fixed start that use `state` and end in column t.
    partial = np.zeros((states, rank), grams.dtype)
    used = np.zeros(groups, np.int64)
    open_columns, open_targets = np.zeros(rank, np.int64), np.zeros(rank, np.int64)
    for node in range(len(grams)):
        gram = grams[node]
        for first in range(groups):
            for start in range(starts[first], starts[first + 1]):
                partial[strides[first], start] = 1
                used[:] = 0
                for state in range(1, states - 1):
                    g = 0
                    while used[g] == counts[g]:
                        used[g] = 0
                        g += 1
                    used[g] += 1
                    if used[first] == 0:
                        continue
                    size = 0
                    for g in range(groups):
                        if used[g] < counts[g]:
                            for t in range(starts[g], starts[g + 1]):
                                open_columns[size], open_targets[size] = t, state + strides[g]
                                size += 1
                    for p in range(rank):
                        value = partial[state, p]
                        if value != 0:
                            partial[state, p] = 0
                            for i in range(size):
                                partial[open_targets[i], open_columns[i]] += value * gram[p, open_columns[i]]
                for t in range(rank):
                    cores[node, start, t] = partial[states - 1, t]
                    partial[states - 1, t] = 0


def chain_cores(grams: np.ndarray, counts: Sequence[int], ranks: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return C[s, t], the sum of G[s, .] ... G[., t] over all permutations of the directions, at each node.

    Parameters
    ----------
    grams : ndarray, nodes by R by R
        G[p, q] = v_p^H (zI - A)^-1 u_q, with R the sum of `ranks`.
    counts, ranks
        How often each distinct direction occurs, and how many columns it has.

    Returns
    -------
    cores, exponents
        C is ``cores[j] * 2**exponents[j] * exp(log_repeats(counts))``, which keeps long chains within
        the range of doubles. The largest entry of each core is near one, or zero.
    """
    order = sum(counts)
    owner = np.repeat(np.arange(len(ranks)), ranks)
    occurs = (owner[:, None] != owner) | (np.asarray(counts)[owner] > 1)
    links, link_exponents = normalized(grams * occurs)
    if order <= 2:  # no recurrence is needed, and a small problem need not load the kernel
        cores = links if order == 2 else np.broadcast_to(np.eye(len(owner)), links.shape)
    else:
        cores = np.zeros(links.shape, links.dtype)
        _sum_chains(np.ascontiguousarray(links), np.array(counts), np.cumsum([0, *ranks]), cores)
    cores, exponents = normalized(cores)
    return cores, exponents + (order - 1) * link_exponents
