import numpy as np
import pytest
from numpy.testing import assert_array_equal

import safeflow as sf
from safeflow import blocks


@pytest.mark.parametrize(
    ("block", "inputs", "outputs"),
    [
        (blocks.Gain(2), {"u": [1, 2]}, {"y": [2, 4]}),
        (blocks.Gain([2, 3]), {"u": [1, 2]}, {"y": [2, 6]}),
        (blocks.Gain([[1, 2], [3, 4], [5, 6]]), {"u": [1, -2]}, {"y": [-3, -5, -7]}),
        (blocks.Sum("-++"), {"u1": [1, 2], "u2": [10, 20], "u3": [0, 5]}, {"y": [9, 23]}),
        (blocks.Product(), {"u1": 3, "u2": -2}, {"y": -6}),
        (blocks.Product("/**"), {"u1": [2, 4], "u2": [3, 5], "u3": [1, -2]}, {"y": [1.5, -2.5]}),
        (blocks.Function(lambda u: u @ u), {"u": [3, 4]}, {"y": 25}),
        (blocks.Mux(3), {"u1": 1, "u2": [2, 3], "u3": 4}, {"y": [1, 2, 3, 4]}),
        (blocks.Mux([200, 1]), {"u1": np.arange(200), "u2": 200}, {"y": np.arange(201)}),
        (blocks.Demux(2), {"u": [1, 2]}, {"y1": 1, "y2": 2}),
        (blocks.Demux([1, 200]), {"u": np.arange(201)}, {"y1": 0, "y2": np.arange(1, 201)}),
        (blocks.Selector([2, 0, -1]), {"u": [5, 6, 7]}, {"y": [7, 5, 7]}),
        (blocks.Selector([0, 0]), {"u": 5}, {"y": [5, 5]}),
    ],
)
def test_output_is_the_formula(run, block, inputs, outputs):
    r = run(block, 0, {port: blocks.Constant(value) for port, value in inputs.items()})
    for port, value in outputs.items():
        assert_array_equal(r[f"b.{port}"][0], value)


def test_a_loop_through_mux_and_demux_is_not_algebraic_unless_an_element_loops():
    d = sf.Diagram()
    d.chain(d.add("one", blocks.Constant(1)), d.add("mux", blocks.Mux()), d.add("demux", blocks.Demux()))
    d.chain("demux.y1", d.add("double", blocks.Gain(2)), "mux.u2")
    assert d.simulate(0, engine="python")["demux.y2"][0] == 2


def test_division_by_zero_names_the_block(run):
    with pytest.raises(sf.SimulationError, match="of b is inf at t = 1"):
        run(blocks.Product("/"), 2, {"u1": blocks.Step(1, 0, 1)})


def test_selector_out_of_range_names_the_block(run):
    with pytest.raises(sf.WiringError, match="b: the index 2 is out of range"):
        run(blocks.Selector(2), 1, {"u": blocks.Constant([1, 2])})
