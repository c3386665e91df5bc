"""Eight agents on a ring share capacity with their neighbours, and talk only to them."""

import numpy as np

from safeflow import blocks, problems, solvers, studies

# Agent i would like wishes[i], but it and its two neighbours may use at most 3 in all.
wishes = np.array([2.0, 0.5, 1.5, 3.0, 1.0, 0.8, 2.5, 1.2])
G = sum(np.roll(np.eye(8), shift, axis=1) for shift in (-1, 0, 1))
capacity = np.full(8, 3.0)

network = studies.network_diagram([problems.Affine(1, -wish) for wish in wishes], G, capacity, tau=0.1)
shares = [f"agent{i}.x" for i in range(8)]
network.add("use", blocks.Gain(G))
for i, share in enumerate(shares):
    network.connect(share, f"use.u[{i}]")
result = network.simulate(8.0, dt=0.02)
optimum = solvers.Exact(problems.QP(np.eye(8), -wishes, problems.Polyhedron(G, capacity))).solve().x

figure = result.scope({"agent's share": shares, "neighbourhood's use": "use"}, limits={"use": 3.0})
figure.axes[0].plot(np.full(8, result.t[-1]), optimum, "k<", clip_on=False)  # the centralised optimum
figure.savefig("network.png", dpi=130)
print(f"Distance from the optimum: {np.abs([result[share][-1] for share in shares] - optimum).max():.1e}")
