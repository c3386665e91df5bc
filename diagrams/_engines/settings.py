"""The options of a run, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.instants import just_after
from ...numerics.ode import implicit, runge_kutta
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError

FIXED_STEP = ("rk4", "euler")


@dataclass
class Settings:
    """See `Diagram.simulate`."""

    t_start: float
    dt: float | None
    t_eval: Any
    rtol: float
    atol: float
    method: str
    engine: str
    step: float | None
    max_step: float | None
    record: Any
    progress: bool | None
    max_ticks: float
    max_values: float
    max_depth: float
    max_blocks: float

    def __post_init__(self) -> None:
        self.t_start = checks.number(self.t_start, "t_start")
        self.rtol = checks.positive(self.rtol, "rtol")
        self.atol = checks.positive(self.atol, "atol")
        if not 1e-14 <= self.rtol < 1:
            raise ArgumentError(f"rtol is {self.rtol:g}; give a number from 1e-14 up to, but below, 1.")
        self.engine = checks.choice(self.engine, "engine", ("auto", "python", "compiled"))
        method = self.method.lower() if isinstance(self.method, str) else self.method
        self.method = checks.choice(method, "method", ("auto", *runge_kutta.METHODS, *implicit.METHODS))
        for name in ("dt", "step", "max_step", "max_ticks", "max_values", "max_depth", "max_blocks"):
            if getattr(self, name) is not None or name.removeprefix("max_") not in ("dt", "step"):
                setattr(
                    self, name, checks.positive(getattr(self, name), name, infinite=name.startswith("max"))
                )
        if self.progress is not None:
            checks.flag(self.progress, "progress")
        if self.method in FIXED_STEP and self.step is None:
            raise ArgumentError(
                f"method={self.method!r} needs step=, the length of its steps. dt only sets the output grid."
            )
        if self.method not in FIXED_STEP and self.step is not None:
            raise ArgumentError(
                'step= is for method="rk4" or "euler". To bound adaptive steps, use max_step=.'
            )
        if self.t_eval is not None:
            if self.dt is not None:
                raise ArgumentError("dt and t_eval both set the output grid. Give only one.")
            self.t_eval = self._grid(checks.vector(self.t_eval, "t_eval"))
        if isinstance(self.record, str):
            self.record = [self.record]
        if self.record is not None:
            if not hasattr(self.record, "__iter__"):
                raise ArgumentError(
                    f'record must be a list of ports, such as ["plant.y"]; got {self.record!r}.'
                )
            self.record = list(self.record)

    def _grid(self, times: Array) -> Array:
        if not times.size:
            raise ArgumentError("t_eval is empty. Give at least one time.")
        for index in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise ArgumentError(f"t_eval falls from {times[index]:g} to {times[index + 1]:g}. Sort it.")
        if just_after(times[0]) < self.t_start:
            raise ArgumentError(
                f"t_eval begins at {times[0]:g}, before t_start = {self.t_start:g}. Move one of them."
            )
        return times
