"""The sum of the inner-product chains of every permutation, by a recurrence over subsets.

Directions come in groups of equal ones. A state says how many of each group are used, as one
mixed-radix number; with no repeats that is a subset, and the recurrence is that of Held and Karp.
"""

from collections.abc import Sequence
from itertools import permutations
from math import prod

import numpy as np

from ...errors import TooLargeError
from ...problem.layout import Layout
from ...support.arrays import normalized
from ...support.jit import kernel

# Multiplications a node: a few seconds, so that a whole rule takes minutes.
MAX_WORK = 2e9
# Beyond this the powers of a resolvent leave the range of doubles.
MAX_ORDER = 100
# So few permutations are summed as fast one by one, and a short script is spared the start of Numba.
LITERAL_ORDER = 4
# Solvers flush entries somewhat below this to zero.
VANISHED = 1e-255
# The table of partial sums, for the nodes that go through the kernel together.
TABLE_BYTES = 2**25


def check_order(counts: Sequence[int], multiplications: float, limit: float = MAX_WORK) -> None:
    if sum(counts) > MAX_ORDER or multiplications > limit:
        raise TooLargeError(
            f"order {sum(counts)} with these directions is too high to finish: {multiplications:.1e} multiplications "
            f"for each node (at most {limit:.0e}, and order {MAX_ORDER}); lower the order, or repeat directions"
        )


@kernel
def _sum_chains(grams: np.ndarray, counts: np.ndarray, starts: np.ndarray, cores: np.ndarray) -> None:
    """The last axis runs over nodes, so that they share the bookkeeping."""
    groups, rank, nodes = len(counts), len(grams), grams.shape[2]
    strides = np.ones(groups + 1, np.int64)
    for g in range(groups):
        strides[g + 1] = strides[g] * (counts[g] + 1)
    states = strides[groups]
    # partial[state, t] sums the chains from one fixed start that use `state` and end in column t.
    partial, live = np.empty((states, rank, nodes), grams.dtype), np.zeros((states, rank), np.bool_)
    used = np.zeros(groups, np.int64)
    for first in range(groups):
        for start in range(starts[first], starts[first + 1]):
            partial[strides[first], start], live[strides[first], start] = 1, True
            used[:] = 0
            for state in range(1, states - 1):
                g = 0
                while used[g] == counts[g]:
                    used[g] = 0
                    g += 1
                used[g] += 1
                for p in range(rank if used[first] else 0):
                    if not live[state, p]:
                        continue
                    live[state, p] = False
                    for g in range(groups):
                        target = state + strides[g]
                        for t in range(starts[g], starts[g + 1] if used[g] < counts[g] else 0):
                            if not live[target, t]:
                                partial[target, t], live[target, t] = 0, True
                            total, chain, link = partial[target, t], partial[state, p], grams[p, t]
                            for node in range(nodes):
                                total[node] += chain[node] * link[node]
            for t in range(rank):
                for node in range(nodes if live[states - 1, t] else 0):
                    cores[node, start, t] = partial[states - 1, t, node]
                live[states - 1, t] = False


def _sum_permutations(links: np.ndarray) -> np.ndarray:
    order = links.shape[1]
    paths = np.array(list(permutations(range(order))))
    chains = links[:, paths[:, :-1], paths[:, 1:]].prod(axis=2)
    return (chains @ np.eye(order**2)[paths[:, 0] * order + paths[:, -1]]).reshape(links.shape)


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
        C is ``cores[j] * 2**exponents[j]``, which keeps long chains within the range of doubles, times the
        factorials of `counts`. The largest entry of each core is near one, or zero.
    """
    order = sum(counts)
    owner = np.repeat(np.arange(len(ranks)), ranks)
    occurs = (owner[:, None] != owner) | (np.asarray(counts)[owner] > 1)
    links, link_exponents = normalized(grams * occurs)
    if order <= 2:
        cores = links if order == 2 else np.broadcast_to(np.eye(len(owner)), links.shape)
    elif order == len(owner) == len(ranks) <= LITERAL_ORDER:
        cores = _sum_permutations(links)
    else:
        cores = np.zeros(links.shape, links.dtype)
        size = max(1, TABLE_BYTES // (16 * prod(count + 1 for count in counts) * len(owner)))
        for start in range(0, len(links), size):
            part = np.ascontiguousarray(links[start : start + size].transpose(1, 2, 0))
            _sum_chains(part, np.array(counts), np.cumsum([0, *ranks]), cores[start : start + size])
    cores, exponents = normalized(cores)
    if order > 2:  # a link that underflowed to zero may have carried a larger chain than these
        lost = ((links == 0) & occurs).any(axis=(1, 2)) & (exponents + link_exponents < np.log2(VANISHED))
        cores[lost] = 0
    return cores, exponents + (order - 1) * link_exponents


def source_cores(layout: Layout, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return C with term = a C c^T at each node, for the distinct vectors, and an exponent of two for each."""
    if not layout.counts:
        core = np.zeros((len(layout.left), len(layout.left_of)))
        core[layout.left_of, np.arange(len(layout.left_of))] = layout.scales
        return normalized(np.broadcast_to(core, (len(gram), *core.shape)))
    links = gram[:, layout.right_of[:, None], layout.left_of] * layout.scales
    cores, exponents = chain_cores(links, layout.counts, layout.ranks)
    cores = cores * layout.scales[:, None]
    if (layout.left_of != np.arange(len(layout.left_of))).any():
        cores = np.eye(len(layout.left))[layout.left_of].T @ cores
    if (layout.right_of != np.arange(len(layout.right_of))).any():
        cores = cores @ np.eye(len(layout.right))[layout.right_of]
    return cores, exponents
