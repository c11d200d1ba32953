import dataclasses
import re

import numpy as np
import powerio
import pytest

from experiments.verification import against_pypower, andes_cases, pypower_case
from jaxdse import InputError, Notice
from jaxdse.grid import Branch, bundled, power_flow, simulate
from jaxdse.grid.network.case_format import case_to_toml
from jaxdse.io.cases import load_case

RAW = "three_winding.raw"
pytestmark = pytest.mark.filterwarnings("ignore::jaxdse.Notice")


def test_a_three_winding_transformer_has_the_power_flow_of_its_mesh(edited):
    case = load_case(edited(RAW))
    z12, z23, z31 = 0.002 + 0.10j, 0.003 + 0.16j, 0.002 + 0.12j
    y = 2 / np.array([z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12])
    ends, taps = (4, 5, 2), (1.025, 0.99, 1.0)
    mesh = []
    for i, j in [(0, 1), (1, 2), (2, 0)]:
        z = y.sum() / (y[i] * y[j]) * taps[j] ** 2
        mesh.append(Branch(ends[i], ends[j], r=z.real, x=z.imag, tap=taps[i] / taps[j]))
    meshed = dataclasses.replace(case, buses=case.buses[:5], branches=(*case.branches[:3], *mesh))
    ours, expected = power_flow(case), power_flow(meshed)
    np.testing.assert_allclose(ours.v[:5], expected.v, atol=1e-10)
    np.testing.assert_allclose(ours.theta[:5], expected.theta, atol=1e-10)
    assert (case.frequency, case.buses[1].v, case.buses[2].bs) == (50, 1.02, 10)


def test_an_open_winding_is_left_out(edited):
    case = load_case(edited(RAW, "'TIE',1", "'TIE',3", "2,'SOUTH', 20.0,2", "2,'SOUTH', 20.0,4"))
    assert [branch.from_bus for branch in case.branches if branch.to_bus == 6] == [4, 5]
    assert [generator.bus for generator in case.generators] == [1]


@pytest.mark.parametrize(
    "change",
    [
        ("'NORTH'", "'O'HARE'"),
        ("'NORTH'", "'ST JOHN'S B'"),
        ("'NORTH'", "'KINGS' '"),
        ("'NORTH'", '"A/B, C"'),
        ("'NORTH'", "'Malmö'"),
        ("3,4,'1'", "3,-4,'1'"),
        ("0.06,100.0", "6.0D-2,100.0"),
        ("0, 100.00, 33", "@!IC, SBASE, REV\n0, 100.00, 32"),
        (" / END OF", " / "),
        ("\n0 / END OF LOAD", "\n\n0 / END OF LOAD"),
        ("Q\n", ""),
        (",", " "),
    ],
)
def test_other_spellings_give_the_same_case(edited, change):
    assert case_to_toml(load_case(edited(RAW, *change))) == case_to_toml(load_case(edited(RAW)))


@pytest.mark.parametrize("revision", [34, 35])
def test_later_revisions_give_the_same_case(samples, tmp_path, revision):
    path = tmp_path / "later.raw"
    path.write_text(powerio.emit(powerio.parse(samples / RAW), f"psse{revision}").text)
    later = load_case(path, samples / "three_winding.dyr")
    assert case_to_toml(later) == case_to_toml(load_case(samples / RAW))


def test_a_file_cut_after_any_line_is_refused(samples, tmp_path):
    lines = (samples / RAW).read_text().splitlines(keepends=True)
    for count in range(1, len(lines) - 1):
        (tmp_path / "cut.raw").write_text("".join(lines[:count]))
        with pytest.raises(InputError, match=r"cut\.raw, line \d+: the file is cut short"):
            load_case(tmp_path / "cut.raw")


def test_a_file_that_is_closed_early_is_refused_for_its_islands(samples, tmp_path):
    text = (samples / RAW).read_text()
    (tmp_path / "cut.raw").write_text(text[: text.index("1,3,0,")] + "Q\n")
    with pytest.raises(InputError, match="no branches lead to a slack bus from bus 2, 3, 4, 5"):
        load_case(tmp_path / "cut.raw")


def test_a_solved_file_that_lost_a_branch_is_reported(tmp_path):
    text = (andes_cases() / "kundur" / "kundur.raw").read_text()
    (tmp_path / "lost.raw").write_text(re.sub(r"(?m)^ +7, +8,'3 '.*\n", "", text))
    with pytest.warns(Notice, match=r"mismatch of \d+\.?\d* MVA at bus [78]"):
        load_case(tmp_path / "lost.raw")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("00, 33,", "00, 28,"), "revision 28 cannot be read. Save it as one of 29, 30, .* 35"),
        (("0, 100.00, 33, 0, 1, 50.00", "0 100.0"), "line 1 names no revision, and the"),
        (("00, 33,", "00, 30,"), "line 14: this ends the fixed shunt data"),
        (("0, 100.00, 33", "time, volts, 33"), "not a PSS/E raw file"),
        (("120.0,30.0", "12o.0,30.0"), 'line 11: .*"12o.0"'),
        (("0 / END OF LOAD DATA", "/"), "line 14: this ends the fixed shunt data"),
        (("'TOWN'", "'A', B'"), "line 8: a bus needs"),
        (("3,4,'2'", "3,9,'2'"), "9"),
        (("5,'1',1,1,1", "8,'1',1,1,1"), "8"),
        (("'TOWN'", "'" + "x" * 5000 + "'"), "line 8: longer than"),
        (("0 / END OF BUS", "9,'X'\n" * 2500 + "0 /"), "limit of 2500"),
        (("BEGIN FACTS DEVICE DATA", "\n'SVC',3,0,1"), "facts device data cannot be modelled"),
    ],
)
def test_bad_raw_files_are_refused(edited, change, message):
    with pytest.raises(InputError, match=f"edited_raw.raw.*{message}"):
        load_case(edited(RAW, *change))


