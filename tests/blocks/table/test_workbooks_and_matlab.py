import datetime

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import safeflow as sf
from safeflow import blocks

T, Y = np.array([0, 0.5, 1.234, 2]), np.array([1 / 3, -2, 1250.125, 1e-20])
EXPECTED = T.tolist(), Y[:, None].tolist()


@pytest.fixture
def workbook(tmp_path):
    def write(**pages):
        book = openpyxl.Workbook()
        for title, rows in pages.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


@pytest.fixture
def matfile(tmp_path):
    def write(content, **options):
        savemat(tmp_path / "log.mat", content, **options)
        return tmp_path / "log.mat"

    return write


def test_a_workbook_is_read_like_a_text_file(read, workbook):
    rows = [["Pump test"], [], [None, "Flow", "Time (s)", "Note"], [None, "l/s", "s"]]
    rows += [[None, y, t, "ok"] for t, y in zip(T, Y, strict=True)]
    file = workbook(About=[["Made by", "the rig"]], Run=rows, Other=[["t", "y"], [0, 7]])
    assert read(file) == read(file, sheet="run") == read(file, decimal=",") == EXPECTED
    assert read(file, sheet=3) == ([0], [[7]])
    with pytest.raises(sf.FileError, match="Did you mean 'Other'"):
        read(file, sheet="Otter")


@pytest.mark.parametrize(
    "stamps",
    [
        [datetime.datetime(2024, 1, 2, 23, 59, 59, 500_000), datetime.datetime(2024, 1, 3, 0, 0, 1)],
        [datetime.time(10), datetime.time(10, 0, 1, 500_000)],
        [datetime.timedelta(hours=30), datetime.timedelta(hours=30, seconds=1.5)],
    ],
)
def test_excels_dates_become_seconds(read, workbook, stamps):
    assert read(workbook(Run=[["when", "y"], [stamps[0], 1], [stamps[1], 2]])) == ([0, 1.5], [[1], [2]])


def test_a_mistake_in_a_workbook_is_reported_with_its_sheet_and_row(read, workbook):
    rows = [["t", "y"], *([k, 1] for k in range(1200)), [1200, "=1+1"]]
    with pytest.raises(sf.FileError, match='sheet "Run", row 1202: the column "y" is empty'):
        read(workbook(Run=rows))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"a": Y, "t": T, "gain": 3, "title": "run", "other": [1, 2]}, {}),
        ({"y": Y[:, None], "tout": T[:, None]}, {}),
        ({"table": np.column_stack([T, Y])}, {}),
        ({"scope": {"time": T[:, None], "signals": {"values": Y[None, None], "dimensions": 1}}}, {}),
        ({"one": {"t": T, "y": Y}, "two": {"t": 2 * T, "y": T}}, {"variable": "one"}),
        ({"x": T, "y": Y, "z": Y}, {"time": "x", "columns": "z"}),
    ],
)
def test_a_mat_file_is_read_however_its_variables_are_arranged(read, matfile, content, options):
    assert read(matfile(content, do_compression=True), **options) == EXPECTED


def test_a_lone_matrix_may_have_a_signal_in_each_row(read, matfile):
    assert read(matfile({"ans": np.vstack([T, -Y])})) == (T.tolist(), (-Y)[:, None].tolist())
    with pytest.warns(sf.SafeflowWarning, match="first column is taken for the time"):
        assert read(matfile({"table": [[0, 1, 2], [5, 6, 7]]})) == ([0, 5], [[1, 2], [6, 7]])


@pytest.mark.parametrize("transposed", [True, False])
def test_the_result_of_a_modelica_tool_is_read_by_its_names(read, matfile, transposed):
    def letters(*lines):
        return np.array([list(line.ljust(12)) for line in lines])

    content = {
        "name": letters("Time", "mass.m", "mass.v", "flange.f"),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -2, 0, -1]], np.int32),
        "data_2": np.column_stack([T, -Y]),
    }
    content = {name: (array.T if transposed else array).copy() for name, array in content.items()}
    content["name"] = np.array(["".join(row) for row in content["name"]])
    content["Aclass"] = np.array(["Atrajectory", "1.1", "", "binTrans" if transposed else "binNormal"])
    assert read(matfile(content, format="4"), columns="flange.f") == EXPECTED


def test_a_saved_result_plays_back_from_a_model_file(tmp_path):
    d = sf.Diagram()
    d.add("step", blocks.Step(1.0, [2, 3]))
    d.simulate(2.0).save(tmp_path / "a.mat")
    (tmp_path / "model.toml").write_text(
        'version = 1\n[blocks.log]\ntype = "Table.from_csv"\npath = "a.mat"\n'
        'columns = "step_y"\ntime_unit = "min"'
    )
    assert sf.load(tmp_path / "model.toml").simulate(99, t_eval=[59, 60])["log"].tolist() == [[0, 0], [2, 3]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ({"u": T, "y": Y}, {}, "no column that is named as a time.*period="),
        ({"a": {"t": T, "y": Y}, "b": {"t": T, "y": Y}}, {}, "several times: a.t, b.t.*variable="),
        ({"t": T, "y": [1, np.nan, 1, 1]}, {}, 'row 2: the column "y" holds nan'),
        ({"t": T, "y": Y}, {"variable": "q"}, "no numbers in 'q'"),
        ({"title": "run"}, {}, "no vector or matrix"),
        ({"t": np.zeros(10**6)}, {"max_bytes": 10**5}, "unpacked.*max_bytes="),
    ],
)
def test_doubt_in_a_mat_file_is_an_error(read, matfile, content, options, message):
    with pytest.raises(sf.SafeflowError, match=message):
        read(matfile(content, do_compression=True), **options)


def test_damaged_and_unsupported_files_are_refused(read, workbook, matfile):
    for file in (workbook(Run=[["t", "y"], [0, 1]]), matfile({"t": T, "y": Y})):
        file.write_bytes(file.read_bytes()[:-20])
        with pytest.raises(sf.FileError, match="damaged"):
            read(file)
    file.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(sf.FileError, match="-v7"):
        read(file)


def test_a_model_file_limits_what_its_workbook_unpacks_to(workbook, tmp_path):
    workbook(Run=[["t", "y"], *([[0, 1]] * 3000)])
    (tmp_path / "model.toml").write_text(
        'version = 1\n[blocks.log]\ntype = "Table.from_csv"\npath = "log.xlsx"'
    )
    with pytest.raises(sf.SafeflowError, match="unpacked"):
        sf.load(tmp_path / "model.toml", max_bytes=100_000)
