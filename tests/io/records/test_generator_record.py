import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxdse._errors import InputError
from jaxdse.io.records import read_generator_record

MVA, KV = 900, 20
AMPERES = 1e3 * MVA / (np.sqrt(3) * KV)
TIME = np.arange(240) / 60
V = (1.02 + 0.01 * np.sin(TIME)) * np.exp(1j * (2.5 + 2 * TIME))
S = 0.8 + 0.05 * np.cos(TIME) + 0.2j
CURRENT = np.conj(S / V)
PLAIN = {
    "time [s]": TIME,
    "V [pu]": abs(V),
    "angle [deg]": np.angle(V, deg=True),
    "P [MW]": S.real * MVA,
    "Q [Mvar]": S.imag * MVA,
}


def phases(order, names):
    """Three-phase phasors with some negative and zero sequence, which must drop out."""
    columns = {"time": TIME}
    for k, name in enumerate(names):
        turn = np.exp(-2j * np.pi / 3 * k * order)
        for letter, phasor, base, unit in (
            ("V", V, KV / 3**0.5, "kV"),
            ("I", CURRENT, AMPERES, "A"),
        ):
            value = base * (phasor * turn + 0.02 / turn + 0.01)
            columns[f"{letter}{name} Mag ({unit})"] = abs(value)
            columns[f"{letter}{name} Angle (deg)"] = np.angle(value, deg=True)
    return columns


@pytest.fixture
def read(write):
    def run(columns, mapping=None, **ratings):
        path = write(pd.DataFrame(columns).to_csv(index=False))
        return read_generator_record(path, columns=mapping, **({"mva": MVA, "kv": KV} | ratings))

    return run


def renamed(old, new, scale=1.0):
    return {
        new if name == old else name: x * (scale if name == old else 1) for name, x in PLAIN.items()
    }


@pytest.mark.parametrize(
    ("columns", "mapping"),
    [
        (PLAIN, None),
        (renamed("V [pu]", "Terminal voltage (kV)", KV), None),
        (renamed("V [pu]", "U_kV", KV / 3**0.5), None),
        (renamed("V [pu]", "V", 1e3 * KV), None),
        (renamed("V [pu]", "=1+1", KV), "V==1+1 [kV]"),
        (renamed("P [MW]", "Active power [kW]", 1e3), None),
        (renamed("P [MW]", "P [p.u.]", 1 / MVA), None),
        (renamed("P [MW]", "P"), "p=[MW]"),
        (renamed("angle [deg]", "angle"), None),
        (renamed("angle [deg]", "Va [rad]", np.pi / 180), None),
        (PLAIN | {"Field voltage [pu]": 2 + TIME, "Rotor angle [deg]": TIME}, None),
        (
            {
                "Timestamp": 1.7e12 + np.round(1e3 * TIME),
                "G1:V1 Magnitude [V]": 1e3 * KV / 3**0.5 * abs(V),
                "G1:V1 Angle [deg]": np.angle(V, deg=True) % 360,
                "G1:V2 Magnitude [V]": 5 + 0 * TIME,
                "G1:I1 Magnitude [kA]": AMPERES / 1e3 * abs(CURRENT),
                "G1:I1 Angle [rad]": np.angle(CURRENT),
            },
            None,
        ),
        (phases(1, "ABC"), None),
        (phases(-1, ["L1", "L2", "L3"]), None),
    ],
)
def test_every_form_gives_the_same_record(read, columns, mapping):
    record = read(columns, mapping)
    assert record.rate == 60
    assert_allclose(record.time, TIME, atol=1e-12)
    assert_allclose(record.v, abs(V))
    assert_allclose(record.angle, 2.5 + 2 * TIME)
    assert_allclose(record.p + 1j * record.q, S)


def test_gaps_are_nan_and_the_angle_keeps_its_turns_across_them(read):
    frame = pd.DataFrame(PLAIN).drop(range(60, 200))
    frame.loc[10, "V [pu]":] = 0
    record = read(pd.concat([frame, frame.iloc[:3]]))
    missing = np.isin(np.arange(240), [10, *range(60, 200)])
    assert_allclose(record.angle, np.where(missing, np.nan, 2.5 + 2 * TIME))
    assert (np.isnan(record.p) == missing).all()
    assert "Frames missing: 140" in "".join(record.account)


def test_speed_and_frequency(read):
    assert read(PLAIN).speed is None
    record = read(PLAIN | {"speed [rad/s]": 314.0, "Frequency": 49.9}, frequency=50)
    assert_allclose(record.speed, 314 / (100 * np.pi))
    assert_allclose(record.frequency, 49.9)
    record = read(PLAIN | {"speed [rpm]": 3000})
    assert record.speed is None
    assert "left out" in "".join(record.account)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (renamed("P [MW]", "P"), r"column 'P': no unit is stated.*P=\[MW\]"),
        (renamed("angle [deg]", "angle", 0.01), r"deg or rad"),
        (renamed("P [MW]", "P [hp]"), "'hp' is not a known unit of power"),
        (renamed("P [MW]", "P [pu]", 0.01), "times the machine's 900 MVA"),
        (renamed("V [pu]", "V [kV]", 230), "far from the machine's 20 kV"),
        (renamed("Q [Mvar]", "other"), "no column was recognised as Q"),
        (renamed("time [s]", "time", 1e3), r"time=\[ms\]"),
        (PLAIN | {"Voltage [kV]": KV}, "V may be any of the columns"),
        (PLAIN | {"Q [Mvar]": np.nan}, "holds no values"),
        (PLAIN | {"time [s]": TIME**2}, "do not follow a frame rate"),
        (
            PLAIN | {"time [s]": TIME + 1e7 * (TIME > 2)},
            "jumps by 1e.07 s between lines 122 and 123",
        ),
    ],
)
def test_refusals(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(columns)


def test_a_record_from_another_simulator(data):
    path = data / "generator" / "kundur_g1.csv"
    record, raw = read_generator_record(path, mva=900, kv=20), pd.read_csv(path).to_numpy()
    assert record.rate == 120
    assert_allclose(record.angle, np.unwrap(np.radians(raw[:, 2])))
    assert_allclose(record.q, raw[:, 4] / 900)


def test_a_field_record_with_gaps_and_no_units(data):
    path = data / "pmu_csv" / "alsetlab" / "Sample_Format_A.csv"
    record = read_generator_record(path, mva=200, kv=345)
    assert (record.rate, np.isfinite(record.v).sum()) == (30, 11173)
    assert record.time[-1] == pytest.approx(414.334, abs=1e-3)
    watts = 3 * 200274.9 * 217.6677 * np.cos(np.radians(75.21793 - 102.7747))
    assert record.p[0] * 200e6 == pytest.approx(watts)


def test_a_field_record_of_three_phases_matches_its_own_powers(data):
    path = next((data / "pmu_csv" / "lbnl").glob("*.csv"))
    record, raw = read_generator_record(path, mva=0.15, kv=0.48), pd.read_csv(path)
    assert record.rate == 120
    # Before the unbalanced sag, nearly all of the power is of positive sequence.
    watts = raw.filter(regex="^Active").sum(axis=1)
    assert_allclose(record.p[:40] * 0.15e6, watts[:40], rtol=1e-4)
