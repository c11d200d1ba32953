import dataclasses

import numpy as np
import pandas as pd
import pytest

from jaxdse import InputError
from jaxdse.grid import bundled
from jaxdse.io import PhasorRecord, read_phasor_record
from jaxdse.io.records.channel_names import parse_part

CASE = bundled("wscc9")
KV = CASE.buses[CASE.index(4)].kv
TIME = np.arange(30) / 30
V, CURRENT = 1.02 * np.exp(1j * (0.3 + TIME)), 0.7 * np.exp(1j * (3.0 + TIME))
KA = 100 / (3**0.5 * KV)


def polar(name, x, unit):
    return {f"{name} [{unit}]": abs(x), f"{name}_angle [deg]": np.angle(x, deg=True)}


def read(tmp_path, table, case=CASE, **options):
    pd.DataFrame({"time": TIME} | table).to_csv(tmp_path / "r.csv", index=False)
    return read_phasor_record(tmp_path / "r.csv", case, **options)


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        (polar("I_4_5", CURRENT, "pu") | polar("V_4", V, "pu"), None),
        (polar("V_4", KV * V, "kV") | polar("I_4_5", 1e3 * KA * CURRENT, "A"), None),
        (
            {"V_4": abs(V), "angle_4": np.angle(V)}
            | {"I_4_5": abs(CURRENT), "angle_4_5": np.angle(CURRENT)},
            "angle=[rad]",
        ),
        (
            polar("Bus 4 voltage", 1e3 * KV / 3**0.5 * V, "V") | polar("i 4-5", KA * CURRENT, "kA"),
            None,
        ),
        (
            {"vre_4": V.real, "vim_4": V.imag, "ire_4_5": CURRENT.real, "iim_4_5": CURRENT.imag},
            None,
        ),
        (
            {
                "North": KV * abs(V),
                "Va_4": np.angle(V),
                "Im_4_5": KA * abs(CURRENT),
                "x": np.angle(CURRENT),
            },
            "V_4=North,I_4_5_angle=x,V=[kV],I=[kA],angle=[rad]",
        ),
    ],
)
def test_every_form_gives_the_same_phasors(tmp_path, table, columns):
    record = read(tmp_path, table | {"f_4 [Hz]": 60.0}, columns=columns)
    assert list(map(str, record.channels)) == ["V_4", "I_4_5"]
    np.testing.assert_allclose(record.values, np.column_stack([V, CURRENT]), atol=1e-12)
    assert "Not used: 'f_4 [Hz]'." in record.account


def test_a_row_or_a_part_that_is_missing_is_a_gap(tmp_path):
    table = pd.DataFrame({"time": TIME} | polar("V_4", V, "pu")).drop(index=[7, 8])
    table.iloc[2, 2] = np.nan
    table.to_csv(tmp_path / "r.csv", index=False)
    values = read_phasor_record(tmp_path / "r.csv", CASE).values[:, 0]
    assert np.flatnonzero(np.isnan(values.real) & np.isnan(values.imag)).tolist() == [2, 7, 8]


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("I_4_5_2_imag", "I_4_5_2_imag"),
        ("I_4_5_re", "I_4_5_real"),
        ("i_4_5_BL", "I_4_5_BL"),
        ("Current from 4 to 5 ckt B angle", "angle_4_5_B"),
        ("angle_5", "angle_5"),
        ("Bus 5 Angle", "angle_5"),
        ("theta_5", "angle_5"),
        ("angle_4_5", "angle_4_5"),
        ("angle_4_5_2", "angle_4_5_2"),
        ("angle_4_5#2", "angle_4_5_2"),
        ("Angle 4 5 2", "angle_4_5_2"),
        ("I 4-5:2", "I_4_5_2"),
        ("I 4 5 xy", "None"),
        ("angle", "None"),
        ("rotor angle 5", "None"),
        ("phase_1", "None"),
        ("Im V 5", "V_5_imag"),
        ("Vm_12", "V_12"),
        ("V_4_5", "None"),
        ("I_4", "None"),
        ("Vb_4", "None"),
        ("V_4 set point", "None"),
    ],
)
def test_a_heading_is_read_only_if_every_word_is_known(name, meaning):
    assert str(parse_part(name)) == meaning


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"V_4 [pu]": abs(V)}, "the angle part of V_4"),
        ({"V_4 [pu]": abs(V), "V_4_angle": np.angle(V)}, "may be deg or rad"),
        (polar("V_44", V, "pu"), "V_44: wscc9 has no bus 44"),
        (polar("I_4_7", V, "pu"), "no branch 4-7"),
        (polar("V_4", 13 * V, "kV"), "far from the base of bus 4"),
        (
            polar("V_4", KV * V, "kV") | {"Ire_4_5": V.real, "Iim_4_5": V.imag},
            "may be A or kA or pu",
        ),
        ({"P_4": abs(V)}, "no column was recognised"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, table)


def test_one_of_two_circuits_must_be_named(tmp_path):
    twin = dataclasses.replace(CASE.branch(4, 5), circuit="2")
    case = dataclasses.replace(CASE, branches=(*CASE.branches, twin))
    assert read(tmp_path, polar("I_4_5_2", V, "pu"), case).channels[0].branch(case) == twin
    with pytest.raises(InputError, match="name one of the circuits"):
        read(tmp_path, polar("I_4_5", V, "pu"), case)


def test_a_record_made_by_hand_is_checked():
    assert PhasorRecord(TIME, ["V_4"], V[:, None]).channels[0].bus == 4
    with pytest.raises(InputError, match="for 30 frames and 2 channels"):
        PhasorRecord(TIME, ["V_4", "V_5"], V[:, None])
    with pytest.raises(InputError, match="at a constant rate"):
        PhasorRecord(TIME**2, ["V_4"], V[:, None])
