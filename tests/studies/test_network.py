import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow.problems import VI, Affine, Polyhedron
from safeflow.solvers import RecursiveFlow
from safeflow.studies import network_diagram


def test_twenty_agents_equal_the_centralised_flow():
    rng = np.random.default_rng(0)
    ring = np.roll(np.eye(20, dtype=bool), 1, axis=0) | (rng.random((20, 20)) < 0.04)
    linked = ring | ring.T | np.eye(20, dtype=bool)
    G, c, a, b = linked * rng.normal(size=(20, 20)), *rng.uniform(0.5, 1, (2, 20)), 3 * rng.normal(size=20)
    gradients = [Affine(a[i], b[i]) if i % 2 else lambda x, i=i: a[i] * x + b[i] + x**3 for i in range(20)]
    gains, t = {"alpha": 2.0, "sigma": 3.0, "tau": 0.5}, np.linspace(0, 4, 21)
    d = network_diagram(gradients, G, c, **gains)
    result = d.simulate(
        4, t_eval=t, rtol=1e-9, record=[f"agent{i}.{port}" for i in range(20) for port in "xu"]
    )
    problem = VI(lambda x: a * x + b + x**3 * (np.arange(20) % 2 == 0), Polyhedron(G, c))
    central = RecursiveFlow(problem, **gains).trajectory(np.zeros(20), t, rtol=1e-10, atol=1e-11)
    for port, expected in ("x", central.x), ("u", central.u):
        assert_allclose(
            np.transpose([result[f"agent{i}.{port}"] for i in range(20)]), expected, rtol=0, atol=1e-6
        )
    assert central.u.max() > 0.1
    wired = {tuple(int(end.port.split(".")[0][5:]) for end in wire) for wire in d._wires}
    assert wired == {(i, j) for i, j in np.argwhere(linked).tolist() if i != j}


def test_nodes_may_own_several_unknowns_and_any_number_of_rows():
    G, c = np.array([[1, 2, 0, 1], [0, 1, 0, -1], [0, 0, 1, 1]]), [0.5, 0.1, 0.2]
    gradients = [Affine(np.eye(2), -1), lambda x: x - 1, Affine(1, -1)]
    result = network_diagram(gradients, G, c, sizes=[2, 1, 1], rows=[2, 0, 1]).simulate(2, dt=1, rtol=1e-9)
    central = RecursiveFlow(VI(Affine(np.eye(4), -1), Polyhedron(G, c))).trajectory(np.zeros(4), result.t)
    assert_allclose(np.column_stack([result[f"agent{i}.x"] for i in range(3)]), central.x, atol=1e-6)


def test_a_matrix_that_does_not_fit_the_nodes_is_named():
    with pytest.raises(sf.ArgumentError, match="rows="):
        network_diagram([Affine(1), Affine(1)], [[1, 1]], [1])
