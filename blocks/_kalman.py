"""The discrete Kalman filter, with sequential measurement updates in Joseph form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block, make_clock
from ..diagrams._model.equations import Equations, Linear, Output, Rule
from ..numerics.state_space import estimate_labels, labels, matrices
from ..problems._horizon.model import about, as_tuple
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ._plant import clock_of
from ._signal_routing import picking


def checked_covariance(value: Any, name: str, size: int, *, definite: bool = False) -> Array:
    """A checked covariance matrix, from a matrix, its diagonal or a number."""
    matrix = checks.square(value, name, size)
    # Test the correlation matrix, so that variances of very different sizes do not look singular.
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.abs(matrix).max() or 1.0))
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 1e-9 or np.linalg.eigvalsh(scaled)[0] < (
        1e-12 if definite else -1e-12
    ):
        raise ArgumentError(
            f"{name} is a covariance: make it symmetric and positive {'' if definite else 'semi'}definite."
        )
    return (matrix + matrix.T) / 2


def steady_covariance(A: Array, C: Array, Q: Array, R: Array) -> Array | None:
    """The limit of the predicted covariance, from the Riccati equation. None if there is no limit."""
    from scipy.linalg import solve_discrete_are

    try:
        unit = np.abs(R).max()
        return unit * solve_discrete_are(A.T, C.T, Q / unit, R / unit)
    except (np.linalg.LinAlgError, ValueError):
        return None


def measurement_update(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The measurement update. ``u`` is whitened to unit covariance, so its elements apply one at a time."""
    c = p[0]
    n = c.shape[1]
    after = x.copy()
    estimate, covariance = after[:n], after[n:].reshape((n, n))
    for k in range(u.size):
        cross = covariance @ c[k]
        variance = 1.0 + c[k] @ cross
        estimate += cross * ((u[k] - c[k] @ estimate) / variance)
        # Joseph's form keeps the covariance positive when the prior is far wider than the noise.
        kept = np.eye(n) - np.outer(cross / variance, c[k])
        joseph = kept @ covariance @ kept.T + np.outer(cross / variance, cross / variance)
        for i in range(n):
            for j in range(n):
                covariance[i, j] = (joseph[i, j] + joseph[j, i]) / 2
    return after


def time_update(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The time update. ``u`` holds the corrected covariance, then the predicted estimate."""
    a, q = p
    n = len(a)
    covariance = a @ u[: n * n].copy().reshape((n, n)) @ a.T + q
    return np.concatenate((u[n * n :], covariance.ravel()))


class KalmanFilter(Block):
    """The discrete Kalman filter of ``x+ = A x + B u + w`` and ``measurement = C x + D u + v``.

    The inputs are ``u``, the plant's input if it has one, and ``measurement``. At each tick the output ``y``
    is the estimate of the state given the measurements up to and including that tick, and ``variance`` is the
    diagonal of its covariance. If D is 0, ``u`` does not feed through, so ``y`` can drive the controller.

    Parameters
    ----------
    sys : control.StateSpace
        The model. A continuous one is discretised with its input held for the `period`.
    Q, R : array_like
        The covariances of ``w`` and ``v``, per sample: matrices, their diagonals, or numbers.
    x0 : array_like
        The estimate before the first measurement.
    P0 : array_like, optional
        Its covariance. Without it the filter has the steady-state gain throughout, and is linear.
    period : float, optional
        The time between ticks, if `sys` has none.
    operating_point : tuple or control.OperatingPoint, optional
        The equilibrium at which `sys` was linearised, as in `MPC`. The signals and `x0` are then in the
        plant's own units, and if `x0` is left out the estimate starts there.

    Examples
    --------
    >>> import control as ct
    >>> level = KalmanFilter(ct.ss(1, 0.1, 1, 0, 0.1), Q=1e-4, R=1e-2)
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
        operating_point: Any = None,
    ) -> None:
        import control

        if not isinstance(sys, control.StateSpace) or not sys.nstates or not sys.noutputs:
            raise ArgumentError(
                "KalmanFilter: sys must be a state-space system with states and outputs. Make one with ct.ss."
            )
        model = matrices(sys, "KalmanFilter")
        if sys.dt is not None and not sys.dt:
            if period is None:
                raise ArgumentError("KalmanFilter: the model is continuous. Give the filter a period=.")
            clock = make_clock("KalmanFilter", period)
            model = matrices(control.c2d(sys, clock.period), "KalmanFilter")
        else:
            clock = clock_of(sys, period, sys.nstates, "KalmanFilter")
        assert model
        self._model, n = model, sys.nstates
        point = as_tuple(self._arguments.get("operating_point", operating_point), "KalmanFilter")
        resting, _, self._step_offset, self._output_offset = about(point, "KalmanFilter", *model)
        if point:
            self._arguments["operating_point"], x0 = point, x0 if "x0" in self._arguments else resting
        self._q = checked_covariance(Q, "KalmanFilter: Q", n)
        self._r = checked_covariance(R, "KalmanFilter: R", sys.noutputs, definite=True)
        self._steady = P0 is None
        self._prior = (
            self._steady_covariance() if P0 is None else checked_covariance(P0, "KalmanFilter: P0", n)
        )
        inputs = {port: width for port, width in (("u", sys.ninputs), ("measurement", sys.noutputs)) if width}
        super().__init__(inputs=inputs, outputs={"y": n, "variance": n})
        self._x0, self._clock = checks.vector(x0, "KalmanFilter: x0", n), clock
        self._input_labels, self._output_labels = labels("u", sys.input_labels), estimate_labels(sys)

    def _steady_covariance(self) -> Array:
        prior = steady_covariance(self._model[0], self._model[2], self._q, self._r)
        if prior is None:
            raise ArgumentError(
                "KalmanFilter: there is no steady-state gain, as a mode that does not decay is unseen in the "
                "measurement or free of noise. Change the model or Q, or give P0= for a time-varying filter."
            )
        return prior

    def _inputs_times(self, **coefficients: Any) -> dict[str, Any]:
        return {port: value for port, value in coefficients.items() if port != "u" or port in self._inputs}

    def _measurement_times(self, gain: Array, state: Array | None = None) -> Linear:
        """`gain` times the part of the measurement that the state explains, plus `state` times the state."""
        ports = self._inputs_times(measurement=gain, u=-gain @ self._model[3])
        return Linear(ports, state, -gain @ self._output_offset)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        a, b, c, _ = self._model
        n, prior = len(a), self._prior
        prediction = Linear(self._inputs_times(y=a, u=b), offset=self._step_offset)
        if self._steady:
            gain = np.linalg.solve(c @ prior @ c.T + self._r, c @ prior).T
            estimate = self._measurement_times(gain, np.eye(n) - gain @ c)
            variance = Linear(offset=(prior - gain @ c @ prior).diagonal())
            outputs = [Output("y", estimate, "ticks", self._x0), Output("variance", variance)]
            return Equations(outputs, z0=self._x0, clock=self._clock, update=prediction)
        white = np.linalg.inv(np.linalg.cholesky(self._r))
        start = np.concatenate([self._x0, prior.ravel()])
        return Equations(
            [
                Output("white", self._measurement_times(white), "ticks"),
                Output(
                    ["y", "covariance"], Rule(measurement_update, ["white"], (white @ c,)), "ticks", start
                ),
                Output("variance", Linear({"covariance": picking(np.arange(n) * (n + 1), n * n)})),
                Output("next", prediction, "ticks"),
            ],
            z0=start,
            hidden={"white": len(c), "covariance": n * n, "next": n},
            clock=self._clock,
            update=Rule(time_update, ["covariance", "next"], (a, self._q)),
        )
