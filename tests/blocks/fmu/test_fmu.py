import gc
import pickle
import re
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control as ct
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks, problems, solvers

SPRING = ct.ss([[0, 1], [-4, -0.5]], [[0], [1]], np.eye(2), 0)
TIGHT = {"rtol": 1e-9, "atol": 1e-12}
FALL = np.sqrt(2 / 9.81)

versions = pytest.mark.parametrize("version", [2, 3])
kinds = pytest.mark.parametrize("period", [None, 0.1], ids=["exchange", "cosimulation"])


def alone(fmu, **sources):
    d = sf.Diagram()
    d.add("fmu", fmu)
    for port, source in sources.items():
        d.connect(d.add(port, source), "fmu" if port == "u" else f"fmu.{port}")
    return d


def pushed(path, **options):
    return alone(blocks.FMU(path, **options), u=blocks.Step(0.5))


def spring_response(t, k=4.0):
    """s of the spring from 1, under a unit step at 0.5, on a grid of 0.1."""
    held = ct.c2d(ct.ss([[0, 1], [-k, -0.5]], [[0], [1]], [[1, 0]], 0), 0.1)
    return ct.forced_response(held, np.arange(t.size) * 0.1, 1.0 * (t > 0.45), [1, 0]).outputs


def under_mpc(plant, s, v):
    mpc = problems.MPC(SPRING, period=0.1, Q=[10, 1], R=0.1, horizon=8, input_set=problems.Box(-1, 1))
    d = sf.Diagram()
    d.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=0.1, t_f=0.5))
    d.connect("mpc", d.add("plant", plant))
    d.connect(f"plant.{s}", "mpc.u[0]")
    d.connect(f"plant.{v}", "mpc.u[1]")
    result = d.simulate(3.0, dt=0.1, engine="python", **TIGHT)
    return np.column_stack([result["mpc"], result[f"plant.{s}"], result[f"plant.{v}"]])


@pytest.fixture(scope="module")
def mpc_reference():
    run = under_mpc(blocks.Plant(SPRING, x0=[1, 0]), "x[0]", "x[1]")
    assert 0 < (np.abs(run[:, 0]) > 0.9).sum() < len(run)
    return run


@versions
@kinds
def test_an_fmu_under_receding_horizon_agrees_with_a_plant(build_fmu, mpc_reference, version, period):
    run = under_mpc(blocks.FMU(build_fmu("spring", version), period=period), "mass.s", "v")
    np.testing.assert_allclose(run, mpc_reference, rtol=0, atol=1e-7)


def test_an_fmu_from_pythonfmu_agrees_too(tmp_path, mpc_reference):
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    script = Path(__file__).with_name("python_spring.py")
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", script, "-d", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    fmu = blocks.FMU(tmp_path / "Spring.fmu", period=0.1, parameters={"s0": 1.0, "side": "right"})
    np.testing.assert_allclose(under_mpc(fmu, "s", "v"), mpc_reference, rtol=0, atol=1e-9)
    with pytest.raises(sf.SimulationError, match="the spring is on the wrong side"):
        pushed(tmp_path / "Spring.fmu", period=0.1).simulate(1.0)


@versions
@kinds
def test_ports_and_parameters_go_by_the_models_names(build_fmu, version, period):
    d = sf.Diagram()
    d.add("fmu", blocks.FMU(build_fmu("spring", version), period=period, parameters={"spring.k": 9}))
    d.connect(d.add("push", blocks.Step(0.5)), "fmu.force[1]")
    for k, model in (
        (9, d),
        (2, d.replace({"fmu.spring.k": 2})),
        (3, d.replace({"fmu.parameters.spring.k": 3})),
    ):
        result = model.simulate(2.0, dt=0.1, **TIGHT)
        np.testing.assert_allclose(result["fmu.mass.s"], spring_response(result.t, k), atol=1e-8)


