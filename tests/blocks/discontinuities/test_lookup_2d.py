import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import safeflow as sf
from safeflow import blocks
from wiring import wired

ROWS, COLUMNS = [-1e-6, 0.0, 2e-6], [100.0, 300.0, 400.0, 900.0]
VALUES = np.random.default_rng(0).normal(size=(3, 4))


@pytest.mark.parametrize("extrapolate", [False, True])
def test_the_table_matches_scipy(run, extrapolate):
    block = blocks.Lookup2D(ROWS, COLUMNS, VALUES, extrapolate=extrapolate)
    result = run(block, 5.0, {"u1": blocks.Sine(3e-6, 2.0), "u2": blocks.Ramp(200.0)}, dt=0.05)
    points = np.column_stack([result["u1"], result["u2"]])
    if not extrapolate:
        points = np.clip(points, [ROWS[0], COLUMNS[0]], [ROWS[-1], COLUMNS[-1]])
    expected = RegularGridInterpolator((ROWS, COLUMNS), VALUES, bounds_error=False, fill_value=None)(points)
    assert_allclose(result["b"], expected, atol=1e-12)


def test_corners_are_located_so_an_integral_is_exact():
    table = blocks.Lookup2D([0, 1, 2], [0, 0.5], [[0, 0], [0, 1], [0, 0]])
    d = wired("t table area", "t table.u2", t=blocks.Clock(), table=table, area=blocks.Integrator())
    assert_allclose(d.simulate(3.0)["area"][-1], 1 / 12 + 3 / 8 + 1 / 2, rtol=1e-12)


def test_a_transposed_table_is_refused():
    with pytest.raises(sf.ArgumentError, match="give 3 rows of 4"):
        blocks.Lookup2D(ROWS, COLUMNS, VALUES.T)
