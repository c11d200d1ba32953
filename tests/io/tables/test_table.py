import csv
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdse._errors import InputError, Notice
from jaxdse.io import limits
from jaxdse.io.tables import blocks
from jaxdse.io.tables.cells import parse_number
from jaxdse.io.tables.frames import find_grid
from jaxdse.io.tables.mapping import parse_columns
from jaxdse.io.tables.stamps import parse_stamp
from jaxdse.io.tables.table import Table
from jaxdse.io.tables.units import split_unit

CLEAN = "time [s],x [MW],y [kV]\n0,1234.5,-1\n0.5,2.25,2\n1,3,3\n"
VALUES = [[1234.5, -1], [2.25, 2], [3, 3]]


def read(path, columns=None):
    """The series of the columns x and y, and the account."""
    table = Table(path, columns, {"x": "x", "y": "y"}.get, "x, y")
    found = [table.choose(r, [c for c in table.free if c.name.lower() == r]) for r in "xy"]
    used = [column for column in found if column]
    if not used:
        raise table.lacking("x", "x")
    return table.read(used), "\n".join(table.account(used))


def times(write, stamps, columns=None):
    text = "time;x\n" + "".join(f"{stamp};{k}\n" for k, stamp in enumerate(stamps))
    return read(write(text), columns)[0].time


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper().rstrip(),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",\n") + ",,,\n",
        CLEAN.replace("\n", "\n\n  \n"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Export, unit 1\nRate,120\nDate,2024-01-31\n\n" + CLEAN,
        "# " + CLEAN.replace("0.5", "# breaker opens\n0.5"),
        "```csv\n" + CLEAN + "```\n",
        CLEAN + "Total,1239.75,4\n",
        CLEAN + "1.5,4",
        CLEAN.replace("1,3", "time [s],x [MW],y [kV]\n1,3"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-1", "(1)"),
        CLEAN.replace("2.25", "2.25 MW").replace("-1", "−１"),
        CLEAN.replace("kV]\n", "kV]\ns,-,-\n"),
        "time,x,y\nms,MW,kV\n0,1234.5,-1\n500,2.25,2\n1000,3,3\n",
        "y;x;Time_s\n3;3;1\n2;2,25;0,5\n-1;1.234,5;0\n",
        'time,note,x,y\n0,"a,\nb",1234.5,-1\n0.5,,2.25,2\n0.5,,2.25,2\n1,ok,3,3\n',
        "# time x y z\n0 1234.5 -1 7\n# a remark, with a comma\n0.5 2.25 2 7\n1 3 3 7\n",
        "# time x y\n1 0 1234.5 -1\n2 0.5 2.25 2\n3 1 3 3\n",
        "time  air temp  x  y\n0 9 1234.5 -1\n0.5 9 2.25 2\n1 9 3 3\n1.5 9 4",
        "id,time,x,y\n1,0,1234.5,-1\n#2,0.25,99,99\n3,0.5,2.25,2\n#N/A,1,3,3\n",
        "unit,time,x,y\n#1,0,1234.5,-1\n#1,0.5,2.25,2\n#1,1,3,3\n",
        CLEAN.replace("0.5", '# meter, "new\n0.5').replace("1,3", '# and, old", kept\n1,3'),
        'time,note,x,y\n0,"a\n# b",1234.5,-1\n0.5,,2.25,2\n1,ok,3,3\n',
        "time,x,y\ns,MW,kV\n0,1234.5,-1\n\ufefftime,x,y\ns,MW,kV\n0.5,2.25,2\n1,3,3\n",
        "time,x,y\n0,1234.5,\n0,,-1\n0.5,2.25,2\n,7,7\n1,3,3\n",
    ],
)
def test_a_table_however_it_is_laid_out(write, text):
    series, _ = read(write(text))
    assert_allclose(series.time, [0, 0.5, 1])
    assert_allclose(series.values, VALUES)


