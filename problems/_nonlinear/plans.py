"""A nonlinear horizon problem at one tick: its cold starts and its exact solution."""

from collections.abc import Callable

import numpy as np

from ...runtime.checks import Array
from .costs import Signals
from .multiple_shooting import MultipleShooting
from .single_shooting import SingleShooting, Transcription


class PlanProgram(SingleShooting):
    """`ipopt` gives the problem's multiple-shooting solver, if it can have one."""

    def __init__(
        self,
        transcription: Transcription,
        signals: Signals,
        ipopt: Callable[[Signals], MultipleShooting | None],
    ) -> None:
        super().__init__(transcription, signals)
        self._ipopt = ipopt

    def cold_start(self, x: Array) -> Array:
        return self.eased(self.clip(x))

    def check(self) -> None:
        system = self.transcription.system
        system.check_stability(
            np.append(self.signals.state, self.clip(self.other_guesses()[0])[: system.inputs])
        )

    def other_guesses(self) -> list[Array]:
        """Plans that hold the steady input, or a bound, throughout."""
        own = self.transcription
        steady = np.zeros(self.lower.size)
        steady[: own.inputs] = np.tile(self.signals.target[own.system.states :], own.horizon)
        return [steady, *(np.where(np.isfinite(side), side, steady) for side in (self.lower, self.upper))]

    def by_ipopt(self, x: Array) -> tuple[Array | None, int]:
        solver = self._ipopt(self.signals)
        return solver.solve(self, x) if solver else (None, 0)
