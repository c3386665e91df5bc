"""A sweep over most kinds of model part. Release 099afa2 ran it to make sweep_v1_functions, less two runs."""

import sys

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers, studies

WEIGHTS = np.array([0.1, 0.02])


def drag(v):
    return WEIGHTS[0] * v + WEIGHTS[1] * v**3


def friction(scale):
    return lambda u: u - scale * drag(u)


class Lag(sf.Block):
    def __init__(self, rate):
        super().__init__(x0=0.0)
        self.rate = rate

    def derivative(self, t, x, u):
        return self.rate * (u - x)


def run(folder):
    cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    limits = problems.Box(-1, 1) & problems.Polyhedron([[1.0]], [0.9])
    mpc = problems.MPC(cart, period=0.5, Q=1, R=0.1, horizon=2, input_set=limits, soft=None)
    d = sf.Diagram()
    d.add("cart", blocks.Plant(cart, x0=[4, 0]))
    d.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc, alpha=1.0), period=0.5, t_f=0.1))
    d.add("friction", blocks.Function(friction(0.5)))
    d.add("lag", Lag(20.0))
    d.add("pid", blocks.PID(1.0, 0.0))
    d.add("table", blocks.Table([0, 1], [0, 1]))
    d.chain("cart.x", "mpc", "friction", "lag", "cart")
    d.chain("table", "pid")
    return studies.sweep(
        d,
        {"lag.rate": [5.0, 10.0, 20.0]},
        t_end=1.0,
        dt=0.5,
        measure=lambda result: result["cart.y"][-1],
        keep_results=False,
        folder=folder,
    )


if __name__ == "__main__":
    print(run(sys.argv[1])["value"].tolist())
