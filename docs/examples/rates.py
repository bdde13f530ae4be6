"""Fit the two rates of an epidemic to histograms of the number infected, and find their standard errors."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.special import xlogy

import sparsefrechet as sf

TRUE_RATES = np.array([2.5, 1.0])
TIMES = np.linspace(0.3, 6, 20)
# Under a poor guess some counts are very unlikely, and their logarithms need each probability to its own accuracy.
EACH = {"entrywise": True, "atol": 1e-100}


def reactions(people):
    """Return the generators of infection and of recovery at unit rates, and the number infected in each state."""
    well, ill = np.array([(s, i) for s in range(people + 1) for i in range(people + 1 - s)]).T
    number = np.zeros((people + 1, people + 1), int)
    number[well, ill] = np.arange(len(ill))

    def generator(rates, to_well, to_ill):
        start = np.flatnonzero(rates)
        flow = sp.csr_array((rates[start], (number[to_well[start], to_ill[start]], start)), (len(ill), len(ill)))
        return flow - sp.diags_array(rates)

    start = 1.0 * ((well == people - 3) & (ill == 3))
    return [generator(well * ill / people, well - 1, ill + 1), generator(1.0 * ill, well, ill - 1)], ill, start


def over(seen, p):
    return np.divide(seen, p, out=np.zeros_like(p), where=seen > 0)


def analyse(people=120, outbreaks=200):
    """At each time, `outbreaks` independent outbreaks are seen."""
    parts, ill, start = reactions(people)
    count = sp.csr_array((np.ones(len(ill)), (np.arange(len(ill)), ill)))

    def generator(rates):
        return rates[0] * parts[0] + rates[1] * parts[1]

    def histograms(rates):
        return sf.frechet_action("exp", generator(rates), [], start, times=TIMES, **EACH) @ count

    rng = np.random.default_rng(0)
    seen = np.array([rng.multinomial(outbreaks, p / p.sum()) for p in histograms(TRUE_RATES)])

    def loss(rates):
        p = histograms(rates)
        G = sf.pattern_gradient("exp", generator(rates), over(seen, p) @ count.T, start, times=TIMES, **EACH)
        return -xlogy(seen, p).sum(), -np.array([G.multiply(E).sum() for E in parts])

    rates = scipy.optimize.minimize(loss, [1.8, 1.3], jac=True, bounds=[(0.1, 10)] * 2).x

    # The Hessian of the loss has a part from the first derivatives of p, and one from the second.
    A, p = generator(rates), histograms(rates)
    slopes = np.array([count.T @ J for J in sf.jacobian("exp", A, parts, start, times=TIMES)])
    H = np.einsum("ti,tij,tik->jk", over(seen, p**2), slopes, slopes)
    for t, weights in zip(TIMES, over(seen, p) @ count.T, strict=True):
        H -= sf.hessian(sf.functions.exp(t), A, parts, weights, start)
    covariance = np.linalg.inv(H)

    return rates, covariance, seen, outbreaks * p


def draw(rates, covariance, seen, fitted):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for place in (2, 7, 13):
        (line,) = left.plot(fitted[place], label=f"t = {TIMES[place]:.1f}")
        left.plot(seen[place], ".", color=line.get_color())
    left.set(xlabel="number infected", ylabel="outbreaks", xlim=(-1, seen.shape[1] / 2), title="Seen (dots) and fitted")
    left.legend()
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = np.linalg.cholesky(covariance) @ [np.cos(angles), np.sin(angles)]
    right.plot(*(rates[:, None] + 2.45 * circle), label="95% region")
    right.plot(*rates, "o", color="C0", label="fitted")
    right.plot(*TRUE_RATES, "k+", markersize=12, label="true")
    right.set(xlabel="rate of infection", ylabel="rate of recovery")
    right.legend(loc="upper left")
    return figure


if __name__ == "__main__":
    results = analyse()
    draw(*results).savefig("rates.png", dpi=90)
    print(f"rates {results[0]}, standard errors {np.sqrt(results[1].diagonal())}")
