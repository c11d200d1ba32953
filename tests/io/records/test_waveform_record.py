import struct
import warnings

import comtrade
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdse._errors import InputError, Notice
from jaxdse.io.records import read_waveform_record

TIME = np.arange(400) / 4800
PHASES = 8000 * np.cos(2 * np.pi * 60 * TIME[:, None] - 2 * np.pi / 3 * np.arange(3))
LINES = PHASES - np.roll(PHASES, -1, axis=1)

CFG = """Estação,relay,1999
5,4A,1D
1,IA,A,,A,1,0,0,-32767,32767,400,5,S
2,VA,A,,kV,0.001,0.002,0,-32767,32767,200,2,S
3,VB,B,,kV,0.001,0.002,0,-32767,32767,200,2,S
4,VC,C,,kV,0.001,0.002,0,-32767,32767,200,2,S
1,trip,,,0
50
1
1000,6
31/01/2024,10:00:00.000000
31/01/2024,10:00:00.000000
ASCII
1
"""
COUNTS = np.arange(18).reshape(6, 3) - 5
VOLTS = 100.0 * (COUNTS + 2)
ROWS = [(k + 1, 1000 * k, 7, *counts, 0) for k, counts in enumerate(COUNTS.tolist())]
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def samples(rows=ROWS, form="ASCII"):
    if form == "ASCII":
        return "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    return b"".join(struct.pack(f"<II4{CODES[form]}H", *row) for row in rows)


@pytest.fixture(scope="module")
def read(write):
    def run(cfg=CFG, dat=None, encoding="utf-8"):
        write(samples() if dat is None else dat, "fault.DAT")
        return read_waveform_record(write(cfg, "fault.cfg", encoding))

    return run


@pytest.fixture
def table(write):
    def run(names, values, time=TIME, **options):
        frame = pd.DataFrame(np.column_stack([time, values]), columns=["time", *names.split(",")])
        return read_waveform_record(write(frame.to_csv(index=False)), **options)

    return run


@pytest.mark.parametrize(
    ("names", "values", "options"),
    [
        ("Va [V],Vb [V],Vc [V]", PHASES, {}),
        ("U_L3 (kV),U_L1 (kV),U_L2 (kV)", PHASES[:, [2, 0, 1]] / 1e3, {}),
        ("ia,ib,ic,va,vb,vc", np.hstack([LINES, PHASES]), {}),
        ("Phase A,Phase B,Phase C", PHASES / 1e3, {"columns": "V=[kV]"}),
        ("Vab [V],Vbc [V],Vca [V]", LINES, {}),
        ("Vab,Vbc,Vca", LINES, {"channels": "vab, vbc, vca"}),
        ("Vab,Vbc,Vca", LINES, {"channels": "vbc, vca, vab"}),
        ("U L1-L2,U L2-L3,U L3-L1", LINES, {"channels": "#2,#3,#4"}),
        ("Va-Vb,Vb-Vc,Vc-Va", LINES, {}),
        ("VRY,VYB,VBR", LINES, {}),
        ("U21,U32", LINES[:, :2], {}),
        ("U13 [V],U32 [V],U21 [V]", LINES[:, ::-1], {}),
        ("V2-1,V3-2,V1-3", LINES, {"channels": "#2,#3,#4"}),
        ("Vba,Vcb,Vac", -LINES, {}),
        ("U L2-L1,U L3-L2", -LINES[:, :2], {}),
        ("x,y", LINES[:, :2], {"channels": ["x", "y"]}),
        ("=1+1,$x_$,z", PHASES, {"channels": "=1+1,$x_$,#4"}),
        ("x,y,z", PHASES / 1e3, {"columns": "Va=x [kV],Vb=y [kV],Vc=z [kV]"}),
    ],
)
def test_tables(table, names, values, options):
    assert_allclose(table(names, values, **options).voltages, PHASES, atol=1e-8)


def test_rounded_stamps_are_made_even_and_a_change_of_rate_is_kept(table):
    kept = np.delete(np.arange(400), [7, 100, 101])
    record = table("va,vb,vc", PHASES[kept], np.round(5 + TIME[kept], 5))
    assert_allclose(record.time, TIME[kept], atol=1e-12)
    uneven = np.where(TIME[200] > TIME, TIME, TIME + 0.002 * (TIME - TIME[200]))
    assert_allclose(table("va,vb,vc", PHASES, uneven).time, uneven, atol=1e-12)


@pytest.mark.parametrize(
    ("names", "channels", "message"),
    [
        ("Va1,Vb1,Vc1,Va2,Vb2,Vc2", None, '"Va1,Vb1,Vc1"\n.*"Va2,Vb2,Vc2"'),
        ("Va,Vb,x,Ia,Ib,Ic", None, "no three phase voltages"),
        ("Va,Vb,Vc,Vab,Vbc,Vca", "Va,Vb", "are phase voltages"),
        ("Va,Vb,Vc,Vab,Vbc,Vca", "Vbc,Vab", "not ab and bc"),
        ("Va,Vb,Vc,Vab,Vbc,Vca", "Va,Va,Vb", "three different"),
        ("Va,Vb,Vc,Vab,Vbc,Vca", "Va,Vb,Vx", "no channel is named 'Vx'"),
        ("a [A],b [A],c [A],x,y,z", "a,b,c", "not all voltages"),
    ],
)
def test_channels_that_cannot_be_used(table, names, channels, message):
    with pytest.raises(InputError, match=message):
        table(names, np.hstack([PHASES, LINES]), channels=channels)


