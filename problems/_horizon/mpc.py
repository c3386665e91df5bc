"""Linear model predictive control, condensed to a dense QP in the inputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...numerics import matrices, state_space
from ...numerics.instants import rational
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._sets import Set
from .stages import (
    HorizonProblem,
    Label,
    Stages,
    check_size,
    gram,
    predict,
    squares,
    stage_region,
    weight,
    worst_violation,
)


def _sampled(sys: Any, period: float | None) -> tuple[Array, Array, Array, Array, float | None]:
    """A, B, C and D in discrete time, and the period if it is known."""
    found = state_space.matrices(sys, "MPC")
    if found is None:
        raise ArgumentError("MPC: sys is nonlinear. Linearise it first, with ct.linearize(sys, x, u).")
    A, B, C, D = found
    if not B.size:
        raise ArgumentError("MPC: sys has no state or no input, so there is nothing to plan. Give it both.")
    period = None if period is None else checks.positive(period, "MPC: period")
    if sys.dt is None:
        raise ArgumentError(
            "MPC: sys has dt=None. Make it with dt=0 if it is continuous, or with its period."
        )
    if sys.dt is True:
        return A, B, C, D, period
    if sys.dt:
        if period is not None and rational(period) != rational(float(sys.dt)):
            raise ArgumentError(f"MPC: period is {period:g}, but sys has dt = {sys.dt:g}. Leave period out.")
        return A, B, C, D, float(sys.dt)
    if period is None:
        raise ArgumentError("MPC: sys is continuous. Give period=, at which it is sampled and held.")
    import control

    held = control.c2d(control.ss(A, B, C, D), period)
    return (
        checks.array(held.A, "MPC: the sampled A"),
        checks.array(held.B, "MPC: the sampled B"),
        C,
        D,
        period,
    )


def _riccati(A: Array, B: Array, stage: Array, R_rate: Array) -> Array:
    """The least cost to go as a weight on the state and the previous input. `stage` weighs ``(z, u)``."""
    from scipy.linalg import block_diag, solve_discrete_are

    n, m = B.shape
    Q, R, cross = stage[:n, :n], stage[n:, n:] + R_rate, stage[:n, n:]
    if R_rate.any():
        A, B = block_diag(A, np.zeros((m, m))), np.vstack([B, np.eye(m)])
        Q, cross = block_diag(Q, R_rate), np.vstack([cross, -R_rate])
    P = np.zeros((n + m, n + m))
    try:
        P[: len(A), : len(A)] = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=cross)
    except (np.linalg.LinAlgError, ValueError):
        raise ArgumentError(
            'MPC: Qf="riccati" has no stabilising solution. The plant must be stabilisable, and Q must weigh '
            "every mode on the unit circle. Change Q, or give Qf as a matrix."
        ) from None
    return P


class MPC(HorizonProblem):
    """Model predictive control of a linear system, as a QP in the inputs. It minimises::

        |z(N) - z*|²_Qf + Σ (|z - r|²_Q + |u - u*|²_R + |u - previous u|²_R_rate)

    The sum is over stages 0 to N - 1. For a reference r of the output, ``(z*, u*)`` is the steady state whose
    output is nearest to r under Q. For one of the state, z* is r, and u* comes nearest to holding it. So a
    constant reference at which the plant can rest is tracked with no offset.

    The unknown is the inputs in time order, then any slacks. F is half the gradient. The parameter is the
    state z, then the reference if there is one, then the previous input if there is a `R_rate` or a
    `rate_set`. `RecedingHorizon` takes the first two on its ports ``u`` and ``r``, and supplies the third.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The model. Its state is what the ``x`` port of a `Plant` of the same system carries.
    Q, R : array_like
        Weights: each a matrix, its diagonal, or a number.
    horizon : int
        The number of stages, N.
    period : float, optional
        The period at which a continuous `sys` is sampled and held.
    Qf : array_like or "riccati", optional
        The weight on the last state. "riccati" is the cost to go of the LQ regulator. By default the last
        stage is weighed by `Q`, like the others.
    R_rate : array_like, optional
        The weight on changes of the input.
    reference : {None, "state", "output"}
        What r is a reference for. With "output", `Q` weighs ``y - r``. With None, r is 0.
    preview : bool
        Whether r holds N + 1 references end to end, for stages 0 to N, and not one for all of them.
    control_horizon : int, optional
        The number of free moves. Later inputs repeat the last of them.
    input_set, rate_set : Set, optional
        Constraints on each input, and on its change from one stage to the next. They are never soft.
    state_set, output_set : Set, optional
        Constraints at stages 1 to N, and on those outputs at stage 0 that the input feeds through to.
    terminal_set : Set, optional
        Constraints on ``z(N) - z*``.
    soft : float, optional
        Let each constraint on a state or an output, terminal ones too, be broken by s at the cost
        ``soft * (s + s²)``. With a large enough weight it is broken only where it must be.

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import problems, solvers
    >>> mpc = MPC(ct.ss(0, 1, 1, 0), period=0.5, Q=1, R=0.1, horizon=3, input_set=problems.Box(-1, 1))
    >>> solvers.Exact(mpc).solve(p=[2.0]).x.round(9)
    array([-1., -1., -1.])
    """

    def __init__(
        self,
        sys: Any,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        period: float | None = None,
        Qf: ArrayLike | str | None = None,
        R_rate: ArrayLike | None = None,
        reference: str | None = None,
        preview: bool = False,
        control_horizon: int | None = None,
        input_set: Set | None = None,
        rate_set: Set | None = None,
        state_set: Set | None = None,
        output_set: Set | None = None,
        terminal_set: Set | None = None,
        soft: float | None = None,
    ) -> None:
        A, B, C, D, self._period = _sampled(sys, period)
        (n, m), N = B.shape, checks.count(horizon, "MPC: horizon")
        moves = N if control_horizon is None else checks.count(control_horizon, "MPC: control_horizon")
        if moves > N:
            raise ArgumentError(f"MPC: control_horizon is {moves}; give at most the horizon, {N}.")
        if reference is not None:
            checks.choice(reference, "MPC: reference", ("state", "output"))
        if checks.flag(preview, "MPC: preview") and not reference:
            raise ArgumentError('MPC: preview needs a reference. Give reference="state" or "output".')
        soft = None if soft is None else checks.positive(soft, "MPC: soft")

        # These act on the state and the input, one above the other.
        self._output = np.hstack([C, D])
        self._tracked = self._output if reference == "output" else np.eye(n, n + m)
        width = len(self._tracked)
        check_size("MPC", N, max(n, width) + m, m + width * preview)
        self._Q, self._R = weight(Q, "MPC: Q", width), weight(R, "MPC: R", m)
        self._steady = (
            _steady_output(A, B, self._output, self._Q) if reference == "output" else _steady_state(A, B)
        )
        self._R_rate = weight(0.0 if R_rate is None else R_rate, "MPC: R_rate", m)
        self._input_region = stage_region(input_set, "MPC: input_set", m)
        self._state_region = stage_region(state_set, "MPC: state_set", n)
        self._output_region = stage_region(output_set, "MPC: output_set", len(C))
        self._recalls = R_rate is not None or rate_set is not None
        self._ports = {"u": n} | ({"r": width * (N + 1 if preview else 1)} if reference else {})

        size, parameters = moves * m, sum(self._ports.values()) + m * self._recalls
        basis = np.eye(size + parameters)
        # Stage N has an input too, for an output with feedthrough.
        inputs = basis[:size].reshape(moves, m, -1)[np.minimum(np.arange(N + 1), moves - 1)]
        states = predict("MPC", A, B, basis[size : size + n], inputs[:-1])
        both, references = np.concatenate([states, inputs], axis=1), np.zeros((N + 1, width, len(basis)))
        if reference:
            references[:] = basis[size + n : size + n + self._ports["r"]].reshape(-1, width, len(basis))
        errors, offsets = self._tracked @ both - references, both - self._steady @ references
        rates = np.diff(inputs[:moves], axis=0, prepend=basis[None, -m:] if self._recalls else inputs[:1])
        hessian = gram(errors[:-1], self._Q) + gram(offsets[:-1, n:], self._R) + gram(rates, self._R_rate)
        if Qf is None:
            hessian += gram(errors[-1:], self._Q)
        elif isinstance(Qf, str):
            checks.choice(Qf, "MPC: Qf", ["riccati"])
            stage = gram(self._tracked, self._Q) + gram(np.eye(m, n + m, n), self._R)
            hessian += gram(offsets[-1:], _riccati(A, B, stage, self._R_rate))
        else:
            hessian += gram(offsets[-1:, :n], weight(Qf, "MPC: Qf", n))

        labels: list[Label] = [("u", k, j) for k in range(moves) for j in range(m)]
        stages, eased = Stages(labels, parameters), soft is not None
        stages.bound("input", self._input_region, inputs[:moves])
        stages.constrain("rate", stage_region(rate_set, "MPC: rate_set", m), rates)
        stages.constrain("state", self._state_region, states[1:], soft=eased)
        stages.constrain("output", self._output_region, self._output @ both, soft=eased, measured=True)
        terminal = stage_region(terminal_set, "MPC: terminal_set", n)
        stages.constrain("terminal", terminal, offsets[-1:, :n], soft=eased)
        unknowns = -(-(size + len(stages.slacks)) // N)
        check_size("MPC", N, unknowns, unknowns)
        self._pose((hessian + hessian.T)[:size] / 2, stages, inputs[0], soft)
        self._refuse_if_swamped(matrices.least_eigenvalue(self._R))

    def _refuse_if_swamped(self, curvature: float) -> None:
        """Refuse a Hessian whose rounding error exceeds `curvature`, the least that R contributes."""
        F = self._affine
        assert F
        size = matrices.largest(F.M)
        # The exact solver needs two more digits on a curved set.
        least = 2e-11 * size if self.C._curved else 0.0
        if 1e-9 * matrices.largest(self._R) < curvature < 1e-9 * size and F._mu <= least:
            raise ArgumentError(
                "MPC: over this horizon the states cost so much more than the inputs that rounding would "
                "swamp R. Shorten the horizon, raise R, or stabilise the plant with an inner loop."
            )

    def _closed_loop_cost(self, parameters: Array, inputs: Array) -> float:
        n, width = self._ports["u"], len(self._tracked)
        r = parameters[:, n : n + width] if "r" in self._ports else np.zeros((len(inputs), width))
        errors = np.hstack([parameters[:, :n], inputs]) @ self._tracked.T - r
        cost = squares(errors, self._Q) + squares(inputs - r @ self._steady[n:].T, self._R)
        return cost + (squares(inputs - parameters[:, -len(self._R) :], self._R_rate) if self._recalls else 0)

    def _state_violation(self, parameters: Array, inputs: Array) -> float:
        states = parameters[:, : self._ports["u"]]
        outputs = np.hstack([states, inputs]) @ self._output.T
        return max(worst_violation(self._state_region, states), worst_violation(self._output_region, outputs))


def _steady_state(A: Array, B: Array) -> Array:
    """The matrix that takes a reference for the state to ``(z*, u*)``."""
    identity = np.eye(len(A))
    return np.vstack([identity, np.linalg.pinv(B, rcond=1e-12) @ (identity - A)])


def _steady_output(A: Array, B: Array, output: Array, Q: Array) -> Array:
    """The matrix that takes a reference for the `output` to ``(z*, u*)``."""
    from scipy.linalg import null_space, orth

    at_rest = null_space(np.hstack([A - np.eye(len(A)), B]))
    # Gains within rounding of 0, as of a plant with a zero at 1, must not be inverted.
    gain = output @ at_rest
    gain[np.abs(gain) <= 1e-12 * np.abs(output).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    steady, reachable = at_rest @ np.linalg.pinv(gain, rcond=1e-12), orth(gain, rcond=1e-12)
    if reachable.shape[1] in (0, len(Q)):
        return steady
    # Not every reference can be met, so Q decides which outputs give way.
    missed = np.eye(len(Q)) - reachable @ reachable.T
    weights, axes = np.linalg.eigh(reachable.T @ Q @ reachable)
    felt = weights > 1e-12 * np.abs(Q).max()
    ways = reachable @ axes[:, felt]
    return steady + steady @ (ways / weights[felt]) @ ways.T @ Q @ missed
