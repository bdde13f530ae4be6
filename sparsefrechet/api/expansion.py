"""Derivatives by the entries of the mass matrix M, and by time, as sums of derivatives by those of A.

Write L(D) for the derivative of f(M^-1 A) in the directions D, which are changes of A. A change m of M takes L(D) b to

    - L(D, m) M^-1 A b  -  the sum over E in D of L(D without E, m) M^-1 E b.

The derivative by the time of exp is that sum with no m and the other sign. So each term is some L(D) times a word in
the matrices M^-1 X, times b. Matrices are named by letters: "A", "M", "I", "Q" for N N^H with the null vectors N, "?"
for the direction that a gradient leaves open, and numbers for the others.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..functions import Function, by_time
from ..info import Info
from ..operators.directions import Directions
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..operators.single_direction import Direction, Entrywise
from ..problem.fitting import PatternGradient
from ..problem.options import Options
from ..problem.questions import Action
from ..support.arrays import EPS, along_rows, entry_rows, norm
from ..support.memory import default_budget
from ..support.rounding import Noise
from .parsing import parse
from .sums import Term, summed
from .times import on_pattern, over_times, summed_over_times

Letter = int | str
Word = tuple[Letter, ...]
# A last product with M magnifies errors by the spread of its diagonal. Beyond this, that is scaled away first.
GRADED = 100.0
# A product rounds by no more than this many roundings of its bound by norms.
ROUNDINGS = 32.0


class _Product(NamedTuple):
    """A number, times the matrices `outer`, times L(directions) of f, times M^-1 X for each X of `word`."""

    factor: complex
    outer: Word
    directions: Word
    word: Word
    f: Function

    def _times_z(self) -> Iterator["_Product"]:
        """Yield the terms for z f(z), by Leibniz's rule."""
        for x in ("A", *self.directions):
            yield self._replace(directions=tuple(each for each in self.directions if each != x), word=(x, *self.word))

    def later(self) -> Iterator["_Product"]:
        """Yield the terms of its derivative by time."""
        for factor, power, f in by_time(self.f):
            term = self._replace(factor=factor * self.factor, f=f)
            yield from term._times_z() if power else [term]

    def changed(self, m: Letter, null: bool) -> Iterator["_Product"]:
        """Yield the terms of its derivative by a change m of M."""
        negated, word = self._replace(factor=-self.factor), self.word
        yield from (each._replace(directions=(*each.directions, m)) for each in negated._times_z())
        yield from (negated._replace(word=(*word[:at], m, *word[at:])) for at in range(len(word)))
        if self.outer == ("M",):
            yield self._replace(outer=(m,))
        if null:  # the projector moves with M
            yield negated._replace(outer=(*self.outer, "Q", m))


def _grouped(products: Sequence[_Product]) -> list[list[_Product]]:
    """Products that differ only in their words take one question together."""
    alike = defaultdict(list)
    for each in products:
        alike[each.outer, each.directions, each.f.name].append(each)
    return list(alike.values())


