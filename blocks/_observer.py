"""The Luenberger observer."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..diagrams._model.block import Block
from ..diagrams._model.equations import Equations, Linear, Output
from ..numerics.state_space import estimate_labels
from ..runtime import checks
from ..runtime.errors import ArgumentError
from ._plant import Plant, clock_of


class Observer(Block):
    """A Luenberger observer: a copy of the model, corrected by the gain `L` times the error in its output.

    With the estimate ``y`` as its state::

        residual = measurement - (C y + D u)
        y' = A y + B u + L residual

    The inputs are ``u``, the plant's input if it has one, and ``measurement``. Neither feeds through to
    ``y``, so ``y`` can drive the controller. The model's names for its states pick elements of ``y``, as in
    ``"observer.angle"``. For a discrete model, ``y'`` is the estimate at the next tick, as ``ct.dlqe``
    assumes. A nonlinear model has its own functions in the place of A, B, C and D.

    Parameters
    ----------
    sys : control.StateSpace or control.NonlinearIOSystem
        The model.
    L : array_like
        The gain, with a row for each state and a column for each output. It may come from
        ``ct.place(A.T, C.T, poles).T``, or from ``ct.lqe`` for a steady-state Kalman filter.
    x0 : array_like
        The estimate at the start.
    period : float, optional
        The period of a discrete model that has none (``dt=True``).

    Examples
    --------
    >>> import control as ct
    >>> mass = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> observer = Observer(mass, ct.place(mass.A.T, mass.C.T, [-4, -5]).T)
    """

    def __init__(self, sys: Any, L: ArrayLike, *, x0: ArrayLike = 0.0, period: float | None = None) -> None:
        import control

        if not isinstance(sys, control.NonlinearIOSystem) or not sys.nstates or sys.noutputs == 0:
            raise ArgumentError(
                "Observer: sys must be a system with states and outputs. Make one with ct.ss or ct.nlsys."
            )
        if period is not None and sys.dt is not None and not sys.dt:
            raise ArgumentError(
                "Observer: period is for a discrete model, and this one is continuous. Discretise it with "
                "ct.c2d, and design L for that."
            )
        clock = clock_of(sys, period, sys.nstates, "Observer")
        self._model = model = Plant(sys, period=period)
        n, measured = sys.nstates, model._outputs["y"]
        assert isinstance(measured, int)
        self._gain = checks.matrix(L, "Observer: L", n, measured)
        super().__init__(
            inputs={**model._inputs, "measurement": measured}, outputs={"y": n, "residual": measured}
        )
        self._x0, self._clock = checks.vector(x0, "Observer: x0", n), clock
        self._output_labels = estimate_labels(sys)
        self._state_labels, self._input_labels = self._output_labels, model._input_labels

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        when: Any = "ticks" if self._clock else "always"
        dynamics, output = self._model._rules()
        equations = Equations(
            [
                Output("y", Linear(state=1.0), when),
                Output("prediction", output, when),
                Output("residual", Linear({"measurement": 1.0, "prediction": -1.0}), when),
                Output("dynamics", dynamics, when),
            ],
            hidden={"prediction": widths["residual"], "dynamics": widths["y"]},
            clock=self._clock,
        )
        corrected = Linear({"dynamics": 1.0, "residual": self._gain})
        if self._clock:
            equations.z0, equations.update = self._x0, corrected
        else:
            equations.x0, equations.derivative = self._x0, corrected
        return equations
