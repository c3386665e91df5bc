import csv
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import safeflow as sf
from safeflow import blocks

SAMPLE = Path(__file__).parents[2] / "samples" / "result_v1.npz"


def ramps(name="ramp", **options):
    """x = (t, 2 t), with an event where the first element passes 0.6."""
    d = sf.Diagram("ramps")
    d.chain(d.add("slope", blocks.Constant([1.0, 2.0])), d.add(name, blocks.Integrator()))
    d.chain(f"{name}.y[0]", d.add("watch", Watch()))
    return d.simulate(1.0, dt=0.25, engine="python", **options)


class Watch(sf.Block):
    def __init__(self):
        super().__init__(outputs=0, events=[sf.Event(lambda t, x, u: u[0] - 0.6, name="past")])


def test_a_frame_has_a_column_for_each_element():
    result = ramps()
    frame = result.to_pandas()
    assert list(frame) == ["slope.y[0]", "slope.y[1]", "ramp.y[0]", "ramp.y[1]"]
    assert frame.index.name == "t"
    np.testing.assert_allclose(frame["ramp.y[1]"], 2 * frame.index)
    assert list(result.to_pandas("ramp.y[1]")) == ["ramp.y[1]"]


def test_csv_keeps_every_digit(tmp_path):
    d = sf.Diagram()
    d.add('Kühler, "links"', blocks.Sine())
    result = d.simulate(1.0, dt=1e-4, engine="python")
    result.save(tmp_path / "a.CSV")
    read = pd.read_csv(tmp_path / "a.CSV", index_col="t", converters={0: float, 1: float})
    pd.testing.assert_frame_equal(read, result.to_pandas(), check_exact=True)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", "a;=1+1", "a\t=1+1"])
def test_no_name_becomes_a_formula(tmp_path, name, separator):
    ramps(name).save(tmp_path / "a.csv", name)
    header = next(csv.reader(io.StringIO((tmp_path / "a.csv").read_text()), delimiter=separator))
    assert not any(cell.startswith(tuple("=+-@")) for cell in header)
    assert name in "".join(header).replace("'", "") or separator in name


def test_matlab_gets_legal_distinct_names_and_a_key_to_them(tmp_path):
    d = sf.Diagram()
    for value, name in enumerate(["a b", "a-b", "2nd", "end", "t", "ü", "n" * 80, "n" * 81]):
        d.add(name, blocks.Constant([value, 1.0]))
    d.simulate(1.0, dt=0.5, engine="python").save(tmp_path / "a.mat", *d.blocks)
    read = loadmat(tmp_path / "a.mat")
    key = {signal.item(): variable.item() for variable, signal in read["signals"]}
    assert list(key.values()) == ["a_b", "a_b_2", "x2nd", "end_2", "t_2", "x", "n" * 63, "n" * 61 + "_2"]
    assert read["t"].tolist() == [[0.0], [0.5], [1.0]]
    for value, name in enumerate(d.blocks):
        assert read[key[name]].tolist() == [[value, 1.0]] * 3


@pytest.mark.parametrize("record", [None, ["ramp.y[1]"], []])
def test_an_archive_loads_back_whole(tmp_path, record):
    result = ramps(record=record)
    result.save(tmp_path / "a.npz")
    np.testing.assert_equal(vars(sf.Result.load(tmp_path / "a.npz")), vars(result))
    with np.load(tmp_path / "a.npz", allow_pickle=False) as plain:
        np.testing.assert_array_equal(plain["t"], result.t)


def test_an_archive_of_version_1_loads():
    result = sf.Result.load(SAMPLE)
    np.testing.assert_allclose(result["ramp"], np.outer([0, 0.25, 0.5, 0.75, 1], [1, 2]))
    assert result.events == [(pytest.approx(0.6), "watch", "past")]


def altered(path, name, change):
    with zipfile.ZipFile(SAMPLE) as source, zipfile.ZipFile(path, "w") as target:
        for entry in source.namelist():
            target.writestr(entry, change(source.read(entry)) if entry == name else source.read(entry))
    return path


def objects(_):
    stream = io.BytesIO()
    np.save(stream, np.array([{}], dtype=object))
    return stream.getvalue()


def header(**changes):
    return lambda data: json.dumps(json.loads(data) | changes)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("result.json", header(version=2), "version 2.*Upgrade"),
        ("result.json", header(signals={"ramp.y": [9]}), "damaged"),
        ("result.json", header(ports=["other"]), "damaged"),
        ("result.json", lambda _: "[" * 100_000, "damaged"),
        ("t.npy", objects, "damaged"),
        ("t.npy", lambda data: data.replace(b"(5,), }" + b" " * 11, b"(500000000000,), }"), "damaged"),
    ],
)
def test_a_false_archive_is_refused(tmp_path, name, change, message):
    with pytest.raises(sf.FileError, match=message):
        sf.Result.load(altered(tmp_path / "a.npz", name, change))


def test_a_cut_or_flipped_archive_never_loads_wrongly(tmp_path):
    data, path, right = SAMPLE.read_bytes(), tmp_path / "a.npz", vars(sf.Result.load(SAMPLE))
    refused = 0
    for i in range(0, len(data), 3):
        for damaged in (data[:i], data[:i] + bytes([data[i] ^ 0x41]) + data[i + 1 :]):
            path.write_bytes(damaged)
            try:
                np.testing.assert_equal(vars(sf.Result.load(path)), right)
            except sf.FileError:
                refused += 1
    assert refused > len(data) / 2


@pytest.mark.parametrize(
    ("name", "signals", "message"),
    [("a.xlsx", (), r"\.csv, \.mat, \.npz"), ("a.csv", ("rmap",), "ramp"), ("a.npz", ("ramp",), "whole")],
)
def test_a_refused_save_leaves_the_old_file(tmp_path, name, signals, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(sf.SafeflowError, match=message):
        ramps().save(tmp_path / name, *signals)
    assert (tmp_path / name).read_text() == "old"
