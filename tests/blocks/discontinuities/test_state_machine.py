import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired

GEARBOX = blocks.StateMachine(
    {"first": 40, "second": 25, "third": 16},
    [
        ("first", "second", "speed > up"),
        ("second", "third", "speed > 2 * up"),
        ("third", "second", "speed < 14"),
        ("second", "first", "speed < 6"),
    ],
    params={"up": 8},
)


def log(result):
    return [event.name for event in result.events], [event.t for event in result.events]


def two_states(*conditions, **options):
    return blocks.StateMachine(["off", "on"], [("off", "on", *conditions)], **options)


def test_transitions_are_located_and_listed(run):
    result = run(GEARBOX, 3.1, {"speed": blocks.Sine(20.0)})
    names, times = log(result)
    assert names == ["first -> second", "second -> third", "third -> second", "second -> first"]
    assert_allclose(times, [*np.arcsin([0.4, 0.8]), *(np.pi - np.arcsin([0.7, 0.3]))], rtol=1e-13)
    assert [key for key, _ in itertools.groupby(result["b"])] == [40, 25, 16, 25, 40]


def test_a_gearbox_started_at_speed_shifts_at_once(run):
    result = run(GEARBOX, 6.0, {"speed": blocks.Constant(30.0)}, t_start=5.0)
    assert log(result) == (["first -> second", "second -> third"], [5.0, 5.0])
    assert set(result["b"]) == {16} and set(result["b.state"]) == {2}


def test_of_transitions_that_come_true_together_only_the_first_is_taken(run):
    machine = blocks.StateMachine(["a", "b", "c"], [("a", "c", "v > 1"), ("a", "b", "v > 1")])
    assert log(run(machine, 2.0, {"v": blocks.Clock()}))[0] == ["a -> c"]


def test_a_chain_of_timers_stays_on_the_ticks_of_a_clock():
    blink = blocks.StateMachine(["off", "on"], [("off", "on", "after(0.1)"), ("on", "off", "after(0.2)")])
    result = wired("blink hold", blink=blink, hold=blocks.ZOH(30.0)).simulate(60.0, dt=30.0, engine="python")
    assert_allclose(log(result)[1][1::2], 0.3 * np.arange(1, 201), rtol=5e-16)
    assert_array_equal(result["hold"], 0)


def test_timers_count_from_the_start_and_from_each_entry(run):
    machine = blocks.StateMachine(["a"], [("a", "a", "after(2)")])
    assert log(run(machine, 15.0, t_start=10.0))[1] == [12.0, 14.0]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("v >= 2", [2]),
        ("v > 1 and after(3)", [3]),
        ("v > 3 and after(1)", [3]),
        ("v > 3 and not after(2)", []),
        ("v > 3 or after(1.5)", [1.5]),
        ("not (v < 2 or v > 3)", [2]),
        ("2.5 < v < 2.5001", [2.5]),
        ("1e9 * v > 4e9 or 1e-9 * (v - 1) / 2 > 1e-9", [3]),
        ("v - 1", [1]),
        (lambda u: u[0] ** 2 - 2, [np.sqrt(2)]),
    ],
)
def test_a_condition_comes_true_when_it_should(run, condition, expected):
    assert_allclose(log(run(two_states(condition, inputs=["v"]), 5.0, {"v": blocks.Clock()}))[1], expected)


def test_equality_passes_only_an_inclusive_test(run):
    ends = [
        run(two_states(c), 1.0, {"v": blocks.Constant(0.3)})["b"][-1]
        for c in ("v > 0.3", "v >= 0.3", "not v > 0.3")
    ]
    assert ends == [0, 1, 1]


def test_a_transition_from_any_state_and_elements_of_a_vector(run):
    machine = blocks.StateMachine(["a", "b", "fault"], [("*", "fault", "x[1] > 4"), ("a", "b", "x[0] > 1")])
    names, times = log(run(machine, 5.0, {"x": blocks.Ramp([1.0, 2.0])}))
    assert names == ["a -> b", "* -> fault"]
    assert_allclose(times, [1, 2])


def test_a_thermostat_closes_a_loop(engine):
    heater = blocks.StateMachine(
        {"off": -1, "on": 2}, [("off", "on", "T <= 0"), ("on", "off", "T > 1 or after(9)")]
    )
    result = wired("heater room heater", heater=heater, room=blocks.Integrator()).simulate(4.0, engine=engine)
    assert_allclose(log(result)[1], [0, 0.5, 1.5, 2, 3, 3.5], atol=1e-12)


def test_parameters_change_by_name_and_the_state_carries_over(fed):
    run = sf.Simulation(fed(GEARBOX, speed=blocks.Clock()))
    run.advance(9.0)
    run.set_parameter("b.params.up", 7.5)
    run.set_parameter("b.states.third", 10.0)
    run.advance(17.0)
    assert_allclose(log(run.result)[1], [8, 15])
    assert run["b"] == 10


def test_a_cycle_that_takes_no_time_is_an_error(run):
    machine = blocks.StateMachine(["a", "b"], [("a", "b", "v > 1"), ("b", "a", "v > 0")])
    with pytest.raises(sf.ZenoError, match="b ") as caught:
        run(machine, 2.0, {"v": blocks.Clock()})
    assert caught.value.t == pytest.approx(1.0)


def test_the_scope_names_the_states(run):
    import matplotlib.pyplot as plt

    figure = run(GEARBOX, 1.0, {"speed": blocks.Sine(20.0)}).scope("b.state")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["first", "second", "third"]
    plt.close(figure)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("v == 2", "give a range"),
        ("v * w > 1", "not a sum of inputs"),
        ("print('ran')", "not a sum of inputs"),
        ("v >", "Write it as in"),
        ("v / 0 > 1", "not a sum"),
        ("v > 1e999", "not finite"),
        ("after(v)", "takes a time"),
        (" and ".join(["(a or b)"] * 7), "more than 64"),
        ("(" * 240 + "v" + ")" * 240, "Write it as in"),
        (3.0, "after"),
        (lambda t, u: 1.0, r"function of \(u\)"),
    ],
)
def test_a_bad_condition_names_its_transition(condition, message):
    with pytest.raises(sf.ArgumentError, match=f"off -> on.*{message}"):
        two_states(condition)


def test_other_mistakes_name_the_cure(run):
    with pytest.raises(sf.ArgumentError, match="Did you mean 'off'"):
        two_states("v", initial="of")
    with pytest.raises(sf.ArgumentError, match="Did you mean 'speed'"):
        two_states("sped > 1", inputs=["speed"])
    with pytest.raises(sf.WiringError, match="pick one element"):
        run(two_states("v > 1"), 1.0, {"v": blocks.Constant([1, 2])})
    with pytest.raises(sf.SimulationError, match="True or False"):
        run(two_states(lambda u: u[0] > 1), 1.0, {"u": blocks.Clock()})


def test_an_operating_point_is_in_the_state_that_its_equilibrium_calls_for():
    drive = blocks.StateMachine({"low": 10, "high": 20}, [("low", "high", "v > 8 and after(5)")])
    d = wired("drive car drive", drive=drive, car=blocks.ODE(lambda t, x, u: u - x, 0.0))
    point = sf.operating_point(d)
    result = d.simulate(1.0, at=point, engine="python")
    assert_allclose(result["car"], 20)
    assert point["drive.state"] == 1 and not result.events
    blink = blocks.StateMachine(["a", "b"], [("a", "b", "after(1)"), ("b", "a", "after(1)")])
    with pytest.raises(sf.SolverError, match="blink keeps changing"):
        sf.operating_point(wired(blink=blink))
