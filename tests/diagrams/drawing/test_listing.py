"""``print(diagram)``."""

import control as ct
import pytest

import safeflow as sf
from safeflow import blocks, problems, solvers


def section(diagram, title):
    lines = str(diagram).splitlines()
    rows = []
    for line in lines[lines.index(title) + 1 :] if title in lines else []:
        if not line.startswith("  "):
            break
        rows.append(" ".join(line.split()))
    return rows


def order(diagram):
    return [row.partition(" ")[2] for row in section(diagram, "Order of evaluation")]


def loop(plant):
    d = sf.Diagram("loop")
    d.add("plant", plant)
    d.add("adc", blocks.ZOH(0.1))
    d.add("err", blocks.Sum("+-"))
    d.add("ref", blocks.Step())
    d.chain("ref", "err", "adc", "plant", "err.u2")
    return d


def test_a_listing_has_blocks_wires_rates_and_an_order_that_follows_the_data():
    d = loop(ct.tf(1, [1, 1]))
    assert section(d, "Blocks")[:2] == ["plant Plant: 1 / (s + 1)", "adc ZOH(period=0.1)"]
    assert section(d, "Wires") == [
        "ref.y -> err.u1",
        "err.y -> adc.u",
        "adc.y -> plant.u",
        "plant.y -> err.u2",
    ]
    assert section(d, "Rates") == ["no clock err, plant, ref", "T = 0.1 adc"]
    assert set(order(d)[:2]) == {"plant.y, plant.x", "ref.y"} and order(d)[2:] == ["err.y", "adc.y"]
    assert not section(d, "Missing")


def test_an_algebraic_loop_is_one_step_until_a_left_limit_breaks_it():
    d = loop(blocks.Gain(2))
    assert order(d) == ["ref.y", "together, as a loop: adc.y, err.y, plant.y"]
    assert order(d.replace({"adc.left_limit": True}))[-2:] == ["plant.y", "err.y"]


def test_the_order_runs_through_subsystems():
    inner, d = sf.Diagram("inner"), sf.Diagram()
    inner.add("gain", blocks.Gain(2))
    inner.export_input("u", "gain")
    inner.export_output("y", "gain")
    d.chain(d.add("z", blocks.Constant(1)), d.add("m", inner), d.add("a", blocks.Gain(3)))
    assert order(d) == ["z.y", "m.gain.y", "a.y"]


def test_an_unfinished_diagram_says_what_is_missing():
    d = sf.Diagram()
    d.add("sum", blocks.Sum("+-"))
    d.add("wide", blocks.Gain([[1, 2]]))
    d.chain(d.add("one", blocks.Constant(1)), "sum", "wide.u[1]")
    assert section(d, "Missing") == ["sum.u2 is not wired", "wide.u[0] is not wired"]
    broken = d.replace({"sum": blocks.Gain(1)})
    assert "the wire from one.y to sum.u1 ends at no port" in section(broken, "Missing")
    assert broken.draw().get_figwidth() > 1
    assert "no blocks" in str(sf.Diagram())


def test_a_diagram_that_contains_itself_is_reported():
    a, b = sf.Diagram("a"), sf.Diagram("b")
    a.add("b", b)
    b.add("a", a)
    assert "contains itself" in str(a)
    with pytest.raises(sf.WiringError, match="contains itself"):
        a.draw(expand=True)


def test_listing_and_drawing_run_no_code_of_the_user():
    calls = []

    def spy(x, p):
        calls.append(x)
        return x - p

    solver = solvers.RecursiveFlow(problems.VI(spy, problems.Box(0, 1), size=1))
    d = sf.Diagram()
    d.chain(
        d.add("source", blocks.Source(lambda t: spy(t, 0))),
        d.add("function", blocks.Function(lambda u: spy(u, 0))),
        d.add("mpc", blocks.RecedingHorizon(solver, period=1, t_f=1)),
        d.add("flow", blocks.Flow(solver, 0)),
        d.add("ode", blocks.ODE(lambda t, x, u: spy(x, u), 0)),
    )
    calls.clear()
    assert order(d).index("source.y") < order(d).index("function.y")
    d.draw()
    assert not calls


def test_a_name_cannot_send_control_codes_to_the_terminal():
    d = sf.Diagram("\x1b[2J")
    d.add("a\x1bc\nb", blocks.Gain(1))
    assert "\x1b" not in str(d) and "a\\x1bc\\nb" in str(d)
