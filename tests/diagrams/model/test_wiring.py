import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired, wrapped


def test_handles_stand_for_names_and_give_ports():
    d = sf.Diagram()
    one, err = d.add("one", blocks.Constant(1)), d.add("err", blocks.Sum("+-"))
    d.connect(one, err.u1)
    d.connect(d.add("three", blocks.Constant(3)), err.u2)
    assert d.simulate(0)[err] == [-2]


def test_widths_spread_both_ways_and_round_loops():
    d = wired(
        "ref err gain lag err.u2",
        "lag norm",
        ref=blocks.Constant([3, 4]),
        err=blocks.Sum("+-"),
        gain=blocks.Gain(1),
        lag=blocks.Integrator(),
        norm=blocks.Function(lambda u: np.linalg.norm(u)),
    )
    result = d.simulate(1, dt=0.5)
    assert result["lag"].shape == (3, 2)
    assert_allclose(result["norm"], 5 * (1 - np.exp(-result.t)))


def test_a_function_in_a_loop_that_fixes_no_width_has_width_one():
    d = wired("x f x", x=blocks.Integrator(1.0), f=blocks.Function(lambda u: -u))
    assert d.simulate(1)["x"][-1] == pytest.approx(np.exp(-1), rel=1e-6)


def test_elements_can_be_picked_at_either_end_of_a_wire():
    d = wired("v.y[1:] g.u[:2]", "v[0] g.u[2]", v=blocks.Constant([1, 2, 3]), g=blocks.Gain(10))
    result = d.simulate(0)
    assert_array_equal(result["g"], [[20, 30, 10]])
    assert result["g.y[-1]"] == result["v[0]"] * 10
    assert_array_equal(result["g.u"], [[2, 3, 1]])


def test_python_controls_signal_names_work():
    plant = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, inputs=["force", "wind"], outputs=["speed", "drift"])
    d = wired(
        "one plant.wind",
        "zero plant.force",
        "plant.drift twice",
        one=blocks.Constant(1),
        zero=blocks.Constant(0),
        plant=plant,
        twice=blocks.Gain(2),
    )
    result = d.simulate(1)
    assert_allclose(result["twice"], 2 - 2 * np.exp(-result.t))
    assert_array_equal(result["plant.speed"], 0)


def test_ports_inside_subsystems_can_be_read_and_tapped():
    d = wired(
        "one outer",
        "outer.inner.inner.y tap",
        one=blocks.Constant(1),
        outer=wrapped(wrapped(blocks.Gain(2))),
        tap=blocks.Gain(5),
    )
    result = d.simulate(0)
    assert (result["outer.inner.inner.y"], result["outer"], result["tap"]) == (2, 2, 10)


def test_one_block_added_twice_keeps_two_states():
    lag = blocks.Plant(ct.tf(1, [1, 1]))
    result = wired("one a b", one=blocks.Constant(1), a=lag, b=lag).simulate(2)
    assert_allclose(result["b"], 1 - (1 + result.t) * np.exp(-result.t), atol=1e-13)


def test_changing_an_array_afterwards_does_not_change_a_block():
    value = np.ones(2)
    d = wired(c=blocks.Constant(value))
    value[:] = 5
    assert_array_equal(d.simulate(0)["c"], [[1, 1]])
    assert_array_equal(d.blocks["c"].replace()._arguments["value"], 1)


def test_replace_changes_a_copy_and_reaches_into_subsystems():
    d = wired("one sub", one=blocks.Constant(1), sub=wrapped(blocks.Gain(2)))
    assert d.replace({"sub.inner.k": 3, "one": blocks.Constant(5)}).simulate(0)["sub"] == 15
    assert d.simulate(0)["sub"] == 2
    with pytest.raises(sf.ArgumentError, match=r"sub\.inner\.gain.*no argument 'gain'"):
        d.replace({"sub.inner.gain": 3})


def test_a_diagram_survives_pickling():
    d = wired("step plant", step=blocks.Step(), plant=ct.tf(1, [1, 1]))
    assert_array_equal(pickle.loads(pickle.dumps(d)).simulate(1)["plant"], d.simulate(1)["plant"])


def test_record_narrows_the_result():
    d = wired("v g", v=blocks.Constant([1, 2]), g=blocks.Gain(3))
    result = d.simulate(1, record="g.y[1]")
    assert result.ports == ["g.y[1]"]
    assert result["g[1]"][0] == 6
    assert "g" not in result
    with pytest.raises(sf.WiringError, match="not recorded"):
        result["v"]


def test_wide_signals_need_no_dense_matrices():
    values = np.arange(20_000.0)
    d = wired(
        "v hold twice x",
        v=blocks.Constant(values),
        hold=blocks.ZOH(1),
        twice=blocks.Gain(2),
        x=blocks.Integrator(),
    )
    for engine in ("python", "compiled"):
        assert_allclose(d.simulate(1, dt=1, max_step=1, engine=engine)["x"][-1], 2 * values)


