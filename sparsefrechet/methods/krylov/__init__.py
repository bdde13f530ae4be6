"""Ruhe's rational Krylov method: a few real factorisations and one or two bases answer the whole question.

A basis gives the resolvent at every node of a rule at once, with its residual. So the error of the sum is bounded by
those residuals times bounds on the resolvent, and the basis grows until that meets the tolerance. `contour.py` has the
rules, `basis.py` the bases, `forms.py` the questions, and `control.py` the error control.
"""

from collections.abc import Generator, Iterator

import numpy as np

from ... import spectrum
from ...errors import SolverError, SpectrumError, TooLargeError
from ...operators.enclosure import Enclosure
from ...operators.generalized import Generalized
from ...operators.operator import Operator
from ...problem import Problem
from ...problem.questions import MAX_SPAN
from ...solvers import costs, factors, fill
from ...solvers.choice import SMALL
from ...solvers.contract import Request
from ...solvers.poles import is_definite_at, pole_sets
from ...spectrum.request import EXP_SLACK
from ...support import rates
from ...support.arrays import EPS
from ...support.memory import fits
from ..contract import Answer, Method, Pause
from .contour import Contour
from .control import Run
from .forms import FORMS, Form

# No basis is shorter than the first. With more states than the second, the steps are taken in Python too slowly.
LEAST_STEPS, MAX_STATES = 25, 256
# The steps are predicted for an error this far below the tolerance, and so many more for each order.
MARGIN, STEPS_PER_ORDER = 1e-2, 0.15
# The bounds for the block operator are about this much more cautious.
COUPLING = 1e4
# A search for a sector is in vain unless a run follows, which costs so many searches for each of the first vectors.
SEARCHES_PER_VECTOR, MAX_VECTORS = 1.5, 2


def _is_one_span(times: np.ndarray) -> bool:
    return times[-1] == 1 and times[0] >= 1 / MAX_SPAN and bool((np.diff(times) > 0).all())


def _cost(problem: Problem, best: Answer | None) -> float | str:
    operator, times = problem.operator, problem.output_times
    if problem.options.select_quadrature:
        return "a solver or a rule was named"
    if not operator.system.has_entries or operator.dense or (operator.n <= SMALL and operator.has_entries):
        return "it is for a large sparse A"
    if (len(times) > 1 and problem.f.growth is None) or not _is_one_span(times) or problem.f.frequency:
        return "it is not for waves, and serves one span of times"
    if problem.f.degree is not None and problem.f.degree >= 0:
        return "f is a polynomial"
    form = FORMS[type(problem.question)](problem)
    if len(form.states) > MAX_STATES or not fits(2 * 8.0 * LEAST_STEPS * form.vectors * operator.n):
        return "its bases take too much memory"
    return 2 * rates.RULE + rates.RATIONAL * operator.system.nnz * (1 + form.vectors) / 2


def _choices(
    form: Form, enclosure: Enclosure, sample: Contour
) -> list[tuple[float, float, np.ndarray, costs.BackendCost]]:
    """Return the seconds, the steps, the poles and the back end of each way, the quickest first."""
    operator, terms = form.problem.operator, np.abs(sample.weights[1]) / sample.distance
    importance = (terms / terms.sum(axis=1, keepdims=True)).max(axis=0)
    spread = (1.0 if enclosure.scaling is None else enclosure.gain) * (COUPLING if form.states.order else 1.0)
    accuracy = np.clip(MARGIN * max(form.problem.options.rtol / spread, EPS) / importance, 1e-300, 0.5)
    nodes = sample.nodes if sample.nodes.any() else sample.nodes[:1]
    request, found = Request(nodes, accuracy, sample.distance, sample.unit), []
    for steps, poles in pole_sets(operator, enclosure, request, products=False):
        steps *= 1 + STEPS_PER_ORDER * form.states.order
        solves, definite = steps * form.vectors, is_definite_at(operator, enclosure, poles)
        orthogonalizing = (1 if operator.real else 2.5) * rates.ORTHOGONALIZATION * operator.n * steps
        for direct in costs.directs(operator, poles, definite, solves / len(poles)):
            new = sum((direct.name, pole) not in operator.factors for pole in poles)
            # Several vectors share the reading of a factor.
            solving = steps * direct.solve * (1 + form.vectors) / 2 + solves * orthogonalizing + steps * rates.STEP
            found.append((direct.set_up + new * direct.factor + solving, steps, poles, direct))
    return sorted(found, key=lambda each: each[0])


