"""The planner, with small methods of the test's own beside the real ones."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet import planner
from sparsefrechet.methods import quadrature
from sparsefrechet.methods.contract import Answer, Method, Pause
from sparsefrechet.operators.directions import Directions
from sparsefrechet.operators.operator import Operator
from sparsefrechet.problem import Problem
from sparsefrechet.problem.options import Options
from sparsefrechet.problem.questions import Action

A, B = sf.gallery.lesp(6), np.arange(6.0)[:, None]
EXACT = scipy.linalg.expm(A.toarray()) @ B


def solve(*methods):
    question = Action(Directions.of([]), B)
    return planner.solve(Problem(sf.functions.exp(), Operator(A), question, Options(), True), methods)


def method(name, cost, *steps):
    """Each step is a relative error to answer with, a pause, or an exception."""

    def run(problem, best):
        for step in steps:
            if isinstance(step, Exception):
                raise step
            size = np.linalg.norm(EXACT)
            yield (
                step
                if isinstance(step, Pause)
                else Answer.of(problem, (1 + step) * EXACT, size, {"planted": step * size}, 0.0, sf.Info())
            )

    return Method(name, lambda problem, best: cost, run)


def test_the_cheapest_method_that_applies_is_chosen():
    value, info = solve(quadrature.METHOD, method("unfit", "too odd", 0), method("mine", 1e-9, 1e-12))
    assert (info.method, info.converged, info.attempts) == ("mine", True, (("unfit", "does not apply: too odd"),))
    assert np.array_equal(value, (1 + 1e-12) * EXACT)
    assert solve(quadrature.METHOD, method("dear", 100.0, 0))[1].method == "quadrature"


@pytest.mark.parametrize(
    ("step", "cause"), [(1e-3, "rounding"), (sf.SolverError("it broke"), "it broke"), (MemoryError(), "out of memory")]
)
def test_a_method_that_fails_is_passed_over_and_reported(step, cause):
    value, info = solve(quadrature.METHOD, method("mine", 1e-9, step))
    assert info.method == "quadrature" and info.converged and relative_error(value, EXACT) <= 1e-8
    assert info.attempts[0][0] == "mine" and cause in info.attempts[0][1]


def test_a_method_that_turns_out_dear_waits_for_a_cheaper_one():
    assert solve(method("first", 0.1, Pause(3.0), 0), method("second", 1.0, 0))[1].method == "second"
    assert solve(method("first", 0.1, Pause(3.0), 0), method("second", 1.0, 0.1))[1].method == "first"


def test_the_best_of_the_failures_is_kept_and_a_hopeless_wait_is_declined():
    _, info = solve(method("a", 0.1, 1e-2), method("b", 0.2, 1e-5), method("c", 0.3, 1e-3), method("d", 1e6, 0))
    assert (info.method, info.converged) == ("b", False) and info.error_estimate == pytest.approx(1e-5, rel=0.01)
    assert [name for name, _ in info.attempts] == ["a", "c"]


def test_with_no_answer_the_failure_is_raised():
    with pytest.raises(sf.TooLargeError, match="too big"):
        solve(method("mine", 1.0, sf.TooLargeError("too big")))


def test_no_module_imports_a_private_name():
    package = Path(sf.__file__).parent
    imports = [node for path in package.rglob("*.py") for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    names = [alias.name for node in imports if isinstance(node, ast.ImportFrom) for alias in node.names]
    assert [name for name in names if name.startswith("_") and not name.endswith("__")] == []
    assert len(list(package.glob("*.py"))) <= 12