def parts():
    return wired(
        pair=blocks.Constant([1, 2]),
        one=blocks.Constant(1),
        pi=ct.tf(1, [1, 1]),
        g=blocks.Gain(2),
        h=blocks.Gain([1, 2]),
    )


@pytest.mark.parametrize(
    ("wires", "message"),
    [
        (
            [("pair", "pi")],
            r'pair\.y \(width 2\) to pi\.u \(width 1\)\.\nPick one element, as in "pair\.y\[0\]"',
        ),
        (
            [("pair", "g"), ("g", "pi"), ("pair", "h")],
            r"g\.y \(width 2\) to pi\.u \(width 1\)|pair\.y \(width 2\) to g\.u",
        ),
        ([("onee", "g")], "no block 'onee'. Did you mean 'one'"),
        ([("pi.z", "g")], "pi has no output 'z'. Choose from: y, x"),
        ([("g.u", "pi")], r"g\.u is an input"),
        ([("g", "one")], "one has no input"),
        ([("one", "g"), ("pi", "g")], r"g\.u is already fed by one\.y"),
        ([("pair.y[2]", "g")], "out of range"),
        ([("one", "g"), ("one", "pi"), ("one", "h.u[0]")], r"h\.u\[1\] is not wired"),
        ([("one", "g"), ("one", "pi"), ("one", "h.u[0]"), ("pair", "h.u[0:2]")], "already fed"),
        ([(blocks.Step(), "g")], "a port is text"),
    ],
)
def test_a_wiring_mistake_names_the_ports(wires, message):
    d = parts()
    with pytest.raises(sf.SafeflowError, match=message):
        for wire in wires:
            d.connect(*wire)
        d.simulate(1)


def test_a_failed_chain_adds_no_wire():
    d = parts()
    with pytest.raises(sf.WiringError):
        d.chain("one", "g", "nowhere")
    d.chain("one", "g", "pi")
    d.connect("pair", "h")
    assert d.simulate(0)["g"] == 2


@pytest.mark.parametrize(
    ("name", "block", "message"),
    [
        ("g", blocks.Gain(1), "already has a block named 'g'"),
        ("a.b", blocks.Gain(1), "no dot"),
        ("", blocks.Gain(1), "cannot be the name"),
        ("new", blocks.Gain, "Call it first"),
        ("new", np.sin, "blocks.Function"),
        ("new", 2.0, "is not a block. Use blocks.Gain"),
        ("new", ct.tf([1, 0], [1]), "cannot add 'new'.*improper"),
    ],
)
def test_a_bad_block_is_refused_by_name(name, block, message):
    with pytest.raises(sf.SafeflowError, match=message):
        parts().add(name, block)


def test_a_diagram_cannot_contain_itself():
    a, b = sf.Diagram("a"), sf.Diagram("b")
    a.add("b", b)
    b.add("a", a)
    with pytest.raises(sf.WiringError, match="contains itself"):
        a.simulate(1)


def test_a_ring_of_bare_wires_is_an_error():
    through = sf.Diagram()
    through.export_input("u")
    through.export_output("y", "u")
    with pytest.raises(sf.WiringError, match="ring with no block"):
        wired("a a", a=through).simulate(1)


def test_deep_nesting_is_refused_until_the_limit_is_lifted():
    block = blocks.Gain(2)
    for _ in range(1200):
        block = wrapped(block)
    d = wired("one deep", one=blocks.Constant(1), deep=block)
    with pytest.raises(sf.LimitError, match="max_depth"):
        d.simulate(0)
    assert d.simulate(0, max_depth=2000)["deep"] == 2


def test_copies_of_copies_are_refused_before_they_are_unfolded():
    d = wired(one=blocks.Constant(1))
    for _ in range(60):
        d = wired(a=d, b=d)
    with pytest.raises(sf.LimitError, match="max_blocks"):
        d.simulate(0)


def test_the_changes_to_one_block_are_made_together():
    d = wired("u limit", u=blocks.Constant(5), limit=blocks.Saturation(0, 1))
    assert d.replace({"limit.lower": 2, "limit.upper": 3}).simulate(1)["limit"][-1] == 3


def test_an_ode_says_how_to_change_its_inputs():
    decay = blocks.ODE(lambda t, x, u: -x, 1.0)
    with pytest.raises(sf.WiringError, match="not wired.*inputs="):
        wired(x=decay).simulate(1)
    with pytest.raises(sf.WiringError, match="(?s)width 2.*inputs="):
        wired("u x", u=blocks.Constant([1, 2]), x=decay)


def test_the_default_plot_leaves_out_states():
    from matplotlib.figure import Figure

    result = wired("u lag", u=blocks.Step(), lag=ct.tf(1, [1, 1])).simulate(1)
    assert [line.get_label() for line in result.plot(ax=Figure().add_subplot()).lines] == ["u.y", "lag.y"]
