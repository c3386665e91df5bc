import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest

import safeflow as sf

EXAMPLE = (Path(__file__).parents[2] / "examples" / "speed_loop.toml").read_text()
HORIZON = """{ type = "RecedingHorizon", period = 1, solver = { type = "Exact", problem = { type = "MPC",
    Q = 1, R = 1, horizon = %s,
    sys = { type = "ss", A = [[1, 1], [0, 1]], B = [[0], [1]], C = [[1, 0]], dt = 1 } } } }"""


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "model.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return sf.load(tmp_path / "model.toml", **options)

    return load


def one(block):
    return "version = 1\nblocks.a = " + block.replace("\n", "")


def test_the_example_is_the_sampled_loop_that_it_says(load):
    result = load(EXAMPLE).simulate(10.0, dt=0.1, engine="python")
    loop = ct.feedback(ct.tf([2, -1.9], [1, -1], 0.1) * ct.c2d(ct.tf(1, [1, 2, 1]), 0.1))
    expected = ct.forced_response(loop, result.t, 1.0 * (result.t > 0.95)).outputs
    np.testing.assert_allclose(result["motor.speed"], expected, atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_a_windows_editor_loads(load, encoding):
    saved = ("# Drehzahl für 20 °C\n" + EXAMPLE).replace("\n", "\r\n").encode(encoding)
    assert str(load(saved)) == str(load(EXAMPLE))


def test_a_name_in_an_unknown_code_page_is_not_guessed(load):
    with pytest.raises(sf.FileError, match="Save the file as UTF-8"):
        load(EXAMPLE.replace("speed", "Größe").encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Step"', '"Stepp"', r"blocks\.ref\.type: .*Did you mean 'Step'"),
        ("time = 1.0", "tiem = 1.0", r"blocks\.ref\.tiem: .*Did you mean 'time'"),
        ('type = "Step", ', "", r'blocks\.ref: a block needs the key "type"'),
        (", upper = 3", "", r"blocks\.limit: Saturation needs the key 'upper'"),
        ("[blocks]", "[block]", r"block: .*Did you mean 'blocks'"),
        ("t_end", "tend", r"simulation\.tend: .*Did you mean 't_end'"),
        ("t_end", "max_ticks", r"simulation\.max_ticks: \[simulation\] has no key"),
        ("err.u2", "err.u3", r"wires\[1\]: err has no input 'u3'"),
        ("-> pi", "-> pj", r"wires\[2\]: .*no block 'pj'"),
        ("ref -> err.u1", "ref, err.u1", r'wires\[0\]: a wire is written "source -> target"'),
        ("dt = 0.01", "wires = []", r"simulation\.wires: .*above the first \[heading\]"),
        ("version = 1", "", "version: .*version = 1"),
        ("version = 1", "version = 2\nnovelty = 1", "version: .*Upgrade"),
        ("time = 1.0", "time = nan", r"blocks\.ref: Step: time holds nan"),
        ("time = 1.0", "time = 2024-01-01", r"blocks\.ref\.time: "),
        ("dt = 0.1", "dt = -1", r"blocks\.pi: dt is -1"),
        ("[1, 2, 1]", "[0]", r"blocks\.motor: .*denominator"),
        ("num = [1]", 'num = "s"', r"blocks\.motor: num must be real"),
        ('["speed"]', "1000000000", r"blocks\.motor: outputs must be a list of names"),
        ('"Sum"', "“Sum”", "(?s)line 15.*straight quotes"),
        ("time = 1.0", "time = .5", r"(?s)line 14.*0\.5"),
        ('"Step"', "Step", "(?s)line 14.*needs quotes"),
        ('"Step", time = 1.0', '"Source", fn = "os.getcwd"', "Source needs a Python function"),
    ],
)
def test_a_mistake_is_reported_with_its_file_and_key(load, old, new, message):
    assert old in EXAMPLE
    with pytest.raises(sf.FileError, match=message) as caught:
        load(EXAMPLE.replace(old, new))
    assert "model.toml" in str(caught.value)


@pytest.mark.parametrize("name", ["this.s", "this", "Block", "Set", "_plant", "Solution", "Table.replace"])
def test_only_the_librarys_own_types_are_built(load, name):
    for block in (f'{{ type = "{name}" }}', f'{{ type = "Gain", k = {{ type = "{name}" }} }}'):
        with pytest.raises(sf.FileError, match="there is no type"):
            load(one(block))
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (one(HORIZON % "1000000000"), r"problem\.horizon: .*max_size"),
        (one(HORIZON % "1e9"), r"problem\.horizon"),
        (one(HORIZON % "6000"), r"problem\.horizon"),
        (one('{ type = "Mux", inputs = 1000000000 }'), r"a\.inputs"),
        (one('{ type = "Demux", outputs = [9000, 9000] }'), r"a\.outputs"),
        (one('{ type = "Selector", indices = [1e300] }'), r"a\.indices"),
        (one('{ type = "UnitDelay", period = 1, samples = 1' + "0" * 400 + " }"), r"a\.samples"),
        (one('{ type = "Gain", k = { type = "zeros", shape = [1e5, 1e5] } }'), r"k\.shape"),
        (one('{ type = "tf", num = [1], den = [' + "1," * 20_000 + "] }"), r"a\.den"),
        (
            one('{ type = "Mux", inputs = 8000 }') + '\nblocks.b = { type = "Mux", inputs = 8000 }',
            r"b\.inputs",
        ),
        (one('{ type = "Gain", k = ' + "[" * 60 + "]" * 60 + " }"), "nest more than 50"),
        (one("[" * 100_000), "too deeply"),
        (one("{ a" + ".a" * 100_000 + " = 1 }"), "too deeply"),
        (
            "version = 1\n" + "".join("blocks.a." * n + 'type = "Diagram"\n' for n in range(1, 103)),
            "100 deep",
        ),
    ],
    ids=lambda text: text[-40:],
)
def test_a_file_past_a_limit_is_refused(load, content, message):
    with pytest.raises(sf.LimitError, match=message):
        load(content)


def test_a_limit_can_be_lifted(load):
    for limit, content in (({"max_size": 10}, one(HORIZON % 20)), ({"max_bytes": 100}, EXAMPLE)):
        with pytest.raises(sf.LimitError, match=next(iter(limit))):
            load(content, **limit)
        assert load(content, **dict.fromkeys(limit, np.inf)).blocks


def test_the_deepest_diagram_that_runs_can_be_saved_and_loaded(tmp_path):
    d = sf.Diagram()
    d.export_output("y", d.add("a", sf.blocks.Constant(3.0)))
    for _ in range(100):
        inner, d = d, sf.Diagram()
        d.export_output("y", d.add("a", inner))
    sf.save(d, tmp_path / "deep.toml")
    assert sf.load(tmp_path / "deep.toml").simulate(0.0)["y"].tolist() == [3.0]


def test_a_model_reads_data_from_its_own_folder_only(load, tmp_path):
    (tmp_path / "data.csv").write_text("t;a;b\n0;0;0\n1;0,5;2\n" + "\n" * 200)
    table = one('{ type = "Table.from_csv", path = "%s", columns = "a" }')
    assert load(table % "data.csv").simulate(1.0, dt=0.5)["a"].tolist() == [0, 0.25, 0.5]
    with pytest.raises(sf.LimitError, match="data files"):
        load(table % "data.csv", max_bytes=200)
    for path in ((tmp_path / "data.csv").as_posix(), f"../{tmp_path.name}/data.csv"):
        with pytest.raises(sf.FileError, match="in the model's folder"):
            load(table % path)
