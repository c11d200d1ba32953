import dataclasses
import json
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdse as dse
from jaxdse import grid, studies
from jaxdse.io import save_case
from jaxdse.studies.harness.trial_losses import TrialLoss
from jaxdse.studies.outliers import OUTLINE
from tests.reference import central_differences

STRESS_TESTS = ("bad-start", "frozen-inputs", "long-dropout", "current-dropout")
slow = pytest.mark.slow


def trial_of(case, **settings):
    scenario = studies.scenario("outliers", case=case, **settings)
    return scenario, eqx.filter_jit(type(scenario).trial)(scenario, jax.random.key(0))


@pytest.mark.parametrize(
    ("case", "channels", "value", "frames"),
    [
        ("dropout", [2, 3], 0, 6),
        ("observation", [1], 1.028, 11),
        ("long-dropout", [2, 3], 0, 51),
        ("blackout", [0, 1, 2, 3], 0, 6),
    ],
)
def test_a_case_changes_only_its_own_readings(case, channels, value, frames):
    expected = np.array(trial_of("normal")[1].y)
    expected[109 : 109 + frames, channels] = value  # the sample at 2.2 s is the 110th
    np.testing.assert_array_equal(trial_of(case)[1].y, expected)


@pytest.mark.parametrize(
    ("case", "law"),
    [
        ("normal", stats.norm.cdf),
        ("student-t", stats.t(3).cdf),
        ("mixture", lambda e: 0.9 * stats.norm.cdf(e) + 0.1 * stats.norm.cdf(e / 10)),
    ],
)
def test_the_noise_has_its_law_and_the_oracle_its_variances(case, law):
    scenario, trial = trial_of(case)
    noise = np.ravel(trial.y - scenario.signal) / 0.01
    assert stats.kstest(noise, law).pvalue > 0.01
    whitened = noise * np.sqrt(np.ravel(trial.u["oracle"]["weights"]))
    assert stats.kstest(whitened, "norm").pvalue > 0.01


def test_the_model_follows_the_simulator_and_any_filter_meets_the_bad_prediction():
    scenario, trial = trial_of("innovation")
    before = np.vstack([trial.prior.mean, trial.state[:-1]])
    predicted = np.asarray(jax.jit(jax.vmap(scenario.model.f))(before, trial.u))
    np.testing.assert_allclose(scenario.time[predicted[:, 2] == 0.9], np.linspace(2.4, 2.6, 11))
    np.testing.assert_allclose(predicted[40:119], trial.state[40:119], atol=3e-4)
    readings = jax.jit(jax.vmap(scenario.model.h))(trial.state, trial.u)
    np.testing.assert_allclose(readings, scenario.signal, atol=1e-12)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"generator": 37}, r"no generator 37 .* 8 \(bus 37\)"),
        ({"process_noise": "smal"}, "Did you mean 'small'"),
        ({"fault": 99}, "no bus 99"),
        ({"clearing": 0}, "clearing must be"),
        ({"system": "ieee14"}, "no two-axis or subtransient machine"),
        ({"case": "long-dropout", "duration": 3}, "at least 3.2 s"),
    ],
)
def test_bad_settings_are_refused(choices, message):
    with pytest.raises(dse.InputError, match=message):
        studies.scenario("outliers", **choices)


def test_compare_says_what_was_downweighted(cli, tmp_path):
    arguments = ("--case", "dropout", "--filters", "huber", "--seeds", 2, "--out", "out")
    assert cli("compare", "outliers", *arguments).status == 0
    entry = json.loads((tmp_path / "out/results.json").read_text())["filters"]["huber"]
    assert entry["lost"] == 0
    assert entry["downweighted"]["corrupted"] == 1 and entry["downweighted"]["sound"] < 0.05
    table = pd.read_csv(tmp_path / "out/downweighted.csv")
    assert {2.2, 2.22, 2.24, 2.26, 2.28, 2.3} <= set(table[table.row == "vr"].time.round(2))
    assert (tmp_path / "out/weights.png").is_file()


@slow
def test_a_system_from_a_file(tmp_path):
    case = grid.bundled("ne39")
    save_case(dataclasses.replace(case.with_machine(37, H=7.0), name="mine"), tmp_path / "a.toml")
    settings = {"generator": 8, "fault": 16, "clearing": 0.2}
    mine = studies.scenario("outliers", tmp_path / "a.toml", **settings)
    assert mine.model.h.machine.H == 7
    assert np.abs(mine.state - studies.scenario("outliers").state).max() > 0.05


