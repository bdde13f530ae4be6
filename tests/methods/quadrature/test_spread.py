import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from batch_helpers import PATIENCE
from references import probes

import sparsefrechet as sf

A = -3 * sf.gallery.convection_diffusion(28)
PAIRS = [(300, 301), (329, 302)]


def serial():
    return sf.frechet("exp", A, PAIRS, solver="superlu", rtol=1e-11)


def assert_serial(L):
    assert L.info.converged and (L - serial()).norm() <= 1e-8 * L.norm()


def test_threads_serve_both_forms():
    E, b = sp.diags_array(np.cos(np.arange(784.0))), probes(784)
    with ThreadPoolExecutor(2) as pool:
        assert_serial(sf.frechet("exp", A, PAIRS, solver="superlu", executor=pool))
        product = sf.frechet_action("exp", A, [E], b, executor=pool)
    np.testing.assert_allclose(product, sf.frechet_action("exp", A, [E], b), atol=1e-10)


def test_processes_keep_the_matrix():
    class Counting(ProcessPoolExecutor):
        sent = 0

        def submit(self, function, task, matrix):
            self.sent += matrix is not None
            return super().submit(function, task, matrix)

    with Counting(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        prepared = sf.prepare("exp", A, solver="superlu", executor=pool)
        for _ in range(2):
            assert_serial(prepared.frechet(PAIRS))
    assert pool.sent == 1


def test_dask_cluster_also_when_a_worker_dies_midway(tmp_path):
    distributed = pytest.importorskip("distributed")

    class DiesOnce:
        def analyze(self, matrix):
            def factorize(z):
                from scipy.sparse.linalg import splu

                try:
                    os.close(os.open(tmp_path / "died", os.O_CREAT | os.O_EXCL))
                except FileExistsError:
                    lu = splu((z * sp.eye_array(matrix.shape[0]) - matrix).tocsc())
                    return type("Factor", (), {"solve": lambda self, b, t: lu.solve(b, "T" if t else "N")})()
                os._exit(1)

            return factorize

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert_serial(sf.frechet("exp", A, PAIRS, solver="superlu", executor=client))
        assert_serial(sf.frechet("exp", A, PAIRS, solver=DiesOnce(), executor=client))
        # Closing a cluster races with the restart of its worker.
        client.wait_for_workers(2, timeout=PATIENCE)
    assert (tmp_path / "died").exists()
