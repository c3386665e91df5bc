"""Logs as instruments write them: which column is the time, and how it is counted."""

import datetime
from pathlib import Path

import pytest

import safeflow as sf
from safeflow import blocks

LOGS = Path(__file__).with_name("logs")
FLOW = [0, 1, 2], [[0.5], [0.75], [1]]

pytestmark = pytest.mark.filterwarnings("error::safeflow.SafeflowWarning")


@pytest.mark.parametrize(
    ("name", "times", "values"),
    [
        ("combitimetable_commas.txt", [0, 1, 2], [[0, 1], [0.5, 1.5], [1, 2]]),
        ("counter_then_time_s.csv", [0, 0.01, 0.02], [[1, 0], [2, 0.4], [3, 0.7]]),
        ("date_beside_seconds.csv", [0, 1], [[0], [50]]),
        ("empty_comment_column.csv", *FLOW),
        ("historian_dates.csv", [0, 1, 2], [[1.5], [1.6], [1.7]]),
        ("index_then_elapsed_time.csv", [0, 0.1, 0.2], [[1, 1.5], [2, 2.5], [3, 3.5]]),
        ("index_then_timestamp.csv", [2e6, 2.01e6, 2.02e6], [[1500.5, 0.1], [1510.5, 0.2], [1520.5, 0.3]]),
        ("labview.lvm", [0, 0.5, 1], [[1.5, 2.5], [1.6, 2.6], [1.7, 2.7]]),
        ("remark_with_digit.csv", *FLOW),
        ("rigol_sequence.csv", [-0.001, 0, 0.001], [[0.1], [0.2], [0.3]]),
    ],
)
def test_a_log_reads_with_no_option(read, name, times, values):
    assert read(LOGS / name) == (times, values)


def test_a_log_with_no_time_needs_a_period(read):
    with pytest.raises(sf.FileError, match='"u" cannot be one.*period='):
        read(LOGS / "no_time_column_step.csv")
    times, values = read(LOGS / "no_time_column_step.csv", period=0.1)
    assert (times, values) == ([0, 0.1, 0.2, 0.3, 0.4], [[0, 0], [0, 0], [1, 0], [1, 0.4], [1, 0.7]])


def test_nanoseconds_since_1970_need_a_unit_and_an_origin(read):
    d = sf.Diagram()
    d.add("log", blocks.Table.from_csv(LOGS / "ros_nanoseconds.csv"))
    with pytest.warns(sf.SafeflowWarning, match="time_unit=.*time_origin="):
        d.simulate(1.0)
    assert read(LOGS / "ros_nanoseconds.csv", time_unit="ns", time_origin="first")[0] == [0, 0.1, 0.2]


@pytest.mark.parametrize("options", [{}, {"columns": "Heater"}])
def test_a_row_of_totals_is_refused(read, options):
    with pytest.raises(sf.FileError, match='line 5.*"Total"'):
        read(LOGS / "total_row.csv", **options)
    for label in ("1,0,5\n2,1,6\nMax,1,6", "a,0,5\nb,1,6\nSum,1,11"):
        with pytest.raises(sf.FileError, match="line 4"):
            read(f"run,time,Heater\n{label}\n", **options)


@pytest.mark.parametrize(
    "name",
    ["time_ms", "TimeUS", "t/s", "t_s", "Time Stamp", "elapsedTime", "Zeit in s", "GPS time", "millis"],
)
def test_a_name_that_says_time_beats_a_counter(read, name):
    assert read(f"n,{name},y\n1,0,5\n2,0.5,6\n3,2,7\n", columns="y", time_unit=1)[0] == [0, 0.5, 2]


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("x,rise time\n0,5\n0.5,4\n", [0, 0.5]),
        ("x,runtime\n0,5\n0.5,4\n", [0, 0.5]),
        ("x,lag\n-,sec\n0,5\n0.5,6\n", [0, 0.5]),
        ("x,T_min\n0,5\n0.5,6\n", [0, 0.5]),
        ("x,Date,y\n0,20240102,5\n0.5,20240102,6\n", [0, 0.5]),
        ("T,y\n0,5\n0.5,6\n", [0, 0.5]),
        ("T,time_s\n20,0\n21,0.5\n", [0, 0.5]),
        ("When,T\n10:00:00,20\n10:00:02,21\n", [0, 2]),
        ("0,0\n0,1\n1,1\n1,0\n", [0, 0, 1, 1]),
        ("Time,10:00:00\nx,a,b\n0,1,2\n0.5,1,2\n", [0, 0.5]),
        ("n,Timestamp,y\n-,ms,V\n1,0,5\n2,7,6\n", [0, 7]),
    ],
)
def test_a_name_that_only_resembles_a_time_does_not_mislead(read, content, times):
    assert read(content)[0] == times