@slow
def test_a_raw_and_dyr_pair(tmp_path):
    andes = pytest.importorskip("andes")
    for name, copy in {"kundur.raw": "a.raw", "kundur_full.dyr": "a.dyr"}.items():
        shutil.copy(andes.get_case(f"kundur/{name}"), tmp_path / copy)
    with pytest.warns(dse.Notice) as notices:
        result = scores("dropout", "paper", None, system=tmp_path / "a.raw")
    assert any("simulated as two-axis" in str(notice.message) for notice in notices)
    assert result["arckf-repaired"]["rmse"]["eq1"] < 1.2 * result["oracle"]["rmse"]["eq1"]


def scores(case, process_noise, generator, system=None):
    settings = {"process_noise": process_noise, "generator": generator}
    filters = "ckf,arckf-repaired,oracle"
    return studies.compare(
        "outliers", filters, system=system, case=case, settings=settings, seeds=20
    ).filters


@slow
@pytest.mark.parametrize("generator", range(1, 11))
def test_the_repaired_filter_on_every_generator(generator):
    def ratio(case, process_noise, quantity, other):
        found = scores(case, process_noise, generator)
        return found["arckf-repaired"]["rmse"][quantity] / found[other]["rmse"][quantity]

    for process_noise in ("paper", "small"):
        assert ratio("dropout", process_noise, "eq1", "ckf") < 0.1
        assert ratio("normal", process_noise, "delta", "ckf") < 1.1
    assert ratio("dropout", "paper", "eq1", "oracle") < 1.2
    assert ratio("innovation", "paper", "eq1", "oracle") < 1.2
    for case in STRESS_TESTS:
        entry = scores(case, "small", generator)["arckf-repaired"]
        assert entry["lost"] + entry["diverged"] == 0, case


@slow
def test_the_plain_filter_loses_track_in_a_long_dropout():
    assert scores("long-dropout", "small", 8)["ckf"]["lost"] == 20


@eqx.filter_jit
def _loss_and_slope(logarithms, scenario, trial):
    def loss(logarithms):
        estimator = studies.Filtering(dse.arckf_repaired(*jnp.exp(logarithms)), scenario.model)
        return TrialLoss(scenario, "error")(estimator, trial)

    return jax.value_and_grad(loss)(logarithms)


@slow
@pytest.mark.parametrize("process_noise", ["paper", "small"])
@pytest.mark.parametrize("case", OUTLINE.cases)
def test_gradients_match_finite_differences(case, process_noise):
    problem, at = trial_of(case, process_noise=process_noise), np.log([1.5, 2.716])
    slope = _loss_and_slope(at, *problem)[1]
    expected = central_differences(lambda z: _loss_and_slope(z, *problem)[0], at, 1e-6)
    assert np.isfinite(slope).all() and np.abs(slope).min() > 0
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-6)


@slow
@pytest.mark.parametrize("loss", ["error", "student-t"])
def test_tuning_lowers_the_held_out_loss(loss):
    fit = studies.tune("outliers", "arckf-repaired", case="mixture", loss=loss)
    before, after = (list(fit.held_out[when]["rmse"].values()) for when in ("before", "after"))
    assert set(fit.parameters) == {"huber_lambda", "projection_threshold"}
    assert fit.held_out["after"]["loss"] < fit.held_out["before"]["loss"] - 0.1
    if loss == "error":  # a likelihood may improve while the states get worse
        assert stats.gmean(after) < 0.9 * stats.gmean(before)


@pytest.mark.parametrize("process_noise", ["paper", "small"])
def test_a_matched_plant_has_exactly_the_noise_that_the_filters_are_told(process_noise):
    scenario = studies.scenario("outliers", process_noise=process_noise, plant_noise=1)
    model = scenario.model

    def noises(key):
        trial = scenario.trial(key)
        u = jax.tree.map(lambda x: x[1:], trial.u)
        pushes = trial.state[1:] - jax.vmap(model.f)(trial.state[:-1], u)
        return pushes, trial.y - jax.vmap(model.h)(trial.state, trial.u)

    pushes, errors = jax.jit(jax.vmap(noises))(jax.random.split(jax.random.key(0), 20))
    for found, cov in ((pushes, model.Q), (errors, model.R)):
        white = np.reshape(found / np.sqrt(np.diag(cov))[None, None], (-1, 4))
        assert np.abs(white.T @ white / len(white) - np.eye(4)).max() < 0.06


def test_on_a_matched_plant_the_oracle_knows_its_error():
    for case in ("normal", "innovation", "bad-start", "current-dropout"):
        settings = {"plant_noise": 1, "process_noise": "small"}
        found = studies.compare("outliers", "oracle", case=case, settings=settings, seeds=20)
        assert 0.85 < found.filters["oracle"]["nees"] < 1.3
