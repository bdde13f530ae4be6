"""Real limits on a child process, and control groups laid out as the kernel shows them."""

import math
import os
import subprocess
import sys

import pytest
from batch_helpers import PATIENCE

import sparsefrechet as sf
from sparsefrechet.support import cgroups, memory, threads

MB = 10**6
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
PRELUDE = """
import resource, threading, numpy as np, psutil, scipy.linalg, sparsefrechet as sf
from sparsefrechet.support import memory

def leave(nbytes, limit="AS"):
    used = getattr(psutil.Process().memory_info(), {"AS": "vms", "DATA": "data"}[limit])
    kind = getattr(resource, "RLIMIT_" + limit)
    resource.setrlimit(kind, (used + nbytes, resource.getrlimit(kind)[1]))
"""


def child(program):
    # BLAS reserves address space for each core, which would make the room depend on the machine.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PRELUDE + program]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=3 * PATIENCE, env=environment)
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout.splitlines()


@linux
@pytest.mark.parametrize("limit", ["AS", "DATA"])
def test_what_is_said_to_be_available_under_a_ulimit_is_what_can_be_had(limit):
    program = f"""
leave(300_000_000, "{limit}")
room = memory.available_bytes()
print(np.empty(int(0.95 * room), np.uint8).size > 250_000_000)
try:
    np.empty(int(1.05 * room), np.uint8)
except MemoryError:
    print("no more")
"""
    assert child(program) == ["True", "no more"]


@linux
def test_no_method_of_a_low_rank_matrix_lets_a_memory_error_out():
    program = """
tall = np.ones((3_000_000, 2), complex)
L, index = sf.LowRankMatrix(tall, np.eye(2), tall), np.zeros(3_000_000, int)
square = sf.LowRankMatrix(tall[:2000], np.eye(2), tall[:2000])
square.toarray()
memory.ALWAYS_FITS = np.inf  # no prediction steps in
leave(20_000_000)
for call in (
    "square.toarray()", "L[:, 0]", "L @ tall", "tall.T @ L", "L.matvec(tall[:, 0])", "L.rmatmat(tall)", "L + L", "L.T",
    "L.svd()", "L.norm()", "L.compress()", "L.diagonal()", "L.trace()", "L.top(1)", "L.entries(index, index)",
    "sf.LowRankMatrix(tall, np.eye(2), tall)",
):
    try:
        eval(call)
        print(call, "went through")
    except sf.TooLargeError:
        print("refused")
"""
    assert child(program) == ["refused"] * 16


@linux
def test_many_prepared_functions_keep_their_superlu_factors_under_a_ulimit():
    program = """
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
A = -sf.gallery.laplacian(30)
values, Q = np.linalg.eigh(A.toarray())
kept, errors = [], []
for t in np.linspace(1, 3, 24):
    kept.append(sf.prepare("exp", t * A, solver="superlu", workers=2))
    gaps = t * (values[:, None] - values)
    differences = np.exp(t * values) * np.divide(np.expm1(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0)
    exact = Q @ (differences * np.outer(Q[400], Q[401])) @ Q.T
    errors.append(np.linalg.norm(kept[-1].frechet([(400, 401)]).toarray() - exact) / np.linalg.norm(exact))
print(max(errors), threading.active_count(), kept[-1].frechet([(400, 401)]).info.factorizations, sep="\\n")
"""
    error, running, redone = map(float, child(program))
    assert error <= 1e-8 and running <= 3 and redone == 0


def test_refusing_serves_as_a_decorator_more_than_once():
    @memory.refusing("the table", "take a smaller one")
    def table(size):
        return bytearray(size)

    with pytest.raises(sf.TooLargeError, match="the table ran out of memory; take a smaller one"):
        table(2**62)
    assert table(2) == b"\0\0"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(membership, mounts, files):
        lines = (
            f"30 20 0:9 {root} {str(tmp_path / name).replace(' ', chr(92) + '040')} rw shared:4 - {kind}\n"
            for root, name, kind in mounts
        )
        for name, content in (files | {"cgroup": membership, "mountinfo": "".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr(cgroups, "PROC", tmp_path)

    return lay_out


def test_version_2_under_slurm_where_an_ancestor_binds(machine, tmp_path):
    files = {
        "c g/job/memory.max": 100 * MB,
        "c g/job/memory.current": 90 * MB,
        "c g/job/memory.stat": f"file {60 * MB}\nshmem {10 * MB}\ninactive_file {30 * MB}\nactive_file {20 * MB}",
        "c g/job/cpu.max": "50000 100000",
        "c g/job/step/memory.max": 200 * MB,
        "c g/job/step/memory.current": 10 * MB,
        "c g/job/step/task/memory.max": "max",
        "c g/job/step/task/cpu.max": "max 100000",
        "c g/other/memory.max": 1,
    }
    machine("0::/job/step/task", [("/", "c g", "cgroup2 cgroup2 rw")], files)
    assert (memory.available_bytes(), cgroups.cpu_quota(), threads.available_cores()) == (60 * MB, 0.5, 1)
    (tmp_path / "c g/job/memory.current").write_text(str(120 * MB))
    assert memory.available_bytes() == 30 * MB


def test_version_1_in_a_container_that_mounts_its_own_group(machine):
    files = {
        "m/memory.limit_in_bytes": 9223372036854771712,
        "m/a/memory.limit_in_bytes": 80 * MB,
        "m/a/memory.usage_in_bytes": 50 * MB,
        "m/a/memory.stat": f"inactive_file {MB}\ntotal_inactive_file {7 * MB}\ntotal_active_file {3 * MB}",
        "c/cpu.cfs_quota_us": 150000,
        "c/cpu.cfs_period_us": 100000,
        "c/b/cpu.cfs_quota_us": -1,
        "c/b/cpu.cfs_period_us": 100000,
    }
    mounts = [("/box", "m", "cgroup cgroup rw,memory"), ("/box", "c", "cgroup cgroup rw,cpu,cpuacct")]
    machine("5:cpuset:/\n4:memory:/box/a\n2:cpu,cpuacct:/box/b\n0::/", mounts, files)
    assert (memory.available_bytes(), cgroups.cpu_quota()) == (40 * MB, 1.5)


def test_the_soft_limit_counts(machine):
    machine("0::/", [("/", "g", "cgroup2 none rw")], {"g/memory.max": 90 * MB, "g/memory.high": 70 * MB})
    assert memory.available_bytes() == 70 * MB


@pytest.mark.parametrize("membership", ["", "nonsense", "0::/elsewhere", "0::/box/../outside", "0::/box/odd"])
def test_what_cannot_be_read_or_is_not_ours_limits_nothing(machine, membership):
    files = {"g/odd/memory.max": "?", "g/odd/cpu.max": "1 0", "outside/memory.max": 1}
    machine(membership, [("/box", "g", "cgroup2 cgroup2 rw")], files)
    assert (cgroups.memory_left(10**12), cgroups.cpu_quota()) == (10**12, math.inf)
