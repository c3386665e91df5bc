"""The safety filter of a control-affine plant."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Output, Rule
from ...numerics import matrices
from ...problems import Set
from ...problems._functions import UserFunction
from ...problems._geometry import Geometry
from ...problems._sets import agreed, checked_set
from ...problems._standard_form import Rows, intersect, region
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, InfeasibleError
from .active_set import follow_faces


def _filtered(t: float, x: Array, u: Array, p: tuple) -> Array:
    block, states, inputs = p
    n, r = states.size, inputs.size
    nominal, state, held = u[:r], u[r : r + n], u[r + n :]
    g, h = states.constraints(state)
    J, m = states.jacobian(state), g.size
    drift, actuation = block._dynamics(state, r)
    # An active constraint has g = 0 but for drift. A rate of 1 pulls it back to 0.
    alpha = block._alpha if block._alpha < math.inf else 1.0
    A, b = J @ actuation, -(J @ drift) - alpha * np.concatenate([g, h])
    if held.size:
        b[:m][held == 0] = np.inf
    if not math.isfinite(matrices.largest(A) + b.min(initial=0.0) + nominal.sum()):
        return np.full(r, np.nan)
    if not h.size and (A @ nominal <= b).all() and inputs.violation(nominal) == 0:
        return nominal
    safe = region(r, inequalities=Rows(A[:m], b[:m]), equalities=Rows(A[m:], b[m:]))
    try:
        return Geometry.fixed(intersect([inputs.region, safe])).nearest(nominal)
    except InfeasibleError:
        raise InfeasibleError(
            f"no admissible input is safe at x = {state}. Widen input_set or lower alpha; and check that the "
            "input appears in the derivative of each constraint, which it does not for a limit on position "
            "when the input is a force."
        ) from None


def _field(value: Any, name: str) -> UserFunction | Array:
    if not callable(value):
        return checks.array(value, name)
    function = UserFunction(value, name)
    if function.parametric:
        raise ArgumentError(f"{name} must be a function of x alone.")
    return function


class SafetyFilter(Block):
    """The admissible input nearest to a nominal one that keeps ``x' = drift(x) + actuation(x) y`` in a set.

    ``y = argmin |y - u|²`` subject to ``g' <= -alpha g``, ``h' = -alpha h`` and y in `input_set`: a vector
    control barrier function. With ``alpha=inf`` it is the projection form, which acts only on the boundary,
    with ``g' <= 0`` for the active constraints. The plant is kept in the set to the tolerance of the
    simulation. If no input is safe, the run ends with an error.

    ==  =================
    u   the nominal input
    x   the plant's state
    y   the safe input
    ==  =================

    Parameters
    ----------
    drift : callable or array_like
        ``drift(x)``, or a matrix A for ``Ax``.
    actuation : callable or array_like
        ``actuation(x)``, which returns a matrix with a column per input, or a constant such matrix.
    safe_set : Set
        Where the state must stay. It may not depend on a parameter: make what moves a part of the state.
    alpha : float
        How fast the state may approach the boundary.
    input_set : Set, optional
        The admissible inputs.

    Examples
    --------
    >>> from safeflow.problems import Box
    >>> limiter = SafetyFilter(drift=[[0]], actuation=[[1]], safe_set=Box(-1, 1), alpha=5)
    """

    def __init__(
        self, drift: Any, actuation: Any, safe_set: Set, *, alpha: float = 1.0, input_set: Set | None = None
    ) -> None:
        self._drift = _field(drift, "SafetyFilter: drift")
        self._actuation = _field(actuation, "SafetyFilter: actuation")
        self._safe_set = checked_set(safe_set, "SafetyFilter: safe_set")
        self._input_set = checked_set(input_set, "SafetyFilter: input_set")
        self._alpha = checks.positive(alpha, "SafetyFilter: alpha", infinite=True)
        if self._safe_set._parametric or self._input_set._parametric:
            raise ArgumentError(
                "SafetyFilter: a set depends on a parameter. Make what moves a part of the state."
            )
        states, inputs = [self._safe_set.size], [self._input_set.size]
        if isinstance(self._drift, np.ndarray):
            self._drift = np.atleast_2d(self._drift)
            states += self._drift.shape
        if isinstance(self._actuation, np.ndarray):
            rows = len(np.atleast_1d(self._actuation))
            self._actuation = checks.matrix(self._actuation, "SafetyFilter: actuation", rows)
            states, inputs = [*states, rows], [*inputs, self._actuation.shape[1]]
        n = agreed(states, "SafetyFilter: drift, actuation and safe_set disagree on the number of states")
        r = agreed(inputs, "SafetyFilter: actuation and input_set disagree on the number of inputs")
        super().__init__(inputs={"u": r or "r", "x": n or "n"}, outputs={"y": r or "r"})

    def _dynamics(self, x: Array, inputs: int) -> tuple[Array, Array]:
        f, B = self._drift, self._actuation
        return (
            f @ x if isinstance(f, np.ndarray) else f.vector(None, x, size=x.size),
            B if isinstance(B, np.ndarray) else matrices.dense(B.matrix(None, x, (x.size, inputs))),
        )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        states = Geometry.fixed(self._safe_set._region(widths["x"]))
        inputs = Geometry.fixed(self._input_set._region(widths["u"]))
        faces = states.constraints(np.ones(states.size))[0].size if self._alpha == math.inf else 0
        rule = Rule(_filtered, ["u", "x"] + ["held"] * bool(faces), (self, states, inputs))
        equations = Equations([Output("y", rule)], python_only="it solves a QP")
        if faces:
            follow_faces(equations, states, faces, ["x"])
        return equations
