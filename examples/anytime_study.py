"""How much solving does this loop need? MPC of a cart with bounded force, under solvers cut short."""

import control as ct

import safeflow as sf
from safeflow import blocks, problems, solvers, studies

cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
mpc = problems.MPC(cart, period=0.2, Q=1, R=0.1, horizon=10, input_set=problems.Box(-1, 1))

loop = sf.Diagram("cart")
loop.add("cart", blocks.Plant(cart, x0=[4, 0]))
loop.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=0.2))
loop.chain("cart.x", "mpc", "cart")

rivals = [solvers.SafeFlow, solvers.RecursiveFlow, solvers.ADMM]
study = studies.anytime_study(loop, rivals, t_f=[0.03, 0.3, 3, 30], steps=[1, 3, 10, 100], t_end=10)
print(study)
study.plot().savefig("anytime_study.png")
print(studies.smallest_t_f(loop, lambda trial: trial.excess <= 0.01, t_end=10))
