"""Whole estimates, against ANDES, the peer's stored run and our simulator."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdse as dse
from experiments.peers import andes_runs, areas
from experiments.peers.comparison import quietly_loaded
from jaxdse import estimate, studies
from jaxdse.grid import Fault, LoadStep, Trip, bundled, simulate
from jaxdse.io import save_case
from jaxdse.studies.area.sample import miswritten, noisy, phasor_record, polar_table, turned
from tests.area_records import THIRTEEN, rms, scores

pytestmark = pytest.mark.slow
WSCC9 = bundled("wscc9")


def recorded(case, truth, pmus):
    return noisy(phasor_record(case, truth.time, truth.voltage, truth.events, pmus), 1e-3, 0)


def simulated(case, events, duration=3.0):
    run = simulate(case, events, duration=duration, rate=60)
    return areas.Truth(*jax.device_get((run.time, run.bus_voltage, run.delta, run.omega)), events)


def happenings(found):
    return (found.events["event"] + ", " + found.events["place"]).tolist()


def test_the_peers_run_is_followed_more_closely_than_by_the_peer(data):
    case, truth = areas.pde_case(), areas.pde_tracks(data, "truth")
    record, doubts = data / "reference" / "pde" / "pmu.csv", {"loads": 0.2, "dispatch": 0}
    found = estimate.estimate_system(record, miswritten(case, 0, loads=0.2), uncertainty=doubts)
    errors = scores(found, case, truth, after=2)
    assert errors["V [1e-3 pu]"] < 0.5 and errors["angle [mrad]"] < 3.5
    assert errors["speed [1e-5 pu]"] < 3
    peers = (areas.pde_tracks(data, "estimates").delta - truth.delta)[truth.time >= 7]
    assert scores(found, case, truth, after=7)["angle [mrad]"] < 1e3 * rms(peers)
    assert set(happenings(found)) == {"event beyond the boundary, bus 16"}


def test_andes_is_followed_through_an_untold_fault_past_a_turned_pmu_and_gaps():
    events = [Fault(17, 2.004, 2.087, 0.015), Trip(17, 27, 2.087), LoadStep(8, 100, 4.505)]
    case, truth = areas.ieee39_case(), areas.ieee39_run(events, 0, duration=5.0)
    record = turned(recorded(case, truth, THIRTEEN), 6, np.radians(5), 1.0)
    record.values[200:215] = np.nan
    found = estimate.estimate_system(record, miswritten(case, 0, loads=0.1, dispatch=0.05))
    errors = scores(found, case, truth)
    assert errors["V [1e-3 pu]"] < 2.5 and errors["seen [mrad]"] < 1
    assert errors["z of V"] < 1.5 and errors["z of seen"] < 1.5
    told = "fault, bus 17", "fault is cleared, bus 17", "branch opens, branch 17-27"
    assert happenings(found) == [*told, "load changes, bus 8"]
    np.testing.assert_allclose(found.events["time"], [2.004, 2.087, 2.087, 4.505], atol=1 / 60)
    assert found.events["load [MW]"].iloc[-1] == pytest.approx(100, rel=0.2)
    assert found.suspects["channel"].tolist() == ["PMU 6"]
    assert "turned by +5.0" in found.suspects["error"][0] or "+4.9" in found.suspects["error"][0]


def test_declared_errors_of_the_data_are_in_the_bands():
    truth, wrong = simulated(WSCC9, [Fault(7, 1.504, 1.587, 0.1)]), {"machines": 0.1, "lines": 0.02}
    record, case = recorded(WSCC9, truth, [4, 7, 9]), miswritten(WSCC9, 0, loads=0.1, **wrong)
    found = estimate.estimate_system(record, case.without_controls(), uncertainty=wrong)
    errors = scores(found, WSCC9, truth)
    assert errors["z of V"] < 2 and 0.3 < errors["z of seen"] < 2
    assert errors["seen [mrad]"] > 5  # far beyond the bands of exact data


def test_an_inverter_plant_starts_at_rest_and_follows_the_simulator(tmp_path):
    case = quietly_loaded(*andes_runs.plant_files(tmp_path, "REECB1"))
    run = simulate(case, [LoadStep(2, 40, 0.504)], duration=1.5, rate=60)
    record = noisy(phasor_record(case, run.time, run.bus_voltage, [], [1, 3]), 1e-3, 0)
    p = estimate.system_problem(record, case)
    out = dse.run(p.filter, p.model, p.prior, p.y, p.u, keep=("mean", "predicted_mean"))
    np.testing.assert_allclose(out.predicted_mean[0], p.prior.mean, atol=2e-3)
    found = jax.jit(jax.vmap(p.quantities))(out.mean, p.u)
    for name in "pq":
        assert rms(found[name][:, 0] - run[f"{name}_4"]) < 3e-3


def test_other_filters_the_smoother_and_tune_work_on_the_model():
    case = WSCC9.classical()
    truth = simulated(case, [LoadStep(5, 30, 1.004)], duration=2.0)
    p = estimate.system_problem(recorded(case, truth, [4, 7, 9]), miswritten(case, 0, loads=0.1))
    data = p.prior, p.y, p.u

    def error(driver, filter):
        return rms((driver(filter, p.model, *data).mean[:, 3:6] - truth.omega)[20:])

    filtered = error(dse.run, p.filter)
    assert error(dse.smooth, p.filter) < 0.7 * filtered < error(dse.run, dse.ekf())
    cubature = dataclasses.replace(p.filter, moments=dse.parts.Cubature())
    assert error(dse.run, cubature) == pytest.approx(filtered, rel=0.2)
    free = ["load_walk", "noise_factor"]
    fit = dse.tune(
        p.filter,
        p.model,
        p.prior,
        [p.y],
        p.u,
        optimizer="lbfgs",
        free=free,
        steps=8,
        progress=False,
    )
    # These loads do not wander, and the noise was found in the record.
    assert fit.parameters["load_walk"] < 0.01
    assert fit.parameters["noise_factor"] == pytest.approx(1, abs=0.15)


def test_smoothing_by_blocks_gives_what_the_plain_smoother_gives(cli, tmp_path, monkeypatch):
    case = WSCC9.classical()
    record = recorded(case, simulated(case, [LoadStep(5, 30, 1.004)], duration=2.0), [4, 7, 9])
    record.values[55:65] = np.nan
    save_case(miswritten(case, 0, loads=0.1), tmp_path / "case.toml")
    for frames in (120, 121):  # whole blocks, and one frame more
        polar_table(record)[:frames].to_csv(tmp_path / "pmus.csv", index=False)
        done = cli("estimate", "system", "pmus.csv", "--system", "case.toml", "--smooth")
        assert done.status == 0
        found = pd.read_csv(tmp_path / "jaxdse-estimate" / "estimates.csv")
        p = estimate.system_problem("pmus.csv", "case.toml")
        plain = dse.smooth(p.filter, p.model, p.prior, p.y, p.u, keep=("mean", "var"))
        names = list(p.names[:6])
        np.testing.assert_allclose(found[names], plain.mean[:, :6], atol=1e-7)
        np.testing.assert_allclose(found[[f"{x}_sd" for x in names]] ** 2, plain.var[:, :6], 1e-4)
        events = pd.read_csv(tmp_path / "jaxdse-estimate" / "events.csv")
        assert events["bus"].tolist() == [5]
    with monkeypatch.context() as patch, pytest.raises(dse.InputError, match="Set TMPDIR"):
        patch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
        estimate.estimate_system("pmus.csv", "case.toml", smooth=True)


def test_from_placing_pmus_to_a_lost_unit_and_an_opened_branch(cli, tmp_path):
    assert cli("place", "wscc9", "--pmus", 2, "--existing", 4, "--out", "p").status == 0
    placed = pd.read_csv(tmp_path / "p" / "placement.csv")
    assert placed["error [mrad]"].is_monotonic_decreasing and placed["unseen"].isna().iloc[-1]
    np.testing.assert_allclose(placed["gain [mrad]"][1:], -placed["error [mrad]"].diff()[1:], 1e-3)

    events = "--trip", "4-5@0.804", "--trip-unit", "3@2.004", "--duration", 2.6, "--rate", 60
    assert (
        cli("simulate", "wscc9", *events, "--pmus", "4,7,9", "--noise", 1e-3, "--out", "s").status
        == 0
    )
    done = cli("estimate", "system", "s/pmus.csv", "--system", "wscc9", "--out", "e")
    assert done.status == 0 and "Suspects: none" in done.stdout
    places = pd.read_csv(tmp_path / "e" / "events.csv")[["place", "bus", "to_bus"]].fillna(0)
    assert places.to_numpy().tolist() == [["branch 4-5", 4, 5], ["unit 3", 3, 0]]
    found, true = (pd.read_csv(tmp_path / name) for name in ("e/estimates.csv", "s/states.csv"))
    assert rms((found["delta_2"] - true["delta_2"])[30:]) < 3e-3
    assert found["delta_3"].isna().tolist() == (found["time"] > 2.004).tolist()


def test_the_study_ranks_the_jump_part_above_the_plain_filter():
    settings = {"pmus": "4,7,9", "duration": 2.0}
    found = studies.compare(
        "area", system="wscc9", case="lost-frames", seeds=2, settings=settings
    ).tidy()
    speed = found.query("metric == 'rmse' and quantity == 'omega'").set_index("filter")["value"]
    assert speed["sparse-jumps"] < speed["ekf"] / 3 and speed["wide"] < speed["ekf"]
