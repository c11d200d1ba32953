"""Damaged files give a record or an `InputError`, in bounded time and memory.

For a long run: JAXDSE_FUZZ=20000 pytest tests/io/test_fuzz.py
"""

import contextlib
import io
import os
import signal
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdse._errors import InputError, Notice
from jaxdse.io import records
from tests.io.comtrade.files import configuration, samples, wave

fuzz = settings(max_examples=int(os.environ.get("JAXDSE_FUZZ", "20")))
CPU_SECONDS, BYTES = 20, 2**28

PIECES = [*",;\t|\"'#:-./ \n\r0()[]%", "", ",,", "\n\n", "\x00", "\x1a", "\ufeff", "é", "²", "٣"]
PIECES += ["-1", "99999", "1e308", "1e-320", "1e999", "9" * 20, "9" * 400, "24999999", "4294967295"]
PIECES += ["nan", "inf", "True", "0x8000", "1,010", "2024-01-31", "9999-12-31 23:59", "25:61"]
PIECES += ["time", "date", "Status", "V", "[kV]", "[ms]", "[day]", "T", "BINARY", "1991", "9999A"]
pieces = st.sampled_from([piece.encode() for piece in PIECES]) | st.binary(max_size=4)


@st.composite
def damaged(draw, content):
    """`content` with bytes replaced, cells or lines changed, or its end cut off."""
    for _ in range(draw(st.integers(1, 4))):
        kind = draw(st.sampled_from(["bytes", "bytes", "cell", "cell", "all", "line", "cut"]))
        at = draw(st.integers(0, len(content)))
        if kind == "bytes":
            piece = draw(pieces)
            content = (
                content[:at] + piece + content[at + draw(st.sampled_from([0, 1, len(piece), 9])) :]
            )
        elif kind == "cut":
            content = content[:at]
        elif kind == "all":
            content = content.replace(
                content[at : at + draw(st.integers(1, 3))] or b",", draw(pieces), 50
            )
        else:
            lines = content.split(b"\n")
            row = at % len(lines)
            cells = lines[row].split(b",")
            cells[draw(st.integers(0, len(cells) - 1))] = draw(pieces)
            changed = (
                [b",".join(cells)] if kind == "cell" else [lines[row]] * draw(st.integers(0, 3))
            )
            content = b"\n".join([*lines[:row], *changed, *lines[row + 1 :]])
    return content


@contextlib.contextmanager
def capped():
    def stop(*_):
        pytest.fail(f"still reading after {CPU_SECONDS} s of CPU time")

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < BYTES
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def check(reader, path):
    with capped(), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", Notice)
        try:
            record = reader(path)
        except InputError as error:
            assert path.stem in str(error)
            return
    arrays = [field for field in vars(record).values() if isinstance(field, np.ndarray)]
    assert all(len(array) == len(record.time) and not np.isinf(array).any() for array in arrays)
    assert (np.diff(record.time) > 0).all()


def generator(path):
    return records.read_generator_record(path, mva=100, kv=20, frequency=50)


def rows(pattern):
    return "".join(pattern.format(k=k, t=k / 50, ms=20 * k) + "\n" for k in range(6))


TABLES = [
    (generator, "time,STAT,V,angle [deg],P [MW],Q [Mvar],speed\n" + rows("{t},0,1.0{k},5,80,9,1")),
    (
        generator,
        "Time,G,G,G,G\nT,VM,VA,IM,IA\ns,KV,DEG,A,DEG\nx,a,b,c,d\n" + rows("{t},20,{k},900,0"),
    ),
    (
        generator,
        "Date;Time;N_Vr;N_Vi;N MW;N Mvar\n" + rows("31.01.2024;10:00:00,{ms:03};1;0,1;8;1"),
    ),
    (
        records.read_network_record,
        "ts,Bus 1 V pu,vre_2,vim_2,P_1_2 [MW]\n" + rows("170000000{k},1,1,0,5"),
    ),
    (records.read_network_record, "'Time' 'V_1' 'Status_1'\n" + rows("{t}  1.02 0x0")),
    (
        records.read_profile,
        "Title\ntime,load [MW],wind,\n" + rows('2024-03-31T0{k}:00:00,"1,010.5",5,'),
    ),
    (records.read_profile, "load\n" + rows("1.{k}")),
    (records.read_waveform_record, "t,Va,Vb,Vc\nms,kV,kV,kV\n" + rows("{k},1.5,-{k},3")),
]


@pytest.mark.parametrize(("reader", "text"), TABLES, ids=range(len(TABLES)))
def test_tables(write, reader, text):
    assert len(reader(write(text)).time) == 6

    @fuzz
    @given(damaged(text.encode()))
    def run(content):
        check(reader, write(content))

    run()


def test_workbooks(write):
    book = openpyxl.Workbook()
    for row in [["time", "load"], *([k, 1.5 * k] for k in range(6))]:
        book.active.append(row)
    book.save(saved := io.BytesIO())

    @fuzz
    @given(damaged(saved.getvalue()))
    def run(content):
        check(records.read_profile, write(content, "record.xlsx"))

    run()


@pytest.mark.parametrize(
    ("form", "year", "rates"),
    [
        ("ASCII", 1999, [(1000, 8), (500, 12)]),
        ("ASCII", 2013, [(0, 12)]),
        ("BINARY", 1991, [(1000, 12)]),
        ("BINARY32", 2013, [(1000, 8), (500, 12)]),
        ("FLOAT32", 2013, [(0, 12)]),
    ],
)
def test_comtrade(write, form, year, rates):
    time = np.arange(12) / 1000
    cfg, dat = configuration(rates, form, year).encode(), samples(1e6 * time, wave(time), form)
    cff = b"--- file type: CFG ---\n%s--- file type: DAT %s ---\n%s" % (cfg, form.encode(), dat)
    assert len(records.read_waveform_record(write(cff, "record.cff")).time) == 12

    @fuzz
    @given(st.just(cfg) | damaged(cfg), st.just(dat) | damaged(dat), damaged(cff))
    def run(cfg, dat, cff):
        write(dat, "record.dat")
        check(records.read_waveform_record, write(cfg, "record.cfg"))
        check(records.read_waveform_record, write(cff, "record.cff"))

    run()
