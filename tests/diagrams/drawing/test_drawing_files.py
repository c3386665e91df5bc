"""Drawings as SVG, PNG, PDF and DOT, and in a notebook."""

import subprocess
import sys
import warnings
import xml.etree.ElementTree as ET
from pathlib import Path

import control as ct
import matplotlib
import matplotlib.image
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks, problems, solvers

AWKWARD = ['say "hi"', "<script>a&b</script>", "$x^2$ and $\\frac$", "back\\slash\\", "Größe 速度", "&lt;"]


@pytest.fixture
def speed_loop():
    d = sf.Diagram("speed_loop")
    d.add("ref", blocks.Step(time=1.0))
    d.add("err", blocks.Sum("+-"))
    d.add("adc", blocks.ZOH(period=0.1))
    d.add("pi", ct.tf([2.0, -1.8], [1, -1], 0.1))
    d.add("plant", ct.tf([1], [1, 2, 1]))
    d.chain("ref", "err", "adc", "pi", "plant", "err.u2")
    return d


def chain(names):
    d = sf.Diagram(names[0])
    d.chain(*(d.add(name, blocks.Gain(2)) for name in names))
    return d


def texts(diagram, **options):
    root = ET.fromstring(diagram.draw(**options)._repr_svg_())
    return [element.text for element in root.iter("{http://www.w3.org/2000/svg}text")]


def test_the_speed_loop_shows_names_signs_rates_and_transfer_functions(speed_loop):
    shown = texts(speed_loop)
    assert {*speed_loop.blocks, "+", "−", "2z − 1.8", "z − 1", "s² + 2s + 1"} <= set(shown)
    assert shown.count("T = 0.1") == 2


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (blocks.Gain(-0.25), "−0.25"),
        (blocks.Gain([[1, 2], [3, 4]]), "[1 2; 3 4]"),
        (blocks.Gain(np.ones((2, 3))), "2×3 matrix"),
        (blocks.Saturation(0, np.inf), "0 to ∞"),
        (blocks.Delay(0.5), "u(t − 0.5)"),
        (blocks.ZOH(0.1, 0.05), "T = 0.1, offset 0.05"),
        (blocks.PID(2, 0.5), "kp = 2, ki = 0.5"),
        (blocks.Product("**/"), "u1 × u2 ÷ u3"),
        (blocks.UnitDelay(0.1, samples=2), "z⁻²"),
        (type("Amplifier", (blocks.Gain,), {})(2), "Amplifier"),
        (blocks.Function(np.tanh), "tanh(u)"),
        (ct.tf([-1, 0], [1, 0, 0, -2.5]), "s³ − 2.5"),
        (ct.tf([-1, 0], [1, 1]), "−s"),
        (ct.tf(1, np.arange(1.5, 12)), "G(s)"),
        (ct.ss(np.eye(2), [[1], [1]], [[1, 0]], 0, 0.1), "x⁺ = Ax + Bu"),
        (
            blocks.Flow(solvers.SafeFlow(problems.VI(problems.Affine(1, 0), problems.Box(0, 1))), 0),
            "SafeFlow",
        ),
    ],
)
def test_a_block_shows_what_it_does(block, expected):
    d = sf.Diagram()
    d.add("block", block)
    assert expected in texts(d)


