"""The velocities that the safe flow allows at a point, beside the tangent cone of the projected flow.

The safe flow's field is the point of the restricted tangent set nearest to -F. So with F = -d for d
in every direction, the field traces the outline of that set. The same holds for the tangent cone.
"""

import matplotlib.pyplot as plt
import numpy as np

import safeflow as sf
from safeflow import problems, solvers


def g(x):
    return np.array([x[0] ** 2 + x[1] ** 2 - 1, x[0] ** 2 - 0.5 - x[1]])


problem = problems.VI(lambda x, p: -p, problems.Constraints(g))
panels = {
    "Restricted tangent sets, α = 1": solvers.SafeFlow(problem, alpha=1.0),
    "Tangent cones": solvers.ProjectedFlow(problem),
}
corner = (np.sqrt(3) - 1) / 2  # the height at which the circle meets the parabola
points = {"a corner": [np.sqrt(corner + 0.5), corner], "inside": [0.0, -0.3], "outside": [-1.1, 0.9]}
angles = np.linspace(0, 2 * np.pi, 120)
directions = 0.55 * np.column_stack([np.cos(angles), np.sin(angles)])

grid = np.array(np.meshgrid(*[np.linspace(-1.8, 1.6, 400)] * 2))
figure, axes = plt.subplots(1, 2, figsize=(10, 5.6), layout="constrained")
for ax, (title, flow) in zip(axes, panels.items(), strict=True):
    ax.contourf(*grid, g(grid).max(axis=0), [-9, 0], colors="0.88")
    for k, (label, x) in enumerate(points.items()):
        try:
            velocities = np.array([flow.field(x, p=d) for d in directions])
            outline = x + velocities[np.linalg.norm(velocities, axis=1) < 0.551]
            ax.fill(*outline.T, color=f"C{k}", alpha=0.4)
        except sf.InfeasibleError:
            label += ": empty"
        ax.plot(*x, "o", color=f"C{k}", label=label)
    ax.set(title=title, aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(loc="lower center", ncols=3)
figure.suptitle("The allowed velocities of length up to 0.55, drawn from each point")
figure.savefig("restricted_tangent_sets.png", dpi=110)
