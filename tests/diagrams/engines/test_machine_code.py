"""Machine code never changes an answer, and "auto" gives one whatever happens to it."""

import builtins
import os
import signal
import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_info, threadpool_limits

import safeflow as sf
from safeflow import blocks
from safeflow.diagrams._engines import compiled
from safeflow.runtime import jit
from wiring import wired


def through(function, t_end=1.0, **options):
    d = wired("ramp hold f", ramp=blocks.Ramp(), hold=blocks.ZOH(0.05), f=blocks.Function(function))
    return d.simulate(t_end, dt=1.0, **options)["f"][-1]


def defined(source, **scope):
    exec(source, scope)
    return scope


def configuration():
    config = types.ModuleType("config")
    config.gains, config.k = types.ModuleType("config.gains"), 1.0
    config.gains.k, config.gains.parent = 1.0, config
    return config


def test_a_value_in_a_submodule_changes_even_when_another_function_reads_it():
    config = configuration()
    scope = defined("def gain(m): return m.k\ndef f(u): return gain(config.gains) * u[0]", config=config)
    for config.gains.k in (1.0, 5.0):
        assert through(scope["f"], engine="compiled") == config.gains.k


def test_a_helper_is_redefined_with_its_arguments_swapped():
    scope = defined("def helper(a, b): return a - b\ndef f(u): return helper(a=u[0], b=3.0)")
    assert through(scope["f"], engine="compiled") == -2
    exec("def helper(b, a): return b - a", scope)
    assert through(scope["f"], engine="compiled") == 2


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("def f(u): return config.gains.parent.k", "config.k = 2.0"),
        ("def f(u): return getattr(config, 'k')", "config.k = 2.0"),
        ("def f(u, m=config): return m.k", "config.k = 2.0"),
        ("both = (config, 1)\ndef f(u): return both[0].k", "config.k = 2.0"),
        ("def f(u, *, k=1.0): return k", "f.__kwdefaults__['k'] = 2.0"),
        ("def f(u): return K_IN_BUILTINS", "import builtins; builtins.K_IN_BUILTINS = 2.0"),
        ("k = np.float32(1)\ndef f(u): return k", "k = np.float64(1)"),
        ("g = numba.vectorize(lambda x: x)\ndef f(u): return g(u)", "g = numba.vectorize(lambda x: -x)"),
        ("g = numba.njit(lambda x: x)\ndef f(u): return g(u)", "g = numba.njit(fastmath=True)(g.py_func)"),
        ("import enum\nE = enum.Enum('E', 'A B')\ndef f(u): return E.A.value", "E = enum.Enum('E', 'B A')"),
    ],
)
def test_the_fingerprint_follows_whatever_machine_code_would_freeze(source, change, monkeypatch):
    monkeypatch.setattr(builtins, "K_IN_BUILTINS", 1.0, raising=False)
    scope = defined(source, config=configuration(), np=np, numba=numba)
    before = jit.fingerprint(scope["f"])
    assert jit.fingerprint(scope["f"]) == before
    exec(change, scope)
    assert jit.fingerprint(scope["f"]) != before


def test_a_large_array_is_replaced_by_an_equal_one_and_then_overwritten():
    scope = defined("def f(u): return table[int(u[0])]", table=np.ones(200_000))
    assert through(scope["f"], engine="compiled") == 1.0
    old, scope["table"] = scope["table"], np.ones(200_000)
    old[:] = 7.0
    assert through(scope["f"], engine="compiled") == 1.0


@pytest.mark.parametrize(
    "curve",
    [CubicSpline([0, 1, 2, 3], [0, 1, 2, 3]), np.poly1d([1.0, 0.0]), np.eye(1).dot, np.ma.array([1.0])],
)
def test_what_cannot_be_fingerprinted_stays_in_python(curve):
    function = (lambda u: curve(u)) if callable(curve) else (lambda u: curve * u)
    with jit.policy("always"):
        assert through(function, 300.0) == pytest.approx(300.0)
    with pytest.raises(sf.CompileError, match="it uses 'curve'"):
        through(function, engine="compiled")


class Tap(sf.Block):
    def __init__(self, scope):
        super().__init__(inputs=0, x0=0.0)
        self.rate, self.derivative = 1.0, types.MethodType(scope["derivative"], self)


@pytest.mark.parametrize("engine", ["python", "compiled", "auto"])
def test_data_that_changes_between_advances_counts_from_then_on(engine):
    scope = defined("def derivative(self, t, x, u): return self.rate * gain[0]", gain=np.ones(1))
    tap = Tap(scope)
    with jit.policy("always"):
        run = sf.Simulation(wired(x=tap), engine=engine, max_step=1e-3)
        run.advance(1.0)
        assert run.result.engine == ("python" if engine == "python" else "compiled")
        tap.rate = 2.0
        run.advance(2.0)
    run.advance(2.0)
    scope["gain"][0] = 10.0
    run.advance(2.25)
    assert run["x"] == pytest.approx(1 + 2 + 20 / 4)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs timer signals")
