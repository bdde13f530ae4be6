"""The scripts under docs/examples, at a small size, against SciPy's dense functions."""

import io
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from small_matrices import unit

import sparsefrechet as sf

EXAMPLES = Path(__file__).resolve().parent.parent / "docs" / "examples"


def run(name, **sizes):
    script = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    results = script["analyse"](**sizes)
    script["draw"](*results).savefig(io.BytesIO(), dpi=30)
    return results


def test_bridges():
    graph, edges, slopes = run("bridges", n=20)
    A = sf.gallery.two_communities(20, degree=4).toarray()
    exact = [scipy.linalg.expm_frechet(A, unit(20, i, j, symmetric=True))[1][:10, 10:].sum() for i, j in edges]
    assert len(edges) == graph.size() and slopes == pytest.approx(exact, rel=1e-6)


def test_network():
    A, edges, slopes, hessian = run("network", n=40, count=5)
    assert ((edges[:3, 0] < 20) & (edges[:3, 1] >= 20)).all()  # the three bridges lead
    directions = [unit(40, i, j, symmetric=True) for i, j in edges]
    exact = [scipy.linalg.expm_frechet(A.toarray(), E)[1] for E in directions]
    assert slopes == pytest.approx([L[:20, 20:].sum() for L in exact], rel=1e-7)
    assert hessian[0] == pytest.approx([np.trace(exact[0] @ E) for E in directions], rel=1e-6)


def test_markov():
    probability, births, deaths = run("markov", n=20, start=3, end=8, time=4.0)
    Q = 4 * sf.gallery.birth_death(20, birth=1.0, death=1.1).toarray()
    assert probability == pytest.approx(scipy.linalg.expm(Q)[3, 8], rel=1e-7)
    for found, i, j in ((births[5], 5, 6), (deaths[5], 6, 5)):
        change = scipy.linalg.expm_frechet(Q, Q[i, j] * (unit(20, i, j) - unit(20, i, i)))[1]
        assert found == pytest.approx(change[3, 8] / probability, rel=1e-6)


def test_taylor():
    steps, errors = run("taylor", side=6, order=4)
    assert (np.diff(errors, axis=0) < 0).all()
    slopes = np.log(errors[:, 1] / errors[:, 0]) / np.log(steps[1] / steps[0])
    assert slopes == pytest.approx(np.arange(1, 6), abs=0.05)


def test_rates():
    rates, covariance, seen, _ = run("rates", people=12)
    script = runpy.run_path(str(EXAMPLES / "rates.py"))
    parts, ill, start = script["reactions"](12)

    def loss(rates):
        A = (rates[0] * parts[0] + rates[1] * parts[1]).toarray()
        p = [np.bincount(ill, scipy.linalg.expm(t * A) @ start) for t in script["TIMES"]]
        return -(seen * np.log(p)).sum()

    assert (abs(rates - script["TRUE_RATES"]) < 3 * np.sqrt(covariance.diagonal())).all()
    step = 1e-3 * np.array([1.0, -0.7])
    curvature = loss(rates + step) - 2 * loss(rates) + loss(rates - step)
    assert curvature == pytest.approx(step @ np.linalg.solve(covariance, step), rel=1e-4)


def test_conductivity():
    _, true, fitted = run("conductivity", refinements=2, steps=30)
    assert np.linalg.norm(fitted - true) < 0.3 * np.linalg.norm(1 - true)
    mesh, loss = runpy.run_path(str(EXAMPLES / "conductivity.py"))["experiment"](4)
    logs, step = mesh.p[0] / 2, 1e-3 * np.cos(5 * mesh.p[1])
    assert loss(logs + step)[0] - loss(logs - step)[0] == pytest.approx(2 * loss(logs)[1] @ step, rel=1e-3)


@pytest.mark.jax
def test_pulse():
    histories, _, _ = run("pulse", spins=4, slices=3)
    assert histories["Newton"][-1] < 1e-9 and histories["BFGS"][-1] < 1e-9
    assert len(histories["Newton"]) < len(histories["BFGS"])


@pytest.mark.jax
@pytest.mark.filterwarnings("ignore::sparsefrechet.AccuracyWarning")  # the first steps of the warm-up are wild
def test_multistate():
    (samples,) = run("multistate", visits=200, draws=60)
    true = runpy.run_path(str(EXAMPLES / "multistate.py"))["TRUE"]
    assert (abs(samples.mean(axis=0) - true) < 4 * samples.std(axis=0)).all() and samples.std(axis=0).max() < 1


@pytest.mark.torch
def test_weights():
    true, learnt, _, _ = run("weights", nodes=40, steps=40)
    assert np.linalg.norm(learnt - true) < 0.02 * np.linalg.norm(true)


@pytest.mark.jax
def test_field():
    logs, errors, _, _, variances = run("field", side=40)
    script = runpy.run_path(str(EXAMPLES / "field.py"))
    _, _, places, posterior, _ = script["experiment"](40)
    precision = np.zeros((1600, 1600))
    precision[places] = posterior(logs)
    assert (abs(logs - script["TRUE"]) < 3 * errors).all() and errors[2] < 0.2
    assert variances.ravel() == pytest.approx(np.linalg.inv(precision).diagonal(), rel=1e-7)
