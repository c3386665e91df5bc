"""Simulation of a plan under feedback, as in the forward pass of iterative LQR (Li and Todorov, 2004).

In an unstable plant any error grows exponentially along the horizon, be it a disturbance or the error of a
linearisation. Feedback keeps the states near the path that was meant. Both recursions here are written for
one stage in NumPy and then traced, so that each is one call of CasADi.
"""

import numpy as np

from ...numerics.autodiff.functions import Differentiable
from ...numerics.autodiff.sampled_system import SampledSystem
from ...runtime.checks import Array

_MOST_TRACED = 8
"""States and inputs. For more, NumPy's products are quicker than tracing them."""


class PathFollower:
    """Follows a path of a system with the time-varying LQ regulator of its linearisation."""

    def __init__(self, system: SampledSystem) -> None:
        self._system, n, m = system, system.states, system.inputs
        small = n + m <= _MOST_TRACED
        backward, forward = [n * n + m * n, n * (n + m), (n + m) ** 2, m], [n + m, n + m, m * n, m, m]
        self._backward = Differentiable.of_own(self._riccati, backward, backward[0], traced=small)
        self._forward = Differentiable.of_own(self._advance, forward, forward[0], traced=small)

    def _riccati(self, later: Array, jacobian: Array, hessian: Array, free: Array) -> Array:
        """A stage's cost to go and gain, from those of the stage after it."""
        n, m = self._system.states, self._system.inputs
        J = jacobian.reshape(n, -1)
        W = hessian.reshape(n + m, -1) + J.T @ later[: n * n].reshape(n, n) @ J
        on_input, cross = W[n:, n:] * free * free[:, None], W[n:, :n] * free[:, None]
        diagonal = on_input.diagonal()
        gain = -np.linalg.solve(on_input + np.eye(m) * (1e-9 * diagonal + (diagonal <= 0)), cross)
        P = W[:n, :n] + cross.T @ gain
        return np.concatenate([((P + P.T) / 2).ravel(), gain.ravel()])

    def _advance(self, before: Array, meant: Array, gain: Array, lower: Array, upper: Array) -> Array:
        """The next state, and the input that led to it."""
        n = self._system.states
        u = np.minimum(np.maximum(meant[n:] + gain.reshape(-1, n) @ (before[:n] - meant[:n]), lower), upper)
        return np.concatenate([self._system.step.values(np.concatenate([before[:n], u])[None])[0], u])

    def follow(
        self, start: Array, path: Array, jacobians: Array, hessians: Array, lower: Array, upper: Array
    ) -> Array:
        """The path that follows `path` from the state `start`, with inputs within each stage's bounds.

        `jacobians` holds ``[A, B]`` for each stage, and `hessians` the weights on ``(state, input)``. An
        input that is on a bound stays there.
        """
        (N, m), n = lower.shape, start.size
        free = np.minimum(path[:-1, n:] - lower, upper - path[:-1, n:]) > 1e-9 * np.abs(path[:-1, n:])
        stages = np.concatenate([jacobians.reshape(N, -1), hessians[:-1].reshape(N, -1), 1.0 * free], axis=1)
        final = np.append(hessians[-1, :n, :n], np.zeros(m * n))
        gains = self._backward.iterates(final, stages[::-1])[::-1, n * n :]
        stages = np.concatenate([path[:-1], gains, lower, upper], axis=1)
        found = np.zeros(path.shape)
        found[0, :n] = start
        found[1:] = self._forward.iterates(found[0], stages)
        found[:-1, n:] = found[1:, n:]
        return found