def _factorized(operator: Operator, poles: np.ndarray, direct: costs.BackendCost) -> list[factors.Shifted]:
    if not factors.can_hold(operator, direct.name, 8 if operator.real else 16, len(poles)):
        raise TooLargeError(f"{direct.name} does not fit")
    if direct.on_trial and not factors.converges(operator, direct.name, poles[0].real):
        raise SolverError(f"{direct.name} does not converge")
    return [factors.factorize(operator, direct.name, z, factors.WHOLE_CALL).for_many_solves() for z in poles.tolist()]


def _enclosure(problem: Problem, sharp: bool = False) -> Generator[Pause, None, Enclosure]:
    vectors = 0 if problem.operator.self_adjoint else FORMS[type(problem.question)](problem).vectors
    try:
        for seconds in spectrum.search(problem.operator, problem.f, problem.options.spectrum, sharp):
            yield Pause(seconds * (1 + SEARCHES_PER_VECTOR * min(vectors, MAX_VECTORS)))
    except SpectrumError as error:  # the quadrature knows when such a spectrum is allowed
        raise SolverError(str(error)) from None
    return spectrum.enclose(problem.operator, problem.f, problem.options.spectrum, sharp)


def _within(problem: Problem, enclosure: Enclosure) -> Iterator[Answer | Pause]:
    operator, form = problem.operator, FORMS[type(problem.question)](problem)
    contour = Contour.of(problem, enclosure)
    bounded = np.isfinite(enclosure.resolvent_bound(contour.nodes, contour.distance)).all() or not contour.nodes.any()
    if enclosure.doubt or not bounded:
        raise SolverError("no bound on the resolvent is known")
    sample = contour.sample(problem.output_times[0])
    choices, counting = _choices(form, enclosure, sample), fill.counting_seconds(operator)
    if choices and counting and choices[0][0] > fill.WORTHWHILE * counting:
        yield Pause(fill.WORTHWHILE * counting)
        fill.count(operator)
        choices = _choices(form, enclosure, sample)
    tried = set()
    for seconds, steps, poles, direct in choices:
        if direct.name in tried:
            continue
        yield Pause(seconds)
        tried.add(direct.name)
        dual = operator.dual if form.bilinear and isinstance(operator, Generalized) else operator
        try:
            sides = [own := _factorized(operator, poles, direct)]
            sides += [own if dual is operator else _factorized(dual, poles, direct)]
        except (SolverError, TooLargeError, SpectrumError):
            continue
        reason = f"rational Krylov on {len(poles)} pole(s), solved by {direct.name}: {direct.reason}"
        yield from Run(form, enclosure, contour, sample, sides, reason).answers(seconds, steps)
        return
    raise SolverError("no factorisation at real poles suits this spectrum")


def _run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    """A free bound may lie far beyond the spectrum. For exp the terms then cancel, and a sharp one mends that."""
    first = yield from _enclosure(problem)
    yield from _within(problem, first)
    if (rate := problem.f.growth) and problem.operator.self_adjoint:
        sharp = yield from _enclosure(problem, sharp=True)
        if (rate * first.points).real.max() - (rate * sharp.points).real.max() > EXP_SLACK:
            yield from _within(problem, sharp)


METHOD = Method("rational Krylov", _cost, _run, preferred=True)
