import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import safeflow as sf
from safeflow import blocks
from wiring import wired, wrapped


def feedback(block, reference=1.0, signs="+-"):
    source = reference if isinstance(reference, sf.Block) else blocks.Constant(reference)
    return wired("r err y err.u2", r=source, err=blocks.Sum(signs), y=block)


def test_a_linear_loop_with_dynamics_stays_exact(engine):
    plant = ct.ss(-1, 1, 1, 2)
    result = feedback(wrapped(plant)).simulate(3, dt=0.1, engine=engine)
    assert_allclose(result["y"], ct.step_response(ct.feedback(plant), result.t).outputs, rtol=1e-12)


def test_a_vector_loop_is_solved(engine):
    gain = np.array([[2.0, 1e6], [0.0, 3.0]])
    result = feedback(blocks.Gain(gain), [1, 2]).simulate(0, engine=engine)
    assert_allclose(result["err"][0], np.linalg.solve(np.eye(2) + gain, [1, 2]), rtol=1e-12)


def test_a_block_wired_to_itself_is_a_loop():
    d = wired("r add.u1", "add add.u2", r=blocks.Constant(3), add=blocks.Sum("+-"))
    assert d.simulate(0)["add"] == 1.5


def test_a_nonlinear_loop_is_solved_along_a_run(engine):
    result = feedback(blocks.Function(np.exp), blocks.Sine()).simulate(3, dt=0.1, engine=engine)
    assert_allclose(result["y"], lambertw(np.exp(np.sin(result.t))).real, rtol=1e-9)


def test_a_nonlinear_vector_loop_is_solved():
    result = feedback(blocks.Function(lambda u: u[::-1] ** 3), [9, 3]).simulate(0)
    assert_allclose(result["err"][0], [1, 2], rtol=1e-9)


def test_a_saturating_amplifier_of_high_gain_is_solved():
    d = wired(
        "r err k y err.u2",
        r=blocks.Sine(2),
        err=blocks.Sum("+-"),
        k=blocks.Gain(1e6),
        y=blocks.Saturation(-1, 1),
    )
    result = d.simulate(7, dt=0.05)
    assert_allclose(result["y"], np.clip(2 * np.sin(result.t) / (1 + 1e-6), -1, 1), atol=1e-8)


def test_a_loop_whose_function_fails_at_the_first_guess_is_solved():
    import math

    assert feedback(blocks.Function(lambda u: math.log(u[0]))).simulate(0)["err"] == pytest.approx(1)


def test_a_loop_through_two_clocks_exists_only_when_both_tick(engine):
    d = wired(
        "r err fast half slow err.u2",
        r=blocks.Step(1, 6, 3),
        err=blocks.Sum("+-"),
        fast=blocks.ZOH(1),
        half=blocks.Gain(0.5),
        slow=blocks.ZOH(2),
    )
    result = d.simulate(3, dt=1, engine=engine)
    assert_allclose(result["fast"], [2, 5, 4, 4])
    assert_allclose(result["slow"], [1, 1, 2, 2])


def test_elements_that_share_a_port_make_no_loop():
    d = wired(
        "one pair.u[0]",
        "pair.y[0] f pair.u[1]",
        one=blocks.Constant(3),
        pair=blocks.Gain([1, 2]),
        f=blocks.Function(lambda u: u**2),
    )
    with sf.Simulation(d) as run:
        assert_allclose(run["pair"], [3, 18])
        assert not any(call.members for call in run._driver.host.programs[4])


def test_a_linear_loop_with_no_solution_lists_the_cycle_before_the_run():
    with pytest.raises(sf.AlgebraicLoopError, match=r"y\.inner\.y -> err\.y|err\.y -> y\.inner\.y"):
        sf.Simulation(feedback(wrapped(blocks.Gain(1)), signs="++"))


@pytest.mark.parametrize("function", [lambda u: u, lambda u: u**2, lambda u: -2.0 * np.sign(u + 1e-3)])
def test_a_nonlinear_loop_with_no_solution_lists_the_cycle(function):
    with pytest.raises(sf.AlgebraicLoopError, match=r"err\.y -> y\.y.* at t = 0"):
        feedback(blocks.Function(function), signs="++").simulate(1)


def test_a_loop_that_loses_its_solution_keeps_the_result_so_far(engine):
    with pytest.raises(sf.AlgebraicLoopError) as caught:
        feedback(blocks.Function(np.square), blocks.Step(1, 1, 0.16), "++").simulate(2, dt=0.5, engine=engine)
    assert caught.value.t == 1
    assert_allclose(caught.value.result["err"], [0.2, 0.2])
