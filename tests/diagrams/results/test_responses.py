import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks


def response(system, step=None, t_end=30, **options):
    d = sf.Diagram("step")
    d.chain(d.add("r", step or blocks.Step()), d.add("g", blocks.Plant(system, "steady" if step else None)))
    return d.simulate(t_end, engine="python", **options)


def test_first_order_metrics_are_the_formulas():
    info = response(ct.tf(3, [2, 1]), t_end=60, dt=0.02).step_info("g")
    assert_allclose(
        [info.rise_time, info.settling_time, info.final], [2 * np.log(9), 2 * np.log(50), 3], rtol=1e-5
    )
    assert info.overshoot == info.undershoot == 0


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_later_step_down_from_another_level(dt):
    info = response(ct.tf(4, [1, 1.2, 4]), blocks.Step(2, 3, 5), dt=dt).step_info("g", start=2)
    overshoot = np.exp(-np.pi * 0.3 / np.sqrt(0.91))
    assert_allclose([info.overshoot, info.peak], [100 * overshoot, 3 - 2 * overshoot], rtol=2e-3)
    assert_allclose(info.peak_time, np.pi / (2 * np.sqrt(0.91)), atol=0.03)


@pytest.mark.parametrize("system", [ct.tf([-1, 1], [1, 1, 1]), ct.tf([0.2], [1, -1.3, 0.5], 0.1)])
def test_metrics_are_python_controls(system):
    r = response(system, t_end=45, dt=system.dt or 0.001)
    info, theirs = r.step_info("g"), ct.step_info(system, T=r.t)
    names = ["RiseTime", "SettlingTime", "Overshoot", "Undershoot", "Peak", "PeakTime", "SteadyStateValue"]
    assert_allclose([info[name] for name in names], [theirs[name] for name in names], atol=1e-3)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_feedthrough_counts_from_before_the_jump(dt):
    info = response(ct.tf([2, 1], [1, 1]), blocks.Step(1), dt=dt).step_info("g", start=1)
    assert_allclose([info.rise_time, info.overshoot, info.peak_time], [0, 100, 0], atol=1e-9)


def test_a_level_never_reached_takes_for_ever():
    info = response(ct.tf(0.5, [1, 1])).step_info("g", final=1)
    assert info.rise_time == info.settling_time == np.inf


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (ct.tf(1, [1, 0]), {}, "still moving"),
        (ct.tf(1, [1, 1]), {"final": 0}, "no step"),
        (ct.tf(1, [1, 1]), {"start": 99}, "start is 99"),
        (ct.tf(1, [1, 1]), {"band": 2}, "fractions"),
        (ct.ss(-1, 1, [[1], [2]], 0), {}, "Pick one element"),
    ],
)
def test_a_mistake_names_its_cure(system, options, message):
    with pytest.raises(sf.ArgumentError, match=message):
        response(system).step_info("g", **options)


def test_time_response_is_python_controls():
    system = ct.tf(1, [1, 1, 1])
    ours = response(system, dt=0.1).to_response("g.y", "r")
    assert (ours.output_labels, ours.input_labels, ours.issiso) == (["g_y"], ["r"], True)
    assert_allclose(ours.outputs, ct.step_response(system, ours.time).outputs, atol=1e-12)
    assert_array_equal(ours.inputs, 1)


@pytest.mark.parametrize("inputs", [(), "r"])
def test_time_response_has_each_time_once_and_plots(inputs):
    import matplotlib.pyplot as plt

    ours = response(ct.tf(1, [1, 1, 1]), blocks.Step(1)).to_response(inputs=inputs)
    assert ours.output_labels == ["r_y", "g_y", "g_x[0]", "g_x[1]"]
    assert (np.diff(ours.time) > 0).all()
    assert ours.outputs[0][ours.time == 1] == 1
    plt.close(ours.plot().figure)
