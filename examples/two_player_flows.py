"""The paper's two-player game under all four flows: their paths, residuals and violations."""

import matplotlib.pyplot as plt

from safeflow import problems, solvers, studies

game = problems.VI(problems.Affine([[1, -1], [1, 1]], [0, 0.5]), problems.Box(-1, 1))
flows = {
    "projected": solvers.ProjectedFlow(game),
    "safe": solvers.SafeFlow(game, alpha=1.0),
    "recursive": solvers.RecursiveFlow(game, alpha=1.0, sigma=1.0, tau=0.25),
    "primal-dual": solvers.PrimalDualFlow(game),
}
starts = [[1, -1], [1, 1], [-1, 1], [-1, -1]]

layout = [list(flows), ["residual"] * 2 + ["violation"] * 2]
figure, axes = plt.subplot_mosaic(layout, figsize=(12, 6.5), layout="constrained")
for name, flow in flows.items():
    studies.phase_portrait(flow, starts, window=[[-1.3, 1.3], [-1.3, 1.3]], ax=axes[name])
studies.plot_convergence(flows, starts[0], t_end=3.0, axes=(axes["residual"], axes["violation"]))
figure.savefig("two_player_flows.png", dpi=110)

certificates = solvers.Certificates(flows["safe"])
t_f = certificates.time_needed(starts[0], accuracy=1e-3)
print(f"The safe flow contracts at rate {certificates.contraction_rate():.2f}, so t_f = {t_f:.1f} is enough:")
print(flows["safe"].solve(starts[0], t_f=t_f).x)