@pytest.mark.parametrize("options", [{"method": "radau"}, {"method": "bdf"}, {"method": "rk4", "step": 0.01}])
def test_every_method_keeps_the_calling_order(build_fmu, options):
    result = pushed(build_fmu("spring")).simulate(2.0, dt=0.1, **options)
    np.testing.assert_allclose(result["fmu"], spring_response(result.t), atol=1e-4)


def test_internal_variables_and_arrays_can_be_outputs(build_fmu):
    result = pushed(build_fmu("spring", 3), outputs=["x", "der(v)"]).simulate(1.0, dt=0.1)
    s, v = result["fmu.x"].T
    np.testing.assert_allclose(s, spring_response(result.t), atol=1e-6)
    np.testing.assert_allclose(result["fmu.der(v)"], result["u"] - 4 * s - 0.5 * v, atol=1e-12)


@versions
def test_a_loop_through_feedthrough_is_solved(build_fmu, version):
    d = alone(blocks.FMU(build_fmu("spring", version)))
    d.chain("fmu.y", d.add("back", blocks.Gain(-1.0)), "fmu")
    result = d.simulate(1.0, dt=0.1, max_step=0.2)
    # u = -(s + 2 u) = -s / 3
    closed = ct.ss([[0, 1], [-4 - 1 / 3, -0.5]], [[0], [0]], [[1 / 3, 0]], 0)
    np.testing.assert_allclose(
        result["fmu.y"], ct.initial_response(closed, result.t, [1, 0]).outputs, atol=1e-6
    )


@versions
@kinds
def test_initialisation_sees_the_first_inputs_even_through_feedback(build_fmu, version, period):
    d = alone(blocks.FMU(build_fmu("spring", version), period=period, parameters={"steady": True}))
    d.chain(d.add("ref", blocks.Constant(10.0)), d.add("err", blocks.Sum("+-")), "fmu")
    d.connect("fmu.mass.s", "err.u2")
    # 4 s = 10 - s
    np.testing.assert_allclose(d.simulate(0.5, dt=0.1)["fmu.mass.s"], 2.0, atol=1e-8)


@versions
def test_state_events_are_located(build_fmu, version):
    result = alone(blocks.FMU(build_fmu("ball", version))).simulate(1.15)
    assert [event.t for event in result.events] == pytest.approx(FALL * np.array([1, 2, 2.5]), abs=1e-9)
    assert result["fmu.mass.s"].min() > -1e-12
    assert result["fmu.count"][-1] == 3


def test_endless_bouncing_is_reported(build_fmu):
    with pytest.raises(sf.ZenoError, match="fmu") as caught:
        alone(blocks.FMU(build_fmu("ball"))).simulate(2.0)
    assert caught.value.t == pytest.approx(3 * FALL, abs=1e-6)


@versions
@kinds
def test_an_fmu_can_end_the_run(build_fmu, version, period):
    d = alone(blocks.FMU(build_fmu("ball", version), period=period, parameters={"last": 2}))
    with sf.Simulation(d, dt=0.1) as run:
        run.advance(5.0)
        result = run.result
        assert (result.status, result.events[-1].name, result["fmu.count"][-1]) == ("stopped", "terminate", 2)
        assert result.t[-1] == pytest.approx(2 * FALL, abs=1e-4 if period else 1e-9)


@versions
def test_time_events_and_discrete_inputs_are_honoured(build_fmu, version):
    fmu = blocks.FMU(build_fmu("timer", version))
    d = alone(fmu, step=blocks.Step(0.25, 10, 2), enabled=blocks.Step(0.85, 0, 1))
    d.connect("fmu.count", d.add("sampled", blocks.ZOH(0.1)))
    result = d.simulate(1.2, dt=0.1)
    # The FMU adds up its times, so some differ from the ticks by rounding. They are the same instants.
    assert result["sampled"].tolist() == [0, 2, 4, 14, 24, 34, 44, 54, 64, 64, 64, 64, 64]
    assert 0.85 in [event.t for event in result.events]


