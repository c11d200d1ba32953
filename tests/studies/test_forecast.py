import json

import jax
import numpy as np
import pytest

import jaxdse as dse
from jaxdse import studies
from jaxdse.studies.forecast import OUTLINE
from jaxdse.studies.forecast.curves import recorded
from jaxdse.studies.harness import seeding
from jaxdse.studies.harness.trial_losses import TrialLoss
from jaxdse.tuning.leaves import find, with_values
from tests import reference

POOR = {"holt_alpha": 0.1, "holt_beta": 0.8, "sage_husa_b": 0.5}


def trials(scenario, count=2):
    return jax.device_get(
        seeding.trials(scenario, 0, seeding.Purpose.SCORING, np.arange(count), count)
    )


def test_the_truth_is_the_power_flow_of_each_seeds_own_curves():
    calm, stepped = (studies.scenario("forecast", case=case) for case in ("normal", "load-step"))
    a, b = trials(calm), trials(stepped)
    assert a.y.shape == (2, 143, 49) and np.abs(a.state[0] - a.state[1]).max() > 0.01
    read = jax.jit(jax.vmap(calm.network.__call__))
    assert np.std(a.y[0] - read(a.state[0])) == pytest.approx(1e-5**0.5, rel=0.05)
    # The step shows in the injection at bus 5 during scans 10 to 12, and at no other time.
    change = (b.y - a.y)[0, :, list(map(str, calm.meters)).index("P_5")]
    np.testing.assert_allclose(change, -0.324 * np.isin(np.arange(1, 144), [10, 11, 12]), atol=1e-8)


def test_generators_share_the_imbalance():
    plant = studies.scenario("forecast").operation
    p, _ = jax.jit(plant.injections.__call__)(jax.random.key(0))
    np.testing.assert_allclose(np.sum(p, axis=1), np.sum(plant.flow.p), atol=1e-12)
    assert np.ptp(p[:, 1]) > 0.01 and np.ptp(p[:, 7]) < 1e-9  # a generator, and a condenser


def test_the_wrong_cases_mislead_the_filters():
    holt, noise = (studies.scenario("forecast", case=c) for c in ("wrong-holt", "wrong-noise"))
    assert find(holt.estimators()["hekf"], "holt_alpha").value == pytest.approx(0.8 * 0.601)
    model = noise.estimators()["ekf"].model
    assert (model.Q[0, 0], model.R.diagonal[0], noise.noise**2) == pytest.approx((1e-2, 1e-3, 1e-5))


def test_the_command_writes_the_scores_and_the_figure_of_the_noise(cli, tmp_path):
    options = "--case", "wrong-noise", "--filters", "ahekf-repaired", "--seeds", 2, "--out", "out"
    assert cli("compare", "forecast", *options).status == 0
    scores = json.loads((tmp_path / "out/results.json").read_text())["filters"]["ahekf-repaired"]
    assert scores["mre"]["theta"] < 0.005 and scores["mae"]["v"] < 0.002
    assert scores["R_recovered"] > 0.9 and (tmp_path / "out/noise.png").is_file()


def test_a_short_profile_is_stretched_and_scaled(tmp_path):
    (path := tmp_path / "day.csv").write_text("time,load [MW]\n0,900\n3600,1100\n")
    with pytest.warns(dse.Notice, match="interpolated to 21 scans"):
        curves = recorded(str(path), None, 21)
    load, _ = jax.jit(lambda key: curves.sample(key, 21))(jax.random.key(0))
    np.testing.assert_allclose(load, np.linspace(0.9, 1.1, 21))
    assert curves.interval == 180
    path.write_text("time,load [MW]\n0,900\n3600,0\n")
    with pytest.raises(dse.InputError, match="load is 0 at 3600 s"):
        recorded(str(path), None, 21)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wind_bus": 99}, "no bus 99"),
        ({"step_size": 50}, "no solution at scan 10"),
        ({"scans": 3}, "scans must be between"),
    ],
)
def test_a_scenario_that_cannot_run_is_refused(settings, message):
    with pytest.raises(dse.InputError, match=message):
        studies.scenario("forecast", **settings)


@pytest.mark.slow
def test_the_repaired_and_the_sensitivity_filters_beat_their_baselines():
    scores = studies.compare("forecast").filters
    mre = {name: entry["mre"] for name, entry in scores.items()}
    assert not any(entry["diverged"] for entry in scores.values())
    assert mre["ahekf-repaired"]["theta"] <= 0.85 * mre["ekf"]["theta"]
    assert mre["sensitivity-ekf"]["theta"] <= 0.7 * mre["wls"]["theta"]
    assert mre["sensitivity-ekf"]["v"] <= 0.35 * mre["wls"]["v"]
    assert scores["wls"]["nees"] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [100, 0.01])
def test_R_is_recovered_from_a_start_that_is_far_off(factor):
    run = studies.compare("forecast", "ahekf-repaired", settings={"noise_factor": factor})
    assert run.filters["ahekf-repaired"]["R_recovered"] >= 0.95
    assert run.filters["ahekf-repaired"]["diverged"] == 0
    assert (run.details.examples["ahekf-repaired"]["diagnostics"]["R_diagonal"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", list(OUTLINE.cases)[1:])
def test_every_filter_holds_in_the_other_cases(case):
    for name, scores in studies.compare("forecast", case=case).filters.items():
        assert scores["diverged"] == 0 and scores["mae"]["theta"] < 0.005, name


@pytest.mark.slow
def test_the_bpa_curves_drive_the_study(data):
    profile = data / "load_wind" / "WindGenTotalLoadYTD_2014_1.csv"
    with pytest.warns(dse.Notice, match="TOTAL BPA CONTROL AREA LOAD"):
        run = studies.compare("forecast", "wls,sensitivity-ekf", settings={"profile": profile})
    static, ours = run.filters.values()
    assert ours["diverged"] == 0 and ours["mre"]["theta"] < 0.85 * static["mre"]["theta"]


@pytest.mark.slow
def test_gradients_match_finite_differences():
    scenario = studies.scenario("forecast")
    trial, start = jax.tree.map(lambda x: x[0], trials(scenario)), scenario.estimators()

    @jax.jit
    def loss(numbers):
        estimator = with_values(start["ahekf-repaired"], dict(zip(POOR, numbers, strict=True)))
        return TrialLoss(scenario, "nll")(estimator, trial)

    at = np.array([0.6, 0.1, 0.9])
    np.testing.assert_allclose(jax.grad(loss)(at), reference.central_differences(loss, at), 1e-5)


@pytest.mark.slow
def test_tuning_from_poor_values_lowers_the_held_out_loss():
    fit = studies.tune("forecast", "ahekf-repaired", settings=POOR, held_out=8, steps=10)
    before, after = fit.held_out["before"], fit.held_out["after"]
    assert set(fit.parameters) == set(POOR)
    assert after["loss"] < before["loss"] and after["mre"]["theta"] < before["mre"]["theta"]
