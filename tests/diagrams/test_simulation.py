import copy
import io
import signal
import sys
import threading

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired


def sampled_loop():
    d = wired(
        "err adc k sum late plant err.u2",
        err=blocks.Sum("+-"),
        adc=blocks.ZOH(0.1),
        k=blocks.Gain(1.0),
        sum=ct.tf([0.1, 0], [1, -1], 0.1),
        late=blocks.Delay(0.25),
        plant=ct.tf(1, [1, 1]),
    )
    d.export_input("r", "err.u1")
    return d


@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_run_in_pieces_equals_the_run_in_one_go(dt, engine):
    whole = sampled_loop().simulate(3, dt=dt, inputs={"r": 1}, engine=engine)
    run = sf.Simulation(sampled_loop(), dt=dt, inputs={"r": 1}, engine=engine)
    for t in (0, 0.1, 0.1, 0.17, 0.1 + 0.2, 1.25, 3):
        run.advance(t)
        assert run.t == t
    assert run["sum"] == pytest.approx(whole["sum"][-1], abs=1e-13)
    if dt:
        assert_array_equal(run.result.t, whole.t)
        assert_allclose(run.result["plant"], whole["plant"], atol=1e-13)


def test_a_new_input_is_seen_by_the_tick_at_that_time(engine):
    d = wired("hold total", hold=blocks.ZOH(1), total=ct.ss(1, 1, 1, 0, 1))
    d.export_input("u", "hold")
    run = sf.Simulation(d, dt=1, engine=engine)
    for step, value in enumerate([1, 10, 100]):
        run.set_input("u", value)
        assert run["hold"] == value
        run.advance(step + 1)
    assert_array_equal(run.result["hold"], [1, 10, 100, 100])
    assert_array_equal(run.result["total"], [0, 1, 11, 111])


def test_a_new_input_is_a_jump_in_the_result_and_passes_through_a_delay(engine):
    d = wired(late=blocks.Delay(1))
    d.export_input("u", "late")
    run = sf.Simulation(d, inputs={"u": 0}, engine=engine)
    run.advance(0.5)
    run.set_input("u", 2)
    run.advance(2)
    result = run.result
    assert_array_equal(result["u"][result.t == 0.5], [0, 2])
    assert_array_equal(result["late"][result.t == 1.5], [0, 2])


def test_a_parameter_changes_from_now_on(engine):
    d = wired("one k x", one=blocks.Constant(1), k=blocks.Gain(1), x=blocks.Integrator())
    run = sf.Simulation(d, dt=1, engine=engine)
    run.advance(2)
    run.set_parameter("k.k", -3)
    run.advance(4)
    assert_allclose(run.result["x"], [0, 1, 2, -1, -4], atol=1e-14)
    assert_array_equal(run.result["k"], [1, 1, -3, -3, -3])
    assert d.simulate(1)["k"][0] == 1


def test_a_period_can_change(engine):
    d = wired("one x hold", one=blocks.Constant(1), x=blocks.Integrator(), hold=blocks.ZOH(1))
    run = sf.Simulation(d, dt=1, engine=engine)
    run.advance(1.5)
    run.set_parameter("hold.period", 3)
    run.advance(6)
    assert_allclose(run.result["hold"], [0, 1, 1, 3, 3, 3, 6])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("late.time", 1.0, "another delay"),
        ("plant.x0", 0.0, "only sets the start"),
        ("k.k", "two", "real numbers"),
        ("k.k", [1, 2], "width"),
    ],
)
def test_a_refused_change_loses_nothing(name, value, message):
    run = sf.Simulation(sampled_loop(), inputs={"r": 1})
    run.advance(1)
    with pytest.raises(sf.SafeflowError, match=message):
        run.set_parameter(name, value)
    run.advance(2)
    assert run["plant"] == pytest.approx(sampled_loop().simulate(2, inputs={"r": 1})["plant"][-1], abs=1e-13)