@pytest.mark.parametrize(
    ("stamps", "options", "last"),
    [
        ("2024-02-28T23:59:59.25Z|2024-03-01T00:00:00Z", {}, 86400.75),
        ("2024-03-31 01:59:00+01:00|2024-03-31 03:00:00+02:00", {}, 60),
        ("2024-05-01|2024-05-02", {}, 86400),
        ("01/02/2024 11:59:00 AM|01/02/2024 12:00:00 PM", {}, 60),
        ("12/01/2024 00:00|13/01/2024 00:00", {}, 86400),
        ("1/31/24 23:00|2/1/24 0:00", {}, 3600),
        ("01/02/2024|01/03/2024", {"date_order": "mdy"}, 86400),
        ("01/02/2024|01/03/2024", {"date_order": "dmy"}, 29 * 86400),
        ("31.01.2024 10:00:00,5|31.01.2024 10:00:01,125", {}, 0.625),
        ("31-Jan-2024 23:59:59|01-Feb-2024 00:00:00", {}, 1),
        ("Jan 31, 2024 11:59 PM|Feb 1, 2024 12:00 AM", {}, 60),
        ("23:59:59.9|00:00:00.1", {}, 0.2),
        ("59:58.5|60:00.0", {}, 1.5),
        ("10:00|10:30", {"time_unit": "min"}, 1800),
        ("10:00|10:30", {"time_unit": "s"}, 30),
    ],
)
def test_dates_become_seconds_from_the_first_row(read, stamps, options, last):
    first, second = stamps.split("|")
    for header in ("when;y\n", "Timestamp;y\n", ""):
        assert read(f"{header}{first};1\n{second};2\n", **options) == ([0, last], [[1], [2]])


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_a_date_and_a_time_in_two_columns_are_one_time(read, delimiter):
    content = "Date,Time,y\n2024-01-02,10:00:00,1\n2024-01-04,10:00:01,2\n".replace(",", delimiter)
    assert read(content) == read(content, time="Date") == ([0, 2 * 86400 + 1], [[1], [2]])


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        ("100|300", {"time_unit": "ms"}, [0.1, 0.3]),
        ("1|3", {"time_unit": 0.02, "time_origin": 2}, [-0.02, 0.02]),
        ("1700000000.1|1700000000.4", {"time_origin": "first"}, [0, 0.3]),
        ("1700000000000000001|1700000000000000004", {"time_origin": 1700000000000000000}, [1, 4]),
        ("0.1234567890123|1", {"time_origin": "first", "time_unit": "h"}, [0, (1 - 0.1234567890123) * 3600]),
        ("31/01/2024 10:00|31/01/2024 10:01", {"time_origin": "2024-01-31 09:59"}, [60, 120]),
        ("2024-01-02 00:00|2024-01-02 00:01", {"time_origin": datetime.date(2024, 1, 1)}, [86400, 86460]),
        ("00:00:05|00:00:06", {"time_origin": "00:00:00"}, [5, 6]),
    ],
)
def test_a_unit_and_an_origin_lose_no_digit(read, times, options, expected):
    assert read("time,y\n{},1\n{},2\n".format(*times.split("|")), **options)[0] == expected


def test_a_period_reads_one_column_and_sets_aside_the_files_own_time(read):
    for content in ("0.5\n0.75\n1\n", "Flow\n0.5\n0.75\n1\n", ",Time,Flow\n0,7,0.5\n1,7,0.75\n2,8,1\n"):
        assert read(content, period=1) == FLOW


