"""A Taylor model of f(A + tE) b, whose error falls with each order."""

from math import factorial

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import sparsefrechet as sf


def analyse(side=40, order=5):
    A, n = sf.gallery.laplacian(side), side**2
    # E stiffens one link in the middle of the grid, and b loads one end of it.
    middle = side * (side // 2) + side // 2
    b = np.eye(1, n, middle)[0]
    link = b - np.eye(1, n, middle + 1)[0]
    E = sp.csr_array(link[:, None]) @ sp.csr_array(link[None])
    model = sf.prepare("invsqrt", A, rtol=1e-10)
    coefficients = [model.action([(link, link)] * k, b) / factorial(k) for k in range(order + 1)]

    steps, errors = np.geomspace(0.05, 1, 8), []
    for t in steps:
        exact = sf.frechet_action("invsqrt", A + t * E, [], b, rtol=1e-10)
        models = np.cumsum([t**k * coefficient for k, coefficient in enumerate(coefficients)], axis=0)
        errors.append(np.linalg.norm(models - exact, axis=1) / np.linalg.norm(exact))
    return steps, np.transpose(errors)


def draw(steps, errors):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for order, error in enumerate(errors):
        axes.loglog(steps, error, "o-", markersize=4, label=f"order {order}")
    axes.set(title="Taylor models of $(A + tE)^{-1/2}\\,b$", xlabel="t", ylabel="relative error")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", ncols=2)
    return figure


if __name__ == "__main__":
    draw(*analyse()).savefig("taylor.png", dpi=110)
