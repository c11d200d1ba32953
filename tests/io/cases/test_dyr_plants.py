"""Records of hydro, steam and inverter plants, the conventions, and sources that are held."""

import dataclasses
import re

import pytest

from jaxdse import InputError, Notice
from jaxdse.grid import DC1A, DC2A, GENROE, GENSAE, ConstantPower
from jaxdse.io.cases import load_case, load_machine, save_case

DYR = "plants.dyr"
EXAC1 = "2 'EXAC1' B 0.0 0.0 0.0 400.0 0.02 7.3 -6.6 0.8 0.03 1.0 0.2 0.38 1.0 3.14 0.03 4.18 0.1 /"
pytestmark = pytest.mark.filterwarnings("error::jaxdse.Notice")


@pytest.fixture
def load(samples, edited):
    def load(*change, **options):
        return load_case(samples / "three_winding.raw", edited(DYR, *change), **options)

    return load


def has(device, **values):
    return {name: float(getattr(device, name)) for name in values} == pytest.approx(values)


def notices_of(load, *change, **options):
    with pytest.warns(Notice) as notices:
        case = load(*change, **options)
    return case, [str(notice.message).split(": ", 1)[1] for notice in notices]


def test_each_value_reaches_its_parameter(load):
    case = load()
    hydro, steam, solar = (case.units[label] for label in ("1", "2_B", "2_A"))
    assert (type(hydro.machine), type(steam.machine)) == (GENSAE, GENROE)
    assert has(hydro.machine, mva=200, Tq02=0.1, H=4.5, Xq=0.7, Xd1=0.35, Xq2=0.25, Xl=0.12)
    assert has(hydro.exciter, KIR=3, VMMIN=-0.9, KP=6.5, VBMAX=8, KC=0.08)
    assert has(hydro.governor, R=0.05, r=0.4, Tf=0.06, TW=1.1, qNL=0.08)
    assert has(hydro.stabiliser, MODE2=3, M=5, T7=7, Ks1=4, T11=0.05, VS2MIN=-1.2, VSTMAX=0.1)
    assert has(steam.governor, K=20, UC=-0.6, K1=0.2, T5=7, K3=0.3, K5=0.2)
    assert has(solar.converter, mva=90, frequency=50, Lvplsw=1, Lvpnt1=0.8, Iqrmin=-98)
    assert has(solar.electrical, VFlag=1, QFlag=0, PQFlag=1, dbd2=0.06, dPmin=-0.7, Imax=1.1)
    assert has(solar.plant, RefFlag=1, FFlag=0, Vfrz=0.7, fdbd1=-0.0006, Ddn=20, Dup=0)
    assert (solar.meter_bus, solar.meter_branch) == (4, "3-4:2")


def test_the_older_user_models_are_read_as_the_standard_ones(load):
    older = "2 'USRMDL' A 'REGCAU1' 101 1 1 14 3 4"
    assert load("2 'REGCA1' A", older).generators == load().generators


def test_a_turbine_gives_power_unless_the_convention_is_that_of_andes(load):
    for convention, turbine in [("psse", "power"), ("ANDES", "torque")]:
        assert {g.turbine for g in load(convention=convention).dynamic.values()} == {turbine}
    assert load() == load(convention="psse")
    with pytest.raises(InputError, match=r"Unknown convention 'pslf'.*psse, andes"):
        load(convention="pslf")


def test_andes_reads_shares_rates_and_bases_in_its_own_way(load):
    case = load("6.5 0.0 8.0 0.08 0.0", "6.5 1.5 8.0 0.08 0.1", convention="andes")
    hydro, steam, solar = (case.units[label] for label in ("1", "2_B", "2_A"))
    assert has(steam.governor, K1=0.25, K3=0.375, K5=0.25, UO=0.3 / 0.6, UC=-1)
    assert has(hydro.exciter, KI=3, XL=0.2)
    assert has(solar.converter, Rrpwr=150) and has(solar.electrical, VtFlag=1, dPmax=45)


@pytest.mark.parametrize(
    ("model", "psse", "andes"),
    [
        ("EXDC2", (DC2A, 0, 0.01), (DC1A, 1, 0.01)),
        ("IEEEX1", (DC1A, 0, 0.01), (DC2A, 0, 0.01)),
        ("ESDC2A", (DC2A, 0, 0.01), (DC2A, 0, 0)),
    ],
)
def test_the_conventions_differ_on_dc_exciters(load, model, psse, andes):
    record = f"2 '{model}' B .01 400 .02 0 0 9 -9 1 .3 .03 1 0 0 0 0 0 /"
    for convention, expected in {"psse": psse, "andes": andes}.items():
        exciter = load(EXAC1, record, convention=convention).units["2_B"].exciter
        assert (type(exciter), exciter.SPEED, exciter.TR) == expected


@pytest.mark.parametrize(
    ("change", "label", "controls"),
    [
        (("'REGCA1'", "'REGCB1'"), "2_A", ["REECB1", "REPCA1"]),
        (("'GENROE'", "'GENTPJ'"), "2_B", ["EXAC1", "IEEEG1"]),
        (("'GENROE'", "'NOVEL'"), "2_B", ["EXAC1", "IEEEG1"]),
    ],
)
def test_a_source_that_is_lacking_is_held_on_request(load, tmp_path, change, label, controls):
    model = change[1].strip("'")
    with pytest.raises(InputError, match=f"{model} at bus 2: .*--hold-unknown, or hold_unknown"):
        load(*change)
    case, notices = notices_of(load, *change, hold_unknown=True)
    assert notices[0] == f"{model} at bus 2 is not supported, and is held at its first P and Q."
    assert [text.split(" is left out (its source is held)")[0] for text in notices[1:]] == controls
    assert [type(device) for device in case.units[label].devices.values()] == [ConstantPower]
    save_case(case, tmp_path / "case.toml")
    assert dataclasses.replace(load_case(tmp_path / "case.toml"), name=case.name) == case


def test_holding_excuses_no_bad_record_of_a_known_source(load):
    with pytest.raises(InputError, match="REGCA1 at bus 2: Tg is 0, but must be positive"):
        load("A 1 0.02", "A 1 0", hold_unknown=True)


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        (("'IEEEG1' B 0 0", "'IEEEG1' B 1 1"), "IEEEG1 is left out (a turbine on two shafts"),
        (("1 1 0 3 0", "1 1 0 3 4"), "PSS2B is left out (its input is not supported)"),
        (("1 1 0 3 0", "1 2 0 3 0"), "PSS2B is left out (its input is not supported)"),
        (("'REECB1'", "'REECC1'"), "REPCA1 is left out (it has no electrical control"),
        (("2 'EXAC1' B", "2 'EXAC1' A"), "EXAC1 is left out (its generator has no machine)"),
        (("4 3 4 '2 '", "4 3 5 '2 '"), "REPCA1 at bus 2 reads its own terminal instead"),
        (("A 0 0 1 0 1", "A 4 0 0 1 1"), "it holds its own voltage, not that of bus 4"),
    ],
)
def test_what_cannot_be_modelled_is_named(load, change, notice):
    assert notice in " ".join(notices_of(load, *change)[1])


def test_a_machine_is_taken_from_such_a_file_but_an_inverter_is_not(load, samples):
    ratings = {"mva": 200, "kv": 20, "frequency": 50}
    assert load_machine(samples / DYR, 1, **ratings) == load().machines["1"]
    with pytest.raises(InputError, match=re.escape("REGCA1 at bus 2: this is an inverter")):
        load_machine(samples / DYR, "2_A", **ratings)
