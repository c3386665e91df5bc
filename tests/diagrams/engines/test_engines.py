import functools
import subprocess
import sys

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from safeflow.diagrams._engines import kernels
from wiring import wired

RATE = 1.0


def rate_of(x):
    return -RATE * x


def decay(t, x, u):
    return rate_of(x)


class Decay(sf.Block):
    def __init__(self, rates):
        super().__init__(inputs=0, x0=1.0)
        self.rates = np.array(rates, float)

    def derivative(self, t, x, u):
        return -self.rates.sum() * x


def final(block, **options):
    return wired(x=block).simulate(1, dt=1, **options)["x"][-1]


def test_compiled_code_follows_a_global_that_changes(monkeypatch):
    block = blocks.ODE(decay, 1.0, 0)
    assert final(block, engine="compiled") == pytest.approx(np.exp(-1), rel=1e-6)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert final(block, engine="compiled") == pytest.approx(np.exp(-2), rel=1e-6)


def test_parameters_are_data_so_a_sweep_compiles_once():
    def run(k):
        d = wired("x gain clip", x=Decay([k, k]), gain=blocks.Gain(k), clip=blocks.Saturation(0, k / 4))
        return d.simulate(1, dt=1, engine="compiled")["clip"][-1]

    run(0.5)
    compiled = (len(kernels._users_kernels), kernels._library_kernel.cache_info().currsize)
    assert_allclose([run(k) for k in (0.25, 2.0)], [0.25 / 4, 2 * np.exp(-4)], rtol=1e-6)
    assert (len(kernels._users_kernels), kernels._library_kernel.cache_info().currsize) == compiled


def test_a_python_control_nonlinear_system_compiles():
    system = ct.nlsys(lambda t, x, u, params: -(x**2), None, inputs=0, states=1, outputs=1)
    assert final(blocks.Plant(system, 1.0), engine="compiled") == pytest.approx(0.5, rel=1e-6)


def uncompilable():
    table, count = {"k": 1.0}, 0

    def counting(t, x, u):
        nonlocal count
        count += 1
        return -x

    return [
        (lambda t, x, u: -table["k"] * x, "'table', a dict"),
        (counting, "assigns to the outer variable 'count'"),
        (lambda t, x, u: -x + 0 * np.random.rand(), "random numbers"),
        (functools.partial(decay), "a partial"),
        (lambda t, x, u: -np.polyval([1.0, 0.0], x), "Numba reports: .*polyval"),
    ]


@pytest.mark.parametrize(("f", "reason"), uncompilable())
def test_what_cannot_be_compiled_is_named_and_auto_runs_it_anyway(f, reason, monkeypatch):
    block = blocks.ODE(f, 1.0, 0)
    with pytest.raises(sf.CompileError, match=f"x cannot be compiled: in its derivative.*{reason}"):
        final(block, engine="compiled")
    monkeypatch.setattr("safeflow.diagrams._engines.selection.Selection.python_seconds", lambda *_: 1e3)
    result = wired(x=block).simulate(1)
    assert result.engine == "python"
    assert result["x"][-1] == pytest.approx(np.exp(-1), rel=1e-6)


def test_auto_compiles_long_runs_and_not_short_ones():
    d = wired("u hold x", u=blocks.Sine(), hold=blocks.ZOH(0.01), x=blocks.Integrator())
    assert d.simulate(1).engine == "python"
    assert d.simulate(1e4, dt=1e3).engine == "compiled"


def test_auto_can_change_engine_in_the_middle_of_a_run():
    d = wired("u x", u=blocks.Sine(), x=blocks.ODE(lambda t, x, u: 40 * np.array([x[1], -x[0]]), [0, 1]))
    result = d.simulate(400, dt=1)
    assert result.engine == "compiled"
    assert_allclose(result["x"][:, 0], np.sin(40 * result.t), atol=5e-3)


def test_a_small_run_imports_nothing_heavy():
    script = """
import sys, safeflow as sf
d = sf.Diagram()
d.chain(d.add("u", sf.blocks.Step()), d.add("x", sf.blocks.Integrator()))
d.simulate(1)
print(sorted({"numba", "control", "matplotlib", "pandas", "osqp", "joblib"} & sys.modules.keys()))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ten_million_ticks_need_little_memory():
    script = """
import safeflow as sf
d = sf.Diagram()
d.chain(d.add("u", sf.blocks.Sine()), d.add("hold", sf.blocks.ZOH(1e-4)), d.add("x", sf.blocks.Integrator()))
result = d.simulate(1000, dt=1)
print(result["x"][-1], *[line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    integral, kilobytes = map(float, done.stdout.split())
    assert integral == pytest.approx(1e-4 * np.sin(500 - 5e-5) * np.sin(500) / np.sin(5e-5), abs=1e-9)
    assert kilobytes < 500_000


@pytest.mark.parametrize("bits", [12, -70])
def test_powers_of_integers_mean_what_they_do_in_python(bits):
    d = wired(
        "u adc", u=blocks.Constant(3.0), adc=blocks.Function(lambda u: u**2 * (2**-bits + pow(2, -bits)))
    )
    assert d.simulate(1, engine="compiled")["adc"][-1] == 18 * 2.0**-bits


def test_a_sum_of_truth_values_is_left_to_python():
    d = wired("u f", u=blocks.Constant(3.0), f=blocks.Function(lambda u: (u > 0) + (u > 1)))
    with pytest.raises(sf.CompileError, match="truth values"):
        d.simulate(1, engine="compiled")
