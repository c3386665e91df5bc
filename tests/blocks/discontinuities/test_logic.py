import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from safeflow import blocks

A, B = np.array([0, -1, 2, 1]), np.array([0, 0.5, 0, 1])


@pytest.mark.parametrize("name", ["and", "or", "xor"])
def test_gates_and_their_negations_match_numpy(run, name):
    expected = getattr(np, f"logical_{name}")(A > 0, B > 0)
    sources = {"u1": blocks.Constant(A), "u2": blocks.Constant(B)}
    assert_array_equal(run(blocks.Logic(name), 1.0, sources)["b"][-1], expected)
    assert_array_equal(
        run(blocks.Logic("xnor" if name == "xor" else f"n{name}"), 1.0, sources)["b"][-1], ~expected
    )


def test_a_change_of_a_continuous_input_is_located(run):
    result = run(blocks.Logic("not"), 4.0, {"u": blocks.Sine(phase=1.0)})
    assert_allclose(result.t[result["b"].argmax()], np.pi - 1, rtol=1e-13)
