"""Editing a diagram as one does in a notebook, and the advice that mistakes get."""

import warnings

import control as ct
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks
from wiring import wired

PAIR = ct.ss(-np.eye(2), [[1], [2]], np.eye(2), 0, outputs=["a", "b"])


@pytest.fixture
def d():
    parts = {"one": blocks.Constant(1), "two": blocks.Constant(2), "pair": PAIR}
    return wired("one pair", **parts, add=blocks.Sum("++"), gain=blocks.Gain(10))


def test_making_a_wire_again_changes_nothing(d):
    for spelling in ("pair.b", "pair.y[1]", "pair.y[-1]"):
        d.chain("one", "add", "gain")
        d.connect(spelling, "add.u2")
        d.export_output("y", "gain")
    assert "5 wires" in repr(d)
    assert d.simulate(1.0)["y"][-1] == pytest.approx(10 * (1 + 2 * (1 - np.exp(-1))))


def test_a_wire_is_moved_and_a_copy_keeps_its_own(d):
    d.remove("add")
    d.connect("one", "gain")
    before = d.copy()
    with pytest.raises(sf.WiringError, match="no wire from two.y to gain.u. The wires there are: one.y"):
        d.disconnect("two", "gain")
    d.disconnect("one", "gain")
    d.connect("pair.a", "gain")
    d.disconnect("gain")
    d.connect("two", "gain")
    assert [each.simulate(1.0)["gain"][-1] for each in (before, d)] == [10, 20]


def test_a_removed_block_takes_its_wires_and_exported_outputs(d):
    d.export_input("r", "add.u2")
    d.chain("one", "add", "gain")
    d.export_output("y", "add")
    d.remove("add")
    d.chain("r", d.add("add", blocks.Gain(3)), "gain")
    result = d.simulate(1.0, inputs={"r": 2})
    assert result["gain"][-1] == 60 and "y" not in result
    with pytest.raises(sf.SafeflowError, match="Did you mean 'gain'"):
        d.remove("gian")


@pytest.mark.parametrize(
    ("wires", "advice"),
    [
        ([("one", "gain"), ("two", "gain")], "add them with a Sum"),
        ([("one", "add"), ("two", "add")], 'Did you mean "add.u2"'),
        ([("one", "add"), ("one", "add.u2"), ("two", "add")], "one more sign"),
        ([("one", "gain"), ("two", "gain.u[1]")], "whole or element by element"),
    ],
)
def test_a_sum_is_advised_only_where_it_is_the_cure(d, wires, advice):
    with pytest.raises(sf.WiringError, match=advice) as caught:
        for wire in wires:
            d.connect(*wire)
    assert ("with a Sum" in str(caught.value)) == ("with a Sum" in advice)


@pytest.mark.parametrize("chains", [["law plant"], ["law clip plant"], ["r err clip plant", "law err.u2"]])
def test_a_flat_gain_is_blamed_wherever_its_width_arrives(chains):
    parts = {"r": blocks.Step(), "err": blocks.Sum("+-"), "clip": blocks.Saturation(-1, 1)}
    used = {name: block for name, block in parts.items() if name in " ".join(chains).split()}
    with pytest.raises(sf.WiringError, match=r"^law gives 2 values(?s:.*)Gain\(\[\[k1, k2\]\]\)"):
        wired("plant.x law", *chains, plant=PAIR, law=blocks.Gain([1.0, 2.0]), **used).simulate(1.0)


def test_noise_blocks_with_one_seed_draw_a_warning():
    d = wired(w=blocks.Noise(0.1), v=blocks.Noise(0.2, std=3))
    with pytest.warns(sf.SafeflowWarning, match="v and w have the same seed"):
        d.simulate(1.0)
    with warnings.catch_warnings(action="error"):
        d.replace({"v.seed": 1}).simulate(1.0)
