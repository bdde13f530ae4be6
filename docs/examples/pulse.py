"""Find a pulse that takes a spin chain to a given state, by Newton's method in JAX and by BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from matplotlib.figure import Figure

import sparsefrechet as sf

jax.config.update("jax_enable_x64", True)

SLICE = 0.4


def chain(spins):
    """Return an Ising chain in a transverse field, and a field on its first spin."""
    states = np.arange(2**spins)
    up = 1 - 2 * (states[:, None] >> np.arange(spins) & 1)
    flips = [sp.coo_array((np.ones(len(states)), (states, states ^ 1 << spin))) for spin in range(spins)]
    return sp.diags_array(1.0 * (up[:, 1:] * up[:, :-1]).sum(axis=1)) + 0.7 * sum(flips), sp.diags_array(1.0 * up[:, 0])


def analyse(spins=10, slices=8):
    """The target is where a hidden pulse leads."""
    terms, start = [-1j * SLICE * each for each in chain(spins)], np.eye(2**spins)[0]

    def evolved(pulse):
        return sf.jax.propagate(terms, jnp.column_stack([jnp.ones(slices), pulse]), start)

    hidden = np.sin(np.linspace(0, 5, slices))
    target = evolved(hidden)

    def infidelity(pulse):
        return 1 - abs(jnp.vdot(target, evolved(pulse))) ** 2

    loss, hessian = jax.jit(jax.value_and_grad(infidelity)), jax.jit(jax.hessian(infidelity))
    histories, pulses = {}, {}
    for name, method in (("Newton", {"method": "trust-exact", "hess": hessian}), ("BFGS", {"method": "BFGS"})):
        history = histories[name] = [float(loss(np.zeros(slices))[0])]
        pulses[name] = scipy.optimize.minimize(
            lambda pulse: tuple(map(np.array, loss(pulse))),
            np.zeros(slices),
            jac=True,
            tol=1e-7,
            callback=lambda pulse, history=history: history.append(float(loss(pulse)[0])),
            **method,
        ).x

    return histories, pulses["Newton"], hidden


def draw(histories, pulse, hidden):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, history in histories.items():
        left.semilogy(np.maximum(history, 1e-13), ".-", label=name)
    left.set(xlabel="step", ylabel="infidelity")
    left.legend()
    edges = SLICE * np.arange(len(pulse) + 1)
    right.stairs(pulse, edges, baseline=None, label="Newton")
    right.plot(edges[:-1] + SLICE / 2, hidden, "k+", markersize=10, label="the hidden pulse")
    right.set(xlabel="time", ylabel="field on the first spin")
    right.legend()
    return figure


if __name__ == "__main__":
    results = analyse()
    draw(*results).savefig("pulse.png", dpi=90)
    for name, history in results[0].items():
        print(f"{name}: infidelity {history[-1]:.1e} after {len(history) - 1} steps")
