"""Ids, blank fields, set-points and stored solutions."""

import itertools

import numpy as np
import pytest

from jaxdse import InputError, Notice
from jaxdse.grid import power_flow
from jaxdse.grid.network.case_format import case_to_toml
from jaxdse.io.cases import load_case
from jaxdse.io.cases.adapter import import_raw

pytestmark = pytest.mark.filterwarnings("error::jaxdse.Notice")
ORDER = "bus load shunt generator branch transformer area dc vsc table mtdc msl zone transfer owner"
TWO_BUSES = {
    "bus": ["1,'A',230,3", "2,'B',20,2"],
    "load": ["2,'1',1,1,1,50,10"],
    "generator": ["1,'1'", "2,'1',10"],
    "branch": ["1,2,'1',0,0.1"],
}


@pytest.fixture
def load(tmp_path):
    """The case of a raw file with these sections, or else those of `TWO_BUSES`."""

    def load(header="0,100,33,0,1,60", dyr=None, limits=False, **sections):
        lines, sections = [header, "", ""], TWO_BUSES | sections
        for name in [*ORDER.split(), "facts", "switched"]:
            lines += [*sections.get(name, []), "0"]
            if name == "branch" and ",33" not in header:
                lines += [*sections.get("switch", []), "0"]
        (tmp_path / "case.raw").write_text("\n".join([*lines, "Q\n"]))
        if dyr:
            (tmp_path / "machines.dyr").write_text("\n".join(dyr))
        machines = dyr and tmp_path / "machines.dyr"
        return load_case(tmp_path / "case.raw", machines, reactive_limits=limits)

    return load


@pytest.mark.parametrize("ids", list(itertools.permutations(["1", "2", "W", "01", "3"], 3))[::3])
def test_units_loads_and_circuits_keep_their_ids_in_any_order(load, ids):
    rows = list(enumerate(ids, 1))
    case = load(
        load=[f"2,'{id}',1,1,1,{2**k}" for k, id in rows],
        generator=["1,'1'", "2,'4',,,,,,,,,,,,,0", *(f"2,'{id} ',{k},,,,,,{k}0" for k, id in rows)],
        branch=[f"1,2,'{id}',0,{k}" for k, id in rows],
        transformer=[line for k, id in rows for line in (f"1,3,0,'{id}'", f"0,{k}", "1", "1")],
        bus=[*TWO_BUSES["bus"], "3"],
        dyr=["1 GENCLS 1 9 0 /", *(f"2 GENCLS {id.lower()} {k} 0 /" for k, id in rows[::-1])],
    )
    units = [(g.id, g.p, g.machine.mva, g.machine.H) for g in case.generators[1:]]
    assert units == [(id, k, 10 * k, k) for k, id in rows]
    assert [(b.x, b.circuit) for b in case.branches] == 2 * rows
    assert case.buses[1].pd == 14


# A * marks each field that holds its documented default.
WINDING = "0*,0*,0*,0*,0*,0*,0*,1.1*,0.9*,1.1*,0.9*,33*,0*,0*,0*"
OWNERS = "1*,1*,0*,1*,0*,1*,0*,1*"
DEFAULTS = {
    "header": ["0*,50,33,0*,0*,60*"],
    "bus": ["1,A,230,3", "2,B,20,2", "3,C,10,1*,1*,1*,1*,1*,0*,1.1*,0.9*", "4,D,0*"],
    "load": ["3,1*,1*,1*,1*,30,0*,0*,0*,0*,0*,1*,1*", "4,1,1,1,1,0*,5"],
    "shunt": ["3,1*,1*,0*,5", "4,1,1,2,0*"],
    "generator": [
        "1,1*,0*,0*,9999*,-9999*,1*,0*,50*,0*,1*,0*,0*,1*,1*,100*,9999*,-9999*",
        f"2,1,9,0,5,-5,1.02,3,20,0,0.2,0,0,1,1,100*,9,0,{OWNERS},0*,1*",
    ],
    "branch": ["1,4,1*,0*,0.1,0*,0*,0*,0*,0*,0*,0*,0*,1*,1*,0*"],
    "transformer": [
        *("1,2,0*,1*,1*,1*,1*,0*,0*,2*,T,1*", "0*,0.1,50*", f"1*,{WINDING}", "1*,0*"),
        *("1,2,0,2,2,2,1", "0*,0.1,50*", "230*,0*,0*", "20*,0*"),
        *("1,2,0,3,3,2,1", "0,0.1,80", "1*,220", "1*,21"),
        *("1,2,3,1,2,2,1", "0*,0.1,50*,0*,0.2,50*,0*,0.2,50*,1*,0*", "230*,220", "20*", "10*,0*"),
    ],
    "switched": ["3,1*,0*,1*,1*,1*,0*,100*,,7,0*,0*", "4,1,0,1,1,1,0,100,,0*"],
}


