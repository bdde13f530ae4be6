"""The sensitivity of a Markov chain's transition probability to each of its rates."""

import numpy as np
from matplotlib.figure import Figure

import sparsefrechet as sf


def analyse(n=2000, start=10, end=25, time=20.0):
    Q = sf.gallery.birth_death(n, birth=1.0, death=1.1)
    f = sf.functions.exp(time)
    u, v = np.eye(1, n, start)[0], np.eye(1, n, end)[0]
    probability = u @ sf.frechet_action(f, Q, [], v)
    G = sf.gradient(f, Q, u, v)
    # A rate from i to j adds to Q[i, j] and takes from Q[i, i], so that the row still sums to zero.
    lower, upper, diagonal = np.arange(n - 1), np.arange(1, n), G.diagonal()
    births = (G.entries(lower, upper) - diagonal[lower]) * Q.diagonal(1) / probability
    deaths = (G.entries(upper, lower) - diagonal[upper]) * Q.diagonal(-1) / probability
    return probability, births, deaths


def draw(probability, births, deaths, states=40):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(births[:states], "o-", markersize=4, label="birth rate, from i to i + 1")
    axes.plot(deaths[:states], "s-", markersize=4, label="death rate, from i + 1 to i")
    axes.set(title=f"A transition of probability P = {probability:.2e}", xlabel="state i")
    axes.set_ylabel("d log P / d log rate")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


if __name__ == "__main__":
    draw(*analyse()).savefig("markov.png", dpi=110)
