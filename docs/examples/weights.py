"""Learn the edge weights of a graph from how heat spreads on it, in PyTorch."""

import numpy as np
import scipy.sparse as sp
import torch
from matplotlib.figure import Figure

import sparsefrechet as sf

TIMES = [0.1, 0.4]


def analyse(nodes=1000, probes=12, steps=60):
    rng = np.random.default_rng(0)
    i, j = torch.tensor(np.array(sp.triu(sf.gallery.two_communities(nodes)).nonzero()))
    indices = torch.cat([i, j, i, j]), torch.cat([j, i, i, j])  # repeats on the diagonal add up
    starts = torch.tensor(rng.standard_normal((nodes, probes)))

    def heat(weights):
        return sf.torch.action(
            "exp", torch.cat([weights, weights, -weights, -weights]), indices, starts, times=TIMES, rtol=1e-6
        )

    true = torch.tensor(rng.lognormal(0, 0.5, len(i)))
    seen = heat(true) + 1e-3 * torch.tensor(rng.standard_normal((len(TIMES), nodes, probes)))

    logs, losses = torch.zeros_like(true, requires_grad=True), []
    optimizer = torch.optim.LBFGS([logs], max_iter=steps, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (heat(logs.exp()) - seen).square().sum()
        loss.backward()
        losses.append(loss.item())
        return loss

    optimizer.step(closure)
    learnt = logs.detach().exp()

    return true.numpy(), learnt.numpy(), losses, 1e-6 * seen.numel()


def draw(true, learnt, losses, noise):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(losses, label="loss")
    left.axhline(noise, color="k", linestyle=":", label="the noise")
    left.set(xlabel="evaluation", ylabel="sum of squares")
    left.legend()
    right.plot(true, learnt, ".", markersize=3)
    right.set(xlabel="true weight", ylabel="learnt weight", title=f"{len(true):,} edges")
    return figure


if __name__ == "__main__":
    results = analyse()
    draw(*results).savefig("weights.png", dpi=90)
    print(f"relative error {np.linalg.norm(results[1] - results[0]) / np.linalg.norm(results[0]):.1e}")
