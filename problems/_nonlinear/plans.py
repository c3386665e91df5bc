"""A nonlinear horizon problem at one tick: its start, its shift, and its exact solution."""

from collections.abc import Callable

import numpy as np

from ...numerics.nlp.restoration import restore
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
        x, system = self.clip(x), self.transcription.system
        system.check_stability(np.append(self.signals.state, x[: system.inputs]))
        return self.eased(x)

    def by_ipopt(self, x: Array) -> tuple[Array | None, int]:
        solver = self._ipopt(self.signals)
        return solver.solve(self, x) if solver else (None, 0)

    def shifted(self, plan: Array) -> Array:
        """The plan one stage later. It repeats its last input, unless only another keeps it feasible."""
        own, x = self.transcription, plan.copy()
        m, end = own.system.inputs, own.inputs
        x[: end - m] = plan[m:end]
        x = self.clip(x)
        x[end:] = 0.0
        if own.constraints.groups:
            point = self.evaluate(x)
            if point.excess[own.constraints.at_last_stage].any():
                x[end - m : end] = self._last_input(point.details[0])
        return self.eased(x)

    def _last_input(self, path: Array) -> Array:
        """An input that meets the constraints of the last stage of this path or, failing that, its own."""
        signals, n = self.signals, self.signals.state.size
        previous = path[-3, n:] if len(path) > 2 and signals.previous.size else signals.previous
        stage = SingleShooting(
            self.transcription.last_stage, signals._replace(state=path[-2, :n], previous=previous)
        )
        repeated = path[-1, n:]
        # The nearest to the repeated input is sought first. Then come the steady input and 0, which stop a
        # vehicle where a local search may find nothing.
        for start in (repeated, signals.target[n:], np.zeros(repeated.size)):
            point = restore(stage, stage.evaluate(stage.clip(start)), steps=10)
            if point.feasible:
                return point.x
        return repeated
