"""Every block that holds no Python function survives save and load with an identical result."""

from pathlib import Path

import control as ct
import numpy as np
import pytest
from scipy import sparse

import safeflow as sf
from safeflow import blocks as b
from safeflow import problems as p
from safeflow import solvers as s
from safeflow._model_types import BLOCKS, PARTS
from safeflow.runtime.signatures import Recipe

NEED_FUNCTIONS = {b.ODE, b.Source, b.Function, b.DifferenceEquation}
NEED_FUNCTIONS |= {p.Constraints, p.Minimization, p.NashGame, p.SaddlePoint}
TESTED_WITH_FMUS = {b.FMU}

LAG = ct.ss(
    [[0, 1], [-2, -1 / 3]], [[0], [1]], [[1, 0]], 0, inputs="force", outputs="place", states=["s", "v"]
)
M, E = np.array([[1.0, 0.5], [-0.5, 1.0]]), np.eye(2)
VI = p.VI(p.Affine(M, [0.1, -0.2], E), p.Box(0, [np.inf, 1]))
QP = p.QP(
    sparse.csc_array(np.diag([1.0, 2.0])), [1, -1], p.Polyhedron(sparse.csr_matrix([[1.0, 1]]), [1]), E=E
)
MPC = p.MPC(LAG, period=0.1, Q=[1, 2], R=0.1, Qf="riccati", horizon=3, input_set=p.Box(-1, 1))
SCHEDULED = MPC.replace(
    control_horizon=[1, 2],
    input_set=[p.Box(-1, 1), None, p.Box(0, 2)],
    operating_point=ct.OperatingPoint(np.array([0.25, 0.0]), np.array([0.5])),
)
ANYTIME = p.AnytimeMPC(
    LAG, period=0.1, Q=1, R=1, horizon=3, input_set=p.Box(-1, 1), disturbance_set=p.Box(-1e-3, 1e-3)
)
GAME = p.LQGame(0.9 * E, [E[:, :1], E[:, 1:]], Q=E, R=[1, 9], horizon=2, input_sets=[None, p.Box(0, np.inf)])


def solving(solver, **options):
    return b.RecedingHorizon(solver, period=0.1, **options), 2


def within(region):
    return solving(s.Exact(p.VI(p.Affine(M, 0, E), region)))