@pytest.mark.parametrize("section", DEFAULTS)
def test_a_blank_field_is_its_default(load, section):
    def case(blanks):
        count = itertools.count()

        def spelled(name, field):
            is_blank = name == section and field.endswith("*") and next(count) in blanks
            return "" if is_blank else field.removesuffix("*")

        sections = {
            name: [
                ",".join(spelled(name, f) for f in line.split(",")).rstrip(",") for line in lines
            ]
            for name, lines in DEFAULTS.items()
        }
        dyr = ["1 GENCLS 1 9 0 /", "2 GENCLS 1 9 0 /"]
        return case_to_toml(load(*sections.pop("header"), dyr, **sections))

    expected, fields = case([]), range("".join(DEFAULTS[section]).count("*"))
    for blanks in [*([k] for k in fields), fields]:
        assert case(blanks) == expected, blanks


def test_a_blank_system_base_is_100_mva(load):
    assert load("0,,33").mva == 100


@pytest.mark.parametrize(
    ("lines", "tap"),
    [
        (["0,0.1", "1.05", ","], 1.05),
        (["0,0.1", "", "1.05"], 1 / 1.05),
        (["", "0,0.1", "", "1.05", "", "0.5", ""], 2.1),
        (["0,0.1", "1.05", " / no ratio", "2,1,0,'2'", "0,0.2", "1", "1"], 1.05),
    ],
)
def test_an_empty_line_is_a_winding_only_where_one_is_missing(load, lines, tap):
    assert load(transformer=["1,2,0,'T'", *lines]).branches[1].tap == pytest.approx(tap)


def test_a_transformer_that_lacks_a_line_is_refused(load):
    with pytest.raises(InputError, match=r"line \d+: this transformer needs 3 more lines"):
        load(transformer=["1,2,0,'T'", "0,0.1", "1"])


@pytest.mark.parametrize(("revision", "position"), [(33, 13), (34, 22), (35, 23)])
def test_an_impedance_correction_table_matters_only_if_it_is_used(load, revision, position):
    def case(table, status):
        winding = ",".join(["1", *[""] * (position - 2), "33", table])
        lines = [f"1,2,0,'T',1,1,1,0,0,2,'',{status}", "0,0.1", winding, "1"]
        sections = {"transformer": lines, "table": ["1,0.9,1.1,1.1,0.9"]}
        return load(f"0,100,{revision}", **sections)

    assert [len(case("0", 1).branches), len(case("1", 0).branches)] == [2, 1]
    with pytest.raises(InputError, match="impedance correction data cannot be modelled"):
        case("1", 1)


def test_revision_35_has_more_fields_in_a_generator(load):
    unit = "2,'1',10,0,8,-7,1.03,3,0,40,0,0.25,0,0,1,1,60"
    sections = {"bus": [*TWO_BUSES["bus"], "3"], "branch": ["1,3,'1',0,0.1", "2,3,'1',0,0.1"]}
    dyr = ["1 GENCLS 1 9 0 /", "2 GENCLS 1 9 0 /"]
    case = load("0,100,35", dyr, generator=["1,'1'", unit], **sections)
    assert (case.buses[1].regulates, case.buses[1].share, case.buses[2].v) == (3, 60, 1.03)
    assert (case.machines["2"].mva, case.machines["2"].Xd1) == (40, 0.25)


@pytest.mark.parametrize(
    ("mode", "limits"), [("1,0.8", (-7, 8)), ("2,0.8", (-30, 30)), ("3,-0.8", (-30, -30))]
)
def test_a_wind_machines_power_factor_decides_its_limits(load, mode, limits):
    unit = load(generator=["1,'1'", "2,'1',40,0,8,-7" + "," * 21 + mode]).generators[1]
    assert (unit.q_min, unit.q_max) == pytest.approx(limits)


@pytest.mark.parametrize(("remote", "held"), [(3, 3), (2, 2), (0, 2), (1, 2), (4, 2)])
@pytest.mark.parametrize("mw", [50, 0.2])
def test_a_flat_start_holds_the_bus_that_is_regulated(load, remote, held, mw):
    case = load(
        bus=[*TWO_BUSES["bus"], "3", "4,'OFF',20,4"],
        load=[f"3,'1',1,1,1,{mw}"],
        generator=["1,'1'", f"2,'1',0,0,99,-99,1.03,{remote}"],
        branch=["1,3,'1',0,0.1", "2,3,'1',0,0.1"],
    )
    assert power_flow(case).v[case.index(held)] == pytest.approx(1.03, abs=1e-10)


