import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks, problems, solvers

G, C = ct.tf([2, 1], [1, 3, 2, 1]), ct.tf([3, 1], [1, 0])
GD, CD, Z = ct.c2d(G, 0.2), ct.tf([3, -2.8], [1, -1], 0.2), ct.tf([1, 0], [1], 0.2)


def loop(*forward):
    """Unit feedback round these blocks, the first of which is ``c`` and the last ``g``."""
    d = sf.Diagram("loop")
    names = ["c", *(f"b{i}" for i in range(1, len(forward) - 1)), "g"]
    d.chain(d.add("e", blocks.Sum("+-")), *map(d.add, names, forward), "e.u2")
    d.export_input("r", "e.u1")
    return d


def assert_same(found, expected, tolerance=1e-11):
    assert found.dt == (expected.dt or 0)
    for point in (0.3j, 0.5 + 2j, -0.7 + 0.1j):
        assert_allclose(found(point), expected(point), rtol=tolerance, atol=tolerance)


def test_the_gang_of_four_with_names():
    model = sf.linearize(loop(C, G), ["r", "g.u"], ["g.y", "c"])
    assert (model.input_labels, model.output_labels) == (["r", "g_u"], ["g_y", "c"])
    assert model.state_labels == ["c_x[0]", "g_x[0]", "g_x[1]", "g_x[2]"]
    sensitivity = 1 / (1 + G * C)
    for (i, j), factor in {(0, 0): G * C, (0, 1): G, (1, 0): C, (1, 1): -G * C}.items():
        assert_same(model[i, j], factor * sensitivity)
    assert_same(sf.linearize(loop(C, G), "g.y", "g.y"), sensitivity)


def test_a_linear_plant_gives_back_its_own_matrices():
    rng = np.random.default_rng(0)
    plant = ct.ss(*(rng.normal(size=shape) for shape in [(4, 4), (4, 2), (3, 4), (3, 2)]))
    d = sf.Diagram()
    d.export_input("u", d.add("p", plant))
    model = sf.linearize(d, "u", "p.y")
    assert all((getattr(model, name) == getattr(plant, name)).all() for name in "ABCD")
    assert model.output_labels == ["p_y[0]", "p_y[1]", "p_y[2]"]
    assert_same(sf.linearize(d, "p.u[1]", "p.y[2]"), plant[2, 1])


def test_ports_inside_subsystems_and_an_algebraic_loop():
    inner = loop(blocks.Gain(2), ct.tf([1, 3], [1, 1]))
    inner.export_output("y", "g")
    d, closed = loop(C, inner), ct.feedback(2 * ct.tf([1, 3], [1, 1]))
    assert_same(sf.linearize(d, "r", "g.g.y"), ct.feedback(C * closed))
    assert_same(sf.open_loop(d, "g.r"), C * closed)
    assert_same(sf.open_loop(d, "g.c", open_at="c"), 2 * ct.tf([1, 3], [1, 1]))


@pytest.mark.parametrize("signal", ["c", "g.u", "g.y", "e.u2", "e"])
@pytest.mark.parametrize(("law", "gain"), [(C, C * G), (CD, CD * GD)], ids=["continuous", "sampled"])
def test_loop_gain_is_the_same_wherever_it_is_cut(signal, law, gain):
    assert_same(sf.open_loop(loop(law, G), signal), gain)


def test_a_block_wired_to_itself():
    d = sf.Diagram()
    d.connect(d.add("g", G), "g")
    assert_same(sf.open_loop(d, "g.y"), -G)


def test_margins_of_a_triple_lag():
    gain_margin, _, crossover, _ = ct.margin(sf.open_loop(loop(blocks.PID(2), ct.tf(1, [1, 3, 3, 1])), "c"))
    assert_allclose([gain_margin, crossover], [4, np.sqrt(3)])


@pytest.mark.parametrize(
    ("forward", "gain"),
    [
        ([CD, G], CD * GD),
        ([CD, GD], CD * GD),
        ([CD, blocks.UnitDelay(0.2, samples=2), G], CD * GD / Z**2),
        ([blocks.ZOH(0.2, left_limit=True), CD, G], CD * GD),
        ([blocks.ZOH(0.2, left_limit=True), blocks.Gain(0.5)], 0.5 / Z),
        ([blocks.PID(2.8, 1, lower=-1, upper=1, period=0.2), G], CD * GD),
        ([CD, ct.tf(5, [1, 5]), G], CD * ct.c2d(ct.tf(5, [1, 5]) * G, 0.2)),
        ([CD, blocks.FirstOrderHold(0.2, interpolate=True), G], CD * ct.c2d(G, 0.2, "foh") / Z),
        ([CD, blocks.Quantizer(0.1), blocks.LossyChannel(0.2, 0.9), G], CD * GD),
    ],
)
def test_sampled_loops_are_exact_at_the_ticks(forward, gain):
    assert_same(sf.open_loop(loop(*forward), "c"), gain, 1e-9)


