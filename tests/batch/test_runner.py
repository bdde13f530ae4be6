"""What is redone, what is kept, and what a crash leaves."""

import errno
import hashlib
import itertools
import os
import shutil

import numpy as np
import pytest
import scipy.io
from batch_helpers import assert_close, block_derivative, computed, in_this_process, read_summary, run, unit, write_jobs

import sparsefrechet as sf
from sparsefrechet.batch.store import open_store

TWO = "jobs: [{name: a, matrix: A.mtx, top: 2}, {name: b}]"


@pytest.fixture
def path(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", sf.gallery.lesp(5))
    return write_jobs(tmp_path, TWO)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results"


def visible(folder):
    return sorted(set(os.listdir(folder)) - {".sparsefrechet"})


def test_the_stored_format(path, out):
    run(path)
    summary = read_summary(out)
    assert visible(out) == ["a.npz", "a.top.csv", "b.npz", "summary.json"]
    assert (summary["format"], summary["version"], summary["pending"]) == ("sparsefrechet.summary", 1, [])
    row, metadata = summary["jobs"][0], sf.load(out / "a.npz").metadata
    keys = "name status message notes reused seconds finished result outputs job inputs fingerprint versions"
    assert set(keys.split()) <= set(row)
    digest = hashlib.sha256((path.parent / "A.mtx").read_bytes()).hexdigest()
    assert row["inputs"] == metadata["inputs"] == {"A.mtx": digest}
    assert (metadata["versions"]["numpy"], metadata["versions"]["sparsefrechet"]) == (np.__version__, sf.__version__)


def test_the_fingerprint_is_stable_so_that_an_upgrade_redoes_nothing(path):
    content = (
        '{"directions": [{"entry": [0, 1]}], "function": {"name": "exp"}, '
        '"matrix": {"gallery": "lesp", "parameters": {"n": 8}}}'
    )
    assert run(path)["b"]["fingerprint"] == hashlib.sha256(content.encode()).hexdigest()


def test_a_failed_job_stops_no_other_and_is_tried_again(tmp_path, out):
    path = write_jobs(tmp_path, "jobs: [{name: a}, {name: bad, function: log}, {name: c}]")
    assert [row["status"] for row in run(path).values()] == ["ok", "failed", "ok"]
    assert visible(out) == ["a.npz", "c.npz", "summary.json"]
    assert computed(run(path)) == ["bad"]


def test_only_a_change_of_inputs_redoes_a_job(path, tmp_path):
    run(path)
    shutil.move(tmp_path / "A.mtx", tmp_path / "moved.mtx")
    write_jobs(
        tmp_path, "jobs: [{name: b, workers: 1}, {top: {count: 2}, matrix: {file: moved.mtx, scale: 1}, name: a}]"
    )
    assert computed(run(path)) == []
    scipy.io.mmwrite(tmp_path / "A.mtx", 2 * sf.gallery.lesp(5))
    write_jobs(tmp_path, TWO)
    assert computed(run(path)) == ["a"]
    write_jobs(tmp_path, TWO.replace("name: b", "name: b, rtol: 1e-6"))
    assert computed(run(path)) == ["b"]
    assert computed(run(path, force=True)) == ["a", "b"]


@pytest.mark.parametrize("file", ["a.npz", "a.top.csv", ".sparsefrechet/records/a.json"])
def test_a_damaged_file_redoes_its_job(path, out, file):
    run(path)
    (out / file).write_bytes((out / file).read_bytes()[:20])
    assert computed(run(path)) == ["a"]


def test_a_result_that_is_out_of_date_is_put_aside(path, tmp_path, out):
    run(path)
    old = (out / "b.npz").read_bytes()
    run(write_jobs(tmp_path, "jobs: [{name: a, matrix: A.mtx}, {name: b, function: log}]"))
    assert visible(out) == ["a.npz", "summary.json", "superseded"]
    assert visible(out / "superseded") == ["a.top.csv", "b.npz"]
    assert (out / "superseded/b.npz").read_bytes() == old


def test_files_of_the_user_are_put_aside_and_links_are_not_followed(path, tmp_path, out):
    out.mkdir()
    (out / "summary.json").write_text("mine")
    (tmp_path / "outside").write_text("mine too")
    (out / "a.npz").symlink_to(tmp_path / "outside")
    run(path)
    assert (out / "superseded/summary.json").read_text() == "mine"
    assert (tmp_path / "outside").read_text() == "mine too"


def test_an_input_that_is_away_for_a_while_costs_no_result(path, tmp_path):
    run(path)
    shutil.move(tmp_path / "A.mtx", tmp_path / "away")
    assert run(path)["a"]["status"] == "failed"
    shutil.move(tmp_path / "away", tmp_path / "A.mtx")
    assert computed(run(path)) == []


def test_an_input_that_changes_during_the_run_fails_its_job(path, tmp_path):
    def editing(orders, folder, listener):
        scipy.io.mmwrite(tmp_path / "A.mtx", sf.gallery.lesp(6))
        yield from in_this_process(orders, folder, listener)

    assert "changed during the run" in run(path, editing)["a"]["message"]


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_disk_that_fills_at_any_write_loses_nothing(path, tmp_path, out, monkeypatch, call):
    exact = block_derivative(sf.gallery.lesp(5).toarray(), [unit(5, 0, 1)])
    real = getattr(os, call)
    for allowed in itertools.count():
        shutil.rmtree(out, ignore_errors=True)
        calls = []

        def failing(*arguments, calls=calls, allowed=allowed):
            calls.append(arguments)
            if len(calls) > allowed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, call, failing)
            try:
                run(path)
            except OSError as error:
                assert error.errno == errno.ENOSPC
            else:
                break
        reported = [row["name"] for row in read_summary(out)["jobs"]] if (out / "summary.json").exists() else []
        rows = run(path)
        assert [row["status"] for row in rows.values()] == ["ok", "ok"]
        assert not set(reported) & set(computed(rows))
        assert_close(sf.load(out / "a.npz").toarray(), exact)
    assert allowed >= 8


def test_a_second_run_on_the_folder_is_refused(path, out):
    with open_store(out), pytest.raises(sf.InputError, match="another run is using"):
        run(path)
    assert computed(run(path)) == ["a", "b"]


def test_a_folder_of_a_newer_release_is_left_alone(path, out):
    run(path)
    (out / ".sparsefrechet/version").write_text("2\n")
    before = (out / "summary.json").read_bytes()
    with pytest.raises(sf.InputError, match="has version 2"):
        run(path)
    assert (out / "summary.json").read_bytes() == before
