"""What the FMI standard asks of an importer, on the models of strict.c."""

import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks

versions = pytest.mark.parametrize("version", [2, 3])
BOUNCES = [0.4515236410, 1.0836567384, 1.5261499065]


def driven(path, source=None, **options):
    d = sf.Diagram()
    d.add("fmu", blocks.FMU(path, **options))
    if source is not None:
        d.connect(d.add("u", source), "fmu")
    return d


@versions
def test_the_standards_bouncing_ball_bounces_and_comes_to_rest(build_fmu, version):
    result = driven(build_fmu("ball", version), parameters={"c": 0.7, "steady": True}).simulate(3.0)
    assert [event.t for event in result.events[:3]] == pytest.approx(BOUNCES, abs=1e-9)
    # It lands at 4.43 m/s, and 4.43 * 0.7^n is first below 0.1 for n = 11.
    assert len(result.events) == 11
    assert (result["fmu.mass.s"][-1], result["fmu.v"][-1]) == (np.finfo(float).tiny, 0)


@versions
@pytest.mark.parametrize("depth", [1e-2, 1e-9])
def test_a_discard_beyond_an_event_shortens_the_step(build_fmu, version, depth):
    d = driven(build_fmu("ball", version), parameters={"c": 0.7, "depth": depth})
    assert [event.t for event in d.simulate(1.6, max_step=0.3).events] == pytest.approx(BOUNCES, abs=1e-9)


def test_a_discard_that_no_step_avoids_is_reported(build_fmu):
    with pytest.raises(sf.SimulationError, match=r"(?s)fmu failed at t = 0\.319275.*too deep"):
        driven(build_fmu("ball"), parameters={"depth": -0.5}).simulate(1.0)


@versions
@pytest.mark.parametrize("period", [None, 0.25])
def test_the_first_sample_sees_the_wired_input(build_fmu, version, period):
    result = driven(build_fmu("hold", version), blocks.Constant(3.0), period=period).simulate(0.5, dt=0.25)
    assert result["fmu.v"].tolist() == [3, 3, 3]


def test_a_sampler_in_its_own_feedback_reads_its_output_from_before_the_sample(build_fmu):
    d = driven(build_fmu("hold"), blocks.Function(lambda v: v + 1))
    d.connect("fmu.v", "u")
    assert d.simulate(0.5, dt=0.25, engine="python")["fmu.v"].tolist() == [1, 2, 3]


@versions
@pytest.mark.parametrize("repeats", [1, 3])
def test_a_time_event_at_the_present_time_is_a_further_event(build_fmu, version, repeats):
    d = driven(build_fmu("hold", version), blocks.Ramp(1.0), parameters={"repeats": repeats})
    np.testing.assert_allclose(d.simulate(1.0, dt=0.25)["fmu.v"], [0, 0.25, 0.5, 0.75, 1])


def test_a_time_event_that_is_announced_for_ever_draws_one_warning(build_fmu):
    d = driven(build_fmu("hold"), blocks.Step(0.6, 2, 1), parameters={"last": 2})
    with pytest.warns(sf.SafeflowWarning, match="still announces a time event at t = 0.25") as caught:
        assert d.simulate(1.0)["fmu.count"][-1] == 2
    assert len(caught) == 1


def lag_response(t, start):
    """v / k of the lag, from 0 at `start`."""

    def periodic(t):
        return (400 / (400 + 30j) * np.exp(30j * t)).real

    return periodic(t) - periodic(start) * np.exp(-400 * (t - start))


@versions
def test_a_tiny_state_beside_an_ordinary_one_is_resolved_by_its_nominal(build_fmu, version):
    d = driven(build_fmu("lag", version), parameters={"spring.k": 1e-12, "c": 0})
    result = d.simulate(0.4, dt=0.01, max_step=0.1)
    np.testing.assert_allclose(result["fmu.v"] / 1e-12, lag_response(result.t, 0), atol=1e-5)


def test_nominals_that_change_at_an_event_are_followed_even_by_a_copy(build_fmu):
    d = driven(build_fmu("lag"), parameters={"spring.k": 1, "c": 1e-15})
    with sf.Simulation(d, dt=0.01, max_step=0.1) as run:
        run.advance(0.55)
        with run.copy() as twin:
            twin.advance(0.8)
            t, v = twin.result.t[50:], twin.result["fmu.v"][50:]
    np.testing.assert_allclose(v / 1e-15, lag_response(t, 0.5), atol=1e-5)


@versions
def test_a_jump_of_a_continuous_input_starts_an_event(build_fmu, version):
    pulse = blocks.Pulse(1.0, duty=0.25, start=0.5)
    result = driven(build_fmu("valve", version), pulse).simulate(1.0, dt=0.25)
    np.testing.assert_allclose(result["fmu.mass.s"], [1, 1, 1, 1.25, 1.25], atol=1e-12)
    # It entered event mode with the value from before each jump.
    assert result["fmu.v"].tolist() == [0, 0, 0, 1, 1]
    assert not result.events


def test_an_input_set_during_a_pause_starts_an_event(build_fmu):
    d = driven(build_fmu("valve"))
    d.export_input("u", "fmu")
    with sf.Simulation(d, inputs={"u": 0}) as run:
        run.advance(0.3)
        run.set_input("u", 1)
        run.advance(0.5)
        assert run["fmu.mass.s"] == pytest.approx(1.2)


def test_a_smooth_input_starts_no_event_at_the_ticks_of_other_blocks(build_fmu):
    d = driven(build_fmu("valve"), blocks.Sine())
    d.connect("u", d.add("sampler", blocks.ZOH(0.1)))
    assert d.simulate(1.0, dt=0.5)["fmu.mass.s"].tolist() == [1, 1, 1]


@versions
@pytest.mark.parametrize(
    ("options", "expected"), [({}, 1e-7), ({"tolerance": 1e-3}, 1e-3), ({"period": 0.1}, 0)]
)
def test_model_exchange_is_given_the_runs_tolerance(build_fmu, version, options, expected):
    d = driven(build_fmu("ball", version), outputs=["tolerance"], **options)
    assert d.simulate(0.1, rtol=1e-7)["fmu"][-1] == expected


@pytest.mark.parametrize("seed", [2**63 - 1, np.int64(2**53 + 1), [2**62 + 3], 12.0])
def test_a_parameter_of_64_bits_arrives_whole_even_through_a_model_file(build_fmu, tmp_path, seed):
    d = driven(build_fmu("ball", 3), parameters={"seed": seed})
    sf.save(d, tmp_path / "model.toml")
    for model in (d, sf.load(tmp_path / "model.toml", allow_fmu=True)):
        assert model.simulate(0.0)["fmu.count"][0] == int(np.ravel(seed)[0]) % 1000
    with pytest.raises(sf.ArgumentError, match="does not fit"):
        d.replace({"fmu.seed": 2**63})
