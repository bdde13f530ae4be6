"""Job files and runs for the tests of the batch runner and the command line."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg

from sparsefrechet.batch import jobfile, runner
from sparsefrechet.batch.local import Workshop

COMMAND = [sys.executable, "-m", "sparsefrechet"]
DEFAULTS = "defaults: {matrix: {gallery: lesp, n: 8}, function: exp, directions: [[0, 1]]}\n"
# Far above what any wait takes, so that a loaded machine fails no test.
PATIENCE = 120


def write_jobs(folder, text, defaults=DEFAULTS):
    path = Path(folder, "jobs.yaml")
    path.write_text(defaults + text, encoding="utf-8")
    return path


def in_this_process(orders, folder, listener):
    workshop = Workshop(folder)
    for order in orders:
        listener.started(order.job.name)
        yield order, workshop.run(order, listener.progressed)


class Events:
    def __init__(self):
        self.names = []
        self.notices = []

    def started(self, name):
        self.names.append(name)

    def notice(self, text):
        self.notices.append(text)

    def progressed(self, done, total):
        pass

    def finished(self, record):
        pass


def run(path, backend=in_this_process, events=None, output=None, force=False):
    """Return the rows of the summary by name."""
    summary = runner.run(jobfile.load(path, output), backend, events or Events(), force=force)
    return {row["name"]: row for row in summary["jobs"]}


def computed(rows):
    return [name for name, row in rows.items() if not row["reused"]]


def read_summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def start(*arguments, program=COMMAND):
    command = [*program, *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    # A shell's background job ignores Ctrl-C, and would hand that on to the child.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=environment, start_new_session=True)
    finally:
        signal.signal(signal.SIGINT, handler)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.002)
    return found


def unit(n, i, j):
    return np.outer(np.eye(n)[i], np.eye(n)[j])


def block_derivative(A, directions, f=scipy.linalg.expm):
    """The derivative as the corner of f of a block triangular matrix."""
    n, X = len(A), A
    for k, E in enumerate(directions):
        X = np.block([[X, np.kron(np.eye(2**k), E)], [np.zeros_like(X), X]])
    return f(X)[:n, -n:]


def assert_close(found, exact, rtol=1e-8):
    assert np.shape(found) == np.shape(exact)
    assert np.linalg.norm(found - exact) <= rtol * np.linalg.norm(exact)
