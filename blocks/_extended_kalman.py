"""The extended Kalman filter: the Kalman filter of the linearisation at the latest estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block, make_clock
from ..diagrams._model.equations import Equations, Linear, Output, Rule
from ..numerics.autodiff.sampled_system import SampledSystem
from ..numerics.state_space import estimate_labels
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, SolverError
from ._kalman import checked_covariance, measurement_update, steady_covariance, time_update
from ._signal_routing import picking

_NAME = "ExtendedKalmanFilter"


def _linearised(function: Any, point: Array, n: int) -> tuple[Array, Array]:
    """The value of a function of ``(state, input)``, and its Jacobian in the `n` states."""
    value, jacobian = function.values(point[None])[0], function.jacobians(point[None])[0, :, :n]
    if not np.isfinite(value.sum() + jacobian.sum()):
        raise SolverError(
            f"the model or its derivative is not finite at the estimate {point[:n]}. Start from a better x0, "
            "lower P0 or Q, or define the model for every state."
        )
    return value, jacobian


def _correct(t: float, x: Array, u: Array, p: tuple) -> Array:
    """``u`` holds the measurement, and then the plant's input if it feeds through."""
    system, white = p
    n, count = system.states, len(white)
    held = u[count:] if u.size > count else np.zeros(system.inputs)
    expected, C = _linearised(system.output, np.append(x[:n], held), n)
    # Filter the correction, which starts at 0, so that a large state does not round the innovation.
    after = measurement_update(t, np.append(np.zeros(n), x[n:]), white @ (u[:count] - expected), (white @ C,))
    after[:n] += x[:n]
    return after


def _predict(t: float, x: Array, u: Array, p: tuple) -> Array:
    """``u`` holds the corrected covariance, the corrected estimate, and the plant's input."""
    system, Q = p
    n = system.states
    system.check_stability(u[n * n :])
    predicted, A = _linearised(system.step, u[n * n :], n)
    return time_update(t, x, np.append(u[: n * n], predicted), (A, Q))


class ExtendedKalmanFilter(Block):
    """The extended Kalman filter of ``x+ = f(x, u) + w`` and ``measurement = h(x, u) + v``.

    The ports are those of `KalmanFilter`. The inputs are ``u``, the plant's input if it has one, and
    ``measurement``. At each tick the output ``y`` is the estimate of the state given the measurements up to
    and including that tick, and ``variance`` is the diagonal of its covariance. If h does not use u, then
    ``u`` does not feed through, so ``y`` can drive the controller.

    The filter linearises at its own estimate, so it can diverge from a poor `x0`. Jacobians are exact with
    the ``nonlinear`` extra, and finite differences without it.

    Parameters
    ----------
    sys : control.NonlinearIOSystem
        The model, continuous or discrete, which must not depend on the time. A linear system serves too.
    Q, R : array_like
        The covariances of ``w`` and ``v``, per sample: matrices, their diagonals, or numbers.
    x0 : array_like
        The estimate before the first measurement.
    P0 : array_like, optional
        Its covariance. By default, the steady-state one of the linearisation at `x0` with no input.
    period : float, optional
        The time between ticks, if `sys` has none. The input of a continuous one is held for this long.
    substeps : int
        The number of RK4 steps in a period, for a continuous nonlinear `sys`.

    Attributes
    ----------
    derivatives : dict
        For "sys" and "output", "exact" if the function was traced, or else "finite differences" and the
        reason.

    Examples
    --------
    >>> import control as ct
    >>> swing = lambda t, x, u, params: [x[1], u[0] - np.sin(x[0])]
    >>> pendulum = ct.nlsys(swing, lambda t, x, u, params: x[0], states=2, inputs=1, outputs=1)
    >>> observer = ExtendedKalmanFilter(pendulum, Q=1e-6, R=1e-4, P0=1.0, period=0.1)
    """

    def __init__(
        self,
        sys: Any,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        x0: ArrayLike = 0.0,
        P0: ArrayLike | None = None,
        period: float | None = None,
        substeps: int = 4,
    ) -> None:
        self._system = system = SampledSystem(sys, period, substeps, _NAME)
        if system.period is None:
            raise ArgumentError(
                f"{_NAME}: sys has dt=True, which gives no period. Give the filter a period=."
            )
        n, m, count = system.states, system.inputs, system.output.width
        self._q = checked_covariance(Q, f"{_NAME}: Q", n)
        self._r = checked_covariance(R, f"{_NAME}: R", count, definite=True)
        inputs = {port: width for port, width in (("u", m), ("measurement", count)) if width}
        super().__init__(inputs=inputs, outputs={"y": n, "variance": n})
        self._x0, self._clock = checks.vector(x0, f"{_NAME}: x0", n), make_clock(_NAME, system.period)
        self._prior = self._default_prior() if P0 is None else checked_covariance(P0, f"{_NAME}: P0", n)
        self._direct = bool(m and system.feeds_through)
        self._output_labels = estimate_labels(sys) if hasattr(sys, "state_labels") else {}
        self.derivatives = {"sys": system.step.method, "output": system.output.method}

    def __reduce__(self) -> tuple:
        """CasADi's buffers cannot be pickled, so a copy traces the functions again."""
        return self._from_arguments, (self._arguments,)

    def _default_prior(self) -> Array:
        system = self._system
        point = np.append(self._x0, np.zeros(system.inputs))[None]
        with np.errstate(all="ignore"):
            A, C = (part.jacobians(point)[0, :, : system.states] for part in (system.step, system.output))
        prior = steady_covariance(A, C, self._q, self._r)
        if prior is None:
            raise ArgumentError(
                f"{_NAME}: the linearisation at x0 has no steady-state covariance to start from. Give P0=, "
                "the covariance of the error in x0."
            )
        return prior

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        system, n = self._system, self._system.states
        start = np.concatenate([self._x0, self._prior.ravel()])
        white = np.linalg.inv(np.linalg.cholesky(self._r))
        correct = Rule(_correct, ["measurement", *["u"] * self._direct], (system, white))
        return Equations(
            [
                Output(["y", "covariance"], correct, "ticks", start),
                Output("variance", Linear({"covariance": picking(np.arange(n) * (n + 1), n * n)})),
            ],
            z0=start,
            hidden={"covariance": n * n},
            clock=self._clock,
            update=Rule(_predict, ["covariance", "y", *["u"] * bool(system.inputs)], (system, self._q)),
            python_only="it evaluates a python-control system and its Jacobians",
        )
