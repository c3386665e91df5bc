"""Two sampled-data loops. Each follows sin(t) for 100 s with a saturated input."""

import numpy as np

END = 100.0


class Drive:
    """Two inertias on a shaft, with discrete PI control of the motor's speed."""

    A = np.array([[0, 1, 0, 0], [-100, -1.1, 100, 1], [0, 0, 0, 1], [50, 0.5, -50, -0.55]])
    B = np.eye(4)[:, [1]]
    C = B.T
    period, limit, kp, ki = 0.01, 2.0, 8.0, 4.0


class Pendulum:
    """A damped pendulum, with state feedback."""

    start = np.array([2.5, 0.0])
    gains = np.array([20.0, 4.0])
    period, limit = 0.02, 6.0


def swing(t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.array([x[1], u[0] - 9.81 * np.sin(x[0]) - 0.1 * x[1]])
