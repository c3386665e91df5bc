"""Direct single shooting: the inputs are the unknowns, and the states follow from them by simulation.

Every plan then obeys the dynamics, which is what lets a solver stop at any time with a feasible one.
"""

import math
from functools import cached_property

import numpy as np

from ...numerics.autodiff.functions import Differentiable
from ...numerics.autodiff.sampled_system import SampledSystem
from ...numerics.nlp.program import Derivatives, Point, Program, regularised, spans
from ...runtime.checks import Array
from .constraints import StageConstraints
from .costs import HorizonCost, Signals
from .feedback import PathFollower

_MOST_TRACED = 2000
"""Products in a quadratic cost. For more, NumPy is as quick, and tracing would delay the first tick."""


class Transcription:
    """All of a horizon problem that does not depend on its parameter.

    `lower` and `upper` have a row for each stage. The unknown is the inputs and then a slack for each soft
    row, which eases it by ``slack / sqrt(soft)``: in those units a heavy penalty makes no flow stiff.
    """

    def __init__(
        self,
        system: SampledSystem,
        cost: HorizonCost | None,
        constraints: StageConstraints,
        lower: Array,
        upper: Array,
        soft: float | None = None,
    ) -> None:
        self.system, self.cost, self.constraints = system, cost, constraints
        (N, m), n, slacks = lower.shape, system.states, constraints.soft.size
        self.horizon, self.inputs, self.root = N, N * m, np.sqrt(soft or 1.0)
        self.lower, self.upper = np.append(lower, np.zeros(slacks)), np.append(upper, np.full(slacks, np.inf))
        self.span = spans(self.lower, self.upper)
        self._fused: Differentiable | None = None

        # The sensitivities S of the states obey S[k+1] - A[k] S[k] = B[k] dU[k]. That is one banded
        # triangular system for LAPACK, and these are the places of the elements of A and B in it.
        k, i, j = np.indices((N - 1, n, n))
        self.places_of_A = (k * n + j) * 2 * n + n + i - j
        k, i, j = np.indices((N, n, m))
        self.places_of_B = (k * m + j) * N * n + k * n + i
        inputs = np.eye(N * m).reshape(N, m, -1)
        self.path_sensitivities = np.zeros((N + 1, n + m, N * m))
        self.path_sensitivities[:, n:] = np.concatenate([inputs, inputs[-1:]])
        self.rate_sensitivities = np.diff(inputs, axis=0, prepend=0.0)
        self.rate_rows = self.rate_sensitivities.reshape(N * m, -1)
        if cost and cost.R_rate is not None:
            self.rate_hessian = self.rate_rows.T @ (cost.R_rate @ self.rate_sensitivities).reshape(N * m, -1)

    @cached_property
    def follower(self) -> PathFollower:
        """It is traced only if it is needed."""
        return PathFollower(self.system)

    @cached_property
    def last_stage(self) -> "Transcription":
        """The problem of finding an input that meets the constraints of the last stage."""
        last = slice(self.inputs - self.system.inputs, self.inputs)
        constraints = self.constraints.last_stage()
        return Transcription(self.system, None, constraints, self.lower[None, last], self.upper[None, last])

    def quantities(self, path: Array, signals: Signals) -> dict[str, Array]:
        """What the sets constrain, at each stage."""
        n = self.system.states
        found = {"input": path[:-1, n:], "state": path[1:, :n], "rate": path[:0, n:]}
        if signals.previous.size:
            found["rate"] = found["input"] - np.concatenate([signals.previous[None], path[:-2, n:]])
        if "terminal" in self.constraints.quantities:
            found["terminal"] = path[-1:, :n] - signals.target[:n]
        return found

    def values(self, path: Array, slacks: Array, signals: Signals) -> Array:
        """Half the cost, and then the rows. The arguments may hold symbols."""
        quantities = self.quantities(path, signals)
        rows = self.constraints.values(quantities, signals.moving)
        cost = self.cost.total(path, quantities["rate"], signals) if self.cost else 0.0
        if slacks.size:
            rows[self.constraints.soft] -= slacks / self.root
            cost += slacks @ (slacks + self.root)
        return np.concatenate([[cost / 2], rows])

    def fused_values(self, like: Signals) -> Differentiable:
        """`values` as one function of all its arguments end to end. Traced, it is a single call."""
        if not self._fused:
            width = self.system.states + self.system.inputs
            shapes = [(self.horizon + 1, width), self.constraints.soft.shape, *(part.shape for part in like)]

            def values(*flat: Array) -> Array:
                path, slacks, *signals = (
                    part.reshape(shape) for part, shape in zip(flat, shapes, strict=True)
                )
                return self.values(path, slacks, Signals(*signals))

            sizes, small = [math.prod(shape) for shape in shapes], self.horizon * width**2 <= _MOST_TRACED
            self._fused = Differentiable.of_own(values, sizes, 1 + self.constraints.equal.size, traced=small)
        return self._fused


