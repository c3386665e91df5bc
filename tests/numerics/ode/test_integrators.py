"""One suite for every integrator. The problem is x' = -2 t x², whose solution is 1 / (1 + t²)."""

import numpy as np
import pytest

from safeflow import blocks
from wiring import wired


def rate(t, x, u):
    return -2 * t * x**2


def solve(engine, **options):
    result = wired(x=blocks.ODE(rate, 1.0, 0)).simulate(2, engine=engine, **options)
    return np.abs(result["x"] - 1 / (1 + result.t**2))


def with_step(method, h):
    if method in ("euler", "rk4"):
        return {"method": method, "step": h}
    # Tolerances this loose leave the longest step in charge.
    return {"method": method, "max_step": h, "rtol": 0.1, "atol": 1.0}


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(("method", "expected"), [("euler", 1), ("rk4", 4), ("rk45", 5)])
@pytest.mark.parametrize("grid", [[2.0], np.linspace(0, 2, 998)], ids=["at the end", "between steps"])
def test_an_explicit_method_has_its_order(method, expected, grid, engine):
    steps = 2.0 ** -np.arange(4, 7)
    errors = [solve(engine, t_eval=grid, **with_step(method, h)).max() for h in steps]
    assert expected - 0.2 < order(steps, errors) < expected + 0.8


@pytest.mark.parametrize(("method", "expected"), [("rk45", 5), ("radau", 5), ("bdf", 5)])
def test_an_adaptive_methods_error_falls_with_its_number_of_steps_at_its_order(method, expected):
    counts, errors = [], []
    for rtol in (1e-4, 1e-6, 1e-8):
        steps = []
        result = wired(x=blocks.ODE(lambda t, x, u: steps.append(t) or rate(t, x, u), 1.0, 0)).simulate(  # noqa: B023
            2, dt=2, method=method, rtol=rtol, atol=1e-14, max_step=np.inf
        )
        counts.append(len(set(steps)))
        errors.append(abs(result["x"][-1] - 0.2))
    assert -order(counts, errors) > expected - 0.7


@pytest.mark.parametrize("method", ["auto", "rk45", "radau", "bdf"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_an_adaptive_method_meets_its_tolerance(method, rtol, engine):
    assert solve(engine, method=method, rtol=rtol, atol=rtol / 1e3, dt=0.01, max_step=np.inf).max() < rtol


def test_euler_takes_exactly_the_steps_asked_for(engine):
    x = 1.0
    for t in np.arange(20) / 10:
        x += 0.1 * rate(t, x, None)
    assert solve(engine, method="euler", step=0.1, dt=2)[-1] == pytest.approx(abs(x - 0.2), rel=1e-12)
