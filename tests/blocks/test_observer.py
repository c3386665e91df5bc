import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import safeflow as sf
from safeflow import blocks
from wiring import wired

SPRING = ct.ss([[0, 1], [-2, -0.1]], [[0], [1]], [[1, 0]], 0.5, states=["place", "speed"])
X0 = np.array([1.0, -0.5])


def observed(system, gain):
    parts = {"u": blocks.Sine(), "plant": blocks.Plant(system, X0), "observer": blocks.Observer(system, gain)}
    return wired("u plant observer.measurement", "u observer", **parts)


def test_the_error_decays_by_the_placed_poles_whatever_the_input():
    gain = ct.place(SPRING.A.T, SPRING.C.T, [-2, -3]).T
    result = observed(SPRING, gain).simulate(3.0, dt=0.5, rtol=1e-10, atol=1e-12)
    errors = np.array([expm((SPRING.A - gain @ SPRING.C) * t) @ X0 for t in result.t])
    assert_allclose(result["plant.x"] - result["observer"], errors, atol=1e-8)
    assert_allclose(result["observer.residual"], errors[:, 0], atol=1e-8)
    assert_allclose(result["observer.speed"], result["observer"][:, 1])


def test_a_deadbeat_observer_is_exact_after_as_many_ticks_as_states():
    sampled = ct.c2d(SPRING, 0.5)
    gain = ct.place_acker(sampled.A.T, sampled.C.T, [0, 0])
    result = observed(sampled, gain).simulate(3.0, dt=0.5)
    errors = np.abs(result["plant.x"] - result["observer"]).max(axis=1)
    assert errors[1] > 0.1 and errors[2:].max() < 1e-12


def test_a_nonlinear_model_is_copied():
    decay = ct.nlsys(lambda t, x, u, p: -(x**3), inputs=0, states=1, outputs=1)
    d = wired("plant observer", plant=blocks.Plant(decay, 1.0), observer=blocks.Observer(decay, 0.0, x0=2.0))
    result = d.simulate(2.0, dt=1.0)
    assert_allclose(result["observer"], 1 / np.sqrt(0.25 + 2 * result.t), rtol=1e-5)


def test_state_feedback_through_an_observer_has_both_sets_of_poles():
    plant = ct.ss(SPRING.A, SPRING.B, SPRING.C, 0)
    observer = blocks.Observer(plant, ct.place(plant.A.T, plant.C.T, [-5, -6]).T)
    law = blocks.Gain(-ct.place(plant.A, plant.B, [-1, -2]))
    d = wired(
        "plant observer.measurement law plant", "law observer.u", plant=plant, observer=observer, law=law
    )
    assert_allclose(np.sort(sf.linearize(d, "plant.u", "plant").poles()), [-6, -5, -2, -1], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sys": ct.tf(1, [1, 1]), "L": 1}, "ct.ss"),
        ({"sys": SPRING, "L": [[1, 2]]}, r"shape \(2, 1\)"),
        ({"sys": SPRING, "L": [1, 2], "period": 0.1}, "ct.c2d"),
    ],
)
def test_a_bad_argument_names_the_cure(arguments, message):
    with pytest.raises(sf.ArgumentError, match=f"Observer.*{message}"):
        blocks.Observer(**arguments)


def test_a_linear_model_keeps_the_names_of_signals_and_states():
    model = sf.linearize(observed(SPRING, [1, 1]), "u", ["plant.x", "observer.speed", "plant.u"])
    assert model.output_labels == ["plant_place", "plant_speed", "observer_speed", "plant_u"]
    assert model.state_labels == ["observer_place", "observer_speed", "plant_place", "plant_speed"]
