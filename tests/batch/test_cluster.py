"""Jobs on a real Dask cluster of two worker processes on the loopback interface."""

import json
import logging
import os
from functools import partial
from types import SimpleNamespace

import psutil
import pytest
from batch_helpers import PATIENCE, Events, assert_close, read_csv, run, wait_until, write_jobs
from click.testing import CliRunner

import sparsefrechet as sf
from sparsefrechet.cli import main

distributed = pytest.importorskip("distributed")
from sparsefrechet.batch import cluster  # noqa: E402
from sparsefrechet.batch.cluster import run_on_cluster  # noqa: E402

JOBS = """jobs:
  - {name: shared, top: 2, sweep: {function.t: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]}}
  - {name: alone, top: 2, matrix: {gallery: lesp, n: 9}}
  - {name: strict, top: 2, rtol: 1e-30}
  - {name: undefined, function: log}
  - {name: outside, directions: [[0, 99]]}
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=PATIENCE)
        yield client


def assert_same_as_serial(path):
    """Return the rows of the run on the cluster, which a further run finds done."""
    serial, spread = run(path, output=path.parent / "serial"), run(path)
    for name, row in serial.items():
        assert spread[name]["status"] == row["status"]
        if row["status"] != "failed":
            assert spread[name]["reused"]
            folders = [path.parent / "results", path.parent / "serial"]
            assert_close(*(sf.load(folder / f"{name}.npz").toarray() for folder in folders))
            assert len(read_csv(folders[0] / f"{name}.top.csv")) == 2


def matrices_held(client):
    held = client.run(lambda dask_worker: [name for name in dask_worker.plugins if "sparsefrechet-matrix" in name])
    return list(held.values())


def test_jobs_give_the_serial_answers_and_each_worker_gets_a_matrix_once(client, tmp_path):
    held = []

    class Watcher(Events):
        def finished(self, record):
            if record.name.startswith("shared"):
                held.extend(matrices_held(client))

    path = write_jobs(tmp_path, JOBS)
    rows = run(path, partial(run_on_cluster, scheduler=client.scheduler.address), Watcher())
    assert [row["status"] for row in rows.values()] == ["ok"] * 9 + ["inaccurate", "failed", "failed"]
    assert_same_as_serial(path)
    assert len({name for names in held for name in names}) == 1
    assert matrices_held(client) == [[], []]


def test_the_command_spreads_the_nodes_of_a_job(client, tmp_path):
    path = write_jobs(tmp_path, "jobs: [{name: a, top: 2, solver: superlu}]")
    # Client.write_scheduler_file fails whenever a worker's last heartbeat had metrics with tuples as keys.
    (tmp_path / "scheduler.json").write_text(json.dumps({"type": "Scheduler", "address": client.scheduler.address}))
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    arguments = ["run", str(path), "--scheduler", str(tmp_path / "scheduler.json"), "--spread", "nodes"]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before
    assert_same_as_serial(path)


def test_a_killed_worker_costs_no_job(client, tmp_path):
    before = client.run(os.getpid)

    class Killer(Events):
        def started(self, name):
            super().started(name)
            if len(self.names) == 4:
                psutil.Process(min(before.values())).kill()

    path = write_jobs(tmp_path, JOBS)
    rows = run(path, partial(run_on_cluster, scheduler=client.scheduler.address), Killer())
    assert [row["status"] for row in rows.values()] == ["ok"] * 9 + ["inaccurate", "failed", "failed"]
    assert_same_as_serial(path)
    # The scheduler may still list the dead worker, which answers nothing.
    wait_until(lambda: len(client.run(os.getpid, on_error="ignore")) == 2)
    assert min(before.values()) not in client.run(os.getpid, on_error="ignore").values()


def test_a_missing_scheduler_file_is_refused_at_once(tmp_path):
    path = write_jobs(tmp_path, "jobs: [{name: a}]")
    result = CliRunner().invoke(main, ["run", str(path), "--scheduler", str(tmp_path / "absent.json")])
    assert result.exit_code == 2
    assert "start the scheduler first" in result.stderr


@pytest.mark.parametrize(
    "content",
    [b"", b'{"type": "Scheduler", "addr', b"\xff\x00\x81", b"[]", b"{}", b'{"address": null}', b'{"address": 5}'],
)
def test_a_damaged_scheduler_file_is_named_as_such(tmp_path, monkeypatch, content):
    monkeypatch.setattr(cluster, "READ_PAUSE_SECONDS", 0)
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("there is nothing to connect to"))
    (tmp_path / "scheduler").write_bytes(content)
    path = write_jobs(tmp_path, "jobs: [{name: a}]")
    result = CliRunner().invoke(main, ["run", str(path), "--scheduler", str(tmp_path / "scheduler")])
    assert result.exit_code == 2
    assert "cut short or is not a scheduler file" in result.stderr


def test_a_scheduler_file_that_is_being_written_is_waited_for(client, tmp_path, monkeypatch):
    file, content = tmp_path / "scheduler.json", json.dumps({"address": client.scheduler.address})
    file.write_text(content[:9])
    monkeypatch.setattr(cluster, "time", SimpleNamespace(sleep=lambda _: file.write_text(content)))
    with cluster.connect(str(file)) as second:
        assert second.scheduler.address == client.scheduler.address
