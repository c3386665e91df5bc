"""Robust MPC for tracking, posed so that the shifted plan is always feasible.

It joins suboptimal MPC (Scokaert, Mayne and Rawlings, 1999), constraint tightening (Chisci, Rossiter and
Zappa, 2001) and MPC for tracking (Limón and others, 2008).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...numerics import matrices
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._geometry import Geometry
from .._sets import Set
from .._standard_form import Region, Rows, region
from .._vi import VI, Affine
from .base import AffineMap, Assumptions
from .invariant_set import half_spaces
from .model import free_inputs, prediction_model
from .stages import Label, PlanSet, check_size, gram, squares, stage_region, successors
from .tracking import TrackingProblem
from .tube import MOST_TAIL_STAGES, Feedback, Tube, lq_feedback

_NAME = "AnytimeMPC"

# How much more it costs to move the steady state from the reference than to move the plant that far.
_OFFSET_WEIGHT = 100.0

# The weight that decides between steady states which are equally near the reference.
_TIE_WEIGHT = 1e-5


def _polyhedron(value: Any, name: str, size: int) -> Region:
    found = stage_region(value, f"{_NAME}: {name}", size)
    if found.curves:
        raise ArgumentError(f"{_NAME}: {name} is curved. Give a Box or a Polyhedron, or use MPC.")
    return found


class AnytimeMPC(TrackingProblem):
    """Linear MPC that keeps the plant within its constraints however early each solve is stopped.

    Once `RecedingHorizon` has found a first plan, then for every budget, every sequence of references and
    every disturbance in `disturbance_set`, the plant meets its constraints at the ticks and no tick is
    infeasible. With no disturbance and a positive budget, the plant tends to the admissible steady state
    nearest the reference. The solver must keep a feasible plan feasible and not raise its cost, as
    `SafeFlow`, `ProjectedFlow`, `ActiveSet` and `Safeguarded` do. The port ``guaranteed`` is 0 on a tick
    where an assumption fails.

    The input is ``u = u_s + K(z - z_s) + c``, where K is the LQ gain and ``(z_s, u_s)`` is a steady state
    that the plan chooses. The cost is the LQ cost about that steady state over an infinite horizon, plus a
    heavy weight on its distance from the reference. The unknown is c at stages 0 to N - 1 and then the steady
    state, scaled so that the Hessian is the identity. The parameter is that of `MPC`.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The model, which must be stabilisable.
    Q, R : array_like
        Weights: each a matrix, its diagonal, or a number. They set K too.
    horizon : int
        The number of stages, N, in which the input may depart from the feedback.
    period : float, optional
        The period at which a continuous `sys` is sampled and held.
    reference : {None, "state", "output"}
        What r is a reference for. With "output", `Q` weighs ``y - r``. With None, r is 0.
    input_set, rate_set : Box or Polyhedron, optional
        Constraints on each input, and on its change from one tick to the next.
    state_set, output_set : Box or Polyhedron, optional
        Constraints on the states and on the outputs.
    disturbance_set : Box or Polyhedron, optional
        Bounds on w in ``z+ = Az + Bu + w``: what is added to the state in one period. By default w is 0.

    Raises
    ------
    InfeasibleError
        If the constraints, less what the disturbance needs of them, hold no steady state.
    LimitError
        If the feedback is so slow that the terminal set needs more than 3,000 stages or 15,000 rows.

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import Diagram, blocks, problems, solvers
    >>> cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> limits = {"input_set": problems.Box(-1, 1), "output_set": problems.Box(lower=-0.05)}
    >>> mpc = AnytimeMPC(cart, period=0.2, Q=1, R=0.1, horizon=10, **limits)
    >>> loop = Diagram()
    >>> controller = loop.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=0.2, t_f=0.01))
    >>> loop.chain(loop.add("cart", blocks.Plant(cart, x0=[2, -1.5])).x, controller, "cart")
    >>> result = loop.simulate(4.0, dt=0.2)
    >>> bool(result["cart.y"].min() >= -0.05 - 1e-9), bool(result["mpc.guaranteed"].all())
    (True, True)
    """

    _no_plan_cure = (
        "Lengthen the horizon, start farther inside the constraints or nearer to rest, or shrink "
        "disturbance_set"
    )

    def __init__(
        self,
        sys: Any,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        period: float | None = None,
        reference: str | None = None,
        input_set: Set | None = None,
        rate_set: Set | None = None,
        state_set: Set | None = None,
        output_set: Set | None = None,
        disturbance_set: Set | None = None,
    ) -> None:
        model = prediction_model(_NAME, sys, period)
        (n, m), N = model.B.shape, checks.count(horizon, f"{_NAME}: horizon")
        self._take_cost(model, Q, R, None, reference)
        self._take_ports(1, rate_set is not None)
        self._input_region = _polyhedron(input_set, "input_set", m)
        self._state_region = _polyhedron(state_set, "state_set", n)
        self._output_region = _polyhedron(output_set, "output_set", len(model.C))
        rate_region = _polyhedron(rate_set, "rate_set", m)
        none = region(n, lower=np.zeros(n), upper=np.zeros(n))
        disturbance = none if disturbance_set is None else _polyhedron(disturbance_set, "disturbance_set", n)
        self._take_targets(self._input_region)

        free, pinned = free_inputs(self._input_region, 0)
        stage = gram(self._tracked[:, :-1], self._Q) + gram(np.eye(m, n + m, n), self._R)
        feedback = lq_feedback(model.A, model.B, stage, free, pinned, self._recalls)
        rows, names = self._constraint_rows(feedback, free, rate_region)
        check_size(_NAME, N, n + m + len(rows), m)
        check_size(_NAME, 1, len(rows) * MOST_TAIL_STAGES, n + 2 * m)
        tube = Tube(feedback, rows, names, disturbance, N)
        self._pose_in_tube(feedback, rows, tube, N)
        self._assumptions = self._assumptions_for(disturbance, tube.scales)

    def _of_feedback(self, feedback: Feedback) -> Array:
        """``(z, u, 1)`` as a matrix over the feedback's ``(s, θ + c, 1)``."""
        basis = np.eye(feedback.command.shape[1])
        return np.vstack([basis[: len(self._z)], feedback.command, basis[-1]])

    def _constraint_rows(self, feedback: Feedback, free: Array, rates: Region) -> tuple[Array, list[str]]:
        """Every constraint as ``row @ (s, θ + c, 1) <= 0``, and the name of its set."""
        both, (n, m) = self._of_feedback(feedback), self._model.B.shape
        previous = np.eye(m, both.shape[1], n) * self._recalls
        parts, names = [], []
        for name, of, quantity in (
            ("input_set", self._input_region, feedback.command),
            ("rate_set", rates, feedback.command - previous),
            ("state_set", self._state_region, both[:n]),
            ("output_set", self._output_region, self._output @ both),
        ):
            G, c = half_spaces(of)
            if name in ("input_set", "rate_set"):
                # The feedback itself keeps the equalities on the inputs.
                moved = (np.abs(G @ free) > 1e-14 * np.abs(G) @ np.abs(free)).any(axis=1)
                G, c = G[moved], c[moved]
            parts.append(G @ quantity - np.outer(c, both[-1]))
            names += [name] * len(c)
        return np.vstack(parts), names

    def _steady_cost(self, feedback: Feedback) -> Array:
        """The part of the cost that c does not enter, as a weight on ``(θ, parameter, 1)``."""
        from scipy.linalg import eigh

        n, free = len(self._z), feedback.steady.shape[1] - 1
        basis = np.eye(free + self._z.shape[1])
        theta, parameter = np.vstack([basis[:free], basis[-1]]), basis[free:]
        tracked = self._tracked @ self._of_feedback(feedback)
        effects = feedback.sensitivities(tracked, feedback.responses(tracked, 2 * n + 1))
        errors = feedback.at_rest(tracked, effects.max(axis=0)) @ theta - self._r[0] @ parameter
        transient = gram(self._z @ parameter - feedback.steady[:n] @ theta, feedback.P)
        offset = gram(errors, self._Q)
        # These gains lie between 0 and 1, because a steady θ costs |θ|² at each stage under Q and R together.
        gains, axes = np.linalg.eigh(offset[:free, :free])
        ties, felt = axes[:, gains <= 1e-13].T @ basis[:free], axes[:, gains > 1e-6 * gains.max() + 1e-13]
        moving = felt.T @ (transient[:free, :free] + np.eye(free)) @ felt
        ratio = (
            eigh(moving, felt.T @ offset[:free, :free] @ felt, eigvals_only=True).max() if felt.size else 0
        )
        return transient + _OFFSET_WEIGHT * ratio * offset + _TIE_WEIGHT * ties.T @ ties

    def _pose_in_tube(self, feedback: Feedback, rows: Array, tube: Tube, N: int) -> None:
        """Become the QP. Quantities here are matrices over (plan, parameter, 1)."""
        free, known = feedback.steady.shape[1] - 1, self._z.shape[1]
        size = (N + 1) * free
        basis = np.eye(size + known)
        plan, parameter, one = basis[:size], basis[size:], basis[-1:]
        cost = self._steady_cost(feedback)
        # The plan is in units of the tube's room, so that the solvers' tolerances suit any plant.
        scaling = np.linalg.inv(np.linalg.cholesky(cost[:free, :free])).T
        theta, moves = tube.room * scaling @ plan[-free:], tube.room * plan[:-free].reshape(N, free, -1)
        self._cost_terms = moves.reshape(-1, len(basis)), np.vstack([theta, parameter]), cost
        operator = np.zeros((size, known))
        operator[-free:] = scaling.T @ cost[:free, free:] / tube.room

        state: Array = np.vstack([self._z, self._previous]) @ parameter
        blocks = []
        command = feedback.command @ np.vstack([state, theta + moves[0], one])
        for k in range(N):
            whole = np.vstack([state, theta + moves[k], one])
            blocks.append(rows @ whole)
            state = feedback.step @ whole
        # The state at stage 0 is past changing, so only rows with feedthrough apply to it.
        needed = np.vstack([tube.delays == 0, np.ones((N - 1, len(rows)), bool), tube.terminal_rows()])
        stages, numbers = np.nonzero(needed)
        tail, settled = stages >= N, np.vstack([theta, one])
        at_rest = tube.at_rest @ settled
        later = tube.responses[stages[tail] - N, numbers[tail]] @ (state - feedback.steady @ settled)
        T = np.vstack([np.array(blocks)[needed[:N]], later + at_rest[numbers[tail]]])
        T[:, -1] += tube.tightening[stages, numbers]
        T[stages < tube.delays[numbers], :size] = 0.0
        limiting = np.flatnonzero(tube.steady[:, :-1].any(axis=1))
        T = np.vstack([T, tube.steady[limiting] @ settled])
        labels: list[Label] = [("row", k, j) for k, j in zip(stages.tolist(), numbers.tolist(), strict=True)]
        labels += [("steady", 0, j) for j in limiting.tolist()]
        lengths, typical = matrices.row_norms(T[:, :size]), tube.scales[np.append(numbers, limiting)]
        T /= np.where(lengths > 0, lengths, typical)[:, None]

        constraints = region(size, inequalities=Rows(T[:, :size].copy(), -T[:, -1], -T[:, size:-1]))
        F = Affine(np.eye(size), operator[:, -1], operator[:, :-1])
        VI.__init__(self, F, PlanSet(constraints if len(T) else region(size), known - 1))
        bounds, shift = Geometry.fixed(self._input_region), np.eye(size, k=free)
        shift[-2 * free :] = np.eye(size)[-2 * free :] * (np.arange(size) >= size - free)
        G, E, offset = (part.copy() for part in np.hsplit(command, [size, -1]))
        self._first = AffineMap(G, E, offset[:, 0].copy(), bounds.lower, bounds.upper)
        anywhere = np.full(size, np.inf)
        self._shift = AffineMap(shift, np.zeros((size, known - 1)), np.zeros(size), -anywhere, anywhere)
        self._multiplier_shift = successors(labels)

    def _cost(self, plan: Array, p: Array) -> float:
        """The cost of a plan: the Lyapunov function of the closed loop."""
        moves, steady, weight = self._cost_terms
        point = np.concatenate([plan, p, [1.0]])
        return float(((moves @ point) ** 2).sum()) + squares(steady @ point, weight)

    def _assumptions_for(self, disturbance: Region, scales: Array) -> Assumptions:
        """The plant is within its constraints now, and the last step's disturbance was within its set."""
        model, (n, m), parameters = self._model, self._model.B.shape, self._z.shape[1] - 1
        basis = np.eye(parameters + n + m)
        z, before, command = basis[:n], basis[parameters:-m], basis[-m:]
        G_z, c_z = half_spaces(self._state_region)
        G_y, c_y = half_spaces(self._output_region)
        G_w, c_w = half_spaces(disturbance)
        past = ~(G_y @ model.D).any(axis=1)
        G = np.vstack([G_z @ z, G_y[past] @ model.C @ z, G_w @ (z - model.A @ before - model.B @ command)])
        # A limit of 0 has no size of its own by which to judge rounding, so use its row's scale.
        limits = np.append(c_z, c_y) + 1e-10 * scales[scales.size - c_z.size - c_y.size :]
        present = np.append(limits[: c_z.size], limits[c_z.size :][past])
        return Assumptions(G, np.append(present, c_w), present.size)
