"""The error control: grow the bases until the bound on truncation is met, then see what rounding adds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...info import Info
from ...operators.enclosure import Enclosure
from ...solvers.arnoldi import MAX_STEPS, MEMORY_SHARE
from ...solvers.coupled import Coupling
from ...solvers.factors import Shifted
from ...support.arrays import EPS, norm
from ...support.memory import available_bytes
from ...support.rounding import FIRST_ROUNDINGS, RERUNS, Noise, estimates
from ...support.threads import parallel_map
from ..assembly import answer_with
from ..contract import Answer, Obstacle, Pause, goal
from ..rules.rule import thinned
from .basis import Basis, Norms, Solutions, extend
from .contour import Contour
from .forms import Form

# Truncation aims at this share of the tolerance.
AIM = 0.25
# A value with no correct digit is guessed to be this share of its error.
BLIND_STEP = 1e-4
MAX_ROUNDS = 5
# A prediction of more steps than this is no reason to look later.
LONG = 40
# The run is priced again once it seems to need this many times the steps.
PATIENCE = 1.4
THREADED_ROWS = 5000
# Far from normal, the projected resolvent may understate how rounding is magnified; then a rerun must show it.
CAUTION = 10.0
OUTLINE_POINTS = 400


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.array([norm(each) for each in values])


@dataclass(frozen=True)
class _Judged:
    """The values, one for each time or one in all, with their errors by cause."""

    values: np.ndarray
    errors: dict[str, np.ndarray]
    # This takes solves, so it is asked for only at the end.
    rounding: Callable[[], np.ndarray]


class Run:
    """`poles` holds the factorisations for the first basis, and those for the second."""

    def __init__(
        self, form: Form, enclosure: Enclosure, contour: Contour, sample: Contour, poles: list[list[Shifted]], why: str
    ) -> None:
        self.form, self.problem, self.enclosure, operator = form, form.problem, enclosure, form.problem.operator
        log_units = contour.log_units.max(keepdims=True) if form.summed else contour.log_units
        if form.summed:  # the solutions of each side are times the unit
            shares = np.exp(contour.log_units - log_units) / contour.unit**form.bilinear
            mixing = form.mixing(shares[:, None] * contour.weights.sum(axis=0) / contour.distance) * shares
            contour, sample = (replace(each, weights=mixing @ each.weights) for each in (contour, sample))
        order, scaling = form.states.order, enclosure.scaling
        self.coupling = Coupling(form.directions, order, poles[0], contour.unit, scaling) if order else None
        starts = form.starts(self.coupling.scales if self.coupling else [])
        room = MEMORY_SHARE * available_bytes() / (form.vectors * operator.n * (8 if self.problem.real else 16))
        self.most = int(np.clip(room - 1, 2, MAX_STEPS))
        self.bases = [Basis(*start, own, contour.unit, self.most) for start, own in zip(starts, poles, strict=False)]
        alike = len({(basis.poles[0], basis.space.Q.dtype) for basis in self.bases}) == 1
        self.groups = [self.bases] if alike else [[basis] for basis in self.bases]
        self.norms = [Norms(partial(self._bound, side), self._scaling(side)) for side in range(len(starts))]
        self.log_units = form.log_unit + log_units
        self.contour, self.sample = contour, sample
        self.workers = self.problem.workers if operator.n >= THREADED_ROWS else 1
        nodes, outline = (tuple(thinned(each, OUTLINE_POINTS).tolist()) for each in (contour.nodes, enclosure.outline))
        self.info = Info(solver="krylov", solver_reason=why, rule=contour.name, contour=nodes, enclosure=outline)

    def _scaling(self, side: int) -> np.ndarray | None:
        scaling = self.enclosure.scaling
        return scaling if scaling is None or not side else scaling.min() / scaling

    def _bound(self, side: int, nodes: np.ndarray, distance: np.ndarray) -> np.ndarray:
        bounds = self.enclosure.resolvent_bound(nodes, distance) if self.enclosure.scaling is None else 1 / distance
        if self.coupling is None or self.bases[side].shape[0] == 1:
            return bounds
        # The dual of a pencil is its transpose only in the inner product of M.
        return self.coupling(nodes, bounds) * self.problem.operator.gain ** (2 * side)

    def _summed(self, contour: Contour, at_nodes: np.ndarray) -> np.ndarray:
        """Add up magnitudes over the nodes, as rules by values. Times that are added up share one vector."""
        weights = np.abs(contour.weights)
        weights = np.hypot.reduce(weights, axis=1, keepdims=True) if self.form.summed else weights
        return self.form.gain * np.where(weights > 0, weights * at_nodes, 0).sum(axis=2)

    @staticmethod
    def _of_product(found: Sequence[Solutions], errors: Sequence[np.ndarray]) -> np.ndarray:
        if len(found) == 1:
            return errors[0]
        return errors[0] * (found[1].sizes + errors[1]) + errors[1] * found[0].sizes

    def _solved(self, bases: Sequence[Basis], contour: Contour) -> list[Solutions]:
        return [basis.at(contour, norms) for basis, norms in zip(bases, self.norms, strict=True)]

    def _sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return about what the bound on truncation is, and the sum of the sizes of the terms."""
        found = self._solved(self.bases, self.sample)
        truncation = self._summed(self.sample, self._of_product(found, [each.errors for each in found]))
        return truncation[1], self._summed(self.sample, np.prod([each.sizes for each in found], axis=0))[1]

    def _cores(self, found: Sequence[Solutions]) -> np.ndarray:
        """Return the sums of the coordinates, as rules by times by one or two bases."""
        weights, right = self.contour.weights, found[0].coordinates
        if self.form.bilinear:
            cores = np.array([[found[1].coordinates.T @ (row[:, None] * right) for row in rule] for rule in weights])
        else:
            cores = weights @ right
            cores[:, 0, 0] += self.contour.constants * self.bases[0].space.size
        return cores.real if self.problem.real else cores

    def _judged(self) -> _Judged:
        contour, form, operator = self.contour, self.form, self.problem.operator
        found = self._solved(self.bases, contour)
        coarse, fine = self._cores(found)
        truncation = self._summed(contour, self._of_product(found, [each.errors for each in found]))
        sizes = np.prod([each.sizes for each in found], axis=0)
        shares = form.shares(fine, self.bases) if np.isfinite(fine).all() else (1.0, 1.0)
        importance = (np.abs(contour.weights[1]) / self._summed(contour, sizes)[1].max()).max(axis=0)

        def rounding() -> np.ndarray:
            sides = list(zip(self.bases, found, strict=True))
            each = parallel_map(lambda side: side[0].rounding(contour, side[1], importance), sides, self.workers)
            caution = 1 if operator.hermitian else min(self.enclosure.gain, CAUTION)
            return self._summed(contour, self._of_product(found, each))[1] * shares[1] * caution

        errors = {
            # Each sum is within its own bound of what its rule gives for exact solutions.
            "truncation": 2 * truncation[1] + truncation[0],
            "quadrature": form.sizes(np.nan_to_num(fine - coarse), self.bases),
            "floor": self._summed(contour, contour.floor * sizes)[1] * shares[0] + EPS * abs(contour.constants[1]),
        }
        return _Judged(form.values(fine, self.bases), errors, rounding)

    def _shift(self, first: np.ndarray, noise: Noise) -> np.ndarray:
        bases = [basis.rerun(noise) for basis in self.bases]
        return self.form.values(self._cores(self._solved(bases, self.contour))[1], bases) - first

    def _answer(self, judged: _Judged) -> Answer:
        answers, info = [], replace(self.info, nodes=int(self.contour.weights[1].any(axis=0).sum()))
        for place, (value, log_unit) in enumerate(zip(judged.values, self.log_units.tolist(), strict=True)):
            errors = {cause: float(each[place]) for cause, each in judged.errors.items()}
            answer = answer_with(self.problem, value, norm(value), errors, log_unit, info)
            if answer.info.message == Obstacle.TERMS:
                report = replace(info, message=Obstacle.SOLVER)
                answer = answer_with(self.problem, value, norm(value), errors, log_unit, report)
            answers.append(answer)
        return Answer.joined(answers) if self.problem.times is not None and not self.form.summed else answers[0]

    def _goals(self, sizes: np.ndarray) -> np.ndarray:
        return np.array([goal(self.problem, *each) for each in zip(sizes, self.log_units, strict=True)])

    def answers(self, seconds: float, predicted: float) -> Iterator[Answer | Pause]:
        """The `predicted` steps take these seconds. Where far more seem to be needed, others get a turn."""
        aims, steps, paid, more = None, 0, max(predicted, 10.0), max(int(min(predicted, LONG) / 3), 2)
        self.problem.progress.plan(int(predicted))
        for _ in range(MAX_ROUNDS):
            excess, needed = np.inf, 0.0
            while not (stuck := steps == self.most or all(basis.space.invariant for basis in self.bases)):
                if steps + min(needed, steps) > PATIENCE * paid and steps > paid / 2:
                    growth = (steps + min(needed, steps)) / paid
                    paid, seconds = growth * paid, growth**1.5 * seconds
                    yield Pause(seconds)
                more = min(more, self.most - steps)
                parallel_map(partial(extend, steps=more), self.groups, self.workers)
                steps += more
                self.problem.progress.advance(more)
                truncation, terms = self._sampled()
                guess = terms / self.form.gain * self.form.first_guess
                ratios = 3 * truncation / (AIM * self._goals(guess) if aims is None else aims)
                before, excess = excess, np.log(np.where(truncation == 0, 0, ratios).max())
                if excess <= 0:
                    more = 2
                    break
                # Go on as far as the last rate of convergence says, but not far.
                needed = more * excess / (before - excess) if excess < before < np.inf else np.inf
                more = int(min(needed + 1, 2 + steps // 6))
            self.problem.progress.plan(0)
            judged = self._judged()
            errors, sizes = judged.errors, _sizes(judged.values)
            goals, truncation = self._goals(sizes), errors["truncation"]
            # What the rules and the sum itself leave cannot be helped by more steps.
            short = truncation > np.maximum(goals / 2, errors["floor"] / 10)
            if stuck or not short.any():
                break
            wanted = AIM * np.where(truncation < sizes, goals, self._goals(np.minimum(sizes, BLIND_STEP * truncation)))
            aims = 3 * self._sampled()[0] * np.where(short, np.maximum(wanted, errors["floor"] / 30) / truncation, 1.0)
        errors["rounding"] = judged.rounding()
        yield self._answer(judged)
        if (sum(errors.values()) - errors["rounding"] < goals).all():
            measured = estimates(partial(self._shift, judged.values), _sizes)
            for reruns in (1, RERUNS - 1):
                yield Pause(reruns * seconds)
                rounding = np.fmin(errors["rounding"], next(measured))
                yield self._answer(replace(judged, errors=errors | {"rounding": rounding}))
                if (rounding > FIRST_ROUNDINGS * goals).any():
                    return
