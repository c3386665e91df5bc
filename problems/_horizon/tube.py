"""The LQ feedback of `AnytimeMPC`, and its constraints tightened against the disturbance.

The tightening is that of Chisci, Rossiter and Zappa (2001). With ``u = Kz + θ + c``, a disturbance w moves
the state i stages later by ``Φ^i w``. So each row gives up, at each stage, the most that all the disturbances
before it can add. A constant θ selects a steady state, as in Limón and others (2008).
"""

from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, InfeasibleError, LimitError
from .._geometry import Geometry
from .._standard_form import Region, Rows, region
from .invariant_set import MOST_ROWS, maximise, needed_rows, supports
from .model import riccati

MOST_TAIL_STAGES = 3000

# Steady states keep this fraction of the room inside each constraint, which makes the terminal set finite.
_STEADY_MARGIN = 1e-4

# Each stage is this much tighter than the one before, so that rounding cannot make a shifted plan infeasible.
_STAGE_MARGIN = 1e-9


class Feedback(NamedTuple):
    """The plant under ``u = Kz + θ + c``. Its state s is z, and then the previous input if that matters.

    ``s+ = step @ (s, θ + c, 1)`` and ``u = command @ (s, θ + c, 1)``, and at rest ``s = steady @ (θ, 1)``.
    θ and c are scaled so that the LQ cost about that steady state is ``|z - steady z|²_P + Σ |c|²``.
    """

    step: Array
    command: Array
    steady: Array
    P: Array

    def responses(self, rows: Array, stages: int) -> Array:
        """``a Φ^i`` for i below `stages`, where the `rows` a act on ``(s, θ + c, 1)``."""
        size = len(self.step)
        found = np.empty((stages, len(rows), size))
        found[0] = rows[:, :size]
        for i in range(1, stages):
            found[i] = found[i - 1] @ self.step[:, :size]
        return found

    def beyond(self, last: Array) -> tuple[Array, Array]:
        """Samples of the responses after the `last`, at doubling strides, and the stride after each."""
        power, samples, strides = self.step[:, : len(self.step)], [], 2.0 ** np.arange(30).repeat(32)
        for _ in range(30):
            for _ in range(32):
                samples.append(last)
                last = last @ power
            power = power @ power
        return np.array(samples), strides

    def sensitivities(self, rows: Array, responses: Array) -> Array:
        """How far a change of c moves each row at each later stage, and first at its own."""
        size = len(self.step)
        effects = np.concatenate([rows[None, :, size:-1], responses[:-1] @ self.step[:, size:-1]])
        return np.linalg.norm(effects, axis=-1)

    def at_rest(self, rows: Array, norms: Array) -> Array:
        """The `rows` as functions of ``(θ, 1)``. Gains that are rounding beside their `norms` become 0."""
        size = len(self.step)
        found = rows[:, :size] @ self.steady + rows[:, size:]
        found[:, :-1][np.abs(found[:, :-1]) <= 1e-11 * norms[:, None]] = 0.0
        return found


def lq_feedback(A: Array, B: Array, stage: Array, free: Array, pinned: Array, recalls: bool) -> Feedback:
    """The LQ regulator whose `stage` cost weighs ``(z, u)``, for the inputs ``u = free v + pinned``."""
    from scipy.linalg import block_diag

    (n, m), lift = B.shape, block_diag(np.eye(len(A)), free)
    if not free.size:
        raise ArgumentError("AnytimeMPC: input_set pins every input, so there is nothing to plan. Widen it.")
    stage, B_free = lift.T @ stage @ lift, B @ free
    found = riccati(A, B_free, stage)
    if found is None or not _is_stable(A + B_free @ found[1]):
        plain = riccati(A, B_free, np.diag(np.append(np.ones(n), (B_free**2).sum(axis=0))))
        if plain is None or not _is_stable(A + B_free @ plain[1]):
            raise ArgumentError(
                "AnytimeMPC: the plant cannot be stabilised: a mode that does not decay is out of the "
                "inputs' reach. Add an input that moves it. If it models a disturbance, leave it out of sys "
                "and bound it with disturbance_set."
            )
        raise ArgumentError(
            "AnytimeMPC: the LQ regulator does not stabilise the plant, because Q does not weigh a mode on "
            "the unit circle. Give every integrator a weight in Q, or an output that sees it."
        )
    P, K = found
    curvature = stage[n:, n:] + B_free.T @ P @ B_free
    try:
        scaling = np.linalg.inv(np.linalg.cholesky(curvature)).T
    except np.linalg.LinAlgError:
        raise ArgumentError("AnytimeMPC: some input has no cost. Make R positive definite.") from None
    size = n + m * recalls
    command = np.hstack([free @ K, np.zeros((m, size - n)), free @ scaling, pinned])
    step = np.vstack([A @ np.eye(n, command.shape[1]) + B @ command, command])[:size]
    return Feedback(step, command, np.linalg.solve(np.eye(size) - step[:, :size], step[:, size:]), P)


def _is_stable(A: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(A)).max() < 1 - 1e-9)


