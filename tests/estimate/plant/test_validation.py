"""Kundur's generator 1, on records that ANDES made and on ours."""

import dataclasses
import functools
import json
import re

import numpy as np
import pytest

import jaxdse as dse
from experiments.peers import andes_runs
from experiments.peers.comparison import quietly_loaded
from jaxdse import InputError, estimate, grid
from jaxdse.estimate.plant.inquiry import events_of, trial_of
from jaxdse.io import load_plant
from tests import plant_records as records
from tests.generator_records import at_rest, cut

pytestmark = pytest.mark.slow
TRUE = records.kundur()
WRONG = {"H": 1.3, "exciter.KA": 0.7, "governor.R": 1.3}
validate = functools.partial(estimate.validate, progress=False)
calibrate = functools.partial(estimate.calibrate_plant, progress=False)


@pytest.fixture(scope="module")
def events(data):
    return [records.kundur_record(data, name) for name in records.KUNDUR_EVENTS]


def test_the_right_model_passes(events):
    found = validate(events, TRUE)
    assert found.fits and not found.candidates and not found.cautions
    for record in found.records:
        assert max(record.p_rmse, record.q_rmse) < 0.0065 * 900
        assert record.mean_square == pytest.approx(1, abs=0.2)
    assert {"H", "governor.R"} <= set(found.determined)
    assert "exciter.VRMIN" not in found.determined


def test_wrong_parameters_are_named(events):
    found = validate(events, records.scaled(TRUE, WRONG))
    assert not found.fits and found.explains
    assert all(record.objection for record in found.records)
    right = {name: float(TRUE.values()[name]) for name in WRONG}
    assert found.suggested == pytest.approx(right, rel=0.05)


def test_a_fit_from_afar_is_within_its_standard_errors(events, data):
    factors = WRONG | {"Xd1": 1.3, "Td01": 0.7, "governor.T3": 0.7}
    spare = records.kundur_record(data, "confirm")
    found = calibrate(events, records.scaled(TRUE, factors), list(factors), confirm=spare)
    for name, fitted in found.parameters.items():
        error = abs(fitted.value - TRUE.values()[name])
        assert fitted.identifiable and error < 3 * fitted.sd
        assert error < (0.01 if name in ("H", "governor.R") else 0.1) * TRUE.values()[name]
    assert found.fits and found.before[-1].objection
    assert found.after[-1].p_rmse < 1.03 * validate(spare, TRUE).records[0].p_rmse


def test_an_angle_that_accelerates_between_frames_is_not_taken_for_inertia(data):
    clean = cut(records.kundur_record(data, "load_trip_clean_60"), slice(None, None, 2))
    found = calibrate(clean, TRUE, ["H"]).parameters["H"]
    assert found.fitted == pytest.approx(float(TRUE.values()["H"]), rel=1.5e-3)


def test_noise_does_not_pull_on_the_pmus_gain(events):
    trial = trial_of(TRUE, events_of(events[2:], TRUE, None))
    nudge = 1e-5 * (np.array(trial.coordinates.names) == "voltage_gain")
    more, less = (np.sum(trial.evaluated(z).residuals ** 2) / 2 for z in (nudge, -nudge))
    found = trial.evaluated(trial.origin)
    change = found.residuals @ found.slopes @ nudge
    # A pull of 30 would move the gain by a tenth of its deviation.
    assert change / 1e-5 == pytest.approx((more - less) / 2e-5, abs=30)


def test_the_right_model_passes_on_its_frequency_alone(data):
    clean = (records.kundur_record(data, f"{name}_clean_60") for name in records.KUNDUR_EVENTS)
    found = validate([records.with_frequency_alone(x, k) for k, x in enumerate(clean)], TRUE)
    assert found.fits
    assert np.mean([record.mean_square for record in found.records]) == pytest.approx(1, abs=0.12)


