"""Sliders, and the plots of a sweep."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired

RAMP = wired("rate gain level", rate=blocks.Constant(1.0), gain=blocks.Gain(2.0), level=blocks.Integrator())


def test_a_slider_starts_at_the_diagrams_value_and_redraws_the_scope():
    panel = sf.explore(
        RAMP, {"gain.k": (0, 10), "level.x0": [-1, 0, 3, 4, 5], "rate.value": (2, 4, 0.5)}, "level", t_end=1.0
    )
    assert [slider.value for slider in panel.sliders.values()] == [2, 0, 3]
    before = bytes(panel.children[-1].value)
    panel.sliders["gain.k"].value = 5
    assert_allclose(panel.result["level"][-1], 15)
    assert before.startswith(b"\x89PNG") and bytes(panel.children[-1].value) != before
    assert not plt.get_fignums()


def test_a_value_that_fails_shows_its_error_until_the_slider_moves_back():
    panel = sf.explore(RAMP, {"level.upper": (-1, 3)}, "level", t_end=1.0)
    panel.sliders["level.upper"].value = -1
    assert "outside the limits" in panel.children[-2].value
    panel.sliders["level.upper"].value = 1
    assert panel.children[-2].value == ""


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"gain.kk": (0, 1)}, "Did you mean 'k'"),
        ({"gain.k": (1, 0)}, "low, high"),
        ({"gain.k": 3}, "low, high"),
    ],
)
def test_a_mistake_in_the_call_is_raised(parameters, message):
    with pytest.raises(sf.ArgumentError, match=message):
        sf.explore(RAMP, parameters, t_end=1.0)


def test_a_sweep_plots_its_signals_and_its_measures():
    runs = sf.studies.sweep(RAMP, {"level.x0": [0], "gain.k": [3, 1], "rate.value": [1, 2]}, t_end=1.0)
    for figure in (runs.scope("level"), runs.plot("level")):
        assert figure.legends[0].get_texts()[1].get_text() == "gain.k = 3, rate.value = 2"
        assert_allclose([line.get_ydata()[-1] for line in figure.axes[0].lines], [3, 6, 1, 2])
    (ax,) = runs.plot("final level.y").axes
    assert ax.get_xlabel() == "gain.k"
    assert_allclose([line.get_xydata() for line in ax.lines], [[[1, 1], [3, 3]], [[1, 2], [3, 6]]])
    plt.close("all")
