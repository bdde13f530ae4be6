import json
from pathlib import Path

import pytest

from benchmarks import actions, dynamics, large, run, stiff, trace_sweep, traces


def test_quick_benchmarks_give_right_answers(tmp_path):
    config = Path(__file__).parents[2] / "configs" / "benchmarks" / "quick.yaml"
    assert run.main([str(config), "--output", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "quick.json").read_text())
    points = [point for experiment in report["experiments"] for point in experiment["points"]]
    assert all(point["error"] <= 1e-7 for point in points if "cholmod" not in point["method"] or "error" in point)
    assert (tmp_path / "quick.png").exists()


def test_the_dynamics_agree_with_scipy(capsys):
    assert dynamics.main(["--quick"]) == 0
    printed = capsys.readouterr().out
    assert all(case.name in printed for case in dynamics.CASES)


def test_the_actions_agree_with_their_loops():
    assert actions.main(["--quick"]) == 0


def test_the_stiff_jobs_agree_with_their_loops():
    assert stiff.main(["--quick"]) == 0


@pytest.mark.parametrize("name", large.PROBLEMS)
def test_the_large_problems_agree_with_their_references_at_a_small_size(name):
    problem, _, size = large.PROBLEMS[name]
    (agreement,) = (claim for claim in problem(size) if "relative error" in claim.what)
    assert agreement.holds


@pytest.mark.jax
def test_the_loops_agree_with_their_peers():
    from benchmarks import loops

    assert loops.main(["--quick"]) == 0


@pytest.mark.torch
def test_the_first_batches_products_and_derivatives_by_time_of_the_sweep():
    from benchmarks import model_sweep

    assert {model_sweep.judge(0, number)[1].verdict for number in range(36)} == {"within rtol"}


def test_the_first_traces_of_the_sweep():
    assert {trace_sweep.judge(0, number)[1].verdict for number in range(3, 13)} == {"within rtol"}


@pytest.mark.cholmod
def test_log_det_agrees_with_its_closed_forms():
    assert [claim.holds for claim in traces.claims(40, 1) if "relative error" in claim.what] == [True] * 3