@pytest.mark.parametrize("left_limit", [False, True])
def test_the_discrete_model_predicts_the_simulation(left_limit):
    d = loop(blocks.ZOH(0.2, left_limit=left_limit), CD, G + 0.1)
    model = sf.linearize(d, "r", ["g", "b1"])
    run = sf.Simulation(d, inputs={"r": 0.0}, dt=0.2, engine="python")
    run.advance(0.2)
    run.set_input("r", 1.0)
    run.advance(6.0)
    r = run.result
    assert_allclose(ct.forced_response(model, r.t, r["r"]).outputs, [r["g"], r["b1"]], atol=1e-11)


def test_pendulum_about_a_held_angle():
    d = sf.Diagram()
    d.export_input(
        "torque", d.add("p", blocks.ODE(lambda t, x, u: [x[1], u[0] ** 3 - 9 * np.sin(x[0])], [2, 0]))
    )
    point = sf.operating_point(d, outputs={"p.y[0]": 2.5}, guess={"torque": 1})
    model = sf.linearize(d, "torque", "p", at=point)
    assert_allclose(model.A, [[0, 1], [-9 * np.cos(2.5), 0]], atol=1e-8)
    assert_allclose(model.B, [[0], [3 * (9 * np.sin(2.5)) ** (2 / 3)]], atol=1e-8)


def test_at_a_simulation_with_a_delay_before_a_nonlinearity():
    d = sf.Diagram()
    d.chain(
        d.add("t", blocks.Clock()), d.add("late", blocks.Delay(1)), d.add("f", blocks.Function(np.square))
    )
    run = sf.Simulation(d, engine="python")
    run.advance(4)
    assert_allclose(sf.linearize(d, "f.u", "f", at=run).D, 6)


@pytest.mark.parametrize(
    ("block", "value", "slope"),
    [
        (blocks.Saturation(-1e-7, 1e-7), 0, 1),
        (blocks.Saturation(-1, 1), 1 - 1e-6, 1),
        (blocks.Saturation(-1, 1), 2, 0),
        (blocks.DeadZone(-1e-6, 1e-6), 0, 0),
        (blocks.Lookup([0, 1, 2], [0, 1, 4]), 1.5, 3),
        (blocks.Function(lambda u: u * np.abs(u)), 0, 0),
        (blocks.Function(lambda u: np.exp(u) - 1), 0, 1),
        (blocks.Function(np.cos), 0, 0),
        (blocks.Function(lambda u: 1 - np.cos(u)), 0, 0),
        (blocks.Function(np.log), 1e-6, 1e6),
        (blocks.Function(np.log), 1e9, 1e-9),
        (blocks.Relay(-1, 1), 0, 0),
        (blocks.RateLimiter(1), 3, 1),
        (blocks.Backlash(1), 3, 1),
    ],
    ids=repr,
)
def test_slopes_of_static_blocks(block, value, slope):
    d = sf.Diagram()
    d.chain(d.add("u", blocks.Constant(value)), d.add("b", block))
    assert_allclose(sf.linearize(d, "u", "b").D, slope, rtol=1e-6, atol=1e-9 * (slope == 0))


@pytest.mark.parametrize(
    "block", [blocks.Saturation(0, 1), blocks.Function(np.sqrt), blocks.Function(np.sign)]
)
def test_a_corner_is_refused_only_between_the_ports(block):
    d = loop(C, block, G)
    with pytest.raises(sf.ArgumentError, match="b1 has no derivative"):
        sf.linearize(d, "r", "g")
    assert_same(sf.linearize(d, "g.u", "g", open_at="c"), G)


@pytest.mark.parametrize("order", [0, 1, 4, 20])
def test_pade_approximation(order):
    found = sf.open_loop(loop(C, blocks.Delay(0.3), G), "c", pade=order)
    assert_same(found, C * ct.tf(*ct.pade(0.3, order)) * G, 1e-9)


def horizon_loop(x0=0.0, **options):
    one = np.eye(1)
    lq = problems.LQGame(
        1.1 * one, [one], Q=[one], R=[one], Qf=[one], horizon=3, input_sets=[problems.Box(-1, 1)]
    )
    d = sf.Diagram()
    d.add("c", blocks.RecedingHorizon(solvers.SafeFlow(lq), period=1.0, **options))
    d.chain(d.add("p", blocks.Plant(ct.ss(1.1, 1, 1, 0, 1), x0)), "c", "p")
    return d


