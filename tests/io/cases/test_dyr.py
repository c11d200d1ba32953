import numpy as np
import pytest

from jaxdse import InputError, Notice
from jaxdse.grid import DC1A, DC2A, EXST1, ST1A, Classical, Subtransient, bundled
from jaxdse.grid.network.case_format import case_to_toml
from jaxdse.io.cases import load_case, save_case
from jaxdse.io.cases.dyr_models import MODELS

DYR = "three_winding.dyr"
SEXS = "2 'SEXS' B 0.1 10.0 100.0 0.05 -3.0 5.0 /"

# The fields that name a place, or a part of a model that is not built.
NO_PARAMETERS = {"switch", "oel", "uel", "vos", "remote", "remote2", "accel", "PFlag", "held_bus"}
NO_PARAMETERS |= {"second_bus", "second_id", "meter_bus", "from_bus", "to_bus", "circuit"}
SECOND_SHAFT = {"K2", "K4", "K6", "K8"}


@pytest.fixture
def load(samples, edited):
    return lambda *change: load_case(samples / "three_winding.raw", edited(DYR, *change))


def test_two_machines_on_a_bus_each_get_their_own_record_base_and_impedance(samples):
    with pytest.warns(Notice, match="taken from .*three_winding.dyr"):
        case = load_case(samples / "three_winding.raw")
    a, b = case.machines["2_A"], case.machines["2_B"]
    assert (type(a), a.H, a.mva, a.Xd1, a.Rs) == (Classical, 3, 90, 0.31, 0)
    assert (type(b), b.H, b.mva, b.Xq2, b.Rs) == (Subtransient, 4, 60, 0.22, 0.002)
    assert (b.kv, b.frequency) == (20, 50)
    assert (case.dynamic["2_B"].exciter.K, case.dynamic["2_A"].exciter) == (100, None)


@pytest.mark.parametrize(
    "change",
    [
        ("'", ""),
        ("'", '"'),
        (" ", ", "),
        (" ", "\t"),
        (" 0.5 0.06", "\n   0.5\n\n 0.06"),
        (" 0.5 0.06", ",\n0.5, 0.06"),
        ("/\n", "/ it's 2 'GENROU' 1\n"),
        ("1 'GENCLS' 1", "// a remark\n@! another\n1 'gencls ' '1 '"),
        ("1 'GENCLS' 1", "# Unit one\n! the slack\n1 'GENCLS' 1"),
        ("' B", "' 'b '"),
        ("0.04", "0.4D-01"),
    ],
)
def test_other_spellings_give_the_same_case(load, change):
    assert case_to_toml(load(*change)) == case_to_toml(load())


def test_every_model_left_out_is_listed_with_its_buses(load):
    extra = "1 'IEESGO' 1 0 /\n2 'IEESGO' A 0 /\n2 'IEESGO' B 0 /\n1 'USRMDL' 1 'MYAVR' 4 0 /\n"
    extra += "1 'SEXS' 1 .1 10 100 .05 -3 5 /\n7 'GENCLS' 1 3 0 /\n2 'IEEEST' B 2 0"
    with pytest.warns(Notice) as notices:
        case = load("2 'IEEEST' B 1 0", extra)
    assert [str(notice.message).split(": ")[1].split(". ")[0] for notice in notices] == [
        "IEESGO is left out (not supported) at bus 1, 2",
        "MYAVR (USRMDL) is left out (not supported) at bus 1",
        "SEXS is left out (a classical machine has no field winding) at bus 1",
        "IEEEST is left out (its input is not supported) at bus 2",
        "GENCLS is left out (no such generator) at bus 7",
    ]
    assert case.dynamic["2_B"].stabiliser is None


def test_a_generator_without_a_record_becomes_a_load(load):
    with pytest.warns(Notice, match="generator at bus 2. It becomes a negative load"):
        assert list(load("2 'GENCLS' A 3.0 1.0 /\n", "").machines) == ["1", "2"]


def test_a_record_without_its_slash_does_not_swallow_the_next(load):
    with pytest.raises(InputError, match="no closing / before line"):
        load("1 'GENCLS' 1", "1 'HYGOV' 1 0.05 0.4\n1 'GENCLS' 1")


@pytest.mark.filterwarnings("ignore::jaxdse.Notice")
def test_classical_machines_keep_the_base_that_the_records_were_put_on(tmp_path):
    values = "6 0.04 0.9 0.06 4 0 1.8 1.7 0.3 0.55 0.22 0.1 0 0"
    (dyr := tmp_path / "one.dyr").write_text(f"30 'GENROU' 1 {values} /\n")
    full, classical = (load_case("ne39", dyr, classical=c).machines["30"] for c in (False, True))
    assert (classical.H, classical.mva) == (full.H, full.mva) == (4, 1000)


