"""python-control systems as blocks."""

import copy
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block, Width, as_block, make_clock
from ..diagrams._model.equations import AnyRule, Equations, Linear, Output, UserRule
from ..numerics.instants import rational
from ..numerics.state_space import equivalent_state, feedthrough, labels, matrices
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, suggest, warn
from ._arguments import copied_params, keys_read, with_params


class Plant(Block):
    """A python-control system as a block: continuous, discrete or static, linear or not.

    The ports are ``u``, ``y`` and, if there is a state, ``x``. The system's own signal names work too, as in
    ``"plant.speed"``. A signal that is named like a port needs its own port in front: ``"plant.y.x"`` is the
    output named ``x``. `Diagram.add` makes a `Plant` of a bare system.

    Parameters
    ----------
    sys : control.InputOutputSystem
        State space, a proper transfer function (MIMO too), zpk, nonlinear or interconnected.
    x0 : array_like or "steady", optional
        The initial state, by default 0. ``"steady"`` starts a linear system at rest under its first input.
        A transfer function has no states that you chose, so it takes only ``"steady"``, or `y0`.
    period : float, optional
        The period of a discrete system that has none (``dt=True``).
    y0 : array_like, optional
        Start a linear system as if it had been held at this output: with no input, ``y`` begins there.
    params : dict, optional
        Values that replace a nonlinear system's own. `Diagram.replace`, sweeps and
        `Simulation.set_parameter` reach each parameter by name, as in ``"car.params.m"``. A name that
        the system neither declares nor reads gives a warning.

    Examples
    --------
    >>> import control as ct
    >>> warm = Plant(ct.tf([1], [10, 1]), y0=20.0)
    """

    def __init__(
        self,
        sys: Any,
        x0: ArrayLike | str | None = None,
        period: float | None = None,
        *,
        y0: ArrayLike | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        import control

        self._matrices = matrices(sys, "Plant")
        self._system = sys if self._matrices else copy.copy(sys)
        if self._matrices and params is not None:
            raise ArgumentError(
                "Plant: params is for a nonlinear system. Change a linear one's A, B, C or D, or its num "
                "or den."
            )
        if self._matrices:
            size, (outputs, inputs) = len(self._matrices[0]), self._matrices[3].shape
        else:
            self._params = {**copy.deepcopy(sys.params), **copied_params(params, "Plant")}
            # A system that names none may still read some, by keys that it computes.
            if self._params.keys() - sys.params.keys() and (known := _parameter_names(sys)):
                for name in sorted(set(map(str, self._params)) - known):
                    warn(_no_parameter(name, known))
            size, inputs = sys.nstates, sys.ninputs
            outputs = size if sys.noutputs is None and sys.outfcn is None else sys.noutputs
            if size is None and x0 is not None and not isinstance(x0, str):
                size = np.size(x0)
                outputs = size if sys.outfcn is None else outputs
            if None in (size, inputs, outputs):
                raise ArgumentError(
                    "Plant: the system's sizes are unknown. Give ct.nlsys inputs=, outputs= and states=."
                )
        ports: dict[str, Width] = {"y": outputs, "x": size}
        super().__init__(inputs=inputs, outputs={port: width for port, width in ports.items() if width})
        self._size, self._clock = size, clock_of(sys, period, size, "Plant")
        self._steady = isinstance(x0, str) and checks.choice(x0, "Plant: x0", ["steady"])
        if (self._steady or y0 is not None) and not self._matrices:
            raise ArgumentError('Plant: y0 and x0="steady" are for linear systems. Give the state as x0.')
        if x0 is not None and y0 is not None:
            raise ArgumentError("Plant: x0 and y0 both set the start. Give only one.")
        self._x0 = np.zeros(size)
        # A fast transfer function has tiny states and a large C, so its states need a finer atol.
        self._gains = np.abs(self._matrices[2]).max(axis=0, initial=0.0) if self._matrices else None
        if y0 is not None:
            self._x0 = self._state_at_output(checks.vector(y0, "Plant: y0", outputs))
        elif self._steady:
            self._steady_gain()
        elif x0 is not None:
            if isinstance(sys, control.TransferFunction) and checks.array(x0, "Plant: x0").any():
                raise ArgumentError(
                    "Plant: x0 is a state, but a transfer function does not say what its states are. "
                    'Give y0= for the initial output, x0="steady" to start at rest, or use state space.'
                )
            self._x0 = checks.vector(x0, "Plant: x0", size)
        self._input_labels = labels("u", sys.input_labels or [])
        self._state_labels = labels("x", getattr(sys, "state_labels", None) or [])
        self._output_labels = {**self._state_labels, **labels("y", sys.output_labels or [])}
        if not self._matrices and sys.outfcn is None and "x[0]" in self._output_labels:
            # With no output function, python-control calls the outputs x[0], x[1], ... They equal the
            # port x, so that port hides nothing.
            del self._output_labels["x"]

    def _with(self, changes: Mapping[str, Any]) -> Self:
        """Reaches a nonlinear system's parameters too, and a linear one's polynomials or matrices."""
        import control

        system = changes.get("sys", self._arguments.get("sys"))
        names = {control.TransferFunction: ["num", "den"], control.StateSpace: list("ABCD")}.get(
            type(system), []
        )
        own = {key: value for key, value in changes.items() if key not in names}
        if len(own) < len(changes):
            try:
                own["sys"] = type(system)(
                    *(changes.get(name, getattr(system, name)) for name in names),
                    system.dt,
                    inputs=system.input_labels,
                    outputs=system.output_labels,
                    **({"states": system.state_labels} if "A" in names else {}),
                )
            except (TypeError, ValueError) as error:
                raise ArgumentError(
                    f"Plant: that does not fit the system ({error}). Replace the whole block."
                ) from None
        if params := {
            key.removeprefix("params."): own.pop(key) for key in list(own) if key.startswith("params.")
        }:
            given = copied_params(own.get("params", self._arguments.get("params")), "Plant")
            if isinstance(system, control.NonlinearIOSystem) and not isinstance(system, control.LTI):
                known = {*map(str, given), *_parameter_names(system)}
                for name in params.keys() - known:
                    raise ArgumentError(_no_parameter(name, known))
            own["params"] = given | params
        return super()._with(own)

    def _values_by_name(self) -> dict[str, Any]:
        return super()._values_by_name() | ({} if self._matrices else {"params": self._params})

    def _state_from(self, earlier: Block, state: Array) -> Array:
        """A transfer function's states depend on its coefficients, so keep its output continuous instead."""
        if not (
            isinstance(earlier, Plant)
            and earlier._matrices
            and self._matrices
            and hasattr(self._system, "den")
        ):
            return state
        return equivalent_state(earlier._matrices, self._matrices, state)

    def _rate_matrix(self) -> Array:
        """A in continuous time, and A - I in discrete time: at rest, this times x plus B u is zero."""
        assert self._matrices
        return self._matrices[0] - np.eye(self._size) if self._clock else self._matrices[0]

    def _steady_gain(self) -> Array:
        assert self._matrices
        rate = self._rate_matrix()
        if (
            self._size
            and np.abs(np.linalg.eigvals(rate)).min() <= 1e-12 * np.abs(np.linalg.eigvals(rate)).max()
        ):
            raise ArgumentError('Plant: x0="steady" needs a system with no integrator. Give y0= instead.')
        return -np.linalg.solve(rate, self._matrices[1])

    def _state_at_output(self, y0: Array) -> Array:
        assert self._matrices
        from scipy.linalg import null_space

        b, c = self._matrices[1:3]
        at_rest = (
            null_space(np.hstack([self._rate_matrix(), b]))[: self._size] if self._size else np.zeros((0, 0))
        )
        for directions in (at_rest, np.eye(self._size)):
            x0 = directions @ np.linalg.lstsq(c @ directions, y0, rcond=1e-12)[0]
            if np.abs(c @ x0 - y0).max() <= 1e-9 * np.abs(y0).max():
                return x0
        raise ArgumentError(f"Plant: no state gives the output y0 = {y0.tolist()}. Give another, or give x0.")

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        when: Any = "ticks" if self._clock else "always"
        dynamics, output = self._rules()
        rules = {"y": output, "x": Linear(state=1.0)}
        outputs = [Output(port, rules[port], when) for port in self._outputs]
        start = Linear({"u": self._steady_gain()}) if self._steady and self._size and self._inputs else None
        if self._clock:
            return Equations(outputs, z0=self._x0, clock=self._clock, update=dynamics, start=start)
        return Equations(
            outputs,
            x0=self._x0,
            derivative=dynamics,
            start=start,
            state_scales=self._gains,
            unknown_units=not self._matrices,
        )

    def _rules(self) -> tuple[AnyRule, AnyRule]:
        """The rules of the dynamics and of the output."""
        if not self._matrices:
            return self._nonlinear_rules()
        a, b, c, d = self._matrices
        return Linear(dict.fromkeys(self._inputs, b), a), Linear(dict.fromkeys(self._inputs, d), c)

    def _nonlinear_rules(self) -> tuple[AnyRule, AnyRule]:
        import control

        system, reads = self._system, list(self._inputs)
        if isinstance(system, control.InterconnectedSystem):
            # Evaluating one writes parameters into its parts, so each run needs its own.
            system = copy.deepcopy(system)
            dynamics, output = (
                with_params(system.dynamics, self._params),
                with_params(system.output, self._params),
            )
        else:
            dynamics = with_params(system.updfcn, self._params)
            if system.outfcn is None:
                return UserRule(dynamics, reads=reads), Linear(
                    state=np.eye(system.noutputs or self._size, self._size)
                )
            output = with_params(system.outfcn, self._params)
        direct = not reads or feedthrough(system).any()
        return UserRule(dynamics, reads=reads), UserRule(output, reads=reads if direct else [system.ninputs])


def _no_parameter(name: str, known: Iterable[str]) -> str:
    return (
        f"Plant: the system has no parameter {name!r}. {suggest(name, sorted(known))} "
        f"Declare any other in ct.nlsys(..., params=)."
    )


def _parameter_names(system: Any) -> set[str]:
    """The parameters that a system declares, or that its functions read, as by ``params.get("m", 1)``."""
    names = set(map(str, system.params))
    for part in getattr(system, "syslist", ()):
        names |= _parameter_names(part)
    return names.union(*(keys_read(function) for function in (system.updfcn, system.outfcn)))


def clock_of(system: Any, period: float | None, size: int, owner: str) -> Any:
    """The clock of a system with `size` states, or None if it is continuous."""
    dt = system.dt
    if period is not None:
        clock = make_clock(owner, period)
        if (
            dt is True
            or dt is None
            or (dt and rational(float(dt)) == rational(clock.period))
            or not (dt or size)
        ):
            return clock
        if dt:
            raise ArgumentError(
                f"{owner}: period is {clock.period:g}, but the system has dt = {dt:g}. Leave period out."
            )
        raise ArgumentError(
            f"{owner}: period is for a discrete system, and this one is continuous. Put a ZOH before it, or "
            "discretise it with ct.c2d."
        )
    if size and (dt is True or dt is None):
        raise ArgumentError(
            f"{owner}: the system has dt={dt}, which gives no period. Use blocks.{owner}(sys, period=...) "
            f"if it is discrete, or make it with dt=0 if it is continuous."
        )
    return make_clock(owner, dt) if dt and dt is not True else None


@as_block.register
def _(value: object) -> Block | None:
    # python-control is slow to import. If it has not been imported, this cannot be one of its systems.
    control = sys.modules.get("control")
    return Plant(value) if control and isinstance(value, control.InputOutputSystem) else None