def _sampled(left: np.ndarray, right: np.ndarray, pattern: sp.csr_array, groups: int) -> np.ndarray:
    """Return the entries of the sum over a first axis of left right^T, for each group of columns."""
    rows, found = entry_rows(pattern.indptr), np.zeros((groups, pattern.nnz), np.result_type(left, right))
    for time, column in np.ndindex(left.shape[::2]):
        found[column * groups // left.shape[2]] += left[time, rows, column] * right[time, pattern.indices, column]
    return found


def _sampling_gain(stack: np.ndarray, pattern: sp.sparray) -> float:
    """Bound the norm of `_sampled` for a left side of norm one, and this right side."""
    size = norm(stack) or 1.0
    return size * float((pattern @ (np.abs(stack / size) ** 2).sum(axis=(0, 2))).max()) ** 0.5


@dataclass(frozen=True)
class Expansion:
    """The derivative of f(M^-1 A) along changes of A and M and by time, at the `times`; the time 1 is f itself."""

    f: Function
    pencil: Operator
    of_A: Sequence[Direction]
    of_M: Sequence[Direction]
    times: np.ndarray
    time_order: int = 0

    @property
    def _null(self) -> np.ndarray:
        return self.pencil.null if isinstance(self.pencil, Generalized) else np.zeros((self.pencil.n, 0))

    @cached_property
    def _dual(self) -> "Expansion":
        """The same for A^T and M^T. The transpose of f(M^-1 A) is M^T f(M^-T A^T) M^-T."""
        of_A, of_M = ([each.transposed() for each in side] for side in (self.of_A, self.of_M))
        dual = self.pencil.dual if isinstance(self.pencil, Generalized) else Operator(self.pencil.transposed)
        return replace(self, pencil=dual, of_A=of_A, of_M=of_M)

    def _direction(self, letter: Letter) -> Direction:
        return [*self.of_A, *self.of_M][int(letter)]

    def _directions(self, product: _Product) -> Directions:
        return Directions.of([self._direction(each) for each in product.directions if each != "?"])

    def _matrix(self, letter: Letter) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """Return the product with a matrix, and a bound on its norm."""
        if isinstance(letter, int):
            return self._direction(letter).apply, self._direction(letter).bound(2)
        A, metric, N = getattr(self.pencil, "stiffness", self.pencil), self.pencil.metric, self._null
        named: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
            "A": (lambda x: A.apply(self.pencil.project(x)), A.norm),
            "M": (metric.matrix.apply, metric.matrix.norm) if metric else (np.asarray, 1.0),
            "I": (np.asarray, 1.0),
            "Q": (lambda x: N @ (N.conj().T @ x), norm(N) ** 2),
        }
        return named[letter]

    def _applied(self, word: Word, block: np.ndarray, noise: Noise | None = None, solve: bool = True) -> np.ndarray:
        for letter in reversed(word):
            block = along_rows(self._matrix(letter)[0], noise.on(block) if noise else block)
            block = along_rows(self.pencil.metric.solve, block) if solve and self.pencil.metric else block
        return block

    def _norm(self, word: Sequence[Letter], solve: bool = True) -> float:
        gain = self.pencil.metric.inverse_norm if solve and self.pencil.metric else 1.0
        return prod(self._matrix(each)[1] * gain for each in word)

    def _products(self, start: _Product, by_mass: bool = False) -> list[_Product]:
        given, null = range(len(self.of_A) + len(self.of_M)), bool(self._null.size)
        products = [start._replace(directions=(*start.directions, *given[: len(self.of_A)]))]
        changes: list[Letter] = [*given[len(self.of_A) :], *"?" * by_mass]
        if null and changes and len(products[0].directions) + len(changes) > 1:
            raise InputError(
                "with nullspace, a derivative by mass cannot be combined with another by A or by mass; "
                "hold the mass fixed, or leave out nullspace if f is smooth at zero"
            )
        for _ in range(self.time_order):
            products = [term for each in products for term in each.later()]
        for m in changes:
            products = [term for each in products for term in each.changed(m, null)]
        return products

    def _vector(self, products: Sequence[_Product], block: np.ndarray, noise: Noise | None) -> np.ndarray:
        return np.asarray(sum(each.factor * self._applied(each.word, block, noise) for each in products))

    def _rounding(self, products: Sequence[_Product], block: np.ndarray) -> float:
        sizes = (abs(each.factor) * len(each.word) * self._norm(each.word) for each in products)
        return ROUNDINGS * EPS * self.pencil.gain**2 * sum(sizes) * norm(block)

    def _action(self, product: _Product, block: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
        times, question = None if self.times.tolist() == [1.0] else self.times, Action(self._directions(product), block)
        found, info = over_times(product.f, self.pencil, question, times, options)
        return found[None] if times is None else found, info

    def _action_sum(self, product: _Product, blocks: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
        return summed_over_times(product.f, self.pencil, self._directions(product), blocks, self.times, options)

    def _summed(self, terms: Sequence[Term], options: Options, by_time: bool = False) -> tuple[np.ndarray, Info]:
        from ..solvers.factors import trimmed

        with trimmed(self.pencil, options.memory):  # the terms share their factorisations
            return summed(terms, replace(options, memory=options.memory or default_budget(), signed=True), by_time)

    def action(self, block: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
        """Return its product with the block, for each time."""

        def term(alike: list[_Product]) -> Term:
            return Term(
                partial(self._vector, alike, block),
                partial(self._action, alike[0]),
                lambda answer, _: self._applied(alike[0].outer, answer, solve=False),
                lambda _: self._norm(alike[0].outer, solve=False),
                timed=True,
                rounding_bound=self._rounding(alike, block),
            )

        return self._summed(
            list(map(term, _grouped(self._products(_Product(1, (), (), (), self.f))))), options, by_time=True
        )

    def _balanced(self) -> tuple["Expansion", sp.dia_array]:
        """Return the same for S X S in place of each matrix X, and a diagonal S for which M S has rows of one size."""
        from ..solvers.mass import MassMatrix

        pencil, metric = cast(Generalized, self.pencil), cast(MassMatrix, self.pencil.metric)
        if not metric or metric.scales.max() ** 2 <= GRADED * metric.scales.min() ** 2:
            return self, sp.eye_array(pencil.n)
        scales = np.exp2(np.round(np.log2(metric.scales**2 / metric.scales.max() / metric.scales.min())))
        S = sp.diags_array(scales)
        A, M = (Operator(S @ each.csr @ S) for each in (pencil.stiffness, metric.matrix))
        pencil = Generalized(A, MassMatrix(M, metric.scaled, metric.lo, metric.hi), pencil.null / scales[:, None])
        of_A, of_M = (parse([S @ each.tosparse() @ S for each in side], A.n) for side in (self.of_A, self.of_M))
        return replace(self, pencil=pencil, of_A=of_A, of_M=of_M), S

    def transposed_action(self, weights: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
        """Return the sum over the times of its plain transpose times their weights."""
        inner, S = (dual := self._dual)._balanced()

        def term(alike: list[_Product]) -> Term:
            *others, last = outer = alike[0].outer
            mass = dual.pencil.metric.matrix.csr if dual.pencil.metric else S
            entries = mass if last == "M" else dual._direction(last).tosparse()
            gain = dual._norm(others, solve=False) * Entrywise(sp.csr_array(entries @ S)).bound(2)
            return Term(
                partial(inner._vector, alike, S.diagonal()[:, None] * weights),
                partial(inner._action_sum, alike[0]),
                lambda answer, _: dual._applied(outer, S @ answer, solve=False),
                lambda _: gain,
            )

        return inner._summed(
            list(map(term, _grouped(dual._products(_Product(1, ("M",), (), ("I",), self.f))))), options
        )

    def _open_direction(self, asked: PatternGradient, products: list[_Product]) -> Term:
        def ask(block: np.ndarray, options: Options) -> tuple[np.ndarray, Info]:
            question = replace(asked, directions=self._directions(products[0]), block=block)
            return on_pattern(products[0].f, self.pencil, question, options)

        return Term(partial(self._vector, products, asked.block), ask)

    def _open_word(self, asked: PatternGradient, product: _Product) -> Term:
        """The gradient of u^T L X M^-1 ? y is the outer product of M^-T X^T L^T u and y."""
        at, dual = product.word.index("?"), self._dual
        before, after = product.word[:at][::-1], product._replace(word=product.word[at + 1 :])
        weights = dual._applied(("I",), asked.weights)

        def taken(answer: np.ndarray, right: np.ndarray) -> np.ndarray:
            return _sampled(dual._applied(before, answer)[None], right[None], asked.pattern, asked.groups)

        return Term(
            partial(self._vector, [after], asked.block),
            lambda _, options: dual._action_sum(product, weights, replace(options, memory=0.0)),
            taken,
            lambda right: self._norm(before) * _sampling_gain(right[None], asked.pattern),
        )

    def _open_projector(self, asked: PatternGradient, product: _Product) -> Term:
        """The gradient of -u^T Q ? f(M^-1 A) b."""
        null = self._null

        def left(noise: Noise | None) -> np.ndarray:
            return product.factor * null.conj() @ (null.T @ (noise.on(asked.weights) if noise else asked.weights))

        return Term(
            left,
            lambda _, options: self._action(product, self._applied(product.word, asked.block), options),
            lambda answer, left: _sampled(left, answer, asked.pattern, asked.groups),
            lambda left: _sampling_gain(left, asked.pattern.T),
            timed=True,
        )

    def gradient(self, asked: PatternGradient, by_mass: bool, options: Options) -> tuple[np.ndarray, Info]:
        """Answer the question, in these directions and not its own, by the entries of M or of A."""
        products = self._products(_Product(1, (), () if by_mass else ("?",), (), self.f), by_mass)
        terms = [self._open_direction(asked, alike) for alike in _grouped(products) if "?" in alike[0].directions]
        terms += [self._open_word(asked, each) for each in products if "?" in each.word]
        terms += [self._open_projector(asked, each) for each in products if "?" in each.outer]
        return self._summed(terms, options)
