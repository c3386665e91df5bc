import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import safeflow as sf
from safeflow import blocks

CLEAN = "time,flow,Temp °C\n0,0.5,20\n1.5,-1.25,1250.5\n1.5,2,21\n3,0.001,22\n"
TIMES, VALUES = [0, 1.5, 1.5, 3], [[0.5, 20], [-1.25, 1250.5], [2, 21], [0.001, 22]]
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(form, text=CLEAN):
    return "".join(form(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows code page": GERMAN.encode("cp1252"),
    "dos code page": CLEAN.encode("cp850"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1250", "1.250"),
    "thousands by space": GERMAN.replace("1250", "1\xa0250").encode("cp1252"),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "aligned by spaces": 'time (s)   flow  "Temp °C"\n' + BODY.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Pump test, run 3\nDate,2024-05-01\nRate,100\nTime,12:30\n\n" + CLEAN,
    "padded title": "Pump test;;\n;;\n" + GERMAN,
    "units": CLEAN.replace("\n", "\ns,l/s,°C\n", 1),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": "# logger 2, 5 Hz\n" + CLEAN + "# 4, 5, 6\n",
    "numpy header": "# " + CLEAN,
    "capitals": CLEAN.upper(),
    "margins": each_line(lambda line: f",{line},"),
    "time last": each_line(lambda line: ",".join([*line.split(",")[1:], line.split(",")[0]])),
    "minus and exponents": CLEAN.replace("-", "\u2212").replace("0.001", "1.0D-03"),
    "remarks": each_line(lambda line: line + ",checked"),
    "no last newline": CLEAN.strip(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_reads_the_same_however_it_was_saved(read, form):
    assert read(FORMS[form]) == (TIMES, VALUES)
    assert read(FORMS[form], time="Time", columns=["temp °c", "FLOW"]) == (TIMES, np.fliplr(VALUES).tolist())


@pytest.mark.parametrize("above", ["", "Pump test\n", "#1\ndouble table(4,3)\n"])
def test_a_file_needs_no_header(read, above):
    assert read(above + BODY.replace(",", " ")) == (TIMES, VALUES)
    assert read(BODY, columns=2) == (TIMES, [[row[1]] for row in VALUES])


def test_text_columns_and_row_numbers_can_be_left_out(read):
    frame = pd.DataFrame({"t": [0.0, 1.0], "y": [2.0, 3.0]})
    assert read(frame.to_csv()) == ([0, 1], [[2], [3]])
    assert read(frame.assign(note=["a, b", "two\nlines"]).to_csv(), columns="y") == ([0, 1], [[2], [3]])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "t;y\n0;1.234\n1;2.500\n",
            {},
            r'line 2: the column "y" holds 1.234, which may be 1.234 or 1234.*decimal=',
        ),
        ("t;y\n0,5;1\n1;2.5\n", {}, "line 3.*other decimal mark"),
        ("t,y\n0,5,1,5\n1,5,2,5\n", {}, "line 2: there are 4 cells.*Decimal commas need semicolons"),
        ("a,b\n0,5,1,5\n1,5,2,5\n", {}, "line 2: there are 4 cells"),
        ("t,y\nO,1\n1,2\n2,3\n", {}, 'line 2: the column "t" holds "O"'),
        ("O,1\n1,2\n2,3\n", {}, 'line 1: column 0 holds "O"'),
        ("t,y\n0,1\n1,\n2,3\n", {}, 'line 3: the column "y" is empty'),
        ("t,y\n0,1\n#N/A,#N/A\n2,3\n", {}, "line 3.*#N/A"),
        ("t,y\n0,1\n#VALUE!,2\n2,3\n", {}, "line 3.*#VALUE"),
        ("t,y\n0,1\n1,NaN\n", {}, "line 3.*not a number"),
        ("t,y\n0,1\n1,1e999\n", {}, "line 3.*too large"),
        ("t,y\n0,1\n1,2\nt,y\n0,1\n", {}, "line 4"),
        ("t,y,z\n0,1,TRUE\n1,2,FALSE\n", {}, 'line 2: the column "z" holds "TRUE"'),
        ("t,y\n1,1\n0,2\n", {}, "line 3: the time goes back"),
        ("x,T\n0,1\n1,2\n", {}, 'may be the column "x" or the column "T". Give time='),
        ("t,y,y\n0,1,2\n", {"columns": "y"}, r"fits the columns \[1, 2\]"),
        (CLEAN, {"columns": "flwo"}, "Did you mean 'flow'"),
        (CLEAN, {"columns": 3}, "no column 3"),
        (CLEAN, {"decimal": ";"}, "decimal cannot be"),
        (CLEAN, {"encoding": "klingon"}, "encoding cannot be"),
        (CLEAN, {"max_bytes": 10}, "max_bytes"),
        (CLEAN.encode("cp1252"), {"columns": "x"}, "give encoding="),
        ("", {}, "no rows of numbers"),
        ("t,y\n", {}, "no rows of numbers"),
        (b"PK\x03\x04workbook", {}, "save the sheet as CSV"),
    ],
)
def test_doubt_and_mistakes_are_reported_with_their_place(read, content, options, message):
    with pytest.raises(sf.SafeflowError, match=message):
        read(content, **options)


def test_an_option_settles_a_doubt(read):
    assert read("t;y\n0;1.234\n", decimal=".") == ([0], [[1.234]])
    assert read("t;y\n0;1.234\n", decimal=",") == ([0], [[1234]])
    assert read("x,T\n0,1\n", time="x") == ([0], [[1]])


def test_a_saved_result_plays_back_with_its_jump(tmp_path):
    d = sf.Diagram()
    d.add("=step", blocks.Step(1.0, [2, 3]))
    d.simulate(2.0).save(tmp_path / "a.csv")
    d = d.replace({"=step": blocks.Table.from_csv(tmp_path / "a.csv", columns="=step.y[1]")})
    assert d.simulate(2.0, t_eval=[0.999, 1.0])["=step"].tolist() == [0, 3]


def test_modelica_results_read_as_pandas_reads_them(published, tmp_path):
    files = sorted(Path(published, "modelica").rglob("*.csv.gz"))
    assert files
    for file in files:
        (tmp_path / "a.csv").write_bytes(gzip.decompress(file.read_bytes()))
        table, frame = blocks.Table.from_csv(tmp_path / "a.csv"), pd.read_csv(file)
        np.testing.assert_allclose(np.column_stack([table._times, table._values]), frame, rtol=1e-12)