def test_labview_files_with_no_time_or_one_for_each_channel(read):
    text = (LOGS / "labview.lvm").read_text()
    head = text[: text.index("X_Value")]
    none = head.replace("One", "No") + "X_Value\tFlow\tComment\n\t1\n\t2\tvalve 2\n"
    multi = (
        head.replace("One", "Multi") + "X_Value\tFlow\tX_Value\tLevel\tComment\n0\t1\t0\t3\n0,5\t2\t0,5\t4\n"
    )
    assert read(none) == ([0, 0.5], [[1], [2]])
    assert read(multi) == ([0, 0.5], [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Date,y\n45293,5\n45294,6\n", 'seems to count days.*time_unit="d"'),
        ("sample,y\n1,5\n2,6\n", "only counts the rows.*period="),
        ("t,a,b\n0,,1\n1,,2\n", '"a" is empty, and is left out'),
        ("time,y\n" + "10:00:00,1\n" * 4 + "10:00:01,1\n" * 4, "most rows repeat the time.*period="),
    ],
)
def test_a_reading_that_may_surprise_draws_a_warning(read, content, message):
    with pytest.warns(sf.SafeflowWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date,y\n01/02/2024,1\n01/03/2024,2\n", {}, "line 3.*date_order="),
        ("date,y\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3.*not a day of the calendar"),
        ("time,y\n10:00:59,1\n10:00:75,2\n", {}, "line 3.*not a date"),
        ("date,y\n2024-02-28,1\n,2\n2024-02-29,2\n", {}, "line 3.*not a date"),
        ("date,y\n2024-02-28 10:00Z,1\n2024-02-28 11:00,2\n", {}, "line 3.*time zone"),
        ("Date,Time,y\n2024-02-28,10:00:00,1\n2024-02-29,,2\n", {}, "line 3"),
        ("time,y\n10:00,1\n10:30,2\n", {}, "line 2.*hours and minutes.*time_unit="),
        ("time,y\n10:00:02,1\n10:00:01,2\n", {}, "line 3: the time goes back from 10:00:02"),
        ("x,valve time\n0,1\n0.5,2\n", {}, 'may be the column "x" or the column "valve time"'),
        ("u,y\n1,1\n3,2\n2,3\n", {}, "line 4: the time goes back.*period="),
        ("t,y\n0,1.5 V\n1,2 V\n", {}, 'line 2.*"1.5 V"'),
        ("t,y,z\n0,Bad,1\n1,Bad,1\n2,7,1\n", {}, 'line 2.*"Bad"'),
        ("y\n1\n2\n", {}, "period="),
        ("t,y\n0,1\n", {"period": 1, "time": "t"}, "Leave out time="),
        ("t,y\n0,1\n", {"period": 0}, "period is 0"),
        ("t,y\n0,1\n", {"time_unit": "sec"}, "time_unit"),
        ("t,y\n0,1\n", {"time_origin": "start"}, "time_origin cannot be"),
        ("t,y\n0,1\n", {"time_origin": "2024-01-01"}, "the times are numbers"),
        ("t,y\n10:00:00,1\n", {"time_origin": 5}, "the times are dates"),
        ("t,y\n10:00:00,1\n", {"time_origin": "2024-01-01"}, "Write it like 10:00:00"),
        ("t,y\n10:00:00,1\n", {"time_unit": "ms"}, "Leave time_unit out"),
        ("t,y\n0,1\n", {"sheet": 1}, "sheet= does not apply"),
    ],
)
def test_doubt_about_the_time_is_an_error(read, content, options, message):
    with pytest.raises(sf.SafeflowError, match=message):
        read(content, **options)


@pytest.mark.parametrize(("name", "unit"), [("time [ms]", "ms"), ("TimeUS", "us"), ("t (min)", "min")])
def test_a_unit_in_the_header_is_warned_of(name, unit, tmp_path, recwarn):
    path = tmp_path / "log.csv"
    path.write_text(f",{name},y\n0,0,1\n1,20,2\n")
    blocks.Table.from_csv(path, time_unit=1)
    assert not recwarn
    with pytest.warns(sf.SafeflowWarning, match=f'time_unit="{unit}"'):
        blocks.Table.from_csv(path)
    with pytest.raises(sf.FileError, match=r"Choose from: \w"):
        blocks.Table.from_csv(path, columns="z")
