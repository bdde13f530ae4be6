"""Check the accuracy promise on seeded batches, products and derivatives by time, against PyTorch's dense functions.

It needs the extra [torch]. The exit status is 1 if an answer is wrong by more than 10 * rtol with no warning, or if a
call crashes.
"""

import sys
import traceback
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.func import jvp, vjp, vmap

import sparsefrechet as sf
from tests.oracle import relative_error

from .reference import watched
from .sweep import Outcome, run, verdict_of

FAMILIES = ("unitary", "Lindblad", "Markov", "stiff", "heat", "general")
# The dense references lose about two more digits than the finest of these.
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-8, 1e-10)
OF_EIGENVALUES = {"sqrt": torch.sqrt, "log": torch.log, "inv": torch.reciprocal}


class Model(NamedTuple):
    """Both functions take the arguments, and return a row for each member or slice."""

    label: str
    ours: Callable[..., Tensor]
    dense: Callable[..., Tensor]
    arguments: list[Tensor]
    # Whether each row of a gradient is a member with a tolerance of its own.
    batched: list[bool]


def matrices(family: str, n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return some matrices on one pattern, whose sums with positive weights are of the family too."""
    size = max(round(n**0.5), 2) if family == "Lindblad" else n
    pattern = (rng.random((size, size)) < 2 / size) | np.eye(size, k=1, dtype=bool)
    W, eye = rng.random((count, size, size)) * (pattern | pattern.T), np.eye(size)
    if family == "general":
        return W * rng.standard_normal(W.shape) - eye
    if family in ("unitary", "Lindblad"):
        H = W + W.mT + 1j * (W - W.mT) * rng.integers(2)
        if family == "unitary":
            return -1j * H
        lower = np.eye(size, k=1) * rng.uniform(0.1, 2)
        loss = np.kron(lower, lower) - (np.kron(eye, lower.T @ lower) + np.kron(lower.T @ lower, eye)) / 2
        return np.array([loss - 1j * (np.kron(eye, each) - np.kron(each.T, eye)) for each in H])
    W = W + W.mT if family == "heat" else W * 10 ** rng.uniform(-2, 3, W.shape) if family == "stiff" else W
    return W - W.sum(axis=1)[:, None] * eye


def _random(like: Tensor, rng: np.random.Generator) -> Tensor:
    parts = rng.standard_normal((2, *like.shape))
    return torch.tensor(parts[0] + 1j * parts[1] if like.is_complex() else parts[0])


def _batch(family: str, shared: bool, rng: np.random.Generator, rtol: float) -> Model:
    """Each member has a time and a vector, and unless the matrix is `shared`, values of its own."""
    n = int(rng.choice([3, 6, 15, 40, 120] + [420] * (shared and rng.random() < 0.3)))
    members, f = int(rng.integers(2, 30 if n < 40 else 4)), "exp"
    stack = matrices(family, n, members, rng) * 10 ** rng.uniform(-2, 0.7, (members, 1, 1))
    if family == "heat" and not shared and rng.random() < 0.7:
        f, stack = str(rng.choice(list(OF_EIGENVALUES))), np.eye(n) * rng.uniform(0.01, 1, (members, 1, n)) - stack
    places = tuple(map(torch.tensor, np.nonzero(stack.any(axis=0))))
    values, times = torch.tensor(stack)[:, places[0], places[1]], torch.tensor(10 ** rng.uniform(-2, 0.5, members))
    b = _random(values.new_empty(members, stack.shape[1]), rng) * torch.tensor(10 ** rng.uniform(-6, 6, (members, 1)))

    def ours(values: Tensor, b: Tensor, t: Tensor | None = None) -> Tensor:
        return sf.torch.action(f, values, places, b, times=None if t is None else t[None], rtol=rtol).flatten()

    def dense(values: Tensor, b: Tensor, t: Tensor | None = None) -> Tensor:
        A = values.new_zeros(stack.shape[1:]).index_put(places, values)
        if t is not None:
            return torch.linalg.matrix_exp(t * A) @ b
        eigenvalues, V = torch.linalg.eigh(A)
        return V @ (OF_EIGENVALUES[f](eigenvalues) * (V.T @ b))

    def each_member(one: Callable[..., Tensor]) -> Callable[..., Tensor]:
        if f == "exp":
            return vmap(one, (None if shared else 0, 0, 0))
        # The derivative of `eigh` is for symmetric changes only.
        mirror = torch.argsort(places[1] * n + places[0])
        return vmap(lambda values, b: one((values + values[mirror]) / 2, b))

    arguments = [values[0] if shared else values, b, times][: 3 if f == "exp" else 2]
    label = f"{f}, {members} members of {stack.shape[1]} rows"
    return Model(label, each_member(ours), each_member(dense), arguments, [not shared, True, True])


def _product(family: str, rng: np.random.Generator, rtol: float) -> Model:
    n, count, every = int(rng.choice([2, 5, 16, 36])), int(rng.integers(1, 5)), bool(rng.integers(2))
    slices = int(rng.choice([1, 3, 8] if family == "stiff" else [1, 7, 40, 200 if n < 30 else 20]))
    stack = matrices(family, n, count, rng) * 10 ** rng.uniform(-1, 1) / slices**0.5 / count
    terms, full = [sp.csr_array(each) for each in stack], torch.tensor(stack)

    def ours(amplitudes: Tensor, b: Tensor) -> Tensor:
        return sf.torch.propagate(terms, amplitudes, b, every=every, rtol=rtol).reshape(-1, len(b))

    def dense(amplitudes: Tensor, b: Tensor) -> Tensor:
        states = [b]
        for step in torch.linalg.matrix_exp(torch.tensordot(amplitudes.to(full.dtype), full, 1)):
            states.append(step @ states[-1])
        return torch.stack(states[1 if every else -1 :])

    arguments = [torch.tensor(rng.random((slices, count))).to(full.dtype), _random(full[0, 0], rng)]
    return Model(f"{slices} slices of {count} terms, {len(full[0])} rows", ours, dense, arguments, [False, False])


def _along(function: Callable, place: int, step: Tensor) -> Callable:
    def derivative(*given: Tensor) -> Tensor:
        return jvp(lambda x: function(*given[:place], x, *given[place + 1 :]), (given[place],), (step,))[1]

    return derivative


def judge(seed: int, number: int) -> tuple[str, Outcome]:
    """Take up to two derivatives, each by one argument. The last may run backwards, unless it is by time."""
    rng = np.random.default_rng([seed, number])
    kind, family = ("batch", "times", "product")[number % 3], FAMILIES[number // 3 % len(FAMILIES)]
    rtol = float(rng.choice(TOLERANCES))
    model = _product(family, rng, rtol) if kind == "product" else _batch(family, kind == "times", rng, rtol)
    order = int(rng.integers(3)) if model.label.startswith("exp") or kind == "product" else int(rng.integers(2))
    places = [int(each) for each in rng.integers(len(model.arguments), size=order)]
    places = [0, 1] if places == [1, 1] else places  # it is linear in b
    backwards, functions = bool(places) and places[-1] < 2 and rng.random() < 0.6, [model.ours, model.dense]
    for place in places[: order - backwards]:
        step = _random(model.arguments[place], rng)
        functions = [_along(each, place, step) for each in functions]
    label = f"{kind}, {family}, {model.label}, by {places}{' backwards' * backwards}"
    weights = _random(model.dense(*model.arguments), rng)

    def rows(function: Callable) -> np.ndarray:
        if not backwards:
            return function(*model.arguments).numpy()
        given, place = model.arguments, places[-1]
        (found,) = vjp(lambda x: function(*given[:place], x, *given[place + 1 :]), given[place])[1](weights)
        return found.resolve_conj().numpy().reshape(len(found) if model.batched[place] else 1, -1)

    try:
        found, warned = watched(lambda: rows(functions[0]))
    except sf.SparseFrechetError as error:
        return label, Outcome(rtol, "raised", str(error))
    except Exception:
        return label, Outcome(rtol, "crashed", traceback.format_exc(limit=-2))
    worst = max(map(relative_error, found, rows(functions[1])))
    return label, Outcome(rtol, verdict_of(worst, rtol, warned), f"error {worst:.1e}", worst)


def main(argv: list[str] | None = None) -> int:
    return run("model_sweep", __doc__, judge, 1800, argv)


if __name__ == "__main__":
    sys.exit(main())
