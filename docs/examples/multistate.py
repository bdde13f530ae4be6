"""Sample the rates of an illness-death model from panel data, with NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from matplotlib.figure import Figure
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS

import sparsefrechet as sf

numpyro.enable_x64()

# The states are well, mildly ill, severely ill and dead. Each transition leads from START to END.
START, END = np.array([0, 1, 1, 2, 2]), np.array([1, 0, 2, 1, 3])
TRUE = np.append(np.log([0.4, 0.3, 0.5, 0.2, 0.6]), -0.7)
PLACES = np.append(END, START), np.append(START, START)


def chances(parameters, doses, gaps, before):
    """Return the probabilities of each state at the next visit. A drug scales the rates of getting worse."""

    def one(dose, gap, state):
        rates = jnp.exp(parameters[:-1] + parameters[-1] * dose * (END > START))
        values, start = jnp.append(rates, -rates), jnp.eye(4)[state]
        return sf.jax.action("exp", values, PLACES, start, times=gap[None], entrywise=True, on_error="nan")[0]

    return jax.vmap(one)(doses, gaps, before)


def model(doses, gaps, before, after):
    parameters = numpyro.sample("parameters", Normal(jnp.zeros(len(TRUE)), 2))
    numpyro.factor("visits", jnp.log(chances(parameters, doses, gaps, before)[np.arange(len(after)), after]).sum())


def analyse(visits=800, draws=400):
    rng = np.random.default_rng(0)
    data = rng.random(visits), rng.gamma(3, 0.4, visits), rng.integers(3, size=visits)
    after = np.array([rng.choice(4, p=p / p.sum()) for p in np.array(chances(TRUE, *data))])
    sampler = MCMC(NUTS(model, dense_mass=True), num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), *data, after)
    return (np.array(sampler.get_samples()["parameters"]),)


def draw(samples):
    figure = Figure(figsize=(10, 2.4), layout="constrained")
    names = [f"rate {start} → {end}" for start, end in zip(START, END, strict=True)] + ["factor of a full dose"]
    for axes, name, found, true in zip(figure.subplots(1, len(names)), names, samples.T, TRUE, strict=True):
        axes.hist(np.exp(found), 20)
        axes.axvline(np.exp(true), color="k")
        axes.set(xlabel=name, yticks=[])
    return figure


if __name__ == "__main__":
    (samples,) = analyse()
    draw(samples).savefig("multistate.png", dpi=90)
    print(f"means {np.exp(samples).mean(axis=0).round(3)}, deviations {np.exp(samples).std(axis=0).round(3)}")