class SingleShooting(Program):
    """The horizon problem at one value of its parameter. A point's details are its path."""

    def __init__(self, transcription: Transcription, signals: Signals) -> None:
        self.transcription, self.signals = transcription, signals
        self.lower, self.upper, self.span = transcription.lower, transcription.upper, transcription.span
        self.equal, self.tolerance = transcription.constraints.equal, transcription.constraints.tolerance
        self.sizes, self.slacks = transcription.constraints.sizes, transcription.constraints.soft.size
        self._flat_signals = np.concatenate(signals, axis=None)
        self._last: tuple[bytes, Array, Point] | None = None

    def path(self, x: Array) -> Array:
        """The states and the inputs that a plan predicts."""
        own, start = self.transcription, self.signals.state
        inputs, n = x[: own.inputs].reshape(own.horizon, -1), start.size
        path = np.empty((own.horizon + 1, n + inputs.shape[1]))
        path[0, :n], path[1:, :n] = start, own.system.step.iterates(start, inputs)
        path[:-1, n:], path[-1, n:] = inputs, inputs[-1]
        return path

    def evaluate(self, x: Array) -> Point:
        # A solve begins with the plan that the warm start has just evaluated.
        last = self._last
        if last and last[0] == x.tobytes() and last[1] is self.tolerance:
            return last[2]
        return self._point_on(self.path(x), x)

    def _point_on(self, path: Array, x: Array) -> Point:
        own = self.transcription
        arguments = np.concatenate([path.ravel(), x[own.inputs :], self._flat_signals])
        values = own.fused_values(self.signals).values(arguments[None])[0]
        # A state that no term weighs must be finite too.
        point = self._point(x.copy(), float(values[0] + 0 * arguments.dot(arguments)), values[1:], path)
        self._last = x.tobytes(), self.tolerance, point
        return point

    def eased(self, x: Array) -> Array:
        """The same inputs, with the least slacks that they need."""
        own = self.transcription
        if x.size == own.inputs:
            return x
        x = np.append(x[: own.inputs], np.zeros(x.size - own.inputs))
        x[own.inputs :] = own.root * np.nan_to_num(self.evaluate(x).excess[own.constraints.soft], posinf=0.0)
        return x

    def _sensitivities(self, jacobians: Array) -> Array:
        """The Jacobian of each row of the path in the inputs, from ``[A, B]`` at each stage."""
        from scipy.linalg.lapack import dtbtrs

        own = self.transcription
        N, n = own.horizon, own.system.states
        band, right = np.zeros((N * n, 2 * n)), np.zeros((own.inputs, N * n))
        band.put(own.places_of_A, -jacobians[1:, :, :n])
        right.put(own.places_of_B, jacobians[:, :, n:])
        found = own.path_sensitivities.copy()
        found[1:, :n] = dtbtrs(band.T, right.T, "L", "N", "U", True)[0].reshape(N, n, -1)
        return found

    def differentiate(self, point: Point) -> Derivatives:
        own, signals, path = self.transcription, self.signals, point.details
        quantities = own.quantities(path, signals)
        local = own.system.step.jacobians(path[:-1])
        n, size, S = own.system.states, own.inputs, self._sensitivities(local)
        parts = {
            "input": S[:-1, n:],
            "state": S[1:, :n],
            "terminal": S[-1:, :n],
            "rate": own.rate_sensitivities,
        }
        jacobian = own.constraints.jacobian(quantities, signals.moving, parts, size)
        if not own.cost:
            return Derivatives(np.zeros(size), np.eye(size), jacobian)
        gradients, hessians = own.cost.stage_derivatives(path, signals)
        stacked = S.reshape(-1, size)
        gradient = gradients.ravel() @ stacked
        hessian: Array = stacked.T @ (hessians @ S).reshape(-1, size)
        if own.cost.R_rate is not None:
            gradient += (quantities["rate"] @ own.cost.R_rate).ravel() @ own.rate_rows
            hessian += own.rate_hessian
        if not own.cost.definite:
            hessian = regularised(hessian, gradient, self.scale(point.x)[:size])
        if point.x.size > size:
            gradient = np.append(gradient, point.x[size:] + own.root / 2)
            whole = np.eye(point.x.size)
            whole[:size, :size] = hessian
            jacobian = np.hstack([jacobian, np.zeros((len(jacobian), point.x.size - size))])
            jacobian[own.constraints.soft, np.arange(size, point.x.size)] = -1 / own.root
            return Derivatives(gradient, whole, jacobian, (S, local, hessians))
        return Derivatives(gradient, hessian, jacobian, (S, local, hessians))

    def stabilised(self, point: Point, derivatives: Derivatives, d: Array) -> Point:
        S, jacobians, hessians = derivatives.details
        return self.following(point.x + d, point.details + S @ d[: S.shape[-1]], jacobians, hessians)

    def following(self, x: Array, path: Array, jacobians: Array, hessians: Array) -> Point:
        """The plan `x`, with its inputs replaced by those that follow `path` under feedback."""
        own, x = self.transcription, x.copy()
        if own.cost and own.cost.R_rate is not None:
            hessians = hessians.copy()
            hessians[:, own.system.states :, own.system.states :] += own.cost.R_rate
        lower, upper = (side[: own.inputs].reshape(own.horizon, -1) for side in (self.lower, self.upper))
        followed = own.follower.follow(self.signals.state, path, jacobians, hessians, lower, upper)
        x[: own.inputs] = followed[:-1, own.system.states :].ravel()
        return self._point_on(followed, self.clip(x))
