import numpy as np
import pytest

from safeflow.problems import VI, Affine, Box, Constraints, Polyhedron


@pytest.fixture(scope="session")
def game():
    """The paper's two-player game."""
    return VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1))


@pytest.fixture(scope="session")
def polyhedral(reference):
    data = {key: np.array(value) for key, value in reference("polyhedral").items()}
    return VI(Affine(data["M"], data["q"]), Polyhedron(data["G"], data["c_g"], data["H"], data["c_h"])), data


@pytest.fixture(scope="session")
def curved(reference):
    data = reference("curved")
    Q, r = np.array(data["Q"]), np.array(data["r"])

    def g(x):
        return np.array([x[0] ** 2 + x[1] ** 2 - 1, x[0] ** 2 - 0.5 - x[1]])

    def build(jacobian=True):
        derivative = (lambda x: [[2 * x[0], 2 * x[1]], [2 * x[0], -1]]) if jacobian else None
        return VI(lambda x: Q @ x + r + x**3, Constraints(g, derivative))

    return build, g, data


class Instance:
    """A random strongly monotone affine problem on a polyhedron that holds the point `inside`."""

    def __init__(self, seed, nasty=False, bounds=True, rows=None):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(3, 8))
        A, S = rng.normal(size=(2, n, n))
        self.M, self.q = A @ A.T / n + 0.5 * np.eye(n) + 0.5 * (S - S.T), 4 * rng.normal(size=n)
        self.inside = x = rng.uniform(-0.5, 0.5, n)
        G, H = rng.normal(size=(rows or 2 * n, n)), rng.normal(size=(1, n))
        gaps = rng.uniform(0.05, 1, len(G))
        if nasty:
            # Repeated, zero, nearly parallel and opposite rows; a start on several faces; wild scales.
            G = np.vstack([G, G[0], 0 * G[0], G[1] + 1e-7 * rng.normal(size=n), -G[2], G[3] + G[4]])
            gaps[:5] *= [rng.integers(2), rng.integers(2), 0, 0, 0]
            gaps = np.concatenate([gaps, [gaps[0], 0, gaps[1], 0, 0]])
            scales = 10.0 ** rng.uniform(-6, 6, len(G))
            G, gaps, H = G * scales[:, None], gaps * scales, np.vstack([H, 1e4 * H, 0 * H])
        self.G, self.c_g, self.H, self.c_h = G, G @ x + gaps, H, H @ x
        self.lower, self.upper = (
            (x - rng.uniform(0, 1, n), x + rng.uniform(0, 1, n)) if bounds else (-np.inf, np.inf)
        )
        self.C = Box(self.lower, self.upper) & Polyhedron(self.G, self.c_g, self.H, self.c_h)
        self.problem = VI(Affine(self.M, self.q), self.C)

    def rounding(self, A, x):
        """1e-12 of each row's scale at each of the points x."""
        return 1e-12 * (np.abs(x) @ np.abs(A).T + np.linalg.norm(A, axis=1))

    def assert_feasible(self, x):
        assert np.all(x >= self.lower) and np.all(x <= self.upper)
        assert np.all(x @ self.G.T - self.c_g <= self.rounding(self.G, x))
        assert np.all(np.abs(x @ self.H.T - self.c_h) <= self.rounding(self.H, x))


@pytest.fixture(scope="session")
def instance():
    return Instance