def test_a_boolean_input_switches_where_its_signal_passes_a_half(build_fmu):
    d = alone(blocks.FMU(build_fmu("timer"), inputs=["enabled"]), enabled=blocks.Sine())
    result = d.simulate(1.0)
    assert result.t[result["fmu.v"] > 0][0] == pytest.approx(np.pi / 6, abs=1e-9)


@versions
def test_an_event_asked_for_after_a_step_is_honoured(build_fmu, version):
    fmu = blocks.FMU(build_fmu("timer", version), inputs=[], parameters={"steady": True, "mass.s": 0.97})
    result = alone(fmu).simulate(0.09, max_step=0.007)
    assert result["fmu"][-1] == pytest.approx(0.06)
    assert [event.t for event in result.events] == [pytest.approx(0.0335, abs=0.0036)]


@versions
@kinds
def test_a_copy_goes_on_independently(build_fmu, version, period):
    d = alone(blocks.FMU(build_fmu("timer", version), period=period, inputs=["step"]))
    d.export_input("step", "fmu.step")

    def finish(run, step):
        with run:
            run.set_input("step", step)
            run.advance(1.0)
            return run.result.to_pandas()

    def halfway():
        run = sf.Simulation(d, inputs={"step": 1}, dt=0.1)
        run.advance(0.45)
        return run

    original = halfway()
    copied, kept = finish(original.copy(), 100), finish(original, 1)
    np.testing.assert_allclose(copied, finish(halfway(), 100), atol=1e-12)
    np.testing.assert_allclose(kept, finish(halfway(), 1), atol=1e-12)
    assert copied["fmu.count"].max() > 400 > 10 >= kept["fmu.count"].max()


@kinds
def test_a_copy_that_the_fmu_cannot_make_is_refused(build_fmu, period):
    with sf.Simulation(pushed(build_fmu("spring", copyable=False), period=period), dt=0.1) as run:
        run.advance(1.0)
        with pytest.raises(sf.SimulationError, match="spring.fmu cannot save its state"):
            run.copy()
        run.advance(2.0)
        np.testing.assert_allclose(run.result["fmu"], spring_response(run.result.t), atol=1e-6)


@kinds
def test_runs_threads_and_repeated_blocks_share_nothing(build_fmu, period):
    d = pickle.loads(pickle.dumps(pushed(build_fmu("spring"), period=period)))
    d.connect("u", d.add("again", d.blocks["fmu"]))
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: d.simulate(1.0, dt=0.1), range(3)):
            for name in ("fmu", "again"):
                np.testing.assert_allclose(result[name], spring_response(result.t), atol=1e-6)


@versions
@kinds
def test_a_failure_quotes_the_log_and_keeps_the_result(build_fmu, version, period):
    d = pushed(build_fmu("spring", version), period=period, parameters={"fail_at": 0.75})
    with pytest.raises(
        sf.SimulationError, match=r"(?s)fmu failed at t = 0\.7.*the spring has snapped"
    ) as caught:
        d.simulate(2.0, dt=0.1)
    assert caught.value.result.t[-1] == pytest.approx(0.7)


def test_an_abandoned_simulation_is_freed(build_fmu, journal):
    sf.Simulation(pushed(build_fmu("spring"))).advance(0.1)
    gc.collect()
    assert journal() == ["created", "freed"]


def test_a_later_start_is_passed_on(build_fmu):
    d = pushed(build_fmu("spring"), period=0.1, outputs=["time"])
    np.testing.assert_allclose(d.simulate(0.5, t_start=0.3, dt=0.1)["fmu"], [0.3, 0.4, 0.5])
    with pytest.raises(sf.SimulationError, match="starts on a tick"):
        d.simulate(0.5, t_start=0.25)