@given(
    values=st.lists(st.floats(-1e7, 1e7) | st.just(np.nan), min_size=1, max_size=20),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    title=st.booleans(),
)
@settings(max_examples=100)
def test_any_saved_table_reads_back(write, values, separator, mark, encoding, end, quoting, title):
    writer = csv.writer(
        text := io.StringIO(), delimiter=separator, lineterminator=end, quoting=quoting
    )
    writer.writerows([["Mesures à 20 °C"], []] * title + [["Time (s)", "x"]])
    writer.writerows([repr(v).replace(".", mark) for v in (k / 2, x)] for k, x in enumerate(values))
    series, _ = read(write(text.getvalue(), encoding=encoding))
    assert_allclose(series.values[:, 0], values, rtol=1e-12, atol=1e-15)


@given(st.lists(st.sampled_from([*'0123456789,,,;.-:/e"\t \n\n\x00', "1e400", "x", "nan", "time"])))
@settings(max_examples=200)
@pytest.mark.filterwarnings("ignore::jaxdse.Notice")
def test_any_text_gives_rising_times_or_a_message(write, pieces):
    path = write("time,x\n0,1\n" + "".join(pieces))
    try:
        assert (np.diff(read(path)[0].time) > 0).all()
    except InputError as error:
        assert str(path) in str(error)


def test_blocks_do_not_change_the_values_or_the_line_numbers(write, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 50)
    text = "time;x;note\n" + "".join(f'{k};{k},5;"a"\n' for k in range(40))
    assert_allclose(read(write(text.replace("a", "a\nb")))[0].values[:, 0], np.arange(40) + 0.5)
    with pytest.raises(InputError, match="line 32, column 'x': 'oops' is not a number"):
        read(write(text.replace("30,5", "oops")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,x\n", "no rows of numbers"),
        ("time,x\nabout 0,1\n1,2\n", "line 2, column 'time': 'about 0' is not a number"),
        ("time,x [MW]\n0,1\n1,2 kW\n", "line 3.*'2 kW' is not a number"),
        ("time,x\n0,1\n1,2,5\n", "line 3: more cells than the 2 columns"),
        ("time;x\n0;1,234\n1;2,345\n", "may be 1234 or 1.234.*decimal=comma"),
        ("time;x;version\n0;71,250;2.1\n1;71,375;2.1\n", "may be 71250 or 71.25"),
        ("time x y\n0 1 2\n1   2\n2 1 2\n", "line 3.*does not fill the 3 columns"),
        ("time,x,y\n0,1,2\ntime,y,x\n1,2,1\n2,2,1\n", "line 3: a second header"),
        ("time,x [MW]\n0,1\ntime,x [kW]\n1,1000\n2,1000\n", "line 3: a second header"),
        ("# time x y\n0 1 2\n# time y x\n1 2 1\n", "line 3: a second header"),
        (
            "date,hour,x\n2024-01-30,2300,1\n2024-01-31,0,1\n2024-01-31,100,1\n2024-01-31,200,1\n",
            "starts again",
        ),
        ("time,x,X\n0,1,2\n", "x may be any of the columns 'x', 'X'"),
        ("n,x\n0,1\n", "no column was recognised as the time"),
        ("0,1\n1,2\n", "no header"),
        ("time [ticks],x\n0,1\n", "'ticks' is unknown"),
        ("time,x\n45000.1,1\n45000.2,2\n", "seconds or days"),
        ("time,x\n01/02/2024,1\n01/03/2024,2\n", "dates=dmy"),
        ("time,x\n13/02/2024,1\n02/14/2024,2\n", "not all in one order"),
        ("time,x\n" + "".join(f"{k // 4},{k}\n" for k in range(20)), "same time.*rate="),
        ('time,x\n0,1\n1,"2\n2,3\n', "never closed"),
    ],
)
def test_doubt_is_named_and_not_guessed(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(text))


def test_the_mapping_settles_what_the_file_leaves_open(write):
    path = write("0;1,234;7\n500;2,345;8\n")
    series, account = read(path, "time=#1 [ms],x=#2,decimal=comma")
    assert_allclose(series.time, [0, 0.5])
    assert_allclose(series.values[:, 0], [1.234, 2.345])
    assert "decimal mark is a comma" in account
    assert read(path, {"time": "1", "x": "2", "decimal": "point"})[0].values[0, 0] == 1234
    series, _ = read(write("x\n1\nNaN\n3\n\n"), "rate=4")
    assert_allclose(series.time, [0, 0.25, 0.5])