@pytest.mark.parametrize(("name", "magic"), [("a.svg", b"<?xml"), ("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_files_are_silent_and_the_same_under_any_style(tmp_path, capfd, name, magic):
    d, file = chain(AWKWARD), tmp_path / name
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        d.draw(file)
    first = file.read_bytes()
    style = {"text.usetex": True, "font.weight": "bold", "savefig.bbox": "tight", "figure.facecolor": "black"}
    with matplotlib.rc_context(style):
        d.draw(str(file))
        assert matplotlib.rcParams["text.usetex"]
    assert first.startswith(magic) and file.read_bytes() == first
    assert capfd.readouterr() == ("", "")


def test_a_png_has_ink_and_a_clear_border(speed_loop, tmp_path):
    speed_loop.draw(tmp_path / "loop.png")
    dark = matplotlib.image.imread(tmp_path / "loop.png")[..., :3].max(axis=2) < 0.5
    assert 0.01 < dark.mean() < 0.2
    assert dark.sum() == dark[10:-10, 10:-10].sum()


def test_awkward_names_stay_text():
    assert set(AWKWARD) <= set(texts(chain(AWKWARD)))
    assert "a\\x00\\nb" in texts(chain(["a\0\nb", "c"]))
    assert max(map(len, texts(chain(["x" * 100_000, "c"])))) < 40


def test_dot_keeps_names_in_quoted_labels():
    dot = chain(AWKWARD).to_dot()
    for escaped in (r'"say \"hi\"\n2"', r'"back\\slash\\\n2"', r'"&amp;lt;\n2"'):
        assert f"label={escaped}" in dot
    assert dot.count(" -> ") == len(AWKWARD) - 1


def test_dot_makes_a_cluster_of_an_expanded_subsystem(speed_loop):
    d = sf.Diagram()
    d.add("loop", speed_loop)
    d.connect("loop.plant.y", d.add("scale", blocks.Gain(2)))
    assert "cluster" not in d.to_dot() and d.to_dot().count(" -> ") == 1
    # Five wires inside, and the one that leaves in two pieces.
    assert d.to_dot(expand=True).count("cluster") == 1 and d.to_dot(expand=True).count(" -> ") == 7


def test_another_process_draws_the_same_file_without_pyplot(tmp_path):
    script = """
import sys, safeflow as sf
d = sf.Diagram()
d.chain(d.add("a", sf.blocks.Sum("+-")), d.add("b", sf.blocks.Integrator()), "a.u2")
d.draw(file)
"""
    exec(script, {"file": tmp_path / "here.svg"})
    there = f"file = 'there.svg'{script}assert 'matplotlib.pyplot' not in sys.modules"
    subprocess.run([sys.executable, "-c", there], cwd=tmp_path, check=True)
    assert (tmp_path / "here.svg").read_bytes() == (tmp_path / "there.svg").read_bytes()


def test_the_drawing_in_the_manual_is_up_to_date(speed_loop):
    image = ET.parse(Path(__file__).parents[3] / "docs" / "images" / "speed_loop.svg")
    assert [element.text for element in image.iter("{http://www.w3.org/2000/svg}text")] == texts(speed_loop)


def test_an_empty_diagram_gives_an_empty_drawing():
    assert texts(sf.Diagram()) == []


def test_a_bad_path_is_refused_and_destroys_nothing(speed_loop, tmp_path):
    (tmp_path / "notes.txt").write_text("kept")
    with pytest.raises(sf.ArgumentError, match=".svg, .png or .pdf"):
        speed_loop.draw(tmp_path / "notes.txt")
    with pytest.raises(sf.FileError, match="no folder"):
        speed_loop.draw(tmp_path / "absent" / "a.svg")
    with pytest.raises(sf.ArgumentError, match="Did you mean 'expand'"):
        speed_loop.draw(expanded=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"]


def test_absurd_drawings_are_refused(tmp_path):
    long = chain([f"g{i}" for i in range(501)])
    with pytest.raises(sf.LimitError, match="501 blocks.*max_blocks"):
        long.draw()
    assert long._repr_svg_() is None
    tall = sf.Diagram()
    tall.add("sum", blocks.Sum("+" * 2500))
    with pytest.raises(sf.LimitError, match="too large for a PNG"):
        tall.draw(tmp_path / "tall.png")
    nested = sf.Diagram()
    for _ in range(40):
        inner, nested = nested, sf.Diagram()
        nested.add("a", inner)
        nested.add("b", inner)
    assert "a" in texts(nested)
    with pytest.raises(sf.LimitError, match="max_blocks"):
        nested.draw(expand=True)
