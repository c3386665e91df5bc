"""Open-loop linear-quadratic dynamic games, condensed to an affine variational inequality."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._sets import Set
from .._standard_form import intersect
from .base import HorizonProblem
from .stages import (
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


def _each(values: Any, name: str, count: int | None) -> list[Any]:
    listed = list(values) if isinstance(values, np.ndarray) and values.ndim == 3 else values
    if not isinstance(listed, list | tuple) or not listed or count not in (None, len(listed)):
        players = f"the {count} players" if count else "the players"
        raise ArgumentError(f"LQGame: {name} must be a list with one entry for each of {players}.")
    return list(listed)


def _state_weights(value: Any, name: str, states: int, players: int) -> tuple[list[Array], bool]:
    """Each player's weight, and whether they are those of a zero-sum game."""
    given = checks.array(value, f"LQGame: {name}")
    if given.ndim == 3:
        listed = enumerate(_each(given, name, players))
        return [weight(W, f"LQGame: {name}[{i}]", states, definite=False) for i, W in listed], False
    if players != 2 or (given.ndim == 1 and given.size > 1):
        raise ArgumentError(
            f"LQGame: give {name} as one matrix for a zero-sum game of two players, or as a list of "
            f"{players} matrices, each {states} by {states}, for a general-sum game."
        )
    W = weight(given, f"LQGame: {name}", states, definite=False)
    return [W, -W], True


class LQGame(HorizonProblem):
    """The open-loop Nash equilibrium of a game on ``z+ = Az + B1 w1 + B2 w2 + ...``, given the state z.

    With one matrix `Q` the game is zero-sum. Player 1 minimises, and player 2 maximises::

        |z(N)|²_Qf + Σ (|z|²_Q + |w1|²_R1 - |w2|²_R2)

    With a list of matrices it is general-sum. Player i minimises::

        |z(N)|²_Qf[i] + Σ (|z|²_Q[i] + |wi|²_R[i])

    The parameter is z. The unknown is all of w1, then all of w2 and so on, each in time order. F is half the
    pseudogradient, and must be monotone. Under shared constraints the solution is the variational
    equilibrium, in which all players face the same multipliers.

    Parameters
    ----------
    A : array_like
        The state matrix, in discrete time.
    B : list of array_like
        Each player's input matrix.
    Q : array_like or list of array_like
        The weight on the state: one matrix, or one for each player.
    R : list of array_like
        Each player's weight on its own input: a matrix, its diagonal, or a number.
    horizon : int
        The number of stages, N.
    Qf : array_like or list of array_like, optional
        The weight on the last state, in the form of `Q`. By default `Q`.
    input_sets : list of Set, optional
        Each player's own constraints on its input at every stage; None for a player who has none.
    shared_set : Set, optional
        Constraints on ``(w1, w2, ...)`` together, at every stage.
    state_set : Set, optional
        Constraints on the states at stages 1 to N, which all players share.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> game = LQGame([[1]], [[[1]], [[1]]], Q=1, R=[1, 3], horizon=1, input_sets=[problems.Box(-1, 1)] * 2)
    >>> solvers.Exact(game).solve(p=[1.0]).x.round(9)
    array([-0.6,  0.2])
    """

    def __init__(
        self,
        A: ArrayLike,
        B: Sequence[ArrayLike],
        *,
        Q: Any,
        R: Sequence[ArrayLike],
        horizon: int,
        Qf: Any = None,
        input_sets: Sequence[Set | None] | None = None,
        shared_set: Set | None = None,
        state_set: Set | None = None,
    ) -> None:
        A = checks.matrix(A, "LQGame: A")
        n, N = len(A), checks.count(horizon, "LQGame: horizon")
        if A.shape != (n, n) or not A.size:
            raise ArgumentError(f"LQGame: A has shape {A.shape}; give a square matrix.")
        Bs = [checks.matrix(part, f"LQGame: B[{i}]", n) for i, part in enumerate(_each(B, "B", None))]
        widths = [part.shape[1] for part in Bs]
        if not all(widths):
            raise ArgumentError(f"LQGame: B[{widths.index(0)}] has no column. Give each player an input.")
        players, m, starts = len(Bs), sum(widths), np.cumsum([0, *widths]).tolist()
        check_size("LQGame", N, n + m, m)
        Qs, zero_sum = _state_weights(Q, "Q", n, players)
        Qfs, alike = (Qs, zero_sum) if Qf is None else _state_weights(Qf, "Qf", n, players)
        if alike != zero_sum:
            raise ArgumentError("LQGame: give Q and Qf alike, as one matrix each or as a list each.")
        Rs = [weight(W, f"LQGame: R[{i}]", widths[i]) for i, W in enumerate(_each(R, "R", players))]
        sets = [None] * players if input_sets is None else _each(input_sets, "input_sets", players)
        own = [stage_region(part, f"LQGame: input_sets[{i}]", widths[i]) for i, part in enumerate(sets)]
        self._input_region = intersect(
            [stage_region(shared_set, "LQGame: shared_set", m)]
            + [part.placed(start, m) for part, start in zip(own, starts, strict=False)]
        )
        self._state_region = stage_region(state_set, "LQGame: state_set", n)

        basis = np.eye(N * m + n + 1)
        stretches = [slice(N * starts[i], N * starts[i + 1]) for i in range(players)]
        moves = [basis[stretch].reshape(N, widths[i], -1) for i, stretch in enumerate(stretches)]
        inputs = np.concatenate(moves, axis=1)
        states = predict(A, basis[N * m : -1], np.hstack(Bs) @ inputs)
        if states is None:
            raise ArgumentError(
                f"LQGame: the plant grows so fast over {N} stages that rounding would swamp the cost. "
                "Shorten the horizon, or stabilise the plant with an inner loop."
            )
        operator = np.vstack(
            [
                (gram(states[:-1], Qs[i]) + gram(states[-1:], Qfs[i]) + gram(moves[i], Rs[i]))[stretch]
                for i, stretch in enumerate(stretches)
            ]
        )
        labels: list[Label] = [(i, k, j) for i in range(players) for k in range(N) for j in range(widths[i])]
        stages = Stages(labels, n)
        for k in range(N):
            stages.bound("input", k, self._input_region, inputs[k])
            stages.constrain("state", k, self._state_region, states[k + 1])
        self._ports = {"u": n}
        self._pose(operator, stages, inputs[0])
        self._refuse_unless_monotone(zero_sum)

        self._Q, self._R = Qs[0] if zero_sum else np.sum(Qs, axis=0), np.zeros((m, m))
        for i, W in enumerate(Rs):
            self._R[starts[i] : starts[i + 1], starts[i] : starts[i + 1]] = -W if zero_sum and i else W

    def _refuse_unless_monotone(self, zero_sum: bool) -> None:
        assert self._affine
        if self._affine._mu < 0:
            cure = "Raise R[1], the maximiser's weight" if zero_sum else "Raise R, make the Q more alike"
            raise ArgumentError(
                f"LQGame: the game is not monotone (the symmetric part of its operator has the eigenvalue "
                f"{self._affine._mu:.3g}), so no solver is sure to converge. {cure}, or shorten the horizon."
            )

    def _closed_loop_cost(self, parameters: Array, inputs: Array) -> float:
        """The minimiser's cost in a zero-sum game; otherwise the sum of all players' costs."""
        return squares(parameters, self._Q) + squares(inputs, self._R)

    def _state_violation(self, parameters: Array, inputs: Array) -> float:
        return worst_violation(self._state_region, parameters)