def test_the_last_generator_in_service_sets_a_matpower_buses_voltage(tmp_path):
    units = [(1, 1.0, 1), (2, 1.01, 1), (2, 1.04, 1), (2, 1.07, 0)]
    (tmp_path / "two.m").write_text(
        "mpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 2 0; 2 2 9 0 0 0 1 1 0 20 1 2 0];\n"
        f"mpc.gen = [{';'.join(f'{k} 0 0 Inf -5 {v} 100 {on} 9 0' for k, v, on in units)}];\n"
        "mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];\n"
    )
    with pytest.warns(Notice, match="differ on the voltage of bus 2"):
        case = load_case(tmp_path / "two.m")
    assert (case.buses[1].v, case.generators[1].q_min, case.generators[1].q_max) == (
        1.04,
        -5,
        np.inf,
    )


def solved(x, load, kind=1, is_level=True):
    """Buses 2 and 3, x apart and fed over 0.1 pu, as solved with `load` (MVA) drawn at bus 3."""
    v = 1.0
    for _ in range(200):
        current = np.conj(load / 100 / v)
        v = 1 - 1j * (0.1 + x * (not is_level)) * current
    stored = [f"{abs(v):.5f},{np.angle(v, deg=True):.4f}" for v in (1 - 0.1j * current, v)]
    buses = ["1,'A',230,3", f"2,'B',230,{kind},1,1,1,{stored[0]}", f"3,'C',230,1,1,1,1,{stored[1]}"]
    return {"bus": buses, "branch": ["1,2,'1',0,0.1", f"2,3,'1',0,{x}"]}


TIES = [(0, True), (1e-5, True), (1e-4, True), (5e-4, True), (1.1e-4, False), (2e-3, False)]


@pytest.mark.parametrize(("x", "is_level"), TIES)
def test_a_short_branch_does_not_hide_equipment_that_is_left_out(load, x, is_level):
    sections = {"generator": ["1,'1'"], "load": ["3,'1',1,1,1,100,80"], "facts": ["'SVC',3,0,1"]}
    with pytest.raises(InputError, match=r"facts device data cannot be modelled.*mismatch of [45]"):
        load(**solved(x, 100 + 75j, is_level=is_level), **sections)
    with pytest.warns(Notice, match="facts device data is left out"):
        load(**solved(x, 100 + 80j, is_level=is_level), **sections)


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize(("x", "is_level"), TIES[1:3])
def test_a_solution_with_a_loaded_tie_and_a_plant_at_its_limit_is_kept(load, x, is_level, limits):
    units = ["1,'1'", "2,'1',50,10,10,-10,1.05"]
    sections = solved(x, 150 + 70j, kind=2, is_level=is_level)
    case = load(limits=limits, generator=units, load=["3,'1',1,1,1,200,80"], **sections)
    np.testing.assert_allclose(power_flow(case).v, [1, 0.909, 0.909], atol=5e-4)


def test_what_a_generator_makes_up_for_is_reported(load):
    sections = solved(1e-4, 150 + 70j, kind=2) | {"load": ["3,'1',1,1,1,200,160"]}
    units = ["1,'1',150,103.1", "2,'1',50,10,10,-10,1.05"]
    with pytest.warns(Notice, match=r"generators make up (80|79\.9)"):
        load(generator=units, facts=["'SVC',3,0,1"], **sections)


def test_a_set_point_that_a_stored_solution_ignores_is_reported(load):
    sections = solved(1e-4, 150 + 70j, kind=2) | {"load": ["3,'1',1,1,1,200,80"]}
    with pytest.warns(Notice, match="at bus 2 they are not the generators' set-points"):
        load(generator=["1,'1'", "2,'1',50,10,999,-10,1.05"], **sections)


def test_an_edited_solution_keeps_a_remote_plant_that_had_run_out(data):
    with pytest.warns(Notice, match="mismatch of 12"):  # one tap was moved after the solution
        case = import_raw(data / "psse_pairs" / "pypsse" / "savnw.raw").case
    assert {bus.number: bus.regulates for bus in case.buses if bus.regulates} == {211: 201}
    assert case.buses[case.index(3018)].v == 1.02177
