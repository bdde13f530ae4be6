"""Real runs, stopped midway."""

import json
import os
import signal
import sys

import psutil
import pytest
from batch_helpers import PATIENCE, Events, assert_close, computed, read_summary, run, start, wait_until, write_jobs

import sparsefrechet as sf
from sparsefrechet.batch.local import run_locally

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
JOBS = 9
# The command, held still after its third job, so that a signal finds it midway however late it comes.
HELD = """
import itertools, pathlib, sys, time
from sparsefrechet.batch.store import Store
from sparsefrechet.cli import main

commit, count, sign = Store.commit, itertools.count(1), pathlib.Path(sys.argv.pop(1))

def held(*arguments):
    record = commit(*arguments)
    if next(count) == 3:
        sign.touch()
        while True:
            time.sleep(0.01)
    return record

Store.commit = held
main()
"""


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_run_that_is_killed_and_then_interrupted_resumes_to_the_same_results(tmp_path):
    path = write_jobs(tmp_path, f"jobs: [{{name: a, top: 3, sweep: {{matrix.n: {list(range(20, 20 + JOBS))}}}}}]")
    out, done = tmp_path / "results", []
    for number in (signal.SIGKILL, signal.SIGINT):
        sign = tmp_path / f"held-{number}"
        with start(sign, "run", path, program=[sys.executable, "-c", HELD]) as process:
            try:
                wait_until(lambda sign=sign: sign.exists() or process.poll() is not None)
                children = psutil.Process(process.pid).children()
                with pytest.raises(sf.InputError, match="another run"):
                    run(path)
            finally:
                # Ctrl-C reaches the whole group; a kill, only the parent.
                (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
            _, errors = process.communicate(timeout=PATIENCE)
        wait_until(lambda children=children: all(map(is_gone, children)))
        summary = read_summary(out)
        assert [row["name"] for row in summary["jobs"] if row["reused"]][: len(done)] == done
        done = [row["name"] for row in summary["jobs"]]
        assert done and summary["pending"]
    assert (process.returncode, errors) == (130, "error: interrupted; the same command goes on from here\n")

    with start("run", path, "--json") as process:
        rows = {row["name"]: row for row in json.loads(process.communicate(timeout=PATIENCE)[0])["jobs"]}
    assert (process.returncode, len(rows)) == (0, JOBS)
    assert not set(done) & set(computed(rows))
    assert not list(out.rglob("*.tmp"))
    for name in run(path, output=tmp_path / "whole"):
        assert_close(sf.load(out / f"{name}.npz").toarray(), sf.load(tmp_path / f"whole/{name}.npz").toarray(), 1e-13)


def test_a_job_whose_process_dies_stops_no_other(tmp_path):
    before = set(psutil.Process().children())

    class Killer(Events):
        def started(self, name):
            if name == "b":
                (child,) = (p for p in set(psutil.Process().children()) - before if "spawn_main" in str(p.cmdline()))
                child.kill()

    rows = run(write_jobs(tmp_path, "jobs: [{name: a}, {name: b}, {name: c}]"), run_locally, Killer())
    assert [row["status"] for row in rows.values()] == ["ok", "failed", "ok"]
    assert "signal 9" in rows["b"]["message"]
