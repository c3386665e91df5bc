"""Eight agents on a ring share capacity with their neighbours, and talk only to them."""

import matplotlib.pyplot as plt
import numpy as np

from safeflow import problems, solvers, studies

# Agent i would like wishes[i], but it and its two neighbours may use at most 3 in all.
wishes = np.array([2.0, 0.5, 1.5, 3.0, 1.0, 0.8, 2.5, 1.2])
G = sum(np.roll(np.eye(8), shift, axis=1) for shift in (-1, 0, 1))
capacity = np.full(8, 3.0)

network = studies.network_diagram([problems.Affine(1, -wish) for wish in wishes], G, capacity, tau=0.1)
result = network.simulate(8.0, dt=0.02)
x = np.column_stack([result[f"agent{i}.x"] for i in range(8)])
optimum = solvers.Exact(problems.QP(np.eye(8), -wishes, problems.Polyhedron(G, capacity))).solve().x

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
top.plot(result.t, x)
top.plot(np.full(8, result.t[-1]), optimum, "k<", label="centralised optimum")
top.set(ylabel="each agent's share")
top.legend()
bottom.plot(result.t, x @ G.T)
bottom.axhline(3.0, color="k", linestyle="--", linewidth=1)
bottom.set(xlabel="time", ylabel="use of each neighbourhood")
figure.savefig("network.png", dpi=110)
print(f"Distance from the optimum: {np.abs(x[-1] - optimum).max():.1e}")
