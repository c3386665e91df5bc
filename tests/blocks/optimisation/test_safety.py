import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from safeflow.problems import Ball, Box, Constraints, Polyhedron


def loop(safety, x0, nominal, drift=lambda x: 0 * x):
    d = sf.Diagram()
    plant = blocks.ODE(lambda t, x, u: drift(x) + u, x0, inputs=np.size(x0))
    d.chain(d.add("nominal", nominal), d.add("filter", safety), d.add("plant", plant), "filter.x")
    return d


def test_the_barrier_form_slows_the_approach():
    result = loop(blocks.SafetyFilter(0, 1, Box(upper=1), alpha=2), 0, blocks.Constant(1)).simulate(3, dt=0.1)
    t = result.t
    assert_allclose(result["plant"], np.where(t < 0.5, t, 1 - 0.5 * np.exp(1 - 2 * t)), atol=1e-5)


def test_the_projection_form_acts_only_on_the_boundary_and_lets_go():
    d = loop(blocks.SafetyFilter(0, 1, Box(upper=1), alpha=np.inf), 0, blocks.Step(2, final=-1, initial=1))
    result = d.simulate(3, dt=0.1)
    assert_allclose(result["plant"], np.minimum(np.minimum(result.t, 1), 3 - result.t), atol=1e-9)


def test_the_projection_form_slides_along_a_circle():
    safety = blocks.SafetyFilter(lambda x: [0, -1], lambda x: np.eye(2), Ball(), alpha=np.inf)
    t = np.linspace(0, 4, 9)
    result = loop(safety, [0.6, 0], blocks.Constant([0, 0]), lambda x: np.array([0, -1])).simulate(
        4.8, t_eval=0.8 + t
    )
    angle = 2 * np.arctan(np.tan(np.arcsin(0.6) / 2) * np.exp(-t))
    assert_allclose(result["plant"], np.column_stack([np.sin(angle), -np.cos(angle)]), atol=1e-5)


def test_an_obstacle_is_avoided_with_admissible_inputs():
    outside = Constraints(lambda x: 1 - x @ x, lambda x: -2 * x)
    safety = blocks.SafetyFilter(np.zeros((2, 2)), np.eye(2), outside, alpha=2, input_set=Box(-0.8, 0.8))
    result = loop(safety, [-3, 0.2], blocks.Constant([1, 0])).simulate(12, dt=0.05)
    assert np.linalg.norm(result["plant"], axis=1).min() >= 1 and result["plant"][-1, 0] > 2
    assert np.abs(result["filter"]).max() == 0.8


def test_equalities_decay_at_the_rate_alpha():
    safety = blocks.SafetyFilter(np.zeros((2, 2)), np.eye(2), Polyhedron(H=[[1, -1]], c_h=[0]), alpha=3)
    result = loop(safety, [1, 0], blocks.Constant([1, 0])).simulate(1, dt=0.25)
    assert_allclose(result["plant"] @ [1, -1], np.exp(-3 * result.t), atol=1e-6)


def test_having_no_safe_input_is_an_error_that_names_the_block():
    safety = blocks.SafetyFilter(lambda x: [2], 1, Box(upper=1), input_set=Box(-1, 1))
    with pytest.raises(sf.SimulationError, match="filter.*no admissible input is safe"):
        loop(safety, -3, blocks.Constant(0), lambda x: 2).simulate(9)


def test_sizes_that_disagree_are_named():
    with pytest.raises(sf.ArgumentError, match="number of states"):
        blocks.SafetyFilter(np.eye(2), np.ones((3, 1)), Box(0, 1))
