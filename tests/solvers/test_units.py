"""A change of units, by up to 1e8 either way in each unknown, each row and the cost, changes no answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import solvers
from safeflow.problems import VI, Affine, Box, Polyhedron

KINDS = ["definite", "singular", "linear", "game"]


class Planted:
    """A problem in random units, built from its KKT conditions so that its one solution is known."""

    def __init__(self, seed, kind, n=None, decades=8):
        rng = np.random.default_rng(seed)
        n = n or int(rng.integers(3, 12))
        large = n > 100

        def random(rows):
            kept = rng.random((rows, n)) < 3 / n if large else 1
            return rng.normal(size=(rows, n)) * kept + large * 3 * np.eye(rows, n)

        rank = {"singular": n // 2, "linear": 0}.get(kind, n)
        B, S = random(rank), random(n) * (kind == "game")
        M = B.T @ B + 0.1 * (rank == n) * np.eye(n) + S - S.T
        # The first unknowns are held by the cost or by rows, and the rest by their lower bounds.
        rows = n // 2 if rank < n else n // 4
        self.x = x = rng.uniform(-1, 1, n)
        held = np.arange(n) >= (rows if rank < n else n - n // 4)
        G, pressed = random(n), np.arange(n) < rows
        self.u, lower = pressed * rng.uniform(0.1, 1, n), x - ~held * rng.uniform(0.1, 1, n)
        c, q = G @ x + ~pressed * rng.uniform(0.1, 1, n), held * rng.uniform(0.1, 1, n) - M @ x - G.T @ self.u

        self.units, self.row_units = d, r = 10.0 ** rng.uniform(-decades, decades, (2, n))
        self.cost_unit = k = 10.0 ** rng.uniform(-decades, decades)
        form = sp.csr_array if large else np.array
        self.F, self.G, self.c = Affine(form(k * M / d / d[:, None]), k * q / d), r[:, None] * G / d, r * c
        self.box = Box(lower * d, (x + 2) * d)
        self.problem = VI(
            self.F, self.box & Polyhedron(form(self.G[1:]), self.c[1:], form(self.G[:1]), self.c[:1])
        )
        if not rows:
            self.problem = VI(self.F, self.box & Polyhedron(self.G, self.c))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_exact_gives_the_same_answer(seed, kind):
    case = Planted(seed, kind, 320 if seed == 0 and kind != "game" else None)
    result = solvers.Exact(case.problem).solve()
    assert_allclose(result.x / case.units, case.x, atol=1e-8)
    multipliers = np.concatenate([result.v, result.u[2 * case.x.size :]])
    assert_allclose(multipliers * case.row_units / case.cost_unit, case.u, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_exact_gives_the_same_answer_for_a_function(seed):
    case = Planted(seed, "game")
    problem = VI(lambda x: case.F.M @ x + case.F.q, case.problem.C)
    assert_allclose(solvers.Exact(problem).solve().x / case.units, case.x, atol=1e-8)


@pytest.mark.parametrize("kind", [solvers.SafeFlow, solvers.ProjectedFlow])
@pytest.mark.parametrize("seed", range(6))
def test_the_limit_of_a_flow_is_the_same(seed, kind):
    case = Planted(seed, "game" if seed % 2 else "definite")
    assert_allclose(kind(case.problem).solve().x / case.units, case.x, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_set_is_empty_in_any_units(seed):
    case = Planted(seed, "linear")
    weights = 1 / case.row_units
    beyond = Polyhedron([-weights @ case.G], [-weights @ case.c - 1e-3])
    with pytest.raises(sf.InfeasibleError):
        solvers.Exact(VI(case.F, Polyhedron(case.G, case.c) & beyond)).solve()
