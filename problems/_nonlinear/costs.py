"""The cost of a nonlinear horizon problem, with its generalised Gauss-Newton Hessian.

A *path* has a row ``(state, input)`` for each of the stages 0 to N. Stage N repeats the last input.
"""

from typing import Any, NamedTuple

import numpy as np

from ...numerics.autodiff.functions import Differentiable
from ...numerics.nlp.program import convexified
from ...runtime.checks import Array


class Signals(NamedTuple):
    """The parameter of one solve, in parts, and what follows from it.

    `centre` is ``(r, u*)``, `target` is the steady ``(z*, u*)``, and `final_weight` weighs the last stage.
    """

    state: Array
    reference: Array
    moving: Array
    previous: Array
    centre: Array
    target: Array
    final_weight: Array


class HorizonCost(NamedTuple):
    """`weight` is on each row of the path but the last, less the centre; `R_rate` is on changes of input.

    If an `output` is tracked, `Q` weighs its error. `like_others` says that `Q` weighs the last stage too.
    `stage` and `terminal` are the user's own functions.
    `definite` says that the weights alone make the Hessian so.
    """

    weight: Array
    R_rate: Array | None
    output: Differentiable | None
    Q: Array
    like_others: bool
    stage: Differentiable | None
    terminal: Differentiable | None
    definite: bool

    def running(self, path: Array, rates: Array, signals: Signals) -> Any:
        """The sum of the stage cost over every row of `path`."""
        total = _squares(path - signals.centre, self.weight)
        if self.R_rate is not None:
            total += _squares(rates, self.R_rate)
        if self.output:
            total += _squares(self.output.values(path) - signals.reference, self.Q)
        if self.stage:
            total += self.stage.values(_with_reference(path, self.stage, signals)).sum()
        return total

    def total(self, path: Array, rates: Array, signals: Signals) -> Any:
        """The cost of a whole plan."""
        last = path[-1:]
        total = self.running(path[:-1], rates, signals) + _squares(
            self._final(path, signals), signals.final_weight
        )
        if self.output and self.like_others:
            total += _squares(self.output.values(last) - signals.reference, self.Q)
        if self.terminal:
            total += self.terminal.values(_with_reference(last, self.terminal, signals)).sum()
        return total

    def _final(self, path: Array, signals: Signals) -> Array:
        return path[-1] - (signals.centre if self.like_others else signals.target)

    def stage_derivatives(self, path: Array, signals: Signals) -> tuple[Array, Array]:
        """Half the gradient and the Hessian of `total` in each row of the path, apart from `R_rate`."""
        hessians = np.empty((len(path), *self.weight.shape))
        hessians[:-1], hessians[-1] = self.weight, signals.final_weight
        gradients = (path - signals.centre) @ self.weight
        gradients[-1] = signals.final_weight @ self._final(path, signals)
        if self.output:
            tracked = path if self.like_others else path[:-1]
            C, errors = self.output.jacobians(tracked), self.output.values(tracked) - signals.reference
            weighted = self.Q @ C
            gradients[: len(C)] += (errors[:, None] @ weighted)[:, 0]
            hessians[: len(C)] += C.transpose(0, 2, 1) @ weighted
        for function, stages in ((self.stage, slice(-1)), (self.terminal, slice(-1, None))):
            if function:
                points, n = _with_reference(path[stages], function, signals), function.variables
                gradients[stages, :n] += function.jacobians(points)[:, 0] / 2
                hessians[stages, :n, :n] += convexified(function.hessians(points)) / 2
        return gradients, hessians


def _squares(values: Array, W: Array) -> Any:
    return (values @ W).ravel() @ values.ravel()


def _with_reference(path: Array, function: Differentiable, signals: Signals) -> Array:
    """The arguments of a user's cost at each row of the path."""
    own = path[:, : function.variables]
    return np.hstack([own, np.tile(signals.reference, (len(path), 1))]) if signals.reference.size else own
