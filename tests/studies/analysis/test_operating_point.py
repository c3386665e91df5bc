import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks


def driven(block):
    d = sf.Diagram()
    d.export_input("u", d.add("b", block))
    return d


def level_loop(*forward):
    d = sf.Diagram()
    d.add("tank", blocks.ODE(lambda t, x, u: u - np.sqrt(x), 1.0))
    middle = [d.add(f"b{i}", block) for i, block in enumerate(forward)]
    d.chain(d.add("ref", blocks.Step(1, 9, 4)), d.add("e", blocks.Sum("+-")), *middle, "tank", "e.u2")
    return d


@pytest.mark.parametrize(
    "forward",
    [
        [blocks.PID(1, 1, 0.1)],
        [blocks.PID(5, 1, lower=0, upper=3.5)],
        [blocks.PID(5, 1), blocks.Saturation(0, 3.5)],
        [blocks.PID(5, 1, lower=0, upper=3.5, period=0.1)],
        [blocks.ZOH(0.3, left_limit=True), blocks.PID(1, 1, period=0.1), blocks.UnitDelay(0.2, samples=2)],
        [blocks.PID(1, 1), blocks.Delay(0.5), blocks.RateLimiter(1), blocks.Backlash(0.1)],
        [blocks.Integrator(lower=0, upper=5), blocks.FirstOrderHold(0.1)],
    ],
    ids=repr,
)
def test_integral_action_holds_the_reference(forward):
    for t, level in [(0, 4), (2, 9)]:
        point = sf.operating_point(level_loop(*forward), t=t)
        assert_allclose(
            [point["tank"], point["tank.u"], *point.states["tank"]], [level, level**0.5, level], rtol=1e-9
        )


@pytest.mark.parametrize("block", [blocks.Integrator(upper=1.5), blocks.PID(1, 1, upper=1.5)])
def test_rest_against_a_limit(block):
    point = sf.operating_point(level_loop(block))
    assert_allclose([point["tank"], *point.states["b0"]], [2.25, 1.5], rtol=1e-9)


@pytest.mark.parametrize("law", [blocks.PID(2, 0.5, lower=0, upper=10), blocks.Integrator(lower=0)], ids=repr)
def test_an_input_is_found_from_a_saturated_start(law):
    d = sf.Diagram()
    tank = blocks.ODE(lambda t, x, u: u - np.sqrt(x), 1.0)
    d.chain(d.add("e", blocks.Sum("+-")), d.add("law", law), d.add("tank", tank), "e.u2")
    d.export_input("ref", "e.u1")
    assert_allclose(sf.operating_point(d, outputs={"law": 3})["ref"], 9, rtol=1e-9)


def test_the_guess_picks_among_equilibria_stable_or_not():
    d = driven(blocks.ODE(lambda t, x, u: [x[1], u[0] - np.sin(x[0])], [0, 0]))
    assert_allclose(sf.operating_point(d, inputs={"u": 0.5})["b"], [np.pi / 6, 0], atol=1e-12)
    upper = sf.operating_point(d, inputs={"u": 0.5}, guess={"b": [3, 0]})
    assert_allclose(upper["b"], [5 * np.pi / 6, 0], atol=1e-12)


def test_a_state_that_nothing_fixes_stays_at_its_start():
    cart = blocks.Plant(ct.ss([[0, 1], [0, -1]], [[0], [1]], np.eye(2), 0), [7, 3])
    assert_allclose(sf.operating_point(driven(cart), inputs={"u": 0})["b"], [7, 0], atol=1e-12)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_units_of_time_do_not_matter(scale):
    d = driven(blocks.ODE(lambda t, x, u: scale * (u - x**3), 1.0))
    assert_allclose(sf.operating_point(d, inputs={"u": 8})["b"], 2, rtol=1e-12)


def test_noise_is_at_its_mean():
    d = sf.Diagram()
    d.chain(d.add("n", blocks.Noise(0.1, mean=2)), d.add("g", ct.tf(3, [1, 1])))
    assert_allclose(sf.operating_point(d)["g"], 6)


def test_vector_inputs_are_found_as_python_control_finds_them():
    def rates(t, x, u, params):
        q = np.sqrt(x) * [0.9, 0.7, 0.8, 0.6]
        return [q[2] - q[0] + 0.7 * u[0], q[3] - q[1] + 0.6 * u[1], 0.4 * u[1] - q[2], 0.3 * u[0] - q[3]]

    tanks = ct.nlsys(rates, lambda t, x, u, params: x[:2], inputs=2, outputs=2, states=4)
    d = driven(blocks.Plant(tanks, [10, 10, 1, 1]))
    point = sf.operating_point(d, outputs={"b.y": [12, 13]})
    x, u = ct.find_eqpt(tanks, [10, 10, 1, 1], [3, 3], [12, 13])
    assert_allclose([*point.states["b"], *point.inputs["u"]], [*x, *u], rtol=1e-7)
    assert_allclose(sf.linearize(d, "u", "b", at=point).A, tanks.linearize(x, u).A, atol=1e-6)


@pytest.mark.parametrize(
    ("block", "options", "message"),
    [
        (blocks.Integrator(), {"inputs": {"u": 1e-6}}, "the state of b moves"),
        (blocks.ODE(lambda t, x, u: u + x**2, 1), {"inputs": {"u": 1}}, "the state of b moves"),
        (blocks.Saturation(0, 1), {"outputs": {"b": 2}}, "b is off its value"),
        (blocks.Gain(1), {"inputs": {"u": 1}, "outputs": {"b": 2}}, "b is off its value"),
        (blocks.Integrator(), {}, "u has no value"),
        (blocks.Integrator(), {"inputs": {"uu": 0}}, "Did you mean 'u'"),
        (blocks.Integrator(), {"inputs": 0}, "must be a dict"),
        (blocks.Integrator(), {"inputs": {"u": 0}, "guess": {"c": 1}}, "guess"),
        (blocks.ODE(lambda t, x, u: np.log(x), 0), {"inputs": {"u": 0}}, "derivative of b is not finite"),
    ],
)
def test_a_failure_names_its_cause(block, options, message):
    with pytest.raises(sf.SafeflowError, match=message):
        sf.operating_point(driven(block), **options)
