"""The spring of strict.c, for pythonfmu. It steps exactly, by the matrix exponential."""

import numpy as np
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real, String
from scipy.linalg import expm


class Spring(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.u = self.s = self.v = self.s0 = 0.0
        self.side = "left"
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        self.register_variable(Real("s", causality=Fmi2Causality.output))
        self.register_variable(Real("v", causality=Fmi2Causality.output))
        self.register_variable(Real("s0", **fixed))
        self.register_variable(String("side", **fixed))

    def exit_initialization_mode(self):
        self.s = self.s0 if self.side == "right" else -self.s0

    def do_step(self, current_time, step_size):
        if self.side == "left":
            raise ValueError("the spring is on the wrong side")
        step = expm(np.array([[0, 1, 0], [-4, -0.5, 1], [0, 0, 0]]) * step_size)
        self.s, self.v, _ = (step @ [self.s, self.v, self.u]).tolist()
        return True