@pytest.mark.parametrize("cell", ["1e4294967295", "1e2147483648", "1E+308700000000"])
def test_an_exponent_past_32_bits_is_an_overload(write, cell):
    assert_allclose(read(write(f"time,x\n0,{cell}\n1,2\n"))[0].values[:, 0], [np.nan, 2])


def test_the_mapping_is_parsed():
    mapping = parse_columns(["V=Bus 1, east [kV],P=[MW]", "decimal=,,dates=DMY"])
    assert mapping.roles == {"V": "Bus 1, east [kV]", "P": "[MW]"}
    assert (mapping.decimal, mapping.dates) == (",", "dmy")
    for wrong in ("V", "V=", "V=a,v=b", "dates=ymd", "rate=0", "rate=fast"):
        with pytest.raises(InputError, match="--columns"):
            parse_columns(wrong)


@pytest.mark.parametrize(
    ("stamps", "step", "columns"),
    [
        (["1509950000800000000", "1509950000825000000"], 0.025, None),
        (["1509950000800", "1509950000825"], 0.025, None),
        (["1509950000,8", "1509950000,825"], 0.025, None),
        (["2024-01-31T23:59:59.9Z", "2024-02-01T01:00:00.1+01:00"], 0.2, None),
        (["31.01.2024 23:59:59,9", "01.02.2024 00:00:00,1"], 0.2, None),
        (["1/31/24 11:55 PM", "2/1/24 12:00 AM"], 300, None),
        (["31-Jan-2024 23:55", "Feb 1, 2024 00:00"], 300, None),
        (["01/02/2024 10:00", "01/02/2024 10:05"], 300, None),
        (["01/02/2024", "02/02/2024"], 86400, "dates=dmy"),
        (["01/02/2024", "02/02/2024"], 31 * 86400, "dates=mdy"),
        (["23:59:59.5", "00:00:00"], 0.5, None),
        (["07:00", "20:00"], 13 * 3600, None),
        (["23:00:00", "25:00:00"], 7200, None),
        (["20240131235950", "20240201000000"], 10, None),
        (["2024013123", "2024020100"], 3600, None),
        (["20240131", "20240201"], 86400, None),
        (["2024013123", "2024013124"], 1, "time=[s]"),
        (["45000.25", "45000.5"], 21600, "time=[day]"),
        ([f"2024-03-31 {t}" for t in ("01:00", "01:30", "03:00", "03:30")], 1800, None),
        ([f"2024-11-03 {t}" for t in ("01:00", "01:30", "01:00", "01:30")], 1800, None),
    ],
)
def test_stamps_become_seconds(write, stamps, step, columns):
    assert_allclose(times(write, stamps, columns), step * np.arange(len(stamps)), atol=5e-7)


def test_an_hour_missing_on_a_weekday_is_a_gap(write):
    stamps = [f"2024-03-28 {t}" for t in ("01:00", "01:30", "03:00", "03:30")]
    assert_allclose(times(write, stamps), [0, 1800, 7200, 9000])


