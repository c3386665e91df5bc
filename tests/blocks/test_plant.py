import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks

MIMO = ct.ss([[-1, 2], [-2, -1]], [[1, 0], [1, 2]], [[1, 0], [0, 1], [1, 1]], [[0, 0], [0.5, 0], [0, 0]])


def tank(dt=0):
    return ct.nlsys(
        lambda t, x, u, p: p["gain"] * u - 0.5 * np.tanh(x),
        lambda t, x, u, p: x**2,
        inputs="flow", outputs="level", states="volume", params={"gain": 2.0}, dt=dt, name="tank",
    )  # fmt: skip


def closed(plant):
    law = ct.tf([1, 1], [1, 0], inputs="e", outputs="flow")
    error = ct.summing_junction(["r", "-level"], "e")
    return ct.interconnect([plant, law, error], inputs="r", outputs=["level", "flow"])


SYSTEMS = {
    "state space": MIMO,
    "transfer function": ct.tf([2, 1, 3], [4, 2, 1]),
    "zpk": ct.zpk([-1], [-2, -1 + 1j, -1 - 1j], 3),
    "discrete state space": ct.c2d(MIMO, 0.25),
    "discrete transfer function": ct.tf([1, 0.2], [2, -1], 0.25),
    "nonlinear": tank(),
    "discrete nonlinear": tank(0.25),
    "nonlinear with no output function": ct.nlsys(lambda t, x, u, p: u - x**3, inputs=1, states=1),
    "nonlinear feedthrough": ct.nlsys(
        lambda t, x, u, p: t - x, lambda t, x, u, p: x * u, inputs=1, states=1, outputs=1
    ),
    "linear interconnection": closed(ct.tf([1], [1, 1], inputs="flow", outputs="level")),
    "nonlinear interconnection": closed(tank()),
    "series": tank() * ct.ss(-1, 1, 1, 0),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_response_is_python_controls(run, name):
    system = SYSTEMS[name]
    u = np.arange(1.0, system.ninputs + 1)
    x0 = None if isinstance(system, ct.TransferFunction) else np.linspace(0.5, 1, system.nstates)
    r = run(blocks.Plant(system, x0), 3, {"u": blocks.Ramp(0.2 * u, initial=u)}, dt=0.25, rtol=1e-8)
    theirs = ct.input_output_response(
        ct.ss(system) if x0 is None else system, r.t, np.outer(u, 1 + 0.2 * r.t), 0 if x0 is None else x0,
        solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-12}, squeeze=False,
    )  # fmt: skip
    assert_allclose(r["b.y"], theirs.outputs.T.squeeze(), atol=1e-7)
    if x0 is not None:
        assert_allclose(r["b.x"], theirs.states.T.squeeze(), atol=1e-7)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_mimo_transfer_function_is_the_sum_of_its_elements(run, dt):
    system = ct.tf([[[1], [1, 0.1]], [[0], [3]]], [[[1, 0.5], [1, 0.3, 0.2]], [[1], [2]]], dt)
    r = run(system, 3, {"u": blocks.Constant([1, -2])}, dt=0.25)
    first = ct.step_response(system[0, 0], r.t).outputs - 2 * ct.step_response(system[0, 1], r.t).outputs
    assert_allclose(r["b"], np.column_stack([first, np.full(13, -3)]), atol=1e-12)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (ct.tf(3, 2), [0, 0.75, 1.5]),
        (ct.ss([], [], [], [[3]]), [0, 1.5, 3]),
        (ct.tf(3, 1, 1.0), [0, 0, 3]),
        (blocks.Plant(ct.tf(3, 1), period=1.0), [0, 0, 3]),
        (ct.nlsys(None, lambda t, x, u, p: u**2, inputs=1, outputs=1), [0, 0.25, 1]),
        (blocks.Plant(ct.tf([1, 0], [1, -1], True), period=0.5), [0, 0.5, 1.5]),
    ],
)
def test_static_systems_and_periods(run, system, expected):
    assert_allclose(run(system, 1, {"u": blocks.Clock()}, dt=0.5)["b"], expected, atol=1e-14)


def test_signal_names_wire_and_read():
    d = sf.Diagram()
    d.add("p", ct.ss(MIMO, inputs=["force", "wind"], outputs=["pos[0]", "pos[1]", "sum"], states=["a", "b"]))
    d.connect(d.add("one", blocks.Constant(1)), "p.wind")
    d.chain("p.sum", d.add("k", blocks.Gain(-1)), "p.force")
    r = d.simulate(2, dt=0.5, engine="python")
    x = ct.forced_response(ct.feedback(MIMO, [[0, 0, 1], [0, 0, 0]]), r.t, np.outer([0, 1], r.t**0))
    assert_allclose(r["p.pos"], x.outputs[:2].T, atol=1e-12)
    assert_allclose([r["p.pos[1]"], r["p.sum"], r["p.b"]], [*x.outputs[1:], x.states[1]], atol=1e-12)


