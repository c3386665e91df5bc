"""What `MPC` and `AnytimeMPC` share: the quadratic stage cost of a linear plant that tracks a reference."""

from typing import Any

import numpy as np

from ...runtime import checks
from ...runtime.checks import Array
from .._standard_form import Region
from .base import HorizonProblem
from .model import PredictionModel, free_inputs
from .stages import squares, weight, worst_violation
from .targets import targets


class TrackingProblem(HorizonProblem):
    """The stage cost ``|z - r|²_Q + |u - u*|²_R + |u - previous u|²_R_rate``, or the same with y for z.

    ``_output`` and ``_tracked`` act on ``(z, u, e)``, where the known constants e are ``(d, p, 1)``.
    """

    _state_region: Region
    _output_region: Region

    def _take_cost(
        self, model: PredictionModel, Q: Any, R: Any, R_rate: Any, reference: str | None, signal: int = 0
    ) -> None:
        """Check the weights. `signal` is the length of p."""
        owner, (n, m) = type(self).__name__, model.B.shape
        if reference is not None:
            checks.choice(reference, f"{owner}: reference", ("state", "output"))

        def over_constants(terms: Array) -> Array:
            return np.hstack([terms[:, :-1], np.zeros((len(terms), signal)), terms[:, -1:]])

        self._model, self._period, self._reference = model, model.period, reference
        self._drive = np.hstack([model.B, over_constants(model.B_d)])
        self._output = np.hstack([model.C, model.D, over_constants(model.D_d)])
        self._tracked = self._output if reference == "output" else np.eye(n, self._output.shape[1])
        self._Q, self._R = weight(Q, f"{owner}: Q", len(self._tracked)), weight(R, f"{owner}: R", m)
        self._R_rate = weight(0.0 if R_rate is None else R_rate, f"{owner}: R_rate", m)
        self._signal = signal

    def _take_ports(self, references: int, recalls: bool) -> None:
        """Lay out the parameter, with room for this many `references`."""
        n, m = self._model.B.shape
        widths = {
            "u": n,
            "r": len(self._tracked) * references * bool(self._reference),
            "d": self._model.B_d.shape[1] - 1,
            "p": self._signal,
        }
        self._ports, self._recalls = {port: width for port, width in widths.items() if width}, recalls
        # Each of these picks its part of (parameter, 1).
        basis = np.eye(sum(widths.values()) + m * recalls + 1)
        ends = np.cumsum([*widths.values(), m * recalls])
        self._z, r, d, self._p, self._previous, one = np.split(basis, ends)
        self._e = np.vstack([d, self._p, one])
        self._r = (r if r.size else self._model.origin[:n, None] * one).reshape(-1, len(self._Q), len(basis))

    def _take_targets(self, last_inputs: Region) -> None:
        """Find the steady states, for inputs that end in this set."""
        m, constants = len(self._R), len(self._e)
        free, pinned = free_inputs(last_inputs, self._signal)
        if not self._reference and (np.count_nonzero(free, axis=0) > 1).any():
            # With no reference, R weighs the inputs themselves even if an equality ties several together.
            free, pinned = np.eye(m), 0 * pinned
        pinned = np.hstack([np.zeros((m, constants - pinned.shape[1])), pinned])
        of_state = self._reference != "output"
        self._targets = targets(self._model.A, self._drive, self._tracked, self._Q, free, pinned, of_state)

    def _target(self, r: Array, z: Array, e: Array) -> Array:
        """``(z*, u*)``. Each argument is a matrix with an element in each row, or a stack of those."""
        return self._targets.reference @ r + self._targets.state @ z + self._targets.known @ e

    def _signals(self, parameters: Array, inputs: Array) -> tuple[Array, Array]:
        """``(parameter, 1)`` and ``(z, u, e)``, with a column for each tick."""
        known = np.vstack([parameters.T, np.ones(len(inputs))])
        return known, np.vstack([self._z @ known, inputs.T, self._e @ known])

    def _closed_loop_cost(self, parameters: Array, inputs: Array) -> float:
        known, both = self._signals(parameters, inputs)
        r = self._r[0] @ known
        steady = self._target(r, self._z @ known, self._e @ known)[len(self._z) :]
        cost = squares((self._tracked @ both - r).T, self._Q) + squares(inputs - steady.T, self._R)
        return cost + (squares(inputs - (self._previous @ known).T, self._R_rate) if self._recalls else 0)

    def _state_violation(self, parameters: Array, inputs: Array) -> float:
        both = self._signals(parameters, inputs)[1]
        return max(
            worst_violation(self._state_region, both[: len(self._z)].T, parameters),
            worst_violation(self._output_region, (self._output @ both).T, parameters),
        )
