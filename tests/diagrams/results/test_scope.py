"""Scopes, comparisons, and the names of signals in them."""

import io
import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired

MOTOR = ct.ss([[0, 1], [0, -1]], [[0], [1]], np.eye(2), 0, inputs="volts", outputs=["angle", "speed"])
LOOP = wired(
    "ref err pid motor",
    "motor.angle err.u2",
    "motor.angle past",
    ref=blocks.Step(1.0),
    err=blocks.Sum("+-"),
    pid=blocks.PID(4, lower=-2, upper=3, period=0.1),
    motor=MOTOR,
    past=blocks.Comparator(threshold=0.5),
)


@pytest.fixture(scope="module")
def result():
    return LOOP.simulate(5.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(owner):
    return [text.get_text() for text in owner.get_texts()]


def test_a_scope_stacks_axes_on_one_time_base(result):
    top, middle, bottom = result.scope(["ref", "motor.y[0]"], "pid", {"rad": "motor"}).axes
    assert top.get_shared_x_axes().joined(top, bottom)
    assert legend(top.get_legend()) == ["ref", "motor.angle"]
    assert legend(bottom.get_legend()) == ["motor.angle", "motor.speed"]
    assert (middle.get_ylabel(), bottom.get_ylabel()) == ("pid", "rad")
    assert [line.get_drawstyle() for line in top.lines] == ["steps-post", "default"]
    assert_array_equal(middle.lines[0].get_xydata(), np.column_stack([result.t, result["pid"]]))


def test_by_default_each_block_has_an_axis(result):
    assert [ax.get_ylabel() for ax in result.scope().axes] == ["ref.y", "err.y", "pid.y", "motor.y", "past.y"]


def test_a_scope_marks_limits_and_events(result):
    pid, speed = result.scope("pid", "motor.speed", limits=True, events="past").axes
    assert [line.get_ydata()[0] for line in pid.lines[1:]] == [-2, 3]
    assert len(speed.lines) == 1
    assert [mark[0, 0] for mark in speed.collections[0].get_segments()] == [result.events[0].t]
    (given,) = result.scope("motor.speed", limits={"motor.y[1]": (None, 1.5)}).axes
    assert given.lines[1].get_ydata()[0] == 1.5


def test_compare_gives_each_run_a_colour_and_draws_a_common_reference_once(result):
    other = LOOP.replace({"pid.kp": 1}).simulate(5.0)
    figure = sf.compare({"_fast": result, "$slow^{$": other}, ["ref", "motor.angle"], "pid")
    top, bottom = figure.axes
    assert legend(figure.legends[0]) == ["_fast", "$slow^{$"]
    assert [line.get_color() for line in top.lines] == ["black", *(line.get_color() for line in bottom.lines)]
    assert_array_equal(bottom.lines[1].get_ydata(), other["pid"])
    figure.savefig(io.BytesIO(), format="svg")  # as mathematics, the second label would not parse


def test_rounding_noise_is_drawn_flat():
    (ax,) = wired(y=blocks.Ramp(1e-13, initial=-0.6)).simulate(1.0).scope().axes
    assert ax.get_ylim() == pytest.approx((-0.63, -0.57))


def test_plot_takes_a_label(result):
    ax = result.plot("pid", label="first")
    result.plot("motor", ax=ax, label="second")
    assert legend(ax.get_legend()) == ["first", "second: motor.angle", "second: motor.speed"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.scope("moter"), "Did you mean 'motor'"),
        (lambda r: r.scope([]), "list of them"),
        (lambda r: r.scope("pid", limits=(0, 1)), "dict such as"),
        (lambda r: r.scope("pid", limits={"ref": 1}), "no axis shows"),
        (lambda r: r.scope("pid", events="pst"), "Did you mean 'past'"),
        (lambda r: r.scope("pid", figure=3), "Matplotlib figure"),
        (lambda r: r.plot("motor", label=["one"]), "2 lines"),
        (lambda r: sf.compare([r, r]), "dict such as"),
        (lambda r: sf.compare({"a": LOOP}), "simulate"),
        (lambda r: sf.compare({"a": r, "b": LOOP.simulate(1, record="ref")}, "pid"), "in the run 'b'"),
    ],
)
def test_a_mistake_is_reported_before_a_figure_opens(result, call, message):
    with pytest.raises(sf.SafeflowError, match=message):
        call(result)
    assert not plt.get_fignums()


def test_names_and_limits_survive_an_archive(result, tmp_path):
    result.save(tmp_path / "run.npz")
    pid, speed = sf.Result.load(tmp_path / "run.npz").scope("pid", "motor.y[1]", limits=True).axes
    assert (len(pid.lines), speed.get_ylabel()) == (3, "motor.speed")


def test_a_notebook_shows_a_table_in_which_names_stay_text():
    d = wired(**{"<b>": blocks.Ramp(-2.0, initial=5.0)})
    assert "<th>&lt;b&gt;.y</th><td>-1</td><td>-1</td><td>5</td>" in d.simulate(3.0)._repr_html_()


def test_a_signal_named_like_a_port_warns_and_has_its_own_spelling():
    car = ct.ss(np.zeros((2, 2)), np.eye(2), np.diag([1, 10]), 0, inputs=["u", "v"], outputs=["x", "y"])
    with warnings.catch_warnings(action="error"):
        d = wired(
            "a car.u.u",
            "b car.v",
            "car.y.y g",
            a=blocks.Constant(1),
            b=blocks.Constant(2),
            car=car,
            g=blocks.Gain(1),
        )
        result = d.simulate(1.0, dt=1.0)
        assert [result[name][-1] for name in ("car.y.x", "car.y.y", "g", "car.u.u")] == [1, 20, 20, 1]
        assert result["car.y[:]"].shape == (2, 2)
        result.scope(), result.to_pandas(), result.to_response(), [result[port] for port in result]
    with pytest.warns(sf.SafeflowWarning, match='Write "car.y.y"'):
        assert result["car.y"].shape == (2, 2)
    with pytest.warns(sf.SafeflowWarning, match='Write "car.y.x"'):
        sf.Simulation(d)["car.x"]
    with pytest.warns(sf.SafeflowWarning, match='Write "car.y.y"'):
        d.connect("car.y", d.add("h", blocks.Gain(1)))


def test_a_system_whose_output_is_its_state_hides_nothing():
    decay = ct.nlsys(lambda t, x, u, params: -x, states=2, inputs=1)
    with warnings.catch_warnings(action="error"):
        result = wired("a g.u", a=blocks.Constant(1), g=blocks.Plant(decay, x0=[1, 2])).simulate(1.0)
        assert_array_equal(result["g.x"], result["g.y"])


def test_a_signal_that_is_its_whole_port_hides_nothing():
    d = wired("a g.u", a=blocks.Constant(1), g=ct.ss(-1, 1, 1, 0, inputs="u", outputs="y", states="x"))
    with warnings.catch_warnings(action="error"):
        result = d.simulate(1.0)
        assert_array_equal(result["g.y"], result["g.x"])