def test_y0_starts_as_if_held_there(run):
    r = run(blocks.Plant(ct.tf([5], [1, 3, 2]), y0=20), 2, {"u": blocks.Constant(0)}, dt=0.5)
    assert_allclose(r["b"], 20 * (2 * np.exp(-r.t) - np.exp(-2 * r.t)), atol=1e-12)


def test_y0_of_an_integrator(run):
    assert_allclose(run(blocks.Plant(ct.tf([2], [1, 1, 0]), y0=3), 2, {"u": blocks.Constant(0)})["b"], 3)


@pytest.mark.parametrize("system", [ct.tf([1, 6], [1, 3, 2]), ct.tf([1, 0.5], [1, -0.5], 0.1), ct.tf(3, 1)])
def test_steady_start_stays_at_rest(run, system):
    assert_allclose(run(blocks.Plant(system, "steady"), 3, {"u": blocks.Step(1, 2)}, t_start=2)["b"], 6)


def test_a_later_change_to_the_system_reaches_nothing(run):
    system = ct.ss(-1, 1, 1, 0)
    plant = blocks.Plant(system)
    system.A[:] = -9
    assert_allclose(run(plant, 1, {"u": blocks.Step()})["b"][-1], 1 - np.exp(-1))


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (ct.tf([1, 0], [1]), {}, "improper"),
        (ct.frd([1, 2], [1, 2]), {}, "no state-space realisation"),
        ("1/s", {}, "no state-space realisation"),
        (ct.tf(1, [1, 1]), {"x0": 1}, "Give y0="),
        (ct.tf(1, [1, 0]), {"x0": "steady"}, "no integrator"),
        (ct.tf(1, [1, 1]), {"x0": "stedy"}, "steady"),
        (ct.tf(1, [1, 1], True), {}, "period="),
        (ct.tf(1, [1, 1], 0.1), {"period": 0.2}, "Leave period out"),
        (ct.tf(1, [1, 1]), {"period": 0.2}, "ZOH"),
        (MIMO, {"x0": [1, 2, 3]}, "give 2"),
        (MIMO, {"x0": [1, 2], "y0": 0}, "only one"),
        (MIMO, {"y0": [1, 1, 5]}, "no state gives"),
        (tank(), {"y0": 1}, "linear systems"),
        (ct.nlsys(lambda t, x, u, p: -x), {}, "sizes are unknown"),
    ],
)
def test_a_mistake_names_its_cure(system, options, message):
    with pytest.raises(sf.ArgumentError, match=message):
        blocks.Plant(system, **options)


@pytest.mark.parametrize(
    ("system", "changes"),
    [
        (ct.tf(1, [1, 1], outputs="speed"), {"p.den": [1, 5]}),
        (ct.ss(-1, 1, 1, 0, outputs="speed"), {"p.A": -5}),
    ],
)
def test_replace_reaches_into_a_linear_system(system, changes):
    d = sf.Diagram()
    d.chain(d.add("u", blocks.Step()), d.add("p", system))
    assert d.replace(changes).simulate(1)["p.speed"][-1] == pytest.approx((1 - np.exp(-5)) / 5)
    with pytest.raises(sf.ArgumentError, match="cannot set p"):
        d.replace(dict.fromkeys(changes, "fast"))


def test_a_later_change_to_the_system_reaches_no_copy_of_the_block():
    system, d = ct.ss(-1, 1, 1, 0), sf.Diagram()
    d.chain(d.add("u", blocks.Constant(0)), d.add("p", system))
    system.A[0, 0] = -5
    assert d.replace({"p.x0": 1}).simulate(1)["p"][-1] == pytest.approx(np.exp(-1))


def test_replace_works_on_a_users_kind_of_plant():
    class TransportDelay(blocks.Plant):
        def __init__(self, rate):
            super().__init__(ct.tf(rate, [1, rate]))

    d = sf.Diagram()
    d.chain(d.add("u", blocks.Step()), d.add("p", TransportDelay(1)))
    assert d.replace({"p.rate": 5}).simulate(1)["p"][-1] == pytest.approx(1 - np.exp(-5))


def test_a_misspelt_parameter_is_warned_of(recwarn):
    system = ct.nlsys(lambda t, x, u, p: u / p.get("m", 1), states=1, inputs=1, outputs=1)
    blocks.Plant(system, params={"m": 2})
    assert not recwarn
    with pytest.warns(sf.SafeflowWarning, match="Did you mean 'm'"):
        blocks.Plant(system, params={"M": 2})