def test_an_exact_receding_horizon_is_the_riccati_gain():
    cost = 1.0
    for _ in range(3):
        gain = 1.1 * cost / (1 + cost)
        cost = 1 + 1.1 * gain
    point = sf.operating_point(horizon_loop(0.3))
    assert_allclose(point["p"], 0, atol=1e-9)
    assert_same(sf.open_loop(horizon_loop(), "c", at=point), ct.tf(gain, [1, -1.1], 1), 1e-7)


def test_a_solver_stopped_early_has_its_warm_start_as_states():
    model = sf.linearize(horizon_loop(t_f=0.05), "p.u", "p")
    run = horizon_loop(0.01, t_f=0.05).simulate(10, dt=1, engine="python")
    assert_allclose(0.01 * ct.impulse_response(model, np.arange(12)).outputs[1:], run["p"], atol=1e-6)
    with pytest.raises(sf.ArgumentError, match="c has a finite speed"):
        sf.operating_point(horizon_loop(t_f=0.05, speed=1.0))


def test_other_rates_and_delays_off_the_path_do_not_matter():
    d = loop(C, G)
    d.chain("g", d.add("log", blocks.ZOH(0.1)), d.add("late", blocks.Delay(1)), d.add("slow", blocks.ZOH(1)))
    assert_same(sf.linearize(d, "r", "g"), ct.feedback(C * G))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sf.linearize(loop(C, blocks.Delay(1), G), "r", "g"), "b1 is a true delay.*pade="),
        (lambda: sf.linearize(loop(CD, blocks.ZOH(0.15), G), "r", "g"), r"0.2, .* whole .* b1, 0.15"),
        (lambda: sf.open_loop(loop(CD, ct.tf(5, [1, 5]), G), "b1"), "varies between ticks"),
        (lambda: sf.open_loop(loop(C, G), "r"), "nothing comes back"),
        (lambda: sf.open_loop(loop(C, G), ["c"]), "must be text"),
        (lambda: sf.linearize(loop(C, G), "g.uu", "g"), "Did you mean 'g.u'"),
        (lambda: sf.linearize(loop(C, G), [], "g"), "inputs must be a signal"),
        (lambda: sf.linearize(loop(C, G), ["r", "r"], "g"), "twice"),
        (lambda: sf.linearize(G, "r", "g"), "sf.Diagram"),
        (lambda: sf.linearize(loop(C, G), "r", "g", at=1.0), "operating_point"),
        (lambda: sf.linearize(loop(C, G), "r", "g", pade=99), "at most 20"),
        (lambda: sf.linearize(loop(C, blocks.Function(np.log), G), "r", "g"), "b1 is not finite"),
        (
            lambda: sf.linearize(loop(C, G), "r", "g", at=sf.operating_point(loop(G, C), inputs={"r": 1})),
            "another",
        ),
    ],
)
def test_a_mistake_names_its_cure(call, message):
    with pytest.raises(sf.SafeflowError, match=message):
        call()


@pytest.mark.parametrize("weight", [1e2, 1e4, 1e5, 1e6, 1e7])
def test_slopes_survive_large_forces_that_cancel(weight):
    d = sf.Diagram()
    d.export_input("push", d.add("mass", blocks.ODE(lambda t, x, u: (weight + u - np.sin(x)) - weight, x0=0)))
    model = sf.linearize(d, "push", "mass")
    assert_allclose([model.A.item(), model.B.item()], [-1, 1], rtol=1e-5)


@pytest.mark.parametrize("h", [1e-10, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2])
def test_a_small_state_is_differenced_on_its_own_scale(h, recwarn):
    d = sf.Diagram()
    d.export_input("u", d.add("b", blocks.ODE(lambda t, x, u: 1 - (h / x) ** 2 + u, x0=1.3 * h)))
    point = sf.operating_point(d, inputs={"u": 0})
    assert_allclose(point["b"], h, rtol=1e-7)
    assert_allclose(sf.linearize(d, "u", "b", at=point).A, 2 / h, rtol=1e-6)
    assert_allclose(sf.linearize(d.replace({"b.x0": h}), "u", "b").A, 2 / h, rtol=1e-8)
    assert not recwarn


def test_a_point_of_another_diagram_is_warned_of():
    d = sf.Diagram()
    d.chain(d.add("g", blocks.ODE(lambda t, x, u: 1 + u - x**3, x0=1.0)), d.add("k", blocks.Gain(-2)), "g")
    with pytest.warns(sf.SafeflowWarning, match="not an equilibrium.*state of g"):
        sf.open_loop(d.replace({"k": blocks.Gain(-2.1)}), "k", at=sf.operating_point(d))