def test_an_exception_from_a_signal_handler_arrives_from_a_run_that_calls_back():
    # Clocks with no common multiple give new step lengths all the time, and so new exponentials.
    d = wired("u a x", u=blocks.Step(), a=blocks.ZOH(0.01), x=blocks.Derivative(1e-4))
    d.connect("u", d.add("b", blocks.ZOH(0.01 * np.pi)))
    d.connect("u", d.add("c", blocks.ZOH(1e-5 * np.e)))
    d.simulate(0.1, dt=0.1, engine="compiled")

    def ring(*_):
        raise TimeoutError

    usual = signal.signal(signal.SIGVTALRM, ring)
    try:
        for _ in range(10):
            run = sf.Simulation(d, dt=10.0, engine="compiled")
            with pytest.raises(TimeoutError):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
                run.advance(100.0)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)


def test_a_callback_that_does_not_answer_ends_the_run(monkeypatch):
    def silent(*_):
        while True:
            yield 0

    monkeypatch.setattr(compiled, "_answers", silent)
    d = wired("u a x", u=blocks.Step(), a=blocks.ZOH(0.01), x=blocks.Derivative(1e-4))
    with pytest.raises(sf.SimulationError, match="cut short"):
        d.simulate(1, engine="compiled")


def test_auto_goes_on_in_python_when_the_scheduler_cannot_be_loaded(monkeypatch):
    broken = jit.Kernel(lambda run: run.no_such_field, compile_seconds=0.0, cache=False)
    monkeypatch.setattr(compiled, "scheduler_for", lambda plan: broken)
    d = wired("u hold x", u=blocks.Constant(2.0), hold=blocks.ZOH(1e-3), x=blocks.Integrator())
    with jit.policy("always"):
        result = d.simulate(5, dt=1)
    assert (result.engine, bool(broken.failure)) == ("python", True)
    assert_allclose(result["x"], 2 * result.t)


def test_many_small_runs_change_over_and_one_does_not():
    d = wired(
        "tuned clock level", tuned=blocks.Constant(1.0), clock=blocks.ZOH(0.01), level=blocks.Integrator()
    )
    d.simulate(1, engine="compiled")
    runs = [d.replace({"tuned.value": k}).simulate(2, dt=1) for k in range(30)]
    assert (runs[0].engine, runs[-1].engine) == ("python", "compiled")
    assert_allclose([run["level"][-1] for run in runs], 2 * np.arange(30))


def test_a_far_end_is_no_reason_to_compile_if_a_block_may_stop_the_run():
    d = wired("u clock stop", u=blocks.Clock(), clock=blocks.ZOH(0.1), stop=blocks.Stop(above=0.95))
    result = d.simulate(1e6)
    assert (result.status, result.engine) == ("stopped", "python")


def script(text, **variables):
    text = f"import sys, safeflow as sf\nfrom safeflow import blocks, problems, solvers\n{text}"
    done = subprocess.run(
        [sys.executable, "-c", text], capture_output=True, text=True, env=os.environ | variables
    )
    assert done.stderr == ""
    return done.stdout.split()


BOX_AND_LOOP = """
flow = solvers.SafeFlow(problems.VI(problems.Affine([[1.0]], [0.0], [[-1.0]]), problems.Box(-9, 9)))
d = sf.Diagram()
controller = blocks.RecedingHorizon(flow, period=1, t_f=1, first_input=[0], warm_start="hold")
d.chain(d.add("one", blocks.Constant(1.0)), d.add("c", controller))
d.chain("c", d.add("hold", blocks.ZOH(1e-3)))
result = d.simulate(4, dt=1)
print(flow.solve([0.0], p=[1.0], t_f=5.0).x[0], result["c"][-1], result.engine, "numba" in sys.modules)
"""


def test_small_jobs_with_solvers_do_not_even_import_numba():
    *values, engine, imported = script(BOX_AND_LOOP)
    assert_allclose(np.array(values, float), 1 - np.exp(-5), rtol=1e-5)
    assert (engine, imported) == ("python", "False")


def test_everything_runs_in_python_when_numba_is_disabled():
    always = 'eager = sf.runtime.jit.policy("always"); eager.__enter__()'
    *values, engine, imported = script(always + BOX_AND_LOOP, NUMBA_DISABLE_JIT="1")
    assert_allclose(np.array(values, float), 1 - np.exp(-5), rtol=1e-5)
    assert (engine, imported) == ("python", "True")


def test_blas_has_one_thread_during_a_run_and_its_own_number_afterwards():
    def threads(*_):
        return max(
            pool["num_threads"]
            for pool in threadpool_info()
            if pool["internal_api"] == "openblas"
            and ("numpy" in pool["filepath"] or "scipy" in pool["filepath"])
        )

    d = wired(n=blocks.DifferenceEquation(threads, 0.0, 1.0, inputs=0))
    with threadpool_limits(2):
        assert d.simulate(1, dt=1)["n"][-1] == 1
        assert threads() == 2


def test_setting_a_parameter_does_not_count_the_earlier_work_again():
    d = wired("gain timer sum", gain=blocks.Constant(1.0), timer=blocks.ZOH(0.01), sum=blocks.Integrator())
    run = sf.Simulation(d)
    scheduler = compiled.scheduler_for(run._driver.plan)
    charges = []
    for k in range(1, 5):
        before = scheduler.work
        run.set_parameter("gain.value", k)
        run.advance(k / 4)
        charges.append(scheduler.work - before)
    assert 0 < charges[-1] <= charges[1] * 1.1
