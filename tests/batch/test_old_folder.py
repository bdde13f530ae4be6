"""An output folder that release 0.1.0 (commit 2da1e9e) left unfinished. Never write it again with a later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from batch_helpers import assert_close, block_derivative, computed, read_summary, unit
from click.testing import CliRunner

import sparsefrechet as sf
from sparsefrechet.cli import main

DONE = ["second", "action", "cond", "gradient", "trace"]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "written_by_0.1.0", tmp_path / "copy"))


def command(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


def values(name):
    with np.load(f"output/{name}.npz") as file:
        return file["values"]


def test_it_is_shown():
    shown = command("show", "output")
    assert all(name in shown for name in [*DONE, "failed", "undefined"])
    assert json.loads(command("show", "output", "--json"))["pending"] == ["pending"]
    kinds = [json.loads(command("show", f"output/{name}.npz", "--json"))["type"] for name in DONE]
    assert kinds == ["result", "array", "array", "result", "array"]


def test_its_results_load():
    A, net = sf.gallery.lesp(6).toarray(), scipy.io.mmread("net.mtx").toarray()
    second = sf.load("output/second.npz")
    assert second.info.converged and second.metadata["versions"]["sparsefrechet"] == "0.1.0"
    assert_close(second.toarray(), block_derivative(A, [unit(6, 0, 1), unit(6, 1, 2)]))
    assert_close(sf.load("output/gradient.npz").toarray(), block_derivative(net, [np.ones((4, 4))]))
    assert_close(values("action"), block_derivative(A, [unit(6, 0, 1)]).sum(axis=1))
    assert_close(values("trace"), scipy.linalg.expm(net)[[0, 1], [1, 3]])
    assert values("cond") == pytest.approx(scipy.linalg.expm_cond(A), rel=1e-6)


def test_it_is_resumed_and_no_finished_job_is_redone():
    def stamps():
        return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}

    files = [Path("output", file) for row in read_summary("output")["jobs"] for file in row["outputs"]]
    before = stamps()
    shutil.copy("net.mtx", "late.mtx")
    summary = json.loads(command("run", "jobs.yaml", "--json", status=1))
    rows = {row["name"]: row for row in summary["jobs"]}
    assert (computed(rows), summary["pending"]) == (["failed", "undefined", "pending"], [])
    assert [name for name, row in rows.items() if row["status"] != "ok"] == ["undefined"]
    assert len(before) >= len(DONE) and stamps() == before
    assert not Path("output/superseded").exists()
    for name, A in (("failed", scipy.io.mmread("net.mtx")), ("pending", sf.gallery.lesp(5))):
        exact = block_derivative(A.toarray(), [unit(A.shape[0], 0, 1)])
        assert_close(sf.load(f"output/{name}.npz").toarray(), exact)
