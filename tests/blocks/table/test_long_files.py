"""Files that are long enough for pandas to parse most of them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import safeflow as sf
from safeflow import blocks

ROWS = 4000
TIMES = np.arange(ROWS) / 8
VALUES = np.random.default_rng(0).normal(size=ROWS) * 10.0 ** np.resize(np.arange(-30, 30), ROWS)
LINES = [f"{t!r},{y!r}" for t, y in zip(TIMES.tolist(), VALUES.tolist(), strict=True)]


def text(lines=LINES, header="t,y", **changed):
    """`changed` replaces lines of the file, as in ``line_3000="..."``."""
    return "".join(changed.get(f"line_{n}", line) + "\n" for n, line in enumerate([header, *lines], 1))


FORMS = {
    "plain": text(),
    "german": text().replace(",", ";").replace(".", ","),
    "spaces": text().replace(",", "   ").replace("\n", " \n "),
    "utf-16": text().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "blank lines": text().replace("\n", "\n\n"),
    "margins": text([f",{line}," for line in LINES], ",t,y,"),
    "comments": text(line_3000=f"# 1, 2\n,\n{LINES[2998]}") + "% end",
    "quoted": text(['"' + line.replace(",", '","') + '"' for line in LINES]),
    "remarks": text([line + ',"é\nb"' for line in LINES], "t,y,note").encode("cp1252"),
    "one remark": text(header="t,y,note", line_3000=LINES[2998] + ",valve 2"),
    "long settings": "The rate at which the logger was told to take its samples,100\n" * 400 + text(),
    "long title": "Settings, of all kinds\n" * 1500 + text(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_digit_is_kept_however_the_file_was_saved(read, form):
    assert read(FORMS[form]) == (TIMES.tolist(), VALUES[:, None].tolist())


@pytest.mark.parametrize("spacing", [1, 2])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("374.75,", "is empty"),
        ("374.75", "is empty"),
        ("374.75,NaN", "not a number"),
        ("374.75,inf", "not a finite number"),
        ("#N/A,#N/A", "#N/A"),
        ("374.75,1,2", "there are 3 cells"),
        ("0,1", "the time goes back"),
    ],
)
def test_a_mistake_far_into_the_file_is_reported_with_its_line(read, line, message, spacing):
    with pytest.raises(sf.FileError, match=f"line {2999 * spacing + 1}: .*{message}"):
        read(text(line_3000=line).replace("\n", "\n" * spacing))


def test_a_decimal_mark_that_first_appears_far_into_the_file(read):
    whole = [f"{k};1000" for k in range(3 * ROWS)]
    assert read(text(whole, "t;y", line_9000="8998;0,5"))[1][8998] == [0.5]
    with pytest.raises(sf.FileError, match="line 9000.*may be 1.234 or 1234"):
        read(text(whole, "t;y", line_9000="8998;1.234"))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S.%f+0100", "%d.%m.%Y %H:%M:%S,%f", "%m/%d/%Y %I:%M:%S.%f %p"]
)
def test_dates_agree_with_pandas(read, form):
    stamps = pd.Timestamp("2024-02-28") + pd.to_timedelta(TIMES * 201, "s")
    lines = [f"{stamp};1" for stamp in stamps.strftime(form)]
    assert read(text(lines, "when;y"))[0] == (TIMES * 201).tolist()


def test_the_peak_of_memory_is_within_three_times_that_of_pandas(tmp_path):
    (tmp_path / "long.csv").write_text("t,a,b,c\n" + "1.2345,2.2345,3.2345,4.2345\n" * 300_000)
    peaks = []
    for reader in (pd.read_csv, blocks.Table.from_csv):
        tracemalloc.start()
        reader(tmp_path / "long.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0]
