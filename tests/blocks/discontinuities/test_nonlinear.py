import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from safeflow import blocks

LOWER, UPPER = np.array([-0.5, -np.inf]), np.array([0.25, 0.5])


@pytest.mark.parametrize(
    ("block", "formula"),
    [
        (blocks.Saturation(LOWER, UPPER), lambda u: np.clip(u, LOWER, UPPER)),
        (blocks.Saturation(-0.5, 0.5), lambda u: np.clip(u, -0.5, 0.5)),
        (blocks.DeadZone(LOWER, UPPER), lambda u: np.maximum(u - UPPER, 0) + np.minimum(u - LOWER, 0)),
        (blocks.Lookup([-1, 0, 0.5], [3, 1, 2]), lambda u: np.interp(u, [-1, 0, 0.5], [3, 1, 2])),
        (blocks.Lookup([-1, 0, 1], [1, 0, 1], extrapolate=True), np.abs),
        (blocks.Min(1), lambda u: u.min(axis=1)),
        (blocks.Max(1), lambda u: u.max(axis=1)),
    ],
    ids=lambda value: "" if callable(value) else repr(value),
)
def test_output_is_the_formula(run, block, formula):
    r = run(block, 7, {"u": blocks.Sine([1, 2], [1, 3])})
    assert_allclose(r["b"], formula(r["u"]), atol=1e-15)


@pytest.mark.parametrize(
    ("block", "corners", "area"),
    [
        (blocks.Saturation(0.3, 1.1), [0.3, 1.1], 0.09 + 0.56 + 0.99),
        (blocks.DeadZone(0.3, 1.1), [0.3, 1.1], 0.405 - 0.045),
        (blocks.Lookup([0.3, 0.7, 1.1], [0, 1, 0]), [0.3, 0.7, 1.1], 0.4),
    ],
    ids=lambda value: "" if callable(value) else repr(value),
)
def test_corners_are_located(fed, block, corners, area):
    d = fed(block, u=blocks.Clock())
    d.chain("b", d.add("area", blocks.Integrator()))
    r = d.simulate(2, rtol=1e-8, engine="python")
    assert_allclose([event.t for event in r.events], corners, atol=1e-12)
    assert_allclose(r["area"][-1], area, atol=1e-7)


@pytest.mark.parametrize(("kind", "formula"), [(blocks.Min, np.min), (blocks.Max, np.max)])
def test_extremes_of_several_vectors(run, kind, formula):
    r = run(kind(3), 7, {f"u{i}": blocks.Sine([1, 2], i) for i in (1, 2, 3)})
    assert_array_equal(r["b"], formula([r["u1"], r["u2"], r["u3"]], axis=0))


def test_only_a_change_of_leader_is_an_event(run):
    sources = {"u1": blocks.Constant(1), "u2": blocks.Clock(), "u3": blocks.Ramp(2, initial=-1.5)}
    assert_allclose([event.t for event in run(blocks.Max(3), 3, sources).events], [1, 1.5], atol=1e-12)


def test_inputs_equal_to_rounding_do_not_flicker(run):
    twin = blocks.Source(lambda t: (np.sin(t) / 3) * 3, breakpoints=[])
    assert not run(blocks.Max(), 10, {"u1": blocks.Sine(), "u2": twin}).events