@pytest.mark.parametrize(
    ("model", "kind", "floor"),
    [("ESDC1A", DC1A, 0), ("ESDC2A", DC2A, 0), ("IEEEX1", DC1A, -999), ("EXDC2", DC2A, -999)],
)
def test_only_some_dc_exciters_stop_at_zero(load, model, kind, floor):
    record = f"2 '{model}' B 0 400 .02 0 0 9 -9 1 .3 .03 1 0 0 0 0 0 /"
    exciter = load(SEXS, record).dynamic["2_B"].exciter
    assert (type(exciter), exciter.VEMIN) == (kind, floor)


def test_the_static_exciters_are_told_apart(load):
    old = load(SEXS, "2 'EXST1' B 0 9 -9 1 10 200 .02 6 -5 .1 .01 1 /")
    new = load(SEXS, "2 'ESST1A' B 1 1 0 9 -9 1 10 0 0 200 .02 9 -9 6 -5 .1 .01 1 0 0 /")
    assert [type(case.dynamic["2_B"].exciter) for case in (old, new)] == [EXST1, ST1A]


@pytest.mark.parametrize("exciter", ["", "2 'ESAC6A' B 0 /"])
def test_a_stabiliser_without_an_exciter_is_reported(load, exciter, tmp_path):
    with pytest.warns(Notice) as notices:
        save_case(load(SEXS, exciter), tmp_path / "case.toml")
    assert "stabiliser of machine 2_B has no exciter" in str(notices[-1].message)
    with pytest.warns(Notice, match="stabiliser of machine 2_B has no exciter"):
        load_case(tmp_path / "case.toml")


@pytest.mark.parametrize("reactances", ["0.5 0.22 0.23", "0.5 0.22 0.6", "0.22 0.22 0.22"])
def test_a_leakage_reactance_that_is_too_high_is_lowered(load, reactances):
    with pytest.warns(Notice, match="line 3: GENROU at bus 2: Xl is .* moved to 0.2178"):
        machine = load("0.5 0.22 0.15", reactances).machines["2_B"]
    assert (machine.Xl, machine.Xd2) == (pytest.approx(0.2178), 0.22)


@pytest.mark.filterwarnings("error")
def test_a_leakage_reactance_that_is_possible_is_kept(load):
    assert load("0.22 0.15", "0.22 0.22").machines["2_B"].Xl == 0.22


def test_no_inertia_means_an_infinite_bus(load):
    assert np.inf == load("1 5.0 2.0", "1 0 0").machines["1"].H


@pytest.mark.parametrize("model", [name for name in MODELS if MODELS[name].role != "machine"])
def test_each_layout_names_its_devices_parameters(model):
    layout = MODELS[model]
    fields = layout.device.__dataclass_fields__
    unused = NO_PARAMETERS | (SECOND_SHAFT if model == "IEEEG1" else set())
    names = [name for name in layout.names.split() if name not in unused]
    values = {
        name: -1.0 if fields[name].metadata["allowed"] == "not positive" else 1.0 for name in names
    }
    ratings = {"mva": 100, "frequency": 60} if layout.role == "converter" else {}
    device = layout.device(**values, **ratings)
    device.check(model)
    assert device.values().items() >= values.items()
    assert len(values) == len(names)


@pytest.mark.filterwarnings("ignore::jaxdse.Notice")
def test_another_copy_of_nets68_has_the_bundled_controls(data):
    theirs = load_case(data / "systems" / "ieee68_psse" / "NETS-NYPS_68.RAW").dynamic["1"]
    ours = bundled("nets68").dynamic["1"]
    assert theirs.exciter.values() == ours.exciter.values()
    assert theirs.stabiliser.values() == ours.stabiliser.values()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("'GENROU'", "'GENTPJ'"), "line 3: GENTPJ at bus 2: this machine model is not supported"),
        (("'GENCLS' A", "'USRMDL' A 'MINE' 1"), r"line 2: MINE \(USRMDL\) at bus 2: this machine"),
        (("'GENROU'", "'NOVEL'"), "line 3: NOVEL at bus 2: this machine model is not supported"),
        (("1.9 1.8", "1.9"), "line 3: GENROU at bus 2: 13 values, where 14 are needed"),
        (("1.9 1.8", "0.19 1.8"), "line 3: .*Xd1 is 0.32, but cannot exceed Xd"),
        (("100.0", "1oo"), "line 4: .*'1oo' is not a number"),
        (("5.0 2.0 /", "5.0 2.0"), "line 1: .*no closing / before line 2"),
        (("0 0 /\n", "0"), "line 6: the file is cut short"),
        (("' A", "' B"), "line 3: .*already has a machine"),
        (("1 'GENCLS'", "1 2"), "line 1: a record must begin with a bus number"),
        ((" 'GEN", "9 'GEN"), "no machine record matches"),
    ],
)
def test_bad_records_are_refused_with_their_line(load, change, message):
    with pytest.raises(InputError, match=f"edited_dyr.dyr.*{message}"):
        load(*change)