def test_what_the_records_cannot_tell_keeps_its_value(events):
    free = [
        "exciter.VRMIN",
        "exciter.TB",
        "exciter.TC",
    ]  # a limit not reached, and a pair that cancels
    found = calibrate(events, TRUE, free)
    assert not any(x.identifiable for x in found.parameters.values())
    assert found.tied == [("exciter.TB", "exciter.TC")]
    assert found.parameters["exciter.VRMIN"].value == TRUE.values()["exciter.VRMIN"]


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ({"p": -1, "q": -1}, "P and Q, or the current, have the wrong sign"),
        ({"q": -1}, "Q has the wrong sign"),
        ({"angle": -1}, "angle has the wrong sign"),
        ({"p": 1 / 3, "q": 1 / 3}, "about 0.3.* Check the base"),
        ({"p": 1.3, "q": 1.3}, "about 1.3.* Check the base"),
    ],
)
def test_a_wrong_sign_or_base_is_named(events, factors, words):
    spoilt = [
        dataclasses.replace(x, **{name: k * getattr(x, name) for name, k in factors.items()})
        for x in events
    ]
    with pytest.raises(InputError, match=words):
        validate(spoilt, TRUE)


def test_the_wrong_side_of_the_transformer_is_named(events):
    with pytest.raises(InputError, match=r"high side of a transformer of about 0\.1"):
        validate(events, TRUE.replace({"transformer.R": 0.0, "transformer.X": 0.0}))
    at_terminals = [records.beyond(event, (-0.009, -0.108)) for event in events]
    with pytest.raises(InputError, match="at the terminals"):
        validate(at_terminals, TRUE)


def test_a_quiet_record_proves_nothing():
    with pytest.raises(InputError, match="A record of a disturbance is needed"):
        validate(cut(at_rest(1801), slice(None, None, 4)), TRUE)


def test_a_set_point_that_steps_is_not_blamed_on_the_plant():
    folder = andes_runs.andes_cases() / "kundur"
    case = quietly_loaded(folder / "kundur.raw", folder / "kundur_full.dyr", convention="andes")
    events = [grid.LoadStep(7, -250, 1.022), grid.VoltageStep(1, 0.02, 7.0)]
    plant, (clean,) = records.simulated(case, 1, [events], duration=15)
    found = validate(records.noisy(clean, 0), plant)
    assert found.fits
    assert re.search(r"voltage set-point steps between (6.5 and 7.5|7 and 8) s", found.cautions[0])


def test_other_filters_and_the_smoother_run_on_a_plant(events):
    p = estimate.plant_problem(events[1], TRUE)
    filtered = dse.run(dse.ckf(), p.model, p.prior, p.y, p.u)
    smoothed = dse.smooth(dse.ekf(), p.model, p.prior, p.y, p.u)
    assert np.mean(filtered.nis) == pytest.approx(2, rel=0.2)
    speed = p.names.index("omega")
    assert (
        np.abs(filtered.mean - smoothed.mean)[60:, speed].max() < 5 * filtered.sd[60:, speed].max()
    )
    assert smoothed.sd[200, speed] < filtered.sd[200, speed]


def test_from_files_to_a_revised_dyr_and_reports(cli, data, tmp_path):
    text = records.KUNDUR_DYR.read_text()
    (tmp_path / "unit.dyr").write_text(text.replace("6.5", "8.45"))
    names = ["<b>fault.csv", "line_trip.csv", "load_trip.csv", "confirm.csv"]
    for name in names:
        (tmp_path / name).write_bytes((data / "plant" / name.removeprefix("<b>")).read_bytes())
    reading = {"mva": 900, "frequency": 60, "convention": "andes"}
    options = ["--machine=unit.dyr", "--transformer=0.009,0.108"]
    options += [f"--{name}={value}" for name, value in reading.items()]

    done = cli("validate", *names[:3], *options, "--out", "v")
    assert done.status == 0 and "Candidates for what is wrong: H." in done.stdout
    assert json.loads((tmp_path / "v/validation.json").read_text())["candidates"] == ["H"]
    page = (tmp_path / "v/validation.html").read_text()
    assert "&lt;b&gt;fault.csv" in page and "<b>" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 3

    done = cli("calibrate", *names, "--plant", "--confirm", names[3], *options, "--out", "c")
    assert done.status == 0 and "those kept back too" in done.stdout
    H = load_plant(tmp_path / "c/calibrated.dyr", **reading).values()["H"]
    assert pytest.approx(6.5, rel=0.01) == H
    assert (tmp_path / "c/calibrated.dyr").read_text() == text.replace("6.5", f"{H:.6g}")
    stored = estimate.Calibration.load(tmp_path / "c/calibration.json")
    assert stored.parameters["H"].value == pytest.approx(H, rel=1e-5)
