"""The sum of the inner-product chains of every permutation, by a recurrence over subsets.

Directions come in groups of equal ones. A state says how many of each group are used, as one
mixed-radix number; with no repeats that is a subset, and the recurrence is that of Held and Karp. Every chain passes
through any one chosen direction, so two recurrences that start there, one each way, serve all pairs of ends.
"""

from collections.abc import Sequence
from itertools import permutations
from math import prod

import numpy as np

from ...errors import TooLargeError
from ...operators.layout import Layout
from ...support.arrays import normalized
from ...support.jit import inner_kernel, kernel
from ...support.memory import fits, require
from ...support.threads import parallel_map

# Multiplications a node: a few seconds, so that a whole rule takes minutes.
MAX_WORK = 2e9
# Beyond this the powers of a resolvent leave the range of doubles.
MAX_ORDER = 100
# So few permutations are summed as fast one by one, and a short script is spared the start of Numba.
LITERAL_ORDER = 4
# Solvers flush entries somewhat below this to zero.
VANISHED = 1e-255
# Fewer multiplications do not repay a thread.
THREADED_WORK = 1e6


def check_order(counts: Sequence[int], multiplications: float, limit: float = MAX_WORK) -> None:
    if sum(counts) > MAX_ORDER or multiplications > limit:
        raise TooLargeError(
            f"order {sum(counts)} with these directions is too high to finish: {multiplications:.1e} multiplications "
            f"for each node (at most {limit:.0e}, and order {MAX_ORDER}); lower the order, or repeat directions"
        )


@inner_kernel
def _extend(links: np.ndarray, counts: np.ndarray, starts: np.ndarray, partial: np.ndarray) -> None:
    """Fill in partial[state, t], the sum of the chains that go on from partial[0] through `state` to the column t."""
    used, sums = np.zeros(len(counts), np.int64), np.empty(len(links), links.dtype)
    for state in range(len(partial) - 1):
        sums[:] = 0
        for p in range(len(links)):
            chain = partial[state, p]
            if chain != 0:
                for t in range(len(links)):
                    sums[t] += chain * links[p, t]
        stride = 1
        for g in range(len(counts)):
            if used[g] < counts[g]:
                for t in range(starts[g], starts[g + 1]):
                    partial[state + stride, t] = sums[t]
            stride *= counts[g] + 1
        for digit in range(len(counts)):
            used[digit] = (used[digit] + 1) % (counts[digit] + 1)
            if used[digit]:
                break


@kernel
def _sum_chains(grams: np.ndarray, counts: np.ndarray, starts: np.ndarray, chosen: int, cores: np.ndarray) -> None:
    """`counts` are those without one use of the chosen direction."""
    states, rank = np.prod(counts + 1), grams.shape[1]
    before, after = np.zeros((states, rank), grams.dtype), np.zeros((states, rank), grams.dtype)
    for node in range(len(grams)):
        backwards, core = grams[node].T.copy(), cores[node]
        for column in range(starts[chosen], starts[chosen + 1]):
            before[0, column] = after[0, column] = 1
            _extend(backwards, counts, starts, before)
            _extend(grams[node], counts, starts, after)
            for state in range(states):
                rest = after[states - 1 - state]
                for s in range(rank):
                    chain = before[state, s]
                    if chain != 0:
                        for t in range(rank):
                            core[s, t] += chain * rest[t]
            before[0, column] = after[0, column] = 0


def _by_subsets(links: np.ndarray, counts: Sequence[int], ranks: Sequence[int], workers: int) -> np.ndarray:
    chosen, cores = int(np.argmin(ranks)), np.zeros(links.shape, links.dtype)
    others, starts = np.array(counts) - (np.arange(len(counts)) == chosen), np.cumsum([0, *ranks])
    table = prod((others + 1).tolist()) * links.shape[1]
    require(2.0 * table * links.itemsize, f"the chains of order {sum(counts)}", "lower the order")
    threads = int(max(min(workers, len(links), table * links[:, 0].size / THREADED_WORK), 1))
    while threads > 1 and not fits(2.0 * threads * table * links.itemsize):
        threads //= 2
    shares = zip(np.array_split(np.ascontiguousarray(links), threads), np.array_split(cores, threads), strict=True)
    parallel_map(lambda share: _sum_chains(share[0], others, starts, chosen, share[1]), list(shares), threads)
    return cores / counts[chosen]  # a chain has been counted once for each place where that direction stands


def _sum_permutations(links: np.ndarray) -> np.ndarray:
    order = links.shape[1]
    paths = np.array(list(permutations(range(order))))
    chains = links[:, paths[:, :-1], paths[:, 1:]].prod(axis=2)
    return (chains @ np.eye(order**2)[paths[:, 0] * order + paths[:, -1]]).reshape(links.shape)


def chain_cores(
    grams: np.ndarray, counts: Sequence[int], ranks: Sequence[int], workers: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return C[s, t], the sum of G[s, .] ... G[., t] over all permutations of the directions, at each node.

    `grams` holds G[p, q] = v_p^H (zI - A)^-1 u_q for each node. Distinct direction g occurs counts[g] times, and has
    ranks[g] columns. C is cores[j] * 2**exponents[j] times the factorials of the counts. The largest entry of each core
    is near one, or zero, which keeps long chains within the range of doubles.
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
        cores = _by_subsets(links, counts, ranks, workers)
    cores, exponents = normalized(cores)
    if order > 2:  # a link that underflowed to zero may have carried a larger chain than these
        lost = ((links == 0) & occurs).any(axis=(1, 2)) & (exponents + link_exponents < np.log2(VANISHED))
        cores[lost] = 0
    return cores, exponents + (order - 1) * link_exponents


def distinct_cores(layout: Layout, gram: np.ndarray, workers: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return C with term = a C c^T at each node, for the distinct vectors, and an exponent of two for each."""
    if not layout.counts:
        core = np.zeros((len(layout.left), len(layout.left_of)))
        core[layout.left_of, np.arange(len(layout.left_of))] = layout.scales
        return normalized(np.broadcast_to(core, (len(gram), *core.shape)))
    links = gram[:, layout.right_of[:, None], layout.left_of] * layout.scales
    cores, exponents = chain_cores(links, layout.counts, layout.ranks, workers)
    cores = cores * layout.scales[:, None]
    if (layout.left_of != np.arange(len(layout.left_of))).any():
        cores = np.eye(len(layout.left))[layout.left_of].T @ cores
    if (layout.right_of != np.arange(len(layout.right_of))).any():
        cores = cores @ np.eye(len(layout.right))[layout.right_of]
    return cores, exponents