# A block, or a block and the width of its inputs.
SAMPLES = [
    b.Assert(-5, 5, message='too "far"'),
    b.Backlash(0.2),
    b.Chirp(1, 5, 1.0),
    b.Clock(),
    b.Comparator("<", threshold=0.5),
    b.Constant(np.array([1 / 3, 1e-300, -0.0], np.float32)),
    b.DeadZone(-0.1, 0.4),
    b.Delay(0.1, initial=1),
    (b.Demux((1, 2)), 3),
    b.Derivative(0.1),
    b.FirstOrderHold(0.1, interpolate=np.True_),
    (b.Flow(s.SafeFlow(VI, 2.0), [0.5, 0.5], speed=2), 2),
    (b.Gain(np.asfortranarray(M)), 2),
    (b.Gain(sparse.coo_array(M)), 2),
    b.Integrator(0.1, upper=0.15, lower=-np.inf),
    b.ExtendedKalmanFilter(LAG, Q=np.eye(2), R=0.1, period=0.1),
    b.KalmanFilter(ct.c2d(LAG, 0.1), Q=np.eye(2), R=0.1),
    b.Lookup([0, 0.5, 1], [0, 2, 1]),
    b.LossyChannel(0.05, 0.5, seed=2**40 + 1),
    b.Friction(2, coulomb=0.1, static=0.2),
    b.HardStop(upper=0.01, restitution=0.5),
    b.Max(3),
    b.PID(2, 9, upper=1.0, anti_windup="clamping"),
    b.VariableDelay(2.0),
    b.PWM(0.1),
    b.Sign(),
    b.Min(),
    b.Mux(),
    b.Noise(0.1, seed=np.int64(10**9)),
    b.PID(2, 1, 0.1, filter_time=0.05, upper=1.0, weights=(0.5, 0)),
    b.Plant(LAG, x0=[1, 0]),
    b.Plant(ct.tf([1], [1, 3]), "steady"),
    b.Plant(ct.zpk([], [-1 + 1j, -1 - 1j], 2), y0=1.0),
    b.Plant(ct.tf([1], [1, -0.5], True), period=0.1),
    b.Plant(ct.ss(0.5, 1, 1, 0, None), period=0.1),
    b.Plant(ct.tf([1, 0], [1, -0.5], 1 / 30)),
    b.Plant(ct.tf(2, 1)),
    (b.Plant(ct.ss([], [], [], M)), 2),
    (b.Plant(ct.tf([[[1], [2, 1]]], [[[1, 1], [1, 2, 3]]], outputs=["sum"])), 2),
    b.Plant(
        ct.interconnect([LAG, ct.tf(2, [1, 1], inputs="r", outputs="force")], inputs="r", outputs="place")
    ),
    b.Product("*/"),
    b.Pulse(0.1, 0.3),
    b.Quantizer(0.1),
    b.Ramp(2, 0.1),
    b.RateLimiter(1.0),
    solving(s.SafeFlow(MPC), t_f=0.3),
    solving(s.SafeFlow(GAME), t_f=np.inf, warm_start="cold"),
    solving(s.Exact(SCHEDULED)),
    solving(s.SQP(p.NonlinearMPC(LAG, period=0.1, Q=1, R=1, horizon=3, input_set=p.Box(-1, 1))), steps=1),
    solving(s.ActiveSet(ANYTIME), steps=1),
    solving(s.ADMM(QP), steps=20_000),
    solving(s.ActiveSet(QP), steps=2),
    solving(s.Safeguarded(s.ADMM(QP)), steps=2),
    *(solving(solver(VI), t_f=0.1) for solver in (s.PrimalDualFlow, s.ProjectedFlow, s.RecursiveFlow)),
    *(
        solving(solver(VI), steps=3)
        for solver in (s.Extragradient, s.ForwardReflectedBackward, s.ProjectedGradient)
    ),
    within(p.Ball([0, 0], 0.5) & p.Ellipsoid(2 * E)),
    within(p.Product(p.Simplex(), p.Box(-1, 1), sizes=[1, 1])),
    within(p.Polyhedron(np.zeros((0, 2)), np.zeros(0), [[1, 1]], [1])),
    b.Logic("xor", 3),
    b.Lookup2D([0, 0.5, 1], [0, 1], [[0, 1], [2, 5], [1, 0]]),
    b.Observer(LAG, [3, 1], x0=[1, 0]),
    b.StateMachine(
        {"low": [1, 2], "type": 3},
        [("low", "type", "v > up"), ("*", "low", "after(0.1)", "v < 0")],
        params={"up": 0.8},
    ),
    b.Relay(0.4, 0.6),
    b.SafetyFilter([[0.0]], [[1.0]], p.Box(-1, 0.5)),
    b.Saturation(-np.inf, 0.5),
    (b.Selector(range(1, 3)), 3),
    b.Sine([1, 2], 3),
    b.Step(0.1),
    b.Stop(above=0.8),
    b.Sum("+-+"),
    b.Switch(0.7),
    b.Table(np.linspace(0, 1, 200), np.random.default_rng(0).normal(size=(200, 2))),
    b.TriggeredSample(),
    b.UnitDelay(0.05, samples=2),
    b.ZOH(1 / 30, 0.01, True),
]


def driven(sample):
    block, width = sample if isinstance(sample, tuple) else (sample, 1)
    d = sf.Diagram()
    d.add("block", block)
    for number, port in enumerate(block._inputs):
        d.connect(
            d.add(f"in {number}", b.Sine(np.linspace(1, 0.5, width), 5.0, 0.3 + number / 2)), f"block.{port}"
        )
    return d


def assert_survives(diagram, folder, **options):
    sf.save(diagram, folder / "first.toml")
    loaded = sf.load(folder / "first.toml")
    sf.save(loaded, folder / "second.toml")
    assert (folder / "second.toml").read_bytes() == (folder / "first.toml").read_bytes()
    runs = [vars(d.simulate(0.3, engine="python", max_step=0.05, **options)) for d in (loaded, diagram)]
    np.testing.assert_equal(*runs)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: repr(sample).strip("(")[:48])
