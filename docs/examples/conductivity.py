"""Recover the conductivity of a plate, on a mesh of triangles, from its temperatures at several times."""

import numpy as np
import scipy.optimize
import skfem
from matplotlib.figure import Figure
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import sparsefrechet as sf

TIMES = np.array([0.004, 0.012, 0.04, 0.12])
COOLING = sf.functions.exp(-1)
NOISE, SMOOTHING = 2e-3, 2e-6


@skfem.BilinearForm
def conduction(u, v, w):
    return w.k * dot(grad(u), grad(v))


def hidden(x, y):
    """The logarithm of the conductivity: one good conductor and one poor one."""
    return 1.2 * np.exp(-12 * ((x + 0.35) ** 2 + (y - 0.3) ** 2)) - 1.2 * np.exp(
        -12 * ((x - 0.3) ** 2 + (y + 0.3) ** 2)
    )


def experiment(refinements):
    """Return the mesh, and the loss as a function of the logarithm of the conductivity at its nodes."""
    mesh = skfem.MeshTri.init_circle(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    M, roughness = mass.assemble(basis), laplace.assemble(basis)
    starts = np.cos(3 * mesh.p.T + 1)  # two experiments, with heat that flows along x and along y

    # The stiffness matrix of each triangle at conductivity 1, and where its entries go.
    local = conduction.elemental(basis, k=1.0)
    (rows, cols), entries = local.indices, local.data.reshape(9, -1)

    def stiffness(logs):
        k = np.exp(logs[mesh.t].mean(axis=0))
        return conduction.assemble(basis, k=k[:, None]), k

    def temperatures(K):
        return sf.frechet_action(COOLING, K, [], starts, times=TIMES, mass=M, rtol=1e-6)

    seen = temperatures(stiffness(hidden(*mesh.p))[0])
    seen += NOISE * np.random.default_rng(0).standard_normal(seen.shape)

    def loss(logs):
        K, k = stiffness(logs)
        misfit = temperatures(K) - seen
        weights = np.array([M @ each for each in misfit])
        G = sf.pattern_gradient(COOLING, K, weights, starts, on=M, times=TIMES, mass=M, rtol=1e-6)
        by_triangle = k * (G[rows, cols].reshape(9, -1) * entries).sum(axis=0)
        by_node = np.bincount(mesh.t.ravel(), np.tile(by_triangle, 3)) / 3
        penalty = SMOOTHING * (roughness @ logs)
        return (np.vdot(misfit, weights) + logs @ penalty) / 2 / NOISE**2, (by_node + penalty) / NOISE**2

    return mesh, loss


def analyse(refinements=5, steps=60):
    mesh, loss = experiment(refinements)
    fit = scipy.optimize.minimize(
        loss, np.zeros(mesh.nvertices), jac=True, method="L-BFGS-B", options={"maxiter": steps}
    )
    return mesh, np.exp(hidden(*mesh.p)), np.exp(fit.x)


def draw(mesh, true, fitted):
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, values, title in zip(panels, (true, fitted), ("True", "Recovered"), strict=True):
        colours = axes.tripcolor(*mesh.p, mesh.t.T, values, cmap="RdBu_r", norm="log", vmin=1 / 3.5, vmax=3.5)
        axes.triplot(*mesh.p, mesh.t.T, color="black", linewidth=0.15, alpha=0.4)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    bar = figure.colorbar(colours, ax=panels, label="conductivity", ticks=[0.3, 0.5, 1, 2, 3], format="%g")
    bar.minorticks_off()
    return figure


if __name__ == "__main__":
    mesh, true, fitted = analyse()
    draw(mesh, true, fitted).savefig("conductivity.png", dpi=90)
    errors = abs(fitted / true - 1)
    print(f"{mesh.nvertices} nodes, {mesh.nelements} triangles: off by {errors.mean():.1%}, at most {errors.max():.1%}")
