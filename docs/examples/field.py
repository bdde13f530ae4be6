"""Fit a Matérn field to scattered readings by its marginal likelihood, in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import minimize

import sparsefrechet as sf

jax.config.update("jax_enable_x64", True)

# The range in cells, the deviation of the field, and that of the noise.
TRUE = np.log([20.0, 1.0, 0.3])


def weights(logs):
    """Return the multiples of I, K and K² in the precision of the field, which is a multiple of (κ² I + K)²."""
    kappa_squared = 8 * jnp.exp(-2 * logs[0])
    return jnp.array([kappa_squared, 2, 1 / kappa_squared]) * jnp.exp(-2 * logs[1]) / (4 * np.pi)


def experiment(side):
    """Return the field, which cells are read, and the posterior precision and the loss as functions of the logs."""
    rng, n, K = np.random.default_rng(0), side**2, sf.gallery.laplacian(side)
    places = (K @ K).nonzero()
    parts = np.array([sp.csr_array(each)[places] for each in (sp.eye_array(n), K, K @ K)])
    prior = sp.csr_array((weights(TRUE) @ parts, places))
    field = sf.frechet_action("invsqrt", prior, [], rng.standard_normal(n), rtol=1e-4)
    x, y = np.indices((side, side)).reshape(2, n) / side
    seen = rng.random(n) < 0.3 * x * (np.hypot(x - 0.6, y - 0.5) > 0.15)  # dense in the east, but for a lake
    readings = seen * (field + np.exp(TRUE[2]) * rng.standard_normal(n))

    def posterior(logs):
        return weights(logs) @ parts + parts[0] * seen[places[0]] * jnp.exp(-2 * logs[2])

    def loss(logs):
        b, values = readings * jnp.exp(-2 * logs[2]), posterior(logs)
        mean = sf.jax.action("inv", values, places, b)
        volumes = sf.jax.logdet(values, places, n) - sf.jax.logdet(weights(logs) @ parts, places, n)
        return (volumes + b @ (readings - mean)) / 2 + seen.sum() * logs[2]

    return field, seen, places, posterior, loss


def analyse(side=150):
    field, seen, places, posterior, loss = experiment(side)
    bounds = np.log([(2, side), (0.1, 10), (0.01, 10)])
    logs = minimize(jax.jit(jax.value_and_grad(loss)), np.log([8, 0.5, 1]), jac=True, bounds=bounds).x
    covariance = np.linalg.inv(jax.jit(jax.hessian(loss))(logs))
    # The gradient of log det is the inverse, and its diagonal holds the marginal variances.
    variances = jax.grad(sf.jax.logdet)(posterior(logs), places, side**2)[places[0] == places[1]]
    return logs, np.sqrt(covariance.diagonal()), *(np.reshape(each, (side, side)) for each in (field, seen, variances))


def draw(logs, errors, field, seen, variances):
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(field.T, origin="lower", cmap="RdBu_r"))
    left.plot(*seen.nonzero(), "k.", markersize=1)
    figure.colorbar(right.imshow(variances.T, origin="lower", norm="log"))
    left.set(title="The field, and where it is read", xticks=[], yticks=[])
    right.set(title="Marginal variance, given the readings", xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    results = analyse()
    draw(*results).savefig("field.png", dpi=90)
    for name, log, error, true in zip(("range", "deviation", "noise"), *results[:2], TRUE, strict=True):
        print(f"{name}: {np.exp(log):.3f} ± {np.exp(log) * error:.3f}, truly {np.exp(true):g}")
