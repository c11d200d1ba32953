import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdse as dse
from jaxdse.estimate.waveform.phasors import BLOCK, estimate_waveform
from jaxdse.estimate.waveform.survey import survey
from jaxdse.grid import Fault, simulate
from jaxdse.io import WaveformRecord, load_case
from jaxdse.report.tables import save_table
from jaxdse.report.waveform import waveform_figure, waveform_table

TIME = np.arange(6000) / 4000
SHIFTS = 2 * np.pi * np.arange(3) / 3


def waves(angle, vp=230.0, vn=0.0, noise=0.2):
    angle, vp, vn = (np.reshape(x, (-1, 1)) for x in (angle, vp, vn))
    clean = vp * np.cos(angle - SHIFTS) + vn * np.cos(angle + SHIFTS + 1)
    return np.sqrt(2) * clean + np.random.default_rng(0).normal(0, noise, clean.shape)


def record(voltages, time=TIME, frequency=None):
    return WaveformRecord(time, voltages, "V", ("a", "b", "c"), False, frequency, ())


def vector_error(table, angle, vp=230.0):
    return np.abs(table["vp"] * np.exp(1j * (table["thetap"] - angle)) / vp - 1).to_numpy()


@pytest.mark.parametrize(("frequency", "nominal"), [(49.7, 50), (60.4, 60), (47, 50), (16.7, 16.7)])
def test_an_unbalanced_distorted_wave(frequency, nominal):
    angle = 2 * np.pi * frequency * TIME + 0.4
    voltages = waves(angle, vn=20) + waves(-5 * angle, 9) + waves(7 * angle, 5) + [3, -2, 0]
    estimate = estimate_waveform(record(voltages))
    table, late = estimate.table(), TIME > 0.5
    assert estimate.nominal == nominal and not estimate.is_reversed
    assert vector_error(table, angle)[late].max() < 3e-3
    np.testing.assert_allclose(table["vn"][late], 20, atol=0.5)
    np.testing.assert_allclose(table["frequency"][late], frequency, atol=0.005)
    slow = np.exp(1j * (table["phase"] - angle + 2 * np.pi * nominal * TIME))
    np.testing.assert_allclose(slow[late], 1, atol=3e-3)


@given(
    size=st.floats(-3, 6),
    frequency=st.floats(45.5, 65),
    rate=st.floats(600, 50_000),
    order=st.sampled_from([1, -1]),
)
def test_the_survey_finds_scale_frequency_and_order(size, frequency, rate, order):
    time = np.arange(int(0.2 * rate)) / rate
    found = survey(record(10**size * waves(order * 2 * np.pi * frequency * time, 1, 0, 1e-3), time))
    assert (found.voltage, found.frequency) == pytest.approx((10**size, frequency), rel=2e-3)
    assert found.is_reversed == (order < 0)


def test_a_voltage_that_collapses_and_returns_at_another_angle():
    angle = 2 * np.pi * 50.1 * TIME + 2 * (TIME > 0.7)
    is_dead = (TIME > 0.4) & (TIME < 0.9)
    table = estimate_waveform(record(waves(angle, 230 * ~is_dead))).table()
    dead = table[(TIME > 0.45) & (TIME < 0.9)]
    assert dead["vp"].max() < 2.3 and dead["thetap_sd"].min() > 0.5
    assert vector_error(table, angle)[TIME > 0.94].max() < 0.01
    assert (table["frequency"] - 50.1).abs().max() < 0.1
    assert np.isfinite(table.to_numpy()).all()


