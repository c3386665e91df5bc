import numpy as np
import pytest
from scipy.optimize import minimize

import safeflow as sf
from safeflow import problems, solvers

A = np.array([[0.9, 0.3], [-0.2, 0.8]])
B = [np.array([[1.0], [0.0]]), np.array([[0.0, 0.4], [0.5, 0.1]]), np.array([[0.3], [0.3]])]
Q = [np.diag([1.0, 0.5]), np.diag([0.6, 1.0]), np.array([[1.0, 0.2], [0.2, 0.7]])]
R = [1.0, np.diag([2.0, 1.5]), 0.8]
N, STRETCHES = 4, [slice(0, 4), slice(4, 12), slice(12, 16)]


def roll_out(x, z):
    moves = [x[stretch].reshape(N, -1) for stretch in STRETCHES]
    states = [z]
    for k in range(N):
        states.append(A @ states[-1] + sum(b @ w[k] for b, w in zip(B, moves, strict=True)))
    return np.array(states), moves


def cost(i, x, z):
    states, moves = roll_out(x, z)
    effort = sum(w @ np.atleast_2d(R[i]) @ w for w in moves[i])
    return sum(s @ Q[i] @ s for s in states[:-1]) + 2 * states[-1] @ Q[i] @ states[-1] + effort


def shared_slack(x, z):
    states, moves = roll_out(x, z)
    return np.concatenate([1.0 + np.hstack(moves).sum(axis=1), states[1:, 1] + 0.1])


def three_players(**changes):
    arguments = {"A": A, "B": B, "Q": Q, "R": R, "Qf": [2 * q for q in Q], "horizon": N}
    return problems.LQGame(**arguments | changes)


@pytest.mark.parametrize("solver", [solvers.Exact, solvers.SafeFlow, solvers.Extragradient])
def test_no_player_gains_by_deviating_from_a_general_sum_solution(solver):
    z, limits = np.array([3.0, 1.0]), [0.6, 0.3, None]
    game = three_players(
        input_sets=[limit and problems.Box(-limit, limit) for limit in limits],
        shared_set=problems.Polyhedron([[-1, -1, -1, -1]], [1.0]),
        state_set=problems.Box([-np.inf, -0.1], np.inf),
    )
    x = solver(game).solve(p=z).x
    slack = shared_slack(x, z)
    assert slack.min() > -1e-9
    assert slack[:N].min() < 1e-7 and slack[N:].min() < 1e-7, "both kinds of shared constraint bind"
    for i, own in enumerate(STRETCHES):

        def deviated(w, own=own):
            return np.concatenate([x[: own.start], w, x[own.stop :]])

        best = minimize(
            lambda w, i=i: cost(i, deviated(w), z),
            np.zeros(own.stop - own.start),
            method="SLSQP",
            bounds=[(limits[i] and -limits[i], limits[i])] * (own.stop - own.start),
            constraints={"type": "ineq", "fun": lambda w: shared_slack(deviated(w), z) + 1e-10},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert best.fun == pytest.approx(cost(i, x, z), abs=1e-6)
        np.testing.assert_allclose(best.x, x[own], atol=1e-4)


def test_the_operator_is_half_the_pseudogradient():
    x, z = np.random.default_rng(0).normal(size=16), np.array([1.0, -2.0])
    player = np.repeat([0, 1, 2], [4, 8, 4])
    slopes = [(cost(i, x + e, z) - cost(i, x - e, z)) / 2 for i, e in zip(player, np.eye(16), strict=True)]
    np.testing.assert_allclose(2 * three_players().F(x, z), slopes, atol=1e-12)


def test_a_curved_input_set_holds_at_every_stage():
    game = three_players(input_sets=[None, problems.Ball(radius=0.1), None])
    moves = solvers.Exact(game).solve(p=[3.0, 1.0]).x[4:12].reshape(N, 2)
    lengths = np.linalg.norm(moves, axis=1)
    assert lengths[0] == pytest.approx(0.1) and lengths.max() <= 0.1 + 1e-12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": B[:2], "Q": np.eye(2), "Qf": None, "R": [1, 0.01]}, r"not monotone.*Raise R\[1\]"),
        ({"Q": [100 * Q[0], 0 * Q[1], 0 * Q[2]], "R": [0.01] * 3}, "not monotone"),
        ({"A": [[1, np.nan], [0, 1]]}, "A holds nan"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "square"),
        ({"A": 10 * np.eye(2), "horizon": 400}, "Shorten the horizon"),
        ({"B": B[0]}, "B must be a list"),
        ({"B": [B[0], np.ones((3, 2)), B[2]]}, r"B\[1\] has shape"),
        ({"Q": np.eye(2)}, "list of 3 matrices"),
        ({"B": B[:2], "Q": [1, 2], "R": R[:2]}, "one matrix for a zero-sum game"),
        ({"B": B[:2], "Q": np.eye(2), "Qf": Q[:2], "R": R[:2]}, "Q and Qf alike"),
        ({"R": [1, 1]}, "each of the 3 players"),
        ({"R": [1, -1, 1]}, r"R\[1\].*semidefinite"),
        ({"R": [1, [[1, 1], [0, 1]], 1]}, "symmetric"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 10**6}, "horizon=1000000"),
        ({"input_sets": [None, problems.Box([0] * 3, 1), None]}, r"input_sets\[1\] has 3 elements"),
        ({"input_sets": [problems.Box(0, 1)] * 3, "shared_set": problems.Box(2, 3)}, "empty"),
        ({"horizont": 3}, "Did you mean 'horizon'"),
    ],
)
def test_bad_games_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.SafeflowError, match=message):
        three_players(**changes)
