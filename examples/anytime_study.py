"""How much solving does this loop need? A cart must stop at a wall, under solvers that are cut short."""

import control as ct

import safeflow as sf
from safeflow import blocks, problems, solvers, studies

cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
task = {"period": 0.2, "Q": [1, 0.01], "R": 0.1, "horizon": 15, "input_set": problems.Box(-1, 1)}
task["state_set"] = problems.Box([-0.05, -1.2], [10, 1.2])  # a wall just behind the target, and a speed limit
plain, anytime = problems.MPC(cart, **task), problems.AnytimeMPC(cart, **task)

loop = sf.Diagram("cart")
loop.add("cart", blocks.Plant(cart, x0=[6, 0]))
loop.add("mpc", blocks.RecedingHorizon(solvers.Exact(plain), period=0.2, on_infeasible="follow"))
loop.chain("cart.x", "mpc", loop.add("motor", blocks.Saturation(-1, 1)), "cart")

rivals = {"MPC, safe flow": solvers.SafeFlow(plain), "MPC, truncated OSQP": solvers.ADMM(plain)}
rivals["AnytimeMPC, safe flow"] = solvers.SafeFlow(anytime)
rivals["AnytimeMPC, active set"] = solvers.ActiveSet(anytime)
rivals["AnytimeMPC, safeguarded OSQP"] = solvers.Safeguarded(solvers.ADMM(anytime))
study = studies.anytime_study(loop, rivals, t_f=[0.03, 0.3, 3], steps=[1, 10, 100], t_end=12)
print(study)
study.plot(work="seconds").savefig("anytime_study.png")

safe = loop.replace({"mpc.solver": solvers.SafeFlow(anytime)})
print(
    studies.smallest_t_f(
        safe, lambda trial: trial.excess <= 0.01, t_end=12, bounds=(0.01, 1), points=3, tolerance=0.2
    )
)