@pytest.mark.parametrize("form", ["ASCII", *CODES])
def test_each_format_alone_and_combined(read, write, form):
    cfg, dat = CFG.replace("ASCII", form), samples(form=form)
    head = f"--- file type: CFG ---\n{cfg}--- file type: HDR ---\n--- file type: DAT {form} ---\r\n"
    for record in (read(cfg, dat), read_waveform_record(write(head.encode() + dat, "a.cff"))):
        assert_allclose(record.voltages, VOLTS, atol=1e-9)
        assert_allclose(record.time, np.arange(6) / 1000)
        assert (record.unit, record.frequency, record.channels) == ("V", 50, ("VA", "VB", "VC"))


@pytest.mark.parametrize(
    ("cfg", "encoding"),
    [
        (CFG, "cp1252"),
        (CFG.replace("\n", "\r\n\r\n") + "\x1a", "utf-16"),
        (CFG.lower().replace(",", " , "), "utf-8-sig"),
        ("A title\n\n" + CFG, "utf-8"),
        (CFG.replace(".000000", "").replace("31/01", "01/31"), "utf-8"),
        (CFG.replace("1999", "2013") + "0,0\n", "utf-8"),
        (CFG.replace("relay,1999", "bay 1,relay,2000").replace(",0,-32767,32767", ",,,"), "utf-8"),
        (CFG.replace("\n50\n", "\n\n"), "utf-8"),
        (CFG.replace("1\n1000,6", "0\n0,6"), "utf-8"),
        (CFG.replace("1\n1000,6", "1\n0,6"), "utf-8"),
        (CFG.replace("1\n1000,6", "3\n1000,4\n1000,6\n0,6"), "utf-8"),
    ],
)
def test_configurations_as_recorders_write_them(read, cfg, encoding):
    record = read(cfg, encoding=encoding)
    assert_allclose(record.voltages, VOLTS, atol=1e-9)
    assert_allclose(record.time, np.arange(6) / 1000)


@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_combined_file_saved_again(write, encoding, end):
    text = f"--- file type: CFG ---\n{CFG}--- file type: DAT ASCII ---\n{samples().decode()}"
    path = write(text.replace("\r", "").replace("\n", end), "a.cff", encoding)
    assert_allclose(read_waveform_record(path).voltages, VOLTS, atol=1e-9)


def test_without_stamps_the_sample_numbers_show_a_gap(read):
    rows = [(number + 10 * (number > 3), "", *rest) for number, _, *rest in ROWS]
    assert_allclose(read(dat=samples(rows)).time, 1e-3 * np.array([0, 1, 2, 13, 14, 15]))


def test_a_row_that_breaks_off_loses_its_last_number(read):
    voltages = read(dat=samples([*ROWS[:2], ROWS[2][:5], *ROWS[3:]])).voltages
    assert_allclose(voltages[2], [VOLTS[2, 0], np.nan, np.nan])


def test_two_lines_that_share_their_second_phase_are_refused(table):
    with pytest.raises(InputError, match="not ab and bc"):
        table("Uab,Ucb", LINES[:, :2] * [1, -1], channels="Uab,Ucb")


def test_several_rates_dropped_rows_and_pauses(read):
    unstamped = [(n, "", *rest) for n, _, *rest in ROWS]
    record = read(CFG.replace("1\n1000,6", "2\n1000,3\n500,6"), samples(unstamped))
    assert_allclose(record.time, np.array([0, 1, 2, 4, 6, 8]) / 1000)
    with pytest.warns(Notice):
        record = read(dat=samples(unstamped[:2] + unstamped[3:]))
    assert_allclose(record.time, np.array([0, 1, 3, 4, 5]) / 1000)
    rows = [(k + 1, 1000 * k + 10**6 * (k >= 20), 0, 1, 2, 3, 0) for k in range(40)]
    record = read(CFG.replace("1000,6", "1000,40"), samples(rows))
    assert_allclose(record.time, [row[1] / 1e6 for row in rows])


@pytest.mark.parametrize(
    ("form", "mark"),
    [
        ("ASCII", 99999),
        ("ASCII", ""),
        ("BINARY", -(2**15)),
        ("BINARY32", -(2**31)),
        ("FLOAT32", np.nan),
    ],
)
def test_missing_samples_are_nan(read, form, mark):
    rows = [*ROWS[:2], (3, 2000, 7, 1, mark, 3, 0), *ROWS[3:]]
    record = read(CFG.replace("ASCII", form), samples(rows, form))
    assert np.argwhere(np.isnan(record.voltages)).tolist() == [[2, 1]]


