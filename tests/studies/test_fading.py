import dataclasses

import jax
import numpy as np
import pytest

import jaxdse as dse
from jaxdse import grid, studies
from jaxdse.studies.harness import seeding
from tests.reference import assert_trees_close

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("system", "seeds", "angle", "speed"),
    [
        ("wscc9", 20, 0.03, 0.2),
        pytest.param("ne39", 10, 0.03, 0.2, marks=slow),
        pytest.param("npcc140", 4, 0.04, 0.25, marks=slow),
    ],
)
def test_ftekf_tracks_and_knows_its_error(system, seeds, angle, speed):
    filters = "ekf,ftekf,ftekf-repaired" if system == "npcc140" else "ekf,ftekf"
    scores = studies.compare("fading", filters, system=system, seeds=seeds).filters
    assert scores["ftekf"]["diverged"] == 0
    assert scores["ftekf"]["mae"]["delta"] < angle
    assert scores["ftekf"]["mae"]["omega_rad_s"] < speed
    assert scores["ekf"]["mae"]["delta"] > 3 * scores["ftekf"]["mae"]["delta"]
    if system == "npcc140":
        assert scores["ftekf-repaired"]["nees"] == pytest.approx(1, abs=0.1)
    assert 0.8 < scores["ftekf"]["nees"] < 1.3


@slow
def test_the_oracle_knows_its_error_through_the_fault_on_the_stiffest_system():
    run = studies.compare("fading", "oracle", system="npcc140", settings={"duration": 2}, seeds=4)
    assert run.filters["oracle"]["nees"] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    ("system", "fault"),
    [
        ("wscc9", None),
        ("npcc140", None),
        pytest.param("npcc140", 36, marks=slow),
        pytest.param("nets68", None, marks=slow),
    ],
)
def test_the_error_of_the_filters_steps_is_small_beside_the_process_noise(system, fault):
    scenario = studies.scenario("fading", system, duration=1.5, fault=fault)

    def step(x, inputs):
        fine, coarse = (scenario.model.f(x, u) for u in inputs)
        return fine, coarse - fine

    errors = jax.lax.scan(step, scenario.prior.mean, (scenario.true_u, scenario.u))[1]
    assert 0 < np.mean(np.square(errors) / np.diag(scenario.model.Q)) < 0.01


@pytest.mark.parametrize("true_mean", [0.5, 0.8])
@pytest.mark.parametrize("start", [0.2, 0.9])
def test_the_fading_mean_is_learnt_from_the_measurements(start, true_mean):
    settings = {"true_mean": true_mean, "fading_mean": start, "fading_variance": 0.03}
    fit = studies.tune("fading", "ftekf", settings=settings, seeds=2, optimizer="lbfgs")
    assert fit.parameters["fading_mean"] == pytest.approx(true_mean, abs=0.02)


def test_the_model_without_noise_follows_the_simulator():
    scenario = studies.scenario("fading", duration=2)
    events = [grid.Fault(8, 1, 1 + 2 / 60), grid.Trip(8, 9, 1 + 2 / 60)]
    run = grid.simulate(grid.bundled("wscc9", classical=True), events, duration=2, rate=50)

    def step(x, u):
        return (scenario.model.f(x, u),) * 2

    states = jax.lax.scan(step, scenario.prior.mean, scenario.true_u)[1]
    assert np.ptp(states[:, 2] - states[:, 0]) > 0.05
    assert_trees_close(states[:, :3], run.delta[1:], atol=1e-4)


def test_the_largest_system_has_the_papers_size():
    scenario = studies.scenario("fading", "npcc140")
    assert (scenario.model.Q.shape, scenario.model.R.shape) == ((150, 150), (192, 192))


@slow
def test_the_papers_noise_on_the_fluxes_makes_machines_slip():
    scenario = studies.scenario("fading", "npcc140")
    fluxes = np.arange(150) >= 96
    louder = dataclasses.replace(scenario, process_sd=np.where(fluxes, 0.01, scenario.process_sd))

    def slips(scenario):
        angles = seeding.trials(scenario, 0, seeding.Purpose.SCORING, np.arange(10)).state[
            :, -1, :48
        ]
        return np.sum(np.ptp(angles, axis=1) > 2 * np.pi)

    assert slips(scenario) == 0 < slips(louder)


@slow
@pytest.mark.parametrize("case", ["beta", "bernoulli"])
def test_other_kinds_of_fading_with_dropouts(case):
    settings = {"true_mean": 0.8, "dropout": 0.2}
    filters = "scaled-ekf,ftekf-repaired,oracle"
    scores = studies.compare("fading", filters, case=case, settings=settings, seeds=20).filters
    assert scores["ftekf-repaired"]["nees"] == pytest.approx(1, abs=0.15)
    assert np.all(np.diff([entry["rmse"]["delta"] for entry in scores.values()]) < 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": "ieee14"}, "no machine data"),
        ({"trip": "8"}, "FROM-TO"),
        ({"fault": 99}, "no bus 99"),
        ({"true_variance": 0.1}, "case beta"),
        ({"case": "beta", "true_variance": 0.3}, "below 0.25"),
        ({"duration": "long"}, "must be a number"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(dse.InputError, match=message):
        studies.scenario("fading", **options)