@pytest.mark.parametrize(("name", "cells"), [("Time", ("23:00", "0:00")), ("Hour", (24, 1))])
def test_date_and_time_in_two_columns(write, name, cells):
    text = f"Date,{name},x\n2024-01-31,{cells[0]},1\n2024-02-01,{cells[1]},2\nTotal,,3\n"
    assert_allclose(read(write(text))[0].time, [0, 3600])


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Time", ("22:00", "23:00", "0:00", "1:00")),
        ("Time [min]", (1320, 1380, 0, 60)),
        ("Time [s]", (0, 3600, 7200, 10800)),
        ("Hour", (100, 101, 102, 103)),
    ],
)
def test_beside_a_date_the_time_starts_again_or_counts_on(write, name, cells):
    rows = zip(["20240131"] * 2 + ["20240201"] * 2, cells, strict=True)
    time = read(write(f"Date,{name},x\n" + "".join(f"{d},{t},1\n" for d, t in rows)))[0].time
    assert_allclose(np.diff(time), [3600] * 3)


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm"])
def test_hours_that_end_at_24_in_a_workbook(write, form):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "x"])
    for k in range(8):
        book.active.append([datetime.date(2024, 1, 30 + k // 4), (k % 4 + 1) / 4, k])
        book.active.cell(k + 2, 2).number_format = form
    book.save(content := io.BytesIO())
    series, _ = read(write(content.getvalue(), "a.xlsx"))
    assert_allclose(series.time, 21600 * np.arange(8))
    assert_allclose(series.values[:, 0], np.arange(8))


def test_percentages_that_may_be_fractions_are_pointed_out(write):
    with pytest.warns(Notice, match="formatted as percentages"):
        read(write(workbook(data=[["time", "x [%]"], [0, 0.8], [1, 0.9]]), "a.xlsx"))


@given(
    st.datetimes(datetime.datetime(1971, 1, 1), datetime.datetime(2068, 1, 1)),
    st.sampled_from(["%Y/%m/%d", "%d/%m/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
    st.sampled_from(["%H:%M:%S.%f", "%I:%M:%S,%f %p"]),
)
def test_stamps_agree_with_the_standard_library(moment, date, clock):
    days, _, seconds, _ = parse_stamp(moment.strftime(f"{date} {clock}"))
    expected = moment.replace(tzinfo=datetime.UTC).timestamp()
    assert days * 86400 + seconds == pytest.approx(expected, rel=0, abs=1e-5)


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", "\u00a0,", "'."]))
def test_grouped_digits(value, marks):
    cell = f"{value:,.3f}".translate(str.maketrans(",.", marks))
    assert parse_number(cell, marks[1]) == float(f"{value:.3f}")


@pytest.mark.parametrize(
    "heading", ["P [MW]", "P(MW)", "P （MW）", "P (MW; SCADA 7)", "P_MW", "P/MW", "P in MW"]
)
def test_units_in_headings(heading):
    assert split_unit(heading) == ("P", "MW")


@given(
    rate=st.sampled_from([25, 30, 50, 60, 120, 240]),
    seed=st.integers(0, 1000),
    lost=st.sampled_from([0, 0.3, 0.6]),
    jitter=st.sampled_from([0, 0.1]),
)
@settings(max_examples=200)
def test_the_grid_is_found_under_rounding_jitter_and_gaps(rate, seed, lost, jitter):
    random = np.random.default_rng(seed)
    frames = np.flatnonzero(random.random(2000) >= lost)
    frames[500:] += 100
    grid = find_grid(np.round((frames + random.uniform(-jitter, jitter, len(frames))) / rate, 3))
    assert grid.step == 1 / rate
    assert (grid.index == frames - frames[0]).all()


def test_irregular_times_have_no_grid():
    assert find_grid(np.cumsum(np.random.default_rng(0).uniform(0.5, 3, 500))) is None


def test_workbooks(write):
    start = datetime.datetime(2024, 1, 31, 23, 59, 59)
    rows = [[None, start + datetime.timedelta(seconds=k / 2), *row] for k, row in enumerate(VALUES)]
    rows[1][2] = "2,25"
    table = [["Title"], [], [None, "Time", "x", "y"], *rows]
    path = write(workbook(notes=[["Read me"], ["Version", 2]], data=table), "a.xlsx")
    series, account = read(path)
    assert_allclose(series.time, [0, 0.5, 1])
    assert_allclose(series.values, VALUES)
    assert "sheet 'data'" in account
    path = write(workbook(one=table, two=[["time", "x"], [0, 1.234]]), "a.xlsx")
    with pytest.raises(InputError, match="'one', 'two' all hold tables"):
        read(path)
    assert read(path, "sheet=Two")[0].values[0, 0] == 1.234
    with pytest.raises(InputError, match="Unknown sheet 'three'"):
        read(path, "sheet=three")
    with pytest.raises(InputError, match="cannot be read as an Excel workbook"):
        read(write(path.read_bytes()[:2000], "a.xlsx"))


def test_a_workbook_that_would_unpack_huge_is_refused(write, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(content := io.BytesIO())
    with pytest.raises(InputError, match="17,179,869,184 cells in a sheet"):
        read(write(content.getvalue(), "far.xlsx"))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 10**6)
    with pytest.raises(InputError, match="unpacked bytes are more than the limit"):
        read(write(content.getvalue(), "large.xlsx"))


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "ROWS", "VALUES", "COLUMNS", "LINE_CHARACTERS"])
def test_limits(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="limit"):
        read(write(CLEAN))