def test_loads_of_constant_impedance_become_shunts(edited):
    bus = load_case(edited(RAW, "120.0,30.0,0,0,0,0", "120.0,30.0,1,2,3,-4")).buses[4]
    assert (bus.pd, bus.qd, bus.gs, bus.bs) == (121, 32, 3, 11)


@pytest.mark.parametrize("name", ["case14", "case118"])
def test_matpower_files_hold_the_bundled_networks(name):
    case, expected = load_case(andes_cases() / "matpower" / f"{name}.m"), bundled(f"ieee{name[4:]}")
    assert [b.circuit for b in case.branches] == [b.circuit for b in expected.branches]
    assert against_pypower(case, pypower_case(name)) < 1e-8


def test_a_matpower_file_cut_short_is_refused(tmp_path):
    text = (andes_cases() / "matpower" / "case14.m").read_text()
    (tmp_path / "cut.m").write_text(text[: text.index("mpc.branch") + 300])
    with pytest.raises(InputError, match=r"cut\.m: .*branch"):
        load_case(tmp_path / "cut.m")


def test_a_matpower_value_that_is_not_finite_is_refused(tmp_path):
    text = (andes_cases() / "matpower" / "case14.m").read_text()
    (tmp_path / "nan.m").write_text(text.replace("0.05917", "NaN"))
    with pytest.raises(InputError, match="branch 1-2, circuit '1': x is nan"):
        load_case(tmp_path / "nan.m")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.05917", "0.05917 0", "a row of mpc.branch has 13 values, and the first has 14"),
        ("mpc.gencost", "mpc.baseMVA = 10;\nmpc.gencost", "mpc.baseMVA is changed"),
        ("mpc.gencost", "mpc = scale_load(2, mpc);\nmpc.gencost", "mpc is changed"),
        ("];", "] / 2;", "mpc.bus is changed"),
    ],
)
def test_what_matlab_would_read_otherwise_is_refused(tmp_path, old, new, message):
    text = (andes_cases() / "matpower" / "case14.m").read_text()
    (tmp_path / "edited.m").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=rf"line \d+: {message}"):
        load_case(tmp_path / "edited.m")


def test_a_branch_in_a_block_comment_is_left_out(tmp_path):
    text = (andes_cases() / "matpower" / "case14.m").read_text()
    comment = "mpc.branch = [\n%{\n1 14 0.5 0.5 0 0 0 0 0 0 1 -360 360;\n%}"
    (tmp_path / "edited.m").write_text(text.replace("mpc.branch = [", comment))
    assert len(load_case(tmp_path / "edited.m").branches) == 20


def assert_at_rest(case):
    states = np.asarray(simulate(case, duration=1, rate=10).states)
    assert np.abs(states - states[0]).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("raw", "dyr"),
    [
        ("gridpack/kundur-twoarea_v33.raw", "gridpack/kundur-twoarea.dyr"),
        ("tdcosim/case118.raw", "tdcosim/case118.dyr"),
    ],
)
def test_other_peoples_pairs_start_at_rest(data, raw, dyr):
    assert_at_rest(load_case(data / "psse_pairs" / raw, data / "psse_pairs" / dyr))


@pytest.mark.parametrize(
    ("raw", "revision"), [("9b3g", "23 or older"), ("case9", "23"), ("IEEE_145bus_v23_PSLF", "23")]
)
def test_other_peoples_old_files_are_refused_by_revision(data, raw, revision):
    with pytest.raises(InputError, match=f"revision {revision} .*29, 30, 31, 32, 33, 34, 35"):
        load_case(data / "psse_pairs" / "gridpack" / f"{raw}.raw")


@pytest.mark.slow
@pytest.mark.parametrize("dyr", ["kundur_full", "npcc_full", "wecc_full", "wecc_gencls"])
def test_the_pairs_of_andes_start_at_rest_on_their_stored_solution(dyr):
    system = dyr.split("_")[0]
    folder = andes_cases() / system
    case = load_case(folder / f"{system}.raw", folder / f"{dyr}.dyr")
    np.testing.assert_allclose(power_flow(case).v, [bus.v for bus in case.buses], atol=1e-4)
    assert_at_rest(case)