@pytest.mark.parametrize(("form", "padded"), [("ASCII", 0), ("BINARY", 0), ("BINARY", 1)])
def test_a_short_record_is_never_padded(read, form, padded):
    dat = samples(ROWS[:4], form) + bytes(36) if padded else samples(ROWS[:5], form)[:-5]
    with pytest.warns(Notice, match="holds 4 samples where 6 are declared"):
        record = read(CFG.replace("ASCII", form), dat)
    assert_allclose(record.voltages, VOLTS[:4], atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5,4A,1D", "5,4000000000A,1D", "channels are more than the limit"),
        ("1000,6", "1000,99999999999", "declared samples are more than the limit"),
        ("\n1\n1000", "\n999999999\n1000", "sampling rates are more than the limit"),
        ("5,4A,1D", "6,5A,1D", "line 7: analog channel 5 of 5 is expected"),
        ("5,4A,1D", "4A,4A,1D", "line 2: a line of channel counts"),
        ("5,4A,1D", "5,4,1", "line 2: a line of channel counts"),
        ("1999\n5,4A,1D", "1999\n\nnote\n5;4A;1D", "line 4: a line of channel counts"),
        ("5,4A,1D", "7,4A,3D", "line 8: status channel 2 of 3 is expected, as line 2 declares"),
        ("5,4A,1D", "4,4A,0D", "line 7: the nominal frequency is expected"),
        ("0.001,0.002", "x,0.002", "line 4: the multiplier is not a number"),
        ("ASCII", "TEXT", "line 13: the format is not one of"),
        ("ASCII", "BINARY", "sample numbers do not count up"),
        ("ASCII\n1\n", "", "ends before the format"),
    ],
)
def test_faulty_configurations(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CFG.replace(old, new))


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_samples_are_the_same_in_small_blocks(read, monkeypatch, form):
    for module in ("tables.blocks", "comtrade.dat"):
        monkeypatch.setattr(f"jaxdse.io.{module}.BLOCK", 40)
    record = read(CFG.replace("ASCII", form), samples(form=form))
    assert_allclose(record.voltages, VOLTS, atol=1e-9)


def test_faulty_samples(read, write):
    with pytest.raises(InputError, match="line 2: 'x' is not a number"):
        read(dat=samples().replace(b"-2", b"x"))
    with pytest.raises(InputError, match="holds 0 of its 6 samples"):
        read(dat=b"")
    with pytest.raises(InputError, match=r"no alone\.dat beside it"):
        read_waveform_record(write(CFG, "alone.cfg"))


@given(
    st.integers(0, len(CFG)),
    st.integers(0, 12),
    st.sampled_from(["", ",", "\n", "0", "-1", "1e99", "nan", "x", "9" * 12]),
)
@settings(max_examples=200)
def test_a_damaged_configuration_gives_a_record_or_a_message(read, at, cut, text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)
        try:
            assert (np.diff(read(CFG[:at] + text + CFG[at + cut :]).time) > 0).all()
        except InputError as error:
            assert "fault." in str(error)


@pytest.mark.parametrize(
    ("name", "channels", "factor"),
    [
        ("pycomtrade/test2.cfg", "VA_GC2,VB_GC2,VC_GC2", 1e3),
        ("go_comtrade/test1.cfg", None, 1),
        ("wisp/3.cfg", None, 190740 / 57.8),
        ("ieeecomtrade/keating_1999.CFG", None, 1),
    ],
)
def test_field_records_agree_with_the_comtrade_package(data, name, channels, factor):
    path = data / "comtrade" / name
    record = read_waveform_record(path, channels=channels)
    peer = comtrade.load(str(path), use_double_precision=True, ignore_warnings=True)
    expected = [peer.analog[peer.analog_channel_ids.index(name)] for name in record.channels]
    assert_allclose(record.voltages.T, factor * np.array(expected), rtol=1e-12, atol=1e-9)
    assert_allclose(record.time, np.array(peer.time) - peer.time[0], atol=1e-12)


def test_the_other_field_records(data):
    folder = data / "comtrade"
    record = read_waveform_record(folder / "wisp" / "1.dat")
    assert record.voltages[0, 0] == pytest.approx(-3188 * 0.016552 * 100)
    assert record.time[-1] == pytest.approx(2.209, abs=0.005)
    record = read_waveform_record(folder / "comtrade_io" / "ascii_1991.cfg", channels="5,6,7")
    assert record.time[-1] == pytest.approx(17.258333 + 0.0775, abs=1e-4)
    assert "jump back" in "".join(
        read_waveform_record(folder / "go_comtrade" / "test2.cfg").account
    )
    with pytest.warns(Notice, match="186 samples where 45,600"):
        path = folder / "comtrade_io" / "ascii_cff_2013.cff"
        assert len(read_waveform_record(path, channels="1,2,3").time) == 186
    with pytest.raises(InputError, match="2 groups"):
        read_waveform_record(folder / "pycomtrade" / "test2.cfg")
    for path in (folder / "python_comtrade").glob("*.cf?"):
        with pytest.raises(InputError, match="no three phase voltages"):
            read_waveform_record(path)