def test_a_block_survives_save_and_load(sample, tmp_path):
    assert_survives(driven(sample), tmp_path)


def classes_in(value):
    if isinstance(value, Recipe):
        return {type(value)} | classes_in(list(value._arguments.values()))
    return set().union(*map(classes_in, value)) if isinstance(value, list | tuple) else set()


def test_every_public_block_problem_and_solver_has_a_sample():
    public = {getattr(module, name) for module in (b, p, s) for name in module.__all__}
    recipes = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Recipe)} - {
        p.Set,
        s.Solver,
    }
    assert recipes == {*BLOCKS.values(), *PARTS.values()}
    assert recipes - NEED_FUNCTIONS - TESTED_WITH_FMUS == classes_in(SAMPLES)


def nested():
    stage = sf.Diagram("a stage")
    stage.add("lag", LAG)
    stage.add("pair", b.Gain([1, 2]))
    stage.add("spare", b.Gain(3))
    stage.export_input("u")
    stage.connect("u[1]", "lag.force")
    stage.connect("lag.v", "pair.u[1]")
    stage.connect("lag.s", "pair.u[0]")
    stage.export_output("y", "pair")
    stage.export_output("through", "u")
    d = sf.Diagram('the "outer"\none')
    names = ["a -> b", "type", 'Kühler\'s \\ "x" \ufeff#', "blocks"]
    d.add(names[0], b.Sine([1, 2, 3]))
    d.add(names[1], stage)
    d.add(names[2], stage)
    d.add(names[3], b.Sum("++"))
    d.connect(f"{names[0]}.y[1:3]", names[1])
    d.chain(names[1], names[2])
    d.connect("type.lag.place", "type.spare")
    d.export_input("r", f"{names[2]}.spare.u", "blocks.u1", "blocks.u2")
    d.export_output("out", f"{names[2]}.through[-1]")
    return d


def test_subsystems_exports_element_wires_and_odd_names_survive(tmp_path):
    assert_survives(nested(), tmp_path, inputs={"r": 2.0})
    assert sf.load(tmp_path / "first.toml").blocks["type"].name == "a stage"


def test_a_wire_by_a_name_that_its_block_has_lost_survives(tmp_path):
    d = driven(b.Plant(LAG))
    d.connect("block.v", d.add("gain", b.Gain(2)))
    assert_survives(d.replace({"block.sys": ct.ss(LAG.A, LAG.B, LAG.C, 0)}), tmp_path)


def test_a_file_of_version_1_loads():
    result = sf.load(Path(__file__).parents[1] / "samples" / "model_v1.toml").simulate(
        1.0, dt=0.5, engine="python"
    )
    np.testing.assert_allclose(result["filter.y"], 2 * (1 - np.exp(-result.t)), atol=1e-9)
    np.testing.assert_allclose(result["out"], [1, 0.5, 0.25])
    np.testing.assert_allclose(result["nearest"], [[1, 0]] * 3, atol=1e-9)


class Own(b.Gain):
    pass


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (b.Function(np.sin), r"inner\.block\.fn: it is a Python function"),
        (Own(1), r"inner\.block: its class Own is Python code"),
        (
            ct.nlsys(lambda t, x, u, _: -x, states=1, inputs=1, outputs=1),
            r"inner\.block\.sys: it is a nonlinear",
        ),
        (b.Flow(s.SafeFlow(p.VI(lambda x: x, size=1)), [0]), r"inner\.block\.solver\.problem\.F"),
    ],
)
def test_saving_code_is_an_error_that_names_it_and_spares_the_old_file(tmp_path, block, message):
    inner, outer = sf.Diagram(), sf.Diagram()
    inner.add("block", block)
    outer.add("inner", inner)
    (tmp_path / "a.toml").write_text("old")
    with pytest.raises(sf.FileError, match=message):
        sf.save(outer, tmp_path / "a.toml")
    assert (tmp_path / "a.toml").read_text() == "old"