class Tube:
    """Constraints ``rows @ (s, θ + c, 1) <= 0``, tightened stage by stage. `names` says whose each row is.

    Attributes
    ----------
    responses
        ``a Φ^i`` for each stage i and row a.
    norms, delays
        How far a plan of length 1 can move each row, and the first stage at which it can.
    room
        The largest plan that keeps every constraint from the most central steady state.
    scales
        A typical distance from each constraint, in the row's own units.
    tightening
        What each row gives up at each stage.
    at_rest, steady
        The rows over ``(θ, 1)`` at a steady state: as they are, and tightened.
    """

    def __init__(
        self, feedback: Feedback, rows: Array, names: list[str], disturbance: Region, horizon: int
    ) -> None:
        self._horizon, self._names = horizon, names
        self.responses = feedback.responses(rows, horizon + MOST_TAIL_STAGES)
        effects = feedback.sensitivities(rows, self.responses)
        self.norms = np.linalg.norm(effects, axis=0)
        acts = effects > 1e-13 * self.norms
        self.delays = np.where(acts.any(axis=0), acts.argmax(axis=0), len(acts))
        self.at_rest = feedback.at_rest(rows, self.norms)
        # A slow mode may outlast these stages. Its sum over all time need only be estimated, since it is the
        # terminal rows that prove the steady states to be safe.
        samples, strides = feedback.beyond(self.responses[-1])
        directions = np.concatenate([self.responses, samples])[..., : disturbance.size]
        found = supports(disturbance, directions, "AnytimeMPC: disturbance_set")
        steps = found[: -strides.size]
        total = steps.sum(axis=0) + strides @ found[-strides.size :]
        self.room, self._centre = self._centre_of(total)
        scales = np.maximum(self.room * self.norms, 1e-5 * np.abs(rows[:, -1]))
        self.scales = scales = np.where(self.norms > 0, scales, np.abs(self.at_rest[:, -1] + total))
        stages = np.arange(len(steps))[:, None] - np.minimum(self.delays, horizon + len(feedback.step))
        self.tightening = steps.cumsum(axis=0) - steps + _STAGE_MARGIN * scales * stages
        # The solvers' accuracy is relative, so a large limit needs a margin for it to hold to 1e-9.
        self.tightening += np.maximum(1e-12 * np.abs(rows[:, -1]) - 1e-10, 0.0) * (stages >= 0)
        self.steady = self.at_rest.copy()
        self.steady[:, -1] += total + _STEADY_MARGIN * scales

    def _largest(self, shrink: Array, grow: Array, unit: float) -> tuple[float, str]:
        """The largest t, to 1e9, for which a steady state is ``shrink + t grow`` inside each constraint.

        Also the set that limits t most. `unit` is a typical length of θ.
        """
        G, c = self.at_rest[:, :-1] * unit, -self.at_rest[:, -1] - shrink
        sizes = np.where(self.norms > 0, self.norms * unit, np.maximum(np.abs(c), 1e-300))
        last = np.eye(G.shape[1] + 1)[-1]
        upper = [None] * G.shape[1] + [1e9]
        result = maximise(last, np.column_stack([G, grow]) / sizes[:, None], c / sizes, upper)
        if not result.success:
            return -np.inf, self._names[int((c / sizes).argmin())]
        return result.x[-1], self._names[int(result.ineqlin.marginals.argmin())]

    def _centre_of(self, total: Array) -> tuple[float, Array]:
        """The radius of Chebyshev's ball in the tightened steady states, and a θ well inside them."""
        gains, limits, moved = self.at_rest[:, :-1], -self.at_rest[:, -1], self.norms > 0
        distances = np.abs(limits[moved]) / self.norms[moved]
        distances = distances[distances > 0] if distances.any() else np.ones(1)
        if not limits.size:
            return 1.0, np.zeros(gains.shape[1])
        # The linear program's tolerances are absolute. Start from the nearest limit, and zoom out if need be.
        unit = float(distances.min())
        while (
            radius := self._largest(total, self.norms * unit, unit)[0]
        ) >= 1e9 and 1e8 * unit < distances.max():
            unit *= 1e8
        if radius > 1e-7 and (limits - total)[~moved].min(initial=1.0) > 0:
            room = unit * radius if radius < 1e9 else float(np.median(distances))
            inner = region(gains.shape[1], inequalities=Rows(gains, limits - total - room * self.norms / 2))
            return room, Geometry.fixed(inner).nearest(np.zeros(gains.shape[1]))
        radius, name = self._largest(0 * total, self.norms * unit, unit)
        if radius <= 1e-7 or not total.any():
            raise InfeasibleError(
                f"AnytimeMPC: no steady state lies strictly inside all the constraints, {name} most of all. "
                "Loosen it, so that the plant can come to rest with room on each side."
            )
        fraction, name = self._largest(0 * total, total, unit)
        raise InfeasibleError(
            f"AnytimeMPC: the disturbance is too large for {name}: under the LQ feedback, at most "
            f"{max(fraction, 0.0):.3g} times disturbance_set fits. Shrink disturbance_set or loosen {name}. "
            "Or change the feedback: a larger R spares the inputs, and a larger Q holds the states closer."
        )

    def terminal_rows(self) -> np.ndarray:
        """A mask of the rows needed at each stage from the horizon on, where c is 0."""
        N, gains = self._horizon, self.at_rest[:, :-1]
        # In terms of the distance from rest and of θ - centre, each row in units of its slack at the centre.
        level = self.at_rest @ np.append(self._centre, 1.0)
        slacks = -(level + self.steady[:, -1] - self.at_rest[:, -1])
        responses = self.responses[:-N]
        rows = np.concatenate(
            [
                responses,
                np.broadcast_to(gains, (len(responses), *gains.shape)),
                (level + self.tightening[N:])[..., None],
            ],
            axis=-1,
        )
        always = np.column_stack([0 * responses[0], gains, -slacks])
        needed = needed_rows(rows / slacks[:, None], always / slacks[:, None])
        if needed is None:
            raise LimitError(
                f"AnytimeMPC: the terminal set does not end within {MOST_TAIL_STAGES} stages or {MOST_ROWS} "
                "rows, because the LQ feedback settles too slowly. Lengthen the period, raise Q or lower R, "
                "or remove from the constraints a slow mode that the inputs barely move."
            )
        return needed