def test_an_integer_input_never_wraps_round(build_fmu):
    d = alone(blocks.FMU(build_fmu("timer"), inputs=["step"]), step=blocks.Constant(2.0**32 + 1))
    with pytest.raises(sf.SimulationError, match="does not fit the type Integer"):
        d.simulate(1.0)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        ({}, {"parameters": {"sprung.k": 1}}, "Did you mean 'spring.k'"),
        ({}, {"parameters": {"y": 1}}, "computes or fixes 'y'"),
        ({}, {"parameters": {"last": 1.5}}, "Integer, which cannot hold 1.5"),
        ({}, {"parameters": {"last": 2**40}}, "does not fit"),
        ({}, {"parameters": {"c": "soft"}}, "parameter c must be real"),
        ({}, {"outputs": ["mass.x"]}, "Did you mean 'mass.s'"),
        ({}, {"inputs": ["y"]}, r"force\[1\]"),
        ({}, {"period": 0}, "period is 0"),
        ({"interfaces": ("CoSimulation",)}, {}, "Give period="),
        ({"interfaces": ("ModelExchange",)}, {"period": 1}, "Leave period out"),
        ({"platform": "other64"}, {}, "no binary for this computer.*other64"),
    ],
)
def test_mistakes_are_named_before_any_code_runs(build_fmu, journal, build, options, message):
    with pytest.raises(sf.SafeflowError, match=message):
        blocks.FMU(build_fmu("spring", **build), **options)
    assert not journal()


def test_a_file_that_is_no_fmu_is_refused(tmp_path):
    pytest.importorskip("fmpy")
    (tmp_path / "a.fmu").write_text("text")
    with pytest.raises(sf.FileError, match="not an FMU"):
        blocks.FMU(tmp_path / "a.fmu")


def test_a_binary_that_does_not_load_leaves_nothing_behind(build_fmu, tmp_path):
    with zipfile.ZipFile(build_fmu("ball")) as good, zipfile.ZipFile(tmp_path / "bad.fmu", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, good.read(name) if name.endswith(".xml") else b"broken")
    folder = Path.cwd()
    with pytest.raises(sf.SimulationError, match="cannot load .*bad.fmu"):
        alone(blocks.FMU(tmp_path / "bad.fmu")).simulate(1.0)
    assert Path.cwd() == folder


def test_without_fmpy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(sf.SafeflowError, match=r"safeflow\[fmu\]"):
        blocks.FMU("any.fmu")


@kinds
def test_a_model_file_needs_permission_and_travels_with_its_fmu(build_fmu, journal, tmp_path, period):
    (tmp_path / "here").mkdir()
    d = pushed(shutil.copy(build_fmu("spring"), tmp_path / "here"), period=period, parameters={"spring.k": 2})
    sf.save(d, tmp_path / "here" / "model.toml")
    expected = d.simulate(1.0)
    model = (tmp_path / "here").rename(tmp_path / "there") / "model.toml"
    with pytest.raises(sf.FileError, match="blocks.fmu: an FMU is a program.*allow_fmu=True"):
        sf.load(model)
    loaded = sf.load(model, allow_fmu=True)
    sf.Simulation(loaded).close()
    assert journal() == ["created", "freed"]
    np.testing.assert_equal(vars(loaded.simulate(1.0)), vars(expected))


def test_the_manuals_samples_run(build_fmu, tmp_path, monkeypatch):
    """They need an FMU, so the test of all the other samples passes them over."""
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile(build_fmu("spring")) as spring, zipfile.ZipFile("Motor.fmu", "w") as motor:
        for name in spring.namelist():
            data = spring.read(name)
            for old, new in ((b"spring.k", b"rotor.J"), (b"mass.s", b"rotor.w"), (b"force[1]", b"voltage")):
                data = data.replace(old, new) if name.endswith(".xml") else data
            motor.writestr(name, data)
    page = (Path(__file__).parents[3] / "docs" / "fmu.md").read_text()
    samples, names = (
        dict(re.findall(r"```(py|toml)\n(.*?)```", page, re.DOTALL)),
        {"sf": sf, "blocks": blocks},
    )
    exec(samples["py"], names)
    assert names["result"]["motor.rotor.w"][0] == 1.0
    Path("model.toml").write_text("version = 1\n" + samples["toml"])
    assert "voltage" in sf.load("model.toml", allow_fmu=True).blocks["motor"]._inputs
