"""Seeded random diagrams: what must not change the result."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired, wrapped

SEEDS = range(12)


def random_lag(rng):
    return ct.ss(-rng.uniform(0.5, 3), 1, rng.normal(), rng.choice([0, 0.3]))


def random_network(seed, linear=False):
    """Stages, each fed by a sum of a source or an earlier stage and, more weakly, of any stage."""
    rng = np.random.default_rng(seed)
    kinds = [
        lambda: random_lag(rng),
        lambda: ct.ss([], [], [], rng.uniform(-1, 1)),
        lambda: blocks.ZOH(rng.choice([0.1, 0.25, 1 / 3]), rng.choice([0, 0.05]), bool(rng.integers(2))),
        lambda: ct.ss(0.5, 1, 0.4, 0.2, rng.choice([0.1, 0.2])),
        lambda: blocks.Delay(rng.choice([0.2, 0.37])),
        lambda: blocks.Saturation(-0.4, 0.6),
    ][: 2 if linear else None]
    parts = {"s0": blocks.Step() if linear else rng.choice([blocks.Sine(1, 2), blocks.Pulse(0.7)])}
    wires = []
    for i in range(1, 7):
        parts |= {
            f"s{i}": rng.choice(kinds)(),
            f"k{i}": blocks.Gain(rng.uniform(-0.4, 0.4)),
            f"e{i}": blocks.Sum("++"),
        }
        wires += [
            (f"s{rng.integers(i)}", f"e{i}.u1"),
            (f"s{rng.integers(1, 7)}", f"k{i}"),
            (f"k{i}", f"e{i}.u2"),
            (f"e{i}", f"s{i}"),
        ]
    return parts, wires, rng


def build(parts, wires):
    return wired(*(" ".join(wire) for wire in wires), **parts)


def stages(result):
    return np.column_stack([result[f"s{i}"] for i in range(7)])


@pytest.fixture(scope="module", params=SEEDS)
def case(request):
    parts, wires, rng = random_network(request.param)
    return parts, wires, rng, stages(build(parts, wires).simulate(2, dt=0.1, engine="python"))


def test_the_order_of_adding_changes_nothing(case):
    parts, wires, rng, expected = case
    shuffled = build({name: parts[name] for name in rng.permutation(list(parts))}, rng.permutation(wires))
    assert_array_equal(stages(shuffled.simulate(2, dt=0.1, engine="python")), expected)


def test_nesting_changes_nothing(case):
    parts, wires, rng, expected = case
    nested = dict(parts)
    for name in rng.choice([name for name in parts if name[0] != "e" and name != "s0"], 12):
        nested[name] = wrapped(nested[name])
    assert_allclose(stages(build(nested, wires).simulate(2, dt=0.1, engine="python")), expected, atol=1e-9)


def test_the_output_grid_changes_nothing(case):
    parts, wires, rng, expected = case
    grid = np.unique(np.concatenate([np.arange(21) / 10, rng.uniform(0, 2, 30)]))
    result = build(parts, wires).simulate(2, t_eval=grid, engine="python")
    assert_allclose(stages(result)[np.isin(grid, np.arange(21) / 10)], expected, atol=1e-9)
    assert_allclose(stages(build(parts, wires).simulate(2, engine="python"))[-1], expected[-1], atol=1e-9)


def test_cutting_the_run_into_pieces_changes_nothing_beyond_the_tolerance(case):
    parts, wires, rng, expected = case
    run = sf.Simulation(build(parts, wires), dt=0.1, engine="python")
    for t in sorted([*rng.uniform(1, 2, 3), 1.2, 2]):
        run.advance(t)
        run = run.copy()
    assert_allclose(stages(run.result), expected, atol=1e-6)


def test_the_engines_agree(case):
    parts, wires, _, expected = case
    assert_allclose(stages(build(parts, wires).simulate(2, dt=0.1, engine="compiled")), expected, atol=1e-7)


def coupling(parts, wires):
    """The gain from the source and each stage to the input of each stage."""
    gains = np.zeros((6, 7))
    for i in range(1, 7):
        gains[i - 1, int(wires[4 * i - 4][0][1])] += 1
        gains[i - 1, int(wires[4 * i - 3][0][1])] += parts[f"k{i}"]._arguments["k"]
    return gains


def assert_step_response(parts, wires, system, engine):
    result = build(parts, wires).simulate(3, dt=0.1, engine=engine)
    assert_allclose(stages(result)[:, 1:], ct.forced_response(system, result.t, 1.0).outputs.T, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_diagram_agrees_with_interconnect(seed, engine):
    parts, wires, rng = random_network(seed, linear=True)
    # interconnect refuses algebraic loops, so these stages have no feedthrough.
    names = [f"s{i}" for i in range(1, 7)]
    parts |= {n: ct.ss(-rng.uniform(0.5, 3), 1, rng.normal(), 0, inputs=f"to_{n}", outputs=n) for n in names}
    mixer = ct.ss(
        [], [], [], coupling(parts, wires), inputs=["s0", *names], outputs=[f"to_{n}" for n in names]
    )
    system = ct.interconnect([mixer, *(parts[name] for name in names)], inputs="s0", outputs=names)
    assert_step_response(parts, wires, system, engine)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_diagram_with_algebraic_loops_agrees_with_feedback(seed, engine):
    parts, wires, _ = random_network(seed, linear=True)
    gains = coupling(parts, wires)
    system = (
        ct.feedback(ct.append(*(parts[f"s{i}"] for i in range(1, 7))), gains[:, 1:], sign=1) * gains[:, :1]
    )
    assert_step_response(parts, wires, system, engine)