@pytest.mark.parametrize("duplicate", [sf.Simulation.copy, copy.deepcopy])
@pytest.mark.parametrize("at", [None, 1.0, 1.03])
def test_a_copy_goes_on_like_its_original_and_apart_from_it(duplicate, at, engine):
    run = sf.Simulation(sampled_loop(), dt=0.1, inputs={"r": 1}, engine=engine)
    if at:
        run.advance(at)
    same, other = duplicate(run), duplicate(run)
    other.set_input("r", -1)
    for each in (other, run, same):
        each.advance(3)
    assert_array_equal(same.result["plant"], run.result["plant"])
    assert other["plant"] < 0 < run["plant"]


def test_events_and_guards_carry_over_a_change(engine):
    d = wired("u clip x", u=blocks.Sine(2), clip=blocks.Saturation(-1, 1), x=blocks.Integrator())
    run = sf.Simulation(d, engine=engine)
    run.advance(1)
    run.set_parameter("clip.lower", -np.sqrt(2))
    run.advance(4)
    assert_allclose([event.t for event in run.result.events], np.pi * np.array([1 / 6, 5 / 6, 5 / 4]))


def test_an_external_input_needs_a_value():
    with pytest.raises(sf.WiringError, match="external input r has no value"):
        sampled_loop().simulate(1)
    with pytest.raises(sf.WiringError, match="no external input 'ref'"):
        sampled_loop().simulate(1, inputs={"ref": 1})


def test_time_cannot_go_back():
    run = sf.Simulation(wired(step=blocks.Step()))
    run.advance(2)
    with pytest.raises(sf.ArgumentError, match="the run is at 2"):
        run.advance(1)


def test_ctrl_c_leaves_the_result_and_a_run_that_can_go_on(engine):
    d = wired("u hold x", u=blocks.Sine(), hold=blocks.ZOH(1e-3), x=blocks.Integrator())
    run = sf.Simulation(d, dt=1.0, engine=engine)
    run.advance(1)
    threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        run.advance(9e5)
    assert caught.value.result.status == "interrupted"
    assert 1 <= caught.value.result.t[-1] <= run.t < 9e5
    run.advance(end := np.ceil(run.t) + 1)
    assert run["x"] == pytest.approx(
        1e-3 * np.sin((end - 1e-3) / 2) * np.sin(end / 2) / np.sin(5e-4), abs=1e-8
    )
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interrupt_inside_a_users_function_leaves_the_result():
    def impatient(t):
        if t > 1.2:
            raise KeyboardInterrupt
        return t

    with pytest.raises(sf.Interrupted) as caught:
        wired(u=blocks.Source(impatient)).simulate(2, dt=0.5)
    assert_array_equal(caught.value.result["u"], [0, 0.5, 1])


def test_a_failed_simulation_keeps_its_result_and_refuses_to_go_on():
    run = sf.Simulation(wired(u=blocks.Source(lambda t: 1 / (1.5 - t))), dt=0.5)
    with pytest.raises(sf.SimulationError, match="ZeroDivisionError"):
        run.advance(2)
    with pytest.raises(sf.SimulationError, match="failed"):
        run.advance(3)
    assert (run.result.status, run.result.t.tolist()) == ("failed", [0, 0.5, 1])


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_the_progress_bar_shows_in_terminals_only(terminal, progress, shown, engine, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("safeflow.diagrams._engines.driver._BAR_AFTER", 0.0)
    wired("u hold", u=blocks.Sine(), hold=blocks.ZOH(0.01)).simulate(5, progress=progress, engine=engine)
    assert ("of 5" in screen.getvalue()) == shown


def test_threads_that_share_a_diagram_do_not_interfere(engine):
    d, results = sampled_loop(), {}

    def work(r):
        results[r] = d.simulate(20, dt=0.1, inputs={"r": r}, engine=engine)["plant"]

    threads = [threading.Thread(target=work, args=[r]) for r in (1, 2, 4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_array_equal(results[4], 4 * results[1])
    assert_array_equal(results[2], 2 * results[1])


@pytest.mark.parametrize(("old", "new"), [([0.1, 1], [0.5, 1]), ([1e-4, 2e-2, 1], [1, 2, 1])])
def test_a_transfer_function_at_rest_stays_there_when_its_poles_move(old, new):
    run = sf.Simulation(wired("u lag", u=blocks.Constant(1), lag=ct.tf(1, old)))
    run.advance(10)
    run.set_parameter("lag.den", new)
    run.advance(10.1)
    assert run["lag"] == pytest.approx(1, abs=1e-9)
