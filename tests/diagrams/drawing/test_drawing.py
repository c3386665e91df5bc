"""The geometry of drawings, on textbook loops and on seeded random diagrams."""

import itertools
import random

import control as ct
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks
from safeflow.diagrams._drawing.layout import picture_of
from safeflow.diagrams._model.caption import Caption, caption

EPS = 1e-4


class Ports(sf.Block):
    def __init__(self, inputs, outputs):
        super().__init__(
            inputs={f"in{i}": "any" for i in range(inputs)},
            outputs={f"out{i}": "any" for i in range(outputs)},
        )


class Estimator(Ports):
    pass


caption.register(Estimator, lambda _: Caption(["estimator"], estimator=True))


def random_diagram(rng, size, depth=0):
    d = sf.Diagram("random")
    makers = [
        lambda: blocks.Sum("".join(rng.choices("+-", k=rng.randint(1, 4)))),
        lambda: blocks.Sum("+-"),
        lambda: blocks.Gain(rng.choice([2, -0.01234])),
        lambda: blocks.Step(),
        lambda: blocks.ZOH(0.1),
        lambda: blocks.Integrator(),
        lambda: Estimator(2, 1),
        lambda: blocks.Saturation(-1, 1),
        lambda: Ports(rng.randint(0, 3), rng.randint(1, 3)),
        lambda: random_diagram(rng, 3, depth + 1) if depth < 2 else blocks.Delay(1),
    ]
    sources, targets = [], []
    for i in range(size):
        name, block = (
            rng.choice(["b", "b", "sensor", "plant", "a long name " * 3]) + str(i),
            rng.choice(makers)(),
        )
        d.add(name, block)
        sources += [f"{name}.{port}" for port in block._outputs]
        targets += [f"{name}.{port}" for port in block._inputs]
        if isinstance(block, sf.Diagram):
            inner, leaf = next(iter(block.blocks.items()))
            sources += [f"{name}.{inner}.{port}" for port in leaf._outputs]
    if depth or rng.random() < 0.3:
        d.export_input("r")
        d.export_output("out", rng.choice(sources))
        sources.append("r")
    for number, target in enumerate(targets):
        near = sources[max(0, number * len(sources) // len(targets) - 6) :][:8]
        luck = rng.random()
        if luck < 0.08:
            for element in range(2):
                d.connect(rng.choice(near) + "[0]", f"{target}[{element}]")
        elif luck < 0.93:
            d.connect(rng.choice(near if luck < 0.8 else sources), target)
    return d


def boxes(parts):
    return np.array([part.bounds() for part in parts]).reshape(-1, 4)


def overlaps(a, b, slack=EPS):
    """Which rectangles of `a` reach more than `slack` into which of `b`."""
    a, b = a[:, None], b[None]
    return ((a[..., :2] < b[..., 2:] - slack) & (b[..., :2] < a[..., 2:] - slack)).all(axis=-1)


def marks(picture, *kinds):
    return [mark for mark in picture.marks if mark.kind in kinds]


def assert_clean(picture):
    bodies, labels = boxes(marks(picture, "block", "circle")), boxes(picture.labels)
    wires = marks(picture, "wire")
    lines, tags = boxes(wires), np.array([wire.tag for wire in wires])
    level, upright = (lines[:, 3] - lines[:, 1] < EPS), (lines[:, 2] - lines[:, 0] < EPS)
    assert (level | upright).all(), "a wire is slanted"
    assert not np.triu(overlaps(bodies, bodies), 1).any(), "two boxes overlap"
    assert not np.triu(overlaps(labels, labels), 1).any(), "two labels overlap"
    assert not overlaps(lines, bodies).any(), "a wire runs through a box"
    assert not overlaps(lines, labels).any(), "a wire runs through a label"
    rectangles = boxes(marks(picture, "block"))
    inside = ((labels[:, None, :2] >= rectangles[:, :2]) & (labels[:, None, 2:] <= rectangles[:, 2:])).all(-1)
    assert (inside == overlaps(labels, rectangles)).all(), "a label straddles the edge of a box"
    for chosen, widen in ((level & ~upright, [0, -2, 0, 2]), (upright & ~level, [-2, 0, 2, 0])):
        wide = lines[chosen] + widen
        shared = overlaps(wide, wide) & (tags[chosen, None] != tags[chosen])
        assert not shared.any(), "two signals share a segment"
    dots = marks(picture, "dot")
    foreign = np.array([dot.tag for dot in dots], str)[:, None] != tags.astype(str)
    assert not (overlaps(boxes(dots), lines) & foreign).any(), "a dot sits on another signal"


def assert_connected(picture, diagram):
    """Each signal is one connected figure, which ends in as many arrowheads as it has wires."""
    bases = np.array([np.mean(m.points[1:], axis=0) for m in marks(picture, "arrow") if len(m.points) == 3])
    heads = np.hstack([bases, bases])
    expected = {}
    for wire in diagram._wires:
        port = wire.source.port if "." in wire.source.port else f"{wire.source.port}.{wire.source.port}"
        expected[port] = expected.get(port, 0) + 1
    for tag, count in expected.items():
        lines = boxes([wire for wire in marks(picture, "wire") if wire.tag == tag])
        reach = overlaps(lines, lines, -EPS)
        assert np.linalg.matrix_power(reach, len(lines)).all(), f"{tag} is in pieces"
        # One more is the arrow that leaves the picture where the forward path ends.
        assert overlaps(heads, lines, -EPS).any(axis=1).sum() - count in (0, 1), tag


def crossings(picture):
    wires = marks(picture, "wire")
    tags = np.array([wire.tag for wire in wires])
    return (overlaps(boxes(wires), boxes(wires)) & (tags[:, None] != tags)).sum() // 2


def where(picture, text):
    return next(label for label in picture.labels if label.text == text)


def cascade(order=list):
    parts = {
        "ref": blocks.Step(),
        "e1": blocks.Sum("+-"),
        "outer": ct.tf([4, -3], [1, 0], 0.1),
        "e2": blocks.Sum("+-"),
        "inner": blocks.Gain(5),
        "torque": blocks.Sum("++"),
        "motor": ct.tf(1, [0.5, 1]),
        "shaft": blocks.Integrator(),
        "load": blocks.Step(5),
        "k": blocks.Gain(0.1),
    }
    d = sf.Diagram()
    for name in order(parts):
        d.add(name, parts[name])
    d.chain("ref", "e1", "outer", "e2", "inner", "torque", "motor", "shaft", "e1.u2")
    d.chain("motor", "k", "e2.u2")
    d.connect("load", "torque.u2")
    return d


@pytest.mark.parametrize("seed", range(60))
def test_random_diagrams_are_drawn_without_overlaps_and_with_every_wire(seed):
    rng = random.Random(seed)
    d = random_diagram(rng, rng.randint(2, 16))
    collapsed = picture_of(d, False, 500)
    assert_clean(collapsed)
    assert_connected(collapsed, d)
    assert_clean(picture_of(d, True, 500))


def test_two_hundred_blocks_are_drawn_without_overlaps():
    assert_clean(picture_of(random_diagram(random.Random(0), 200, depth=2), False, 500))


@pytest.mark.parametrize("order", [list, sorted, lambda names: list(names)[::-1]])
def test_a_cascade_reads_as_in_a_textbook_whatever_the_order_of_adding(order):
    picture = picture_of(cascade(order), False, 500)
    assert_clean(picture)
    forward = [where(picture, name) for name in ("ref", "e1", "outer", "e2", "inner", "motor", "shaft")]
    assert all(a.x < b.x for a, b in itertools.pairwise(forward))
    assert len({round(sum(mark.bounds()[1::2])) for mark in marks(picture, "circle")}) == 1
    assert where(picture, "load").y < where(picture, "motor").y < where(picture, "k").y
    assert where(picture, "e2").x < where(picture, "k").x < where(picture, "motor").x
    assert (
        max(w.bounds().bottom for w in marks(picture, "wire") if w.tag == "shaft.y") > where(picture, "0.1").y
    )
    assert crossings(picture) == 0
    assert len(marks(picture, "dot")) == 2


def test_signals_that_swap_places_do_not_share_a_segment():
    d = sf.Diagram()
    d.add("a", Ports(0, 3))
    d.add("b", Ports(3, 1))
    for source, target in ((0, 0), (1, 2), (2, 1)):
        d.connect(f"a.out{source}", f"b.in{target}")
    picture = picture_of(d, False, 500)
    assert_clean(picture)
    assert_connected(picture, d)
    assert crossings(picture) == 1


def test_a_self_loop_runs_below_its_block():
    d = sf.Diagram()
    d.connect(d.add("x", blocks.Integrator()), "x")
    picture = picture_of(d, False, 500)
    assert_clean(picture)
    assert boxes(marks(picture, "wire"))[:, 3].max() > marks(picture, "block")[0].bounds().bottom


def test_each_unwired_input_is_marked():
    d = sf.Diagram()
    d.add("sum", blocks.Sum("+-+"))
    d.connect(d.add("gain", blocks.Gain(2)), "sum.u2")
    assert len(marks(picture_of(d, False, 500), "missing")) == 3


def test_an_expanded_subsystem_has_its_blocks_inside_a_frame():
    d = sf.Diagram()
    d.add("drive", cascade())
    d.connect("drive.motor.y", d.add("scope", blocks.Gain(3)))
    assert not marks(picture_of(d, False, 500), "frame", "circle")
    picture = picture_of(d, True, 500)
    assert_clean(picture)
    held = overlaps(boxes(marks(picture, "block", "circle")), boxes(marks(picture, "frame")))
    assert held.sum() == len(cascade().blocks) == len(held) - 1


@pytest.mark.parametrize("closed", [False, True])
def test_a_chain_of_thirty_blocks_is_wrapped_to_fit_a_slide(closed):
    d = sf.Diagram()
    stages = [d.add(f"lag{i}", ct.tf(1, [1, 1])) for i in range(28)]
    d.chain(d.add("ref", blocks.Step()), d.add("err", blocks.Sum("+-")), *stages, *["err.u2"] * closed)
    picture = picture_of(d, False, 500)
    assert_clean(picture)
    assert_connected(picture, d)
    left, top, right, bottom = picture.bounds()
    assert right - left < 1000 and 1 < (right - left) / (bottom - top) < 4
    places = [(where(picture, f"lag{i}").y, where(picture, f"lag{i}").x) for i in range(28)]
    assert places == sorted(places)
    assert crossings(picture) == 0