@pytest.mark.parametrize(
    ("start", "slope", "onset", "stated", "rate"),
    [
        (49, 1, 0, None, 4000),
        (50, 3, 0.6, 50, 4000),
        (60, -3, 0.6, 60, 1920),
        (62, 3, 0, 50, 4000),  # through another nominal frequency
        (72, 3, 0, 50, 600),
        (80, -6, 0, 60, 4000),
        (20, 4, 0, 50, 4000),
        (35, 0, 0, None, 4000),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far from the nominal")
def test_a_ramp_is_followed_inside_its_band(start, slope, onset, stated, rate):
    time = np.arange(3 * rate) / rate
    since, vp = np.maximum(time - onset, 0), 230 * np.exp(-time / 2)
    angle = 2 * np.pi * (start * time + slope * since**2 / 2)
    estimate = estimate_waveform(record(waves(angle, vp, 0.02 * vp), time, stated))
    table, found = estimate.table(), time > 2 / start
    error = (table["frequency"] - start - slope * since).abs()[found]
    assert estimate.nominal == (stated or 50)
    assert error.max() < 0.3 and vector_error(table, angle, vp)[found].max() < 0.02
    assert (error < 2 * table["frequency_sd"][found]).mean() > 0.93
    assert table["frequency_sd"].median() < 0.25


def test_the_machine_that_runs_away(data):
    with pytest.warns(dse.Notice, match="starts at 72 Hz, far from the nominal 50"):
        table = estimate_waveform(data.parent / "faults" / "overspeed.cfg").table()
    table = table[table["time"] > 0.03]
    error = (table["frequency"] - 72 - 3 * table["time"]).abs()
    assert error.max() < 0.2 and (error < 2 * table["frequency_sd"]).all()
    np.testing.assert_allclose(table["vp"], 1000 * np.exp(-table["time"] / 2), rtol=0.01)


def test_a_supply_that_returns_after_a_motor_ran_down():
    time = np.arange(12_000) / 4000
    coasted = np.where(time < 2.5, np.maximum(time - 0.5, 0), 0)
    angle = 2 * np.pi * (50 * time - 5 * coasted**2)
    table = estimate_waveform(record(waves(angle, 230 * np.exp(-coasted)), time)).table()
    assert table["frequency"][9600] == pytest.approx(31, abs=0.4)
    np.testing.assert_allclose(table["frequency"][time > 2.9], 50, atol=0.02)


def test_the_ringing_of_a_dead_line_does_not_carry_the_frequency_off(data):
    for counts in np.load(data / "waveforms/rte/DATA_S2.npz")["DATA_S2"][5:7]:
        time = np.arange(counts.shape[1]) / 6400
        table = estimate_waveform(record(18.31 * counts[:3].T, time, 50)).table()
        np.testing.assert_allclose(table["frequency"], 50, atol=1)


def test_the_frequency_ignores_a_phase_jump():
    jump = estimate_waveform(record(waves(2 * np.pi * 50 * TIME + 0.5 * (TIME > 1)))).table()
    np.testing.assert_allclose(jump["frequency"], 50, atol=0.02)


def test_a_short_voltage_in_a_long_dead_record():
    time = np.arange(80_000) / 4000
    found = survey(record(waves(2 * np.pi * 60 * time, 230 * (abs(time - 13.3) < 0.1)), time))
    assert (found.nominal, found.voltage) == pytest.approx((60, 230), rel=0.01)


def test_rate_changes_pauses_and_missing_samples():
    steps = [np.full(2000, 1 / 4000), np.full(500, 1 / 1000), [7.013], np.full(2500, 1 / 4000)]
    time = np.cumsum(np.concatenate([[0], *steps]))
    angle = 2 * np.pi * 49.9 * time + 2.5 * (time > 5)
    voltages = waves(angle)
    voltages[np.random.default_rng(1).uniform(size=voltages.shape) < 0.1] = np.nan
    voltages[1000:1400] = np.nan
    estimate = estimate_waveform(record(voltages, time))
    table, settled = estimate.table(), ((time > 0.1) & (time < 5)) | (time > 8.1)
    np.testing.assert_array_equal(table["time"], time)
    assert vector_error(table, angle)[settled].max() < 0.005
    assert table["vp_sd"][1399] > 3 * table["vp_sd"][999]
    assert "afresh: 1" in estimate.account[-1]
    assert len(waveform_figure(estimate).axes) == 3


def test_a_slow_stretch_is_not_taken_for_a_wave():
    time = np.append(TIME[:800], TIME[799] + np.arange(1, 1001) / 50)
    with pytest.warns(dse.Notice, match="1,000 samples are too far"):
        table = estimate_waveform(record(waves(2 * np.pi * 50 * time), time)).table()
    assert table["vp_sd"].iloc[-1] > 20


def with_a_slow_stretch(rate, count):
    steps = [np.full(800, 1 / 4000), np.full(count, 1 / rate), np.full(800, 1 / 4000)]
    time = np.cumsum(np.concatenate(steps))
    return time, waves(2 * np.pi * 50 * time), slice(800, 800 + count)


@pytest.mark.parametrize(
    ("rate", "count", "level", "lines"),
    [(200, 100, 325, False), (1000, 300, -230, False), (50, 2000, 230, False), (600, 90, 40, True)],
)
def test_a_slow_stretch_of_magnitudes_is_missing(rate, count, level, lines):
    time, voltages, slow = with_a_slow_stretch(rate, count)
    voltages[slow] = level * np.array([1, 0, -1] if lines else [1, 0.5, 0.9])
    read = WaveformRecord(time, voltages, "V", ("a", "b", "c"), lines, 50, ())
    with pytest.warns(dse.Notice, match="slow samples between 0.2.* hold magnitudes"):
        table = estimate_waveform(read).table()
    np.testing.assert_allclose(table["vp"][200 : slow.stop], 230, rtol=0.01)
    np.testing.assert_allclose(table["vp"][-600:], 230, rtol=0.01)
    assert table["vp_sd"][slow.stop - 1] > 5 * table["vp_sd"][799]


@pytest.mark.parametrize(("share", "offset"), [(1, 0), (0, 0), (0, [90, -70, 20]), (1, 2048)])
@pytest.mark.filterwarnings("error")
def test_a_slow_stretch_of_waves_or_of_an_outage_is_used(share, offset):
    time, voltages, slow = with_a_slow_stretch(400, 200)
    voltages[slow] *= share
    voltages[slow if share == 0 else slice(None)] += offset
    table = estimate_waveform(record(voltages, time)).table()
    assert table["vp"][slow.stop - 1] == pytest.approx(230 * share, abs=30 if share == 0 else 2)


def test_the_recorder_that_writes_magnitudes(data):
    with pytest.warns(dse.Notice, match="100 slow samples between 0.204 and 0.699 s"):
        table = estimate_waveform(data.parent / "faults" / "envelope_segment.cfg").table()
    np.testing.assert_allclose(table["vp"][30:], 1e5, rtol=0.01)


def test_a_mark_for_a_bad_sample_is_not_a_voltage():
    voltages = waves(2 * np.pi * 50 * TIME)
    voltages[3000, 1] = 9.9e37
    with pytest.warns(dse.Notice, match=r"not used: 1, the first at 0\.75 s"):
        table = estimate_waveform(record(voltages)).table()
    np.testing.assert_allclose(table["vp"][400:], 230, rtol=2e-3)


def test_blocks_leave_no_seam(monkeypatch):
    given = record(
        waves(2 * np.pi * (49 + TIME) * TIME, np.where(np.arange(6000) < BLOCK - 3, 230, 100))
    )
    blocks = estimate_waveform(given).table()
    thinned = estimate_waveform(given, rate=50).table()
    pd.testing.assert_frame_equal(thinned, blocks[::80].reset_index(drop=True))
    monkeypatch.setattr("jaxdse.estimate.waveform.phasors.BLOCK", 2 * BLOCK)
    pd.testing.assert_frame_equal(estimate_waveform(given).table(), blocks, rtol=1e-8)


def test_a_reversed_order_and_a_wrong_frequency_are_reported():
    voltages = waves(2 * np.pi * 50 * TIME)[:, [0, 2, 1]]
    with pytest.warns(dse.Notice) as notices:
        estimate = estimate_waveform(record(voltages, frequency=60))
    assert "states 60 Hz" in str(notices[0].message)
    assert re.search('reversed.*"a,c,b"', str(notices[1].message))
    assert estimate.is_reversed and estimate.table()["vn"].median() == pytest.approx(230, rel=1e-3)


NOISE = np.random.default_rng(2).normal(size=(6000, 3))


@pytest.mark.parametrize(
    "voltages",
    [
        NOISE,
        NOISE.cumsum(axis=0),
        0 * NOISE,
        0 * NOISE + [1, 2, 3],
        waves(314 * TIME)[:, [0, 0, 0]],
    ],
    ids=["white", "drifting", "zero", "constant", "common"],
)
def test_no_phasor_out_of_noise(voltages):
    with pytest.raises(dse.InputError, match="no three-phase voltage"):
        estimate_waveform(record(voltages))


def test_other_refusals():
    voltages = waves(314 * TIME)
    with pytest.raises(dse.InputError, match=r"cover 0\.75 cycles"):
        estimate_waveform(record(voltages[:60], TIME[:60]))
    with pytest.raises(dse.InputError, match="too few"):
        estimate_waveform(record(voltages[::30], TIME[::30]))
    with pytest.raises(dse.InputError, match="must be positive"):
        estimate_waveform(record(voltages), rate=0)


def test_the_command_on_a_simulated_fault(cli):
    case = load_case("wscc9")
    run = simulate(case, [Fault(7, 0.5, 0.6)], duration=1.2, rate=120.0)
    save_table(waveform_table(case, run, 5, noise=0.001), "waveform.csv")
    finished = cli("estimate", "waveform", "waveform.csv", "--out", "out")
    assert finished.status == 0 and "Nominal frequency 60 Hz" in finished.stdout
    table = pd.read_csv("out/estimates.csv")
    expected = estimate_waveform("waveform.csv").table()
    pd.testing.assert_frame_equal(table, expected, rtol=5e-3)
    frames, base = table[::32], 1000 * case.buses[case.index(5)].kv / np.sqrt(3)
    true = base * np.asarray(run.bus_voltage)[:, case.index(5)]
    errors = np.abs(frames["vp"] * np.exp(1j * frames["phase"]) - true) / base
    assert errors.median() < 0.005


def test_the_command_on_line_voltages_in_named_columns(cli):
    a, b, c = waves(2 * np.pi * 50 * TIME).T / 1000
    pd.DataFrame({"t": 1000 * TIME, "x": a - b, "y": b - c}).to_csv("lines.csv", index=False)
    columns = "time=t[ms],Vab=x[kV],Vbc=y[kV]"
    assert cli("estimate", "waveform", "lines.csv", "--columns", columns, "--rate", 10).status == 0
    table = pd.read_csv("jaxdse-estimate/estimates.csv")
    assert len(table) == 15 and table["vp"].median() == pytest.approx(230, rel=1e-3)


LACKS = {
    "comtrade_io/ascii_1991.cfg": "no three-phase voltage",
    "comtrade_io/ascii_cff_2013.cff": r"0\.93 cycles",
    "go_comtrade/test2.cfg": "no three-phase voltage",
    "python_comtrade/sample_ascii.cff": "no three phase voltages",
    "python_comtrade/sample_float32.cff": "no three phase voltages",
    "python_comtrade/sample_iso8859-1.cfg": "no three phase voltages",
}


def groups(path):
    try:
        dse.io.read_waveform_record(path)
    except dse.InputError as error:
        return re.findall('--channels "(.*)"', str(error)) or [None]
    return [None]


def test_every_comtrade_record_gives_an_estimate_or_names_its_lack(data):
    warnings.simplefilter("ignore", dse.Notice)
    paths = [p for p in (data / "comtrade").glob("*/*") if p.suffix.lower() in (".cfg", ".cff")]
    assert len(paths) > len(LACKS)
    for path, channels in ((p, group) for p in paths for group in groups(p)):
        if lack := LACKS.get(f"{path.parent.name}/{path.name}"):
            with pytest.raises(dse.InputError, match=lack):
                estimate_waveform(path, channels=channels)
            continue
        read = dse.io.read_waveform_record(path, channels=channels)
        table, early = estimate_waveform(read).table(), read.time < 3 / read.frequency
        line = np.sqrt(np.mean((read.voltages - np.roll(read.voltages, 1, axis=1))[early] ** 2))
        assert len(table) == len(read.time) and np.isfinite(table.to_numpy()).all()
        assert table["vp"][early].iloc[-1] == pytest.approx(line / np.sqrt(3), rel=0.01)
        assert (table["frequency"] - read.frequency).abs().max() < 0.5
