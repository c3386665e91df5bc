"""Which block is the output, which are on the way back, and how Graphviz draws the same diagrams."""

import itertools
import json
import random
import shutil
import subprocess

import control as ct
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks
from safeflow.diagrams._drawing.graph import graph
from safeflow.diagrams._drawing.layering import assign_columns
from safeflow.diagrams._drawing.layout import picture_of

MASS = ct.ss(
    [[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], 0, inputs="force", outputs="position", states=["s", "v"]
)
L = np.array([[5.0], [6.0]])
OBSERVER = ct.ss(MASS.A - L @ MASS.C, np.hstack([MASS.B, L]), np.eye(2), 0)
K, LAG, STEP = blocks.Gain([[2, 3]]), ct.tf(1, [1, 1]), blocks.Step()
MINUS, PLUS, NOISE = blocks.Sum("+-"), blocks.Sum("++"), blocks.Noise(0.1)

# The blocks, the chains of wires, the output, and the blocks on the way back.
LOOPS = {
    "plain observer": (
        {"r": STEP, "e": MINUS, "p": MASS, "o": OBSERVER, "k": K},
        ["r e p o.u[1]", "e o.u[0]", "o k e.u2"],
        "p",
        "o k",
    ),
    "observer behind a mux, with no reference": (
        {"sat": blocks.Saturation(-1, 1), "p": MASS, "m": blocks.Mux(2), "o": OBSERVER, "k": K},
        ["o k sat p m.u2", "sat m o"],
        "p",
        "m o k",
    ),
    "observer in innovation form": (
        {"r": STEP, "e": MINUS, "p": MASS, "i": MINUS, "l": blocks.Gain(L), "k": K}
        | {"o": ct.ss(MASS.A, np.hstack([MASS.B, np.eye(2)]), MASS.C, 0)},
        ["r e p i l o.u[1:3]", "e o.u[0]", "o i.u2", "o.x k e.u2"],
        "p",
        "i l o k",
    ),
    "observer with integral action": (
        {"r": STEP, "e": MINUS, "i": blocks.Integrator(), "u": MINUS, "p": MASS, "k": K}
        | {"o": blocks.Observer(MASS, L)},
        ["r e i u p e.u2", "p o.measurement", "u o.u", "o k u.u2"],
        "p",
        "o k",
    ),
    "observer of a plant that is made of several blocks": (
        {"r": STEP, "e": MINUS, "v": MINUS, "a": LAG, "p": LAG, "b": blocks.Gain(1), "o": OBSERVER, "k": K},
        ["r e v a p o.u[1]", "p b v.u2", "e o.u[0]", "o k e.u2"],
        "p",
        "b o k",
    ),
    "engine and car that both read the gear": (
        {"r": STEP, "e": MINUS, "c": blocks.Gain(1), "g": blocks.Relay(1, 2)}
        | dict.fromkeys("ap", ct.ss(-1, [[1, 1]], 1, 0)),
        ["r e c a.u[0] p.u[0] e.u2", "p g a.u[1]", "g p.u[1]"],
        "p",
        "g",
    ),
    "LQG": (
        {"w": NOISE, "v": NOISE, "f": PLUS, "y": PLUS, "p": MASS, "k": K}
        | {"o": blocks.KalmanFilter(MASS, 1, 1, period=0.1)},
        ["k f p y o.measurement k o.u", "w f.u2", "v y.u2"],
        "p",
        "v y o k",
    ),
    "controller that reads its saturated output": (
        {"r": STEP, "e": MINUS, "c": OBSERVER, "sat": blocks.Saturation(-1, 1), "p": MASS},
        ["r e c.u[0]", "c.y[0] sat p e.u2", "sat c.u[1]"],
        "p",
        "",
    ),
    "actuator, and a plant that also reads its command": (
        {"r": STEP, "e": MINUS, "a": LAG, "p": ct.ss(MASS.A, np.eye(2), MASS.C, 0)},
        ["r e a p.u[0]", "e p.u[1]", "p e.u2"],
        "p",
        "",
    ),
    "motor with friction": (
        {"r": STEP, "e": MINUS, "v": MINUS, "a": LAG, "p": blocks.Friction(coulomb=1), "k": blocks.Gain(1)},
        ["r e v a p e.u2", "p.velocity k v.u2"],
        "p",
        "k",
    ),
    "digital filter": (
        {"r": STEP, "e": MINUS, "c": blocks.PID(1, 1), "p": MASS, "f": ct.tf(1, [2, -1], 0.1)},
        ["r e c p f e.u2"],
        "p",
        "f",
    ),
}


def build(parts, chains, name=str, seed=0):
    d = sf.Diagram()
    for key in random.Random(seed).sample(list(parts), len(parts)):
        d.add(name(key), parts[key])
    for chain in chains:
        ends = (end.partition(".") for end in chain.split())
        d.chain(*(name(key) + dot + port for key, dot, port in ends))
    return d


def roles(d):
    nodes = assign_columns(graph(d, False, 500), framed=False)
    outputs = [node.sources()[0].name for node in nodes if node.role in ("end", "output")]
    return outputs, {node.name for node in nodes if node.flipped}


@pytest.mark.parametrize("loop", LOOPS)
def test_the_arrow_is_on_the_plant_whatever_the_names_and_the_order_of_adding(loop):
    parts, chains, output, back = LOOPS[loop]

    def misleading(key):
        return "sensor filter observer" if key == output else f"plant {key}"

    for name, seed in itertools.product((str, misleading), range(4)):
        assert roles(build(parts, chains, name, seed)) == ([name(output)], set(map(name, back.split())))


def test_an_exported_output_tells_a_sensor_from_a_plant():
    d = build({"r": STEP, "e": MINUS, "p": MASS, "h": LAG}, ["r e p h e.u2"])
    assert roles(d) == (["h"], set())
    d.export_output("y", "p")
    assert roles(d) == (["p"], {"h"})


def test_signals_are_shown_by_their_names():
    d = build({"r": STEP, "p": MASS, "g": blocks.Gain(2), "q": MASS}, ["r p", "p.v g q"])
    shown = [label.text for label in picture_of(d, False, 500).labels]
    assert (shown.count("force"), shown.count("v"), shown.count("position")) == (2, 1, 2)
    assert "x[1]" not in shown and 'label=" v "' in d.to_dot()


def rendered(d):
    """The boxes of the nodes, of the labels and of the arrowheads, as Graphviz places them."""
    dot = shutil.which("dot") or pytest.skip("Graphviz is not installed")
    done = subprocess.run([dot, "-Tjson"], input=d.to_dot().encode(), capture_output=True, check=True)
    assert not done.stderr
    found = json.loads(done.stdout)
    nodes, labels, arrows = [], [], []
    for node in found["objects"]:
        # The square inside a circle
        half = np.array([node["width"], node["height"]], float) * (25 if node["shape"] == "circle" else 36)
        centre = np.array(node["pos"].split(","), float)
        nodes.append([*centre - half, *centre + half])
    for edge in found["edges"]:
        for text in (op for key in ("_ldraw_", "_hldraw_") for op in edge.get(key, ()) if op["op"] == "T"):
            x, y = text["pt"]
            labels.append([x - text["width"] / 2 + 2, y, x + text["width"] / 2 - 2, y + 7])
        arrows += [
            [*np.min(op["points"], 0), *np.max(op["points"], 0)] for op in edge["_hdraw_"] if "points" in op
        ]
    return np.array(nodes), np.array(labels).reshape(-1, 4), np.array(arrows)


@pytest.mark.parametrize("loop", LOOPS)
def test_graphviz_puts_no_label_on_a_block_an_arrowhead_or_another_label(loop):
    nodes, labels, arrows = rendered(build(*LOOPS[loop][:2]))
    a, b = labels[:, None], np.vstack([labels, nodes, arrows])[None]
    meeting = ((a[..., :2] < b[..., 2:]) & (b[..., :2] < a[..., 2:])).all(axis=-1)
    assert meeting.sum() == len(labels) > 0


def test_graphviz_wraps_a_long_chain():
    nodes = rendered(build(dict.fromkeys(map(str, range(30)), LAG), [" ".join(map(str, range(30)))]))[0]
    width, height = nodes[:, 2:].max(axis=0) - nodes[:, :2].min(axis=0)
    assert 1 < width / height < 4
