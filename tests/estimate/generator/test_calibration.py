import json
from pathlib import Path

import pytest

import jaxdse as dse
from jaxdse import estimate, grid, io
from jaxdse.estimate.generator.calibration import _clash
from tests import generator_records as records

slow = pytest.mark.slow
SAMPLE = Path(__file__).parents[2] / "samples" / "calibration_format_1.json"
MACHINE = grid.bundled("nets68").machines["8"]


def test_the_stored_sample_loads_and_is_written_again_alike(tmp_path):
    calibration = estimate.Calibration.load(SAMPLE)
    assert calibration.parameters["H"].identifiable
    assert calibration.parameters["H"].value == pytest.approx(6.5, rel=0.05)
    calibration.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(SAMPLE.read_text())


def test_a_damaged_file_is_refused(tmp_path):
    (path := tmp_path / "bad.json").write_text(SAMPLE.read_text().replace('"sd"', '"ds"'))
    with pytest.raises(dse.InputError, match="damaged"):
        estimate.Calibration.load(path)


@pytest.mark.parametrize(
    ("free", "message"),
    [("H,Xd11", "Did you mean 'Xd1'"), ("mva", "Unknown"), ("d", "D is 0"), (" ,", "Name a")],
)
def test_what_cannot_be_fitted_is_refused(free, message):
    with pytest.raises(dse.InputError, match=message):
        estimate.calibrate(records.at_rest(), MACHINE, free)


def test_a_fit_that_makes_the_machine_impossible_is_not_accepted():
    assert list(_clash(MACHINE.replace(Xd1=0.04), dict.fromkeys(["H", "Xd", "Xd1"]))) == ["Xd1"]


@slow
def test_the_command_recovers_three_parameters_from_starts_20_percent_wrong(data, cli):
    true = io.load_machine(data / "generator" / "kundur_g1.toml")
    io.save_machine(true.replace(H=5.2, Xd1=0.36, Xq=1.36), "start.toml")
    record = data / "generator" / "kundur_g1.csv"
    done = cli("calibrate", record, "--machine", "start.toml", "--free", "H,Xd1,Xq", "--out", "o")
    assert done.status == 0 and "1,201 frames" in done.stdout
    written, machine = (
        estimate.Calibration.load("o/calibration.json"),
        io.load_machine("o/machine.toml"),
    )
    for name, found in written.parameters.items():
        assert found.identifiable and 0 < found.sd < 0.03 * found.value
        assert found.value == pytest.approx(true.values()[name], rel=0.05)
        assert machine.values()[name] == pytest.approx(found.value)


@slow
@pytest.mark.parametrize("name", ["rest", "torque step", "itaipu"])
def test_a_record_that_cannot_tell_leaves_the_reactances_alone(data, name):
    record, machine = {
        "rest": lambda: (records.at_rest(), io.load_machine(data / "generator" / "kundur_g1.toml")),
        "torque step": records.torque_step,
        "itaipu": lambda: records.itaipu(data),
    }[name]()
    calibration = estimate.calibrate(record, machine)
    for reactance in ("Xd1", "Xq"):
        assert not calibration.parameters[reactance].identifiable
        assert calibration.machine.values()[reactance] == machine.values()[reactance]
