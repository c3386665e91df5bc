"""What co-simulation and model exchange share: starting, copying and closing the instance of one run."""

import copy
from abc import ABC, abstractmethod

import numpy as np

from ...diagrams._model.equations import Equations, Rule
from ...runtime.checks import Array
from ...runtime.errors import SimulationError
from .instance import Instance, Setup


class FMURun(ABC):
    """An FMU in one run. Its code is first loaded when the run starts, so checking a diagram runs none."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._tolerance = setup.tolerance
        self._live: Instance | None = None
        self._origin: tuple[float, list[float]] | None = None
        self._first_state: Array = np.zeros(0)

    @abstractmethod
    def _rules(self) -> Equations:
        """The outputs, dynamics and guards."""

    @abstractmethod
    def _begin(self, t: float) -> Array:
        """The state of an instance that has just been initialised."""

    def _begin_copy(self, t: float) -> None:
        """Bring an instance that has just been initialised into the mode that it has when a run pauses."""
        self._begin(t)

    def equations(self) -> Equations:
        equations = self._rules()
        equations.start = Rule(self._start, list(self._setup.inputs))
        equations.python_only, equations.fork, equations.close = "it calls an FMU", self._fork, self._close
        return equations

    @property
    def _instance(self) -> Instance:
        if self._live is None:
            raise SimulationError("the FMU is not running: its start failed, or it has been closed.")
        return self._live

    def _start(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        # Where the first inputs depend on the FMU's own outputs, the engine tries several. An FMU is
        # initialised only once, so each trial gets a new instance.
        if self._origin != (t, u.tolist()):
            self._close()
            self._live = Instance(self._setup, t, u, self._tolerance)
            self._first_state = self._begin(t)
            self._origin = (t, u.tolist())
        return self._first_state

    def _fork(self) -> Equations:
        twin = copy.copy(self)
        if self._origin:
            description = self._setup.description
            if not description.copyable:
                raise SimulationError(
                    f"cannot copy this simulation: {description.path.name} cannot save its state. Export it "
                    f"with canGetAndSetFMUstate and canSerializeFMUstate, or run again from the start."
                )
            # Some FMUs restore only their variables, so the twin is first brought into the same mode.
            twin._live = Instance(self._setup, self._origin[0], np.array(self._origin[1]), self._tolerance)
            twin._begin_copy(self._origin[0])
            twin._instance.take_state_of(self._instance)
            vars(twin).update(vars(self), _live=twin._live)
        return twin.equations()

    def _close(self) -> None:
        if self._live is not None:
            self._live.close()
        self._live = self._origin = None
