import dataclasses
import math
import shutil

import pytest

from jaxdse import InputError, Notice
from jaxdse.grid import (
    EXST1,
    GENROE,
    GENSAE,
    GENSAL,
    SYSTEMS,
    Classical,
    Subtransient,
    TwoAxis,
    bundled,
)
from jaxdse.grid.devices.machines import simplified
from jaxdse.io.cases import load_case, load_machine, save_case, save_machine
from tests.grid.devices import examples

CASE, MACHINE = "case_format_1.toml", "machine_format_1.toml"


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_saved_case_loads_unchanged(tmp_path, name):
    case = dataclasses.replace(load_case(name), source='A "name"\\ with\nµ and \x7f')
    save_case(case, tmp_path / "case.toml")
    loaded = load_case(tmp_path / "case.toml")
    assert dataclasses.replace(loaded, name=name) == case
    assert bundled(name).source


def test_the_stored_samples_load(samples):
    case = load_case(samples / CASE)
    assert (len(case.buses), list(case.machines)) == (6, ["1", "2_B", "2_A"])
    assert case.dynamic["2_B"].governor.R == 0.05
    assert load_machine(samples / MACHINE) == case.machines["2_B"]


def test_format_1_has_no_limits_and_no_remote_regulation(samples):
    case = load_case(samples / CASE)
    assert {(g.q_min, g.q_max) for g in case.generators} == {(-math.inf, math.inf)}
    assert not case.reactive_limits and not any(bus.regulates for bus in case.buses)
    with pytest.warns(Notice, match="no generator has reactive limits"):
        load_case(samples / CASE, reactive_limits=True)


def test_format_2_holds_limits_regulation_and_floors(samples, tmp_path):
    case = load_case(samples / "case_format_2.toml")
    raw = load_case(samples / "regulated.raw", reactive_limits=True)
    assert (case.buses, case.reactive_limits) == (raw.buses, True)
    assert tuple(g.bare() for g in case.generators) == raw.generators
    assert (case.dynamic["2_1"].exciter.VEMIN, type(case.dynamic["3"].exciter)) == (0, EXST1)
    assert [g.q_max for g in case.classical().generators] == [9999, 6, 20, 60]
    save_case(case, tmp_path / "again.toml")
    assert dataclasses.replace(load_case(tmp_path / "again.toml"), name=case.name) == case


def test_format_3_holds_inverters_mixed_loads_and_the_kind_of_turbine(samples):
    case = load_case(samples / "case_format_3.toml")
    hydro, solar = case.generators
    models = [type(device).__name__ for g in case.generators for device in g.devices.values()]
    assert models == ["GENSAL", "SCRX", "HYGOV", "STAB1", "REGCA1", "REECB1", "REPCA1"]
    assert (hydro.turbine, hydro.governor.R, hydro.governor.r) == ("power", 0.05, 0.4)
    assert (solar.meter_bus, solar.meter_branch, solar.converter.kv) == (3, "4-3:1", 34.5)
    assert (case.buses[1].pd_current, case.buses[1].pd_power, case.buses[1].qd_power) == (
        0.3,
        0.2,
        0,
    )
    assert load_machine(samples / "machine_format_2.toml") == hydro.machine


@pytest.mark.parametrize("sample", [CASE, "case_format_2.toml"])
def test_older_formats_keep_their_torques_and_their_loads_of_impedance(samples, sample):
    case = load_case(samples / sample)
    assert {g.turbine for g in case.generators} == {"torque"}
    assert case.with_loads((1, 0, 0)) == case


@pytest.mark.parametrize("model", examples.ALL)
def test_a_case_file_holds_every_model(samples, tmp_path, model):
    case, device = load_case(samples / "case_format_3.toml"), examples.ALL[model]
    device = device.replace(kv=34.5) if model == "REGCA1" else device
    case = case.with_device(4 if model.startswith("RE") else 1, device)
    save_case(case, tmp_path / "case.toml")
    assert dataclasses.replace(load_case(tmp_path / "case.toml"), name=case.name) == case


def test_classical_systems_have_the_published_values():
    assert [m.Xd1 for m in load_case("wscc9", classical=True).machines.values()] == [
        0.0608,
        0.1198,
        0.1813,
    ]
    machine = load_case("NE39", classical=True).machines["34"]
    assert (type(machine), machine.mva, machine.H, machine.Xd1) == (Classical, 100, 26, 0.132)
    assert {type(m) for m in bundled("nets68").two_axis().machines.values()} == {TwoAxis}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("format = 1", "format = 4"), "format 4 is newer"),
        (("mva = 100", "mva = 100\nreactive_limits = 1"), "reactive_limits is 1, not true or"),
        (("mva = 100", "mva = = 100"), "not a TOML file.*line 4"),
        (("mva = 100", "mva = 0"), "mva is 0"),
        (("mva = 100", "base = 100"), "Unknown entry 'base'"),
        (('"pd [MW]"', '"pd [kW]"'), r"\[buses\]: Unknown column 'pd \[kW\]'"),
        (('"slack"', '"swing"'), "bus 1: the type is 'swing'"),
        (('"slack"', '"pv"'), "no branches lead to a slack bus"),
        (("120,", "nan,"), "bus 5: pd is nan"),
        (("120,", '"x",'), r"\[buses\], row 5: pd is 'x'"),
        (("120,", ""), r"\[buses\], row 5: a list of"),
        (('[3, 4, "2"', '[3, 9, "2"'), "branch 3-9.*there is no bus 9"),
        (('[3, 4, "2"', '[3, 4, "1"'), "branch 3-4, circuit '1' appears twice"),
        (("exciter.SEXS", "exciter.AC1A"), "Unknown exciter 'AC1A'"),
        (("1.9,", "0.1,"), "the machine at bus 2: Xd1 is 0.32"),
    ],
)
def test_bad_case_files_are_refused(edited, change, message):
    with pytest.raises(InputError, match=f"edited_toml.toml: .*{message}"):
        load_case(edited(CASE, *change))


