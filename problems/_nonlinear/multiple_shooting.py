"""Direct multiple shooting, solved by IPOPT: the states are unknowns too, and the dynamics are equalities.

See Bock and Plitt (1984), and Wächter and Biegler (2006).
"""

import math

import numpy as np

from ...numerics.autodiff.tracing import LOCK
from ...runtime.checks import Array
from .costs import Signals
from .single_shooting import SingleShooting, Transcription

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    # By default IPOPT widens every bound by 1e-8.
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0.0, "max_iter": 300},
}


class MultipleShooting:
    """IPOPT, for a problem whose functions were all traced. `like` gives the sizes of the signals."""

    def __init__(self, transcription: Transcription, like: Signals) -> None:
        import casadi

        from ...numerics.autodiff.symbols import Tape, column, symbols

        N, n, tape = transcription.horizon, transcription.system.states, Tape(math.inf)

        def unknown(*shape: int) -> Array:
            return symbols(casadi.SX.sym("v", math.prod(shape)), tape).reshape(shape)

        with LOCK:
            plan, states = unknown(transcription.lower.size), unknown(N, n)
            signals = Signals(*(unknown(*part.shape) for part in like))
            inputs = plan[: transcription.inputs].reshape(N, -1)
            path = np.hstack([np.vstack([signals.state, states]), np.vstack([inputs, inputs[-1]])])
            cost, *rows = transcription.values(path, plan[transcription.inputs :], signals)
            defects = transcription.system.step.values(path[:-1]) - states
            program = {
                "x": column([*plan, *states.flat]),
                "p": column([item for part in signals for item in part.flat]),
                "f": column(cost),
                "g": casadi.densify(column([*rows, *defects.flat])),
            }
            self._solver = casadi.nlpsol("ipopt", "ipopt", program, _OPTIONS)
        free = np.full(N * n, np.inf)
        self._sides = {
            "lbx": np.append(transcription.lower, -free),
            "ubx": np.append(transcription.upper, free),
            "lbg": np.append(np.where(transcription.constraints.equal, 0.0, -np.inf), np.zeros(N * n)),
            "ubg": 0.0,
        }

    def solve(self, program: SingleShooting, x: Array) -> tuple[Array | None, int]:
        """A local solution from the plan `x`, or None if none was found, and the number of iterations."""
        start = program.signals.state
        predicted = program.path(x)[1:, : start.size]
        # A poor plan of an unstable plant predicts states that blow up. Staying put is then the better guess.
        guesses = [predicted] * bool(np.isfinite(predicted).all()) + [np.tile(start, len(predicted))]
        p, iterations = np.concatenate([part.ravel() for part in program.signals]), 0
        for states in guesses:
            with LOCK:
                found = self._solver(x0=np.append(x, states), p=p, **self._sides)
                report = self._solver.stats()
            iterations += report["iter_count"]
            if report["return_status"] == "NonIpopt_Exception_Thrown":  # how Ctrl-C comes out of IPOPT
                raise KeyboardInterrupt
            if report["success"]:
                return program.clip(found["x"].full()[: x.size, 0]), iterations
        return None, iterations
