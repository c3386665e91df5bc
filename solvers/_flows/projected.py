"""The projected monotone flow, integrated with event location at each new active constraint."""

from functools import cached_property

import numpy as np

from ...numerics.ode import runge_kutta
from ...problems import VI
from ...runtime.checks import Array
from ...runtime.errors import InfeasibleError
from .._dense.arrays import Constants, constants
from .base import FlowSolver
from .dense import RELEASED, TOUCHING, held_multipliers, solve_projected
from .safe import FeasibleSession

_FRACTIONS: list[float] = np.linspace(0, 1, 17).tolist()


class ProjectedSession(FeasibleSession):
    """Integrates from one face to the next.

    During a step only the constraints that were active at its start are `held`, which makes the field
    continuous. They stay inequalities, so the flow leaves a face by itself. A step that crosses another face
    is cut there. On a held face g is 0, so the flow is unchanged by asking ``g' <= -gain g`` in place of
    ``g' <= 0``; but drift is then pulled back, and the face is not lost and found again.
    """

    def enter(self, state: Array) -> Array:
        x = super().enter(state)
        if not self.feasible:
            raise InfeasibleError(
                f"ProjectedFlow is defined only inside the set, and the start violates it by "
                f"{self.geometry.violation(x):.3g}. Start from problem.C.project(x0), or use SafeFlow, which "
                "enters the set from outside."
            )
        self.guarded = not self.solver._step_size
        self.held, self.gain = self._active(x, TOUCHING), 1.0
        return x

    def _active(self, x: Array, within: float | Array) -> np.ndarray:
        return self.geometry.clearances(x) <= within

    def velocity(self, state: Array) -> Array:
        return self.geometry.tangent(state, self.F(state), 1.0, held=self._active(state, TOUCHING))

    def trial_velocity(self, state: Array) -> Array:
        return self.response(state, self.trial_operator(state))

    def response(self, state: Array, F: Array) -> Array:
        # With fixed steps, the correction of each is the projection that defines the method.
        return self.geometry.tangent(state, F, self.gain, held=self.held) if self.guarded else -F

    def multipliers(self, state: Array, F: Array) -> tuple[Array, Array]:
        return self.geometry.multipliers(state, F, held=self._active(state, RELEASED))

    def reach(self, stepper: runge_kutta.Stepper, h: float) -> tuple[float, bool]:
        point, fraction = stepper.end.copy(), 1.0
        watched = np.flatnonzero(~self.held)

        def worst(at: float) -> float:
            runge_kutta.interpolate(stepper, at, point)
            return -float(self.geometry.clearances(point)[watched].min(initial=1.0))

        crossed = next((i for i in self._suspects(stepper, watched) if not worst(_FRACTIONS[i]) <= 0), 0)
        if crossed:
            from scipy.optimize import brentq

            low, fraction = _FRACTIONS[crossed - 1 : crossed + 1]
            if worst(low) < 0 < worst(fraction):
                fraction = brentq(worst, low, fraction, xtol=1e-15, disp=False)
        runge_kutta.interpolate(stepper, fraction, point)
        # A face that is held is let go only once the flow is clear of it by more than a step's error.
        held = self._active(point, np.where(self.held, RELEASED, TOUCHING))
        changed = bool(crossed or (held != self.held).any())
        self.held = held
        if (self.gain * h > 1.0 and not self.implicit) or self.gain * h < 0.05:
            self.gain, changed = 0.2 / h, True
        return fraction, changed

    def _suspects(self, stepper: runge_kutta.Stepper, watched: np.ndarray) -> range | np.ndarray:
        """The places in `_FRACTIONS` where a watched constraint may be broken."""
        if self.geometry.region.curves:
            return range(1, len(_FRACTIONS))
        polynomial = (self.geometry.jacobian(stepper.end) @ stepper.polynomial.T)[watched]
        polynomial[:, 0] = self.geometry.constraints(stepper.polynomial[0])[0][watched]
        values = polynomial @ np.vander(_FRACTIONS[1:], runge_kutta.DEGREE + 1, increasing=True).T
        return 1 + np.flatnonzero((values > 0).any(axis=0))


class ProjectedFlow(FlowSolver):
    """The projected monotone flow: ``x' = argmin |ξ + F(x)|²`` with ``Jg ξ <= 0`` on active rows, ``Hξ = 0``.

    It slides along faces and leaves them when F lets it. It is defined only inside the set, and every point
    that it returns is feasible to rounding.

    Parameters
    ----------
    problem : VI
        What to solve.
    step_size : float, optional
        Take forward Euler steps of this length, each projected back into the set, in place of adaptive ones.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, as in `SafeFlow`.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Box
    >>> flow = ProjectedFlow(VI(Affine([[0]], [1]), Box(0, 1)))
    >>> flow.trajectory([1], [0.25, 2]).x.round(9)
    array([[0.75],
           [0.  ]])
    """

    _session_type = ProjectedSession
    _dense_functions = solve_projected, held_multipliers

    def __init__(self, problem: VI, *, step_size: float | None = None, qp: str = "auto") -> None:
        self._take_flow(problem, step_size, qp)

    @cached_property
    def _dense_data(self) -> Constants:
        return constants(self.problem)