@pytest.mark.parametrize(
    ("system", "message"),
    [("wscc", "Did you mean 'wscc9'"), ("a.xlsx", "must end in"), ("absent.raw", "cannot be read")],
)
def test_unknown_systems_are_refused(system, message):
    with pytest.raises(InputError, match=message):
        load_case(system)


@pytest.mark.parametrize("model", [Classical, TwoAxis, Subtransient])
def test_a_saved_machine_loads_unchanged(samples, tmp_path, model):
    machine = simplified(load_machine(samples / MACHINE), model).replace(H=1 / 3, kv=0)
    save_machine(machine, tmp_path / "machine.toml")
    assert load_machine(tmp_path / "machine.toml") == machine


@pytest.mark.parametrize("model", [GENROE, GENSAL, GENSAE])
def test_a_machine_that_its_parameters_cannot_tell_is_saved_with_its_model(
    samples, tmp_path, model
):
    values = load_machine(samples / MACHINE).values()
    machine = model(**{name: x for name, x in values.items() if name in model.__dataclass_fields__})
    save_machine(machine, path := tmp_path / "machine.toml")
    assert path.read_text().startswith(f'format = 2\nkind = "machine"\nmodel = "{model.__name__}"')
    assert load_machine(path) == machine


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("format = 2", "format = 3"), "format 3 is newer"),
        (('"GENSAL"', '"GENSAX"'), "Unknown model 'GENSAX'. Did you mean"),
        (('model = "GENSAL"', ""), 'also needs Xq1, Tq01. For salient poles, add .*"GENSAL"'),
        (('"GENSAL"', '"genrou"'), "a Subtransient machine also needs Xq1, Tq01.$"),
        (("Xq2", "Xq1"), "Unknown parameter 'Xq1'"),
        (("Xq = 0.7", "Xq = 0.2"), "Xq2 is 0.25, but cannot exceed Xq"),
    ],
)
def test_impossible_machine_files_of_format_2_are_refused(edited, change, message):
    with pytest.raises(InputError, match=f"edited_toml.toml: .*{message}"):
        load_machine(edited("machine_format_2.toml", *change))


def test_letter_case_and_no_break_spaces_do_not_matter(samples, edited):
    assert load_machine(edited(MACHINE, "Xd1 = ", "XD1\xa0=\xa0")) == load_machine(
        samples / MACHINE
    )


def test_a_machine_file_needs_no_version(data):
    machine = load_machine(data / "generator" / "kundur_g1.toml")
    assert (type(machine), machine.mva, machine.Tq02) == (Subtransient, 900, 0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("H = 4", "H = -4"), "H is -4"),
        (("H = 4", 'H = "4"'), "H is '4', not a number"),
        (("H = 4", "H = true"), "H is True, not a number"),
        (("H = 4", "H = 4\nh = 5"), "H is given twice"),
        (("Xd2 = 0.22", "Xd2 = 0.4"), "Xd2 is 0.4, but cannot exceed Xd1"),
        (("Tq02", "# Tq02"), "also needs Tq02"),
        (("Tq02", "Tqo2"), "Unknown parameter 'Tqo2'. Did you mean 'Tq02'"),
        (('"machine"', '"case"'), "not a machine file"),
    ],
)
def test_impossible_machine_files_are_refused_with_the_parameter(edited, change, message):
    with pytest.raises(InputError, match=f"edited_toml.toml: .*{message}"):
        load_machine(edited(MACHINE, *change))


def test_a_machine_comes_from_a_dyr_record(samples, tmp_path):
    expected = load_machine(samples / MACHINE)
    assert load_machine(samples / "three_winding.dyr", "2_b") == expected
    alone = shutil.copy(samples / "three_winding.dyr", tmp_path)
    assert load_machine(alone, "2_B", mva=60, kv=20, frequency=50) == expected.replace(Rs=0)
    with pytest.warns(Notice, match="60 Hz is assumed"):
        load_machine(alone, "2_B", mva=60)
    for label, message in [(None, "1_1, 2_A, 2_B"), (2, "not one machine"), ("2_B", "its MVA")]:
        with pytest.raises(InputError, match=message):
            load_machine(alone, label)
