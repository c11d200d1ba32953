"""Tuning over several cases, without harm, and of networks on fresh trials."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxdse as dse
from jaxdse import studies
from jaxdse.studies.harness.cases import cases_of
from jaxdse.studies.harness.training import Case, Training
from jaxdse.tuning.factors import as_factors, scaled
from jaxdse.tuning.search import Search
from jaxdse.tuning.space import Space
from tests.reference import unit_model
from tests.studies.harness.toy import walk
from tests.tuning.test_networks import Weighted, interrupt_at, mlp


class Read(studies.Scenario):
    """A unit random walk, read with noise of this deviation."""

    noise: jax.Array

    def trial(self, key):
        pushes, noise = jax.random.normal(key, (2, 201, 1))
        state = jnp.cumsum(pushes, axis=0)[1:]
        return studies.Trial(unit_model()[1], state + self.noise * noise[1:], None, state)

    def quantities(self, x, u):
        return {"x": x}


def read(noise, R=1.0):
    model = dataclasses.replace(unit_model()[0], R=[[R]])
    return Read(model, jnp.arange(200.0), jnp.asarray(noise, float))


def rmse(R, noise):
    """In the steady state of a filter that takes the noise's variance to be R."""
    predicted = (1 + np.sqrt(1 + 4 * R)) / 2
    gain = predicted / (predicted + R)
    return np.sqrt(((1 - gain) ** 2 + (gain * noise) ** 2) / (1 - (1 - gain) ** 2))


def test_several_cases_reach_their_common_optimum_and_the_loser_is_named():
    with pytest.warns(dse.Notice, match=r"worse: x in quiet by \+"):
        cases = {"quiet": read(1), "loud": read(6)}
        fit = studies.tune(cases, "ekf", free="R", loss="error", seeds=32, held_out=100)
    best = optimize.minimize_scalar(lambda R: rmse(R, 1) * rmse(R, 6), bounds=(0.1, 50)).x
    R = fit.parameters["R"].item()
    assert_allclose(R, best, rtol=0.15)
    found = {row["case"]: row["change"] for row in fit.changes if row["quantity"] == "x"}
    expected = [rmse(R, noise) / rmse(1, noise) - 1 for noise in (1, 6)]
    assert_allclose([found["quiet"], found["loud"]], expected, atol=0.02)


def test_no_harm_uses_the_room_that_the_limit_leaves():
    fit = studies.tune([read(1), read(6)], "ekf", free="R", no_harm=True)
    assert 1.015 < rmse(fit.parameters["R"].item(), 1) / rmse(1, 1) < 1.05
    assert fit.settings["no_harm"] == "tuned"
    assert "nothing is more than 5% worse" in fit.reason


class Cliff(dse.Update):
    """Gains smoothly as `trust` falls, but below a half it throws one run in fifty off."""

    trust: jax.Array = dse.parameter(1.0)

    def __call__(self, frame, memory):
        sample = frame.measurement
        belief = dse.kalman(frame.predicted, sample.reweighted(self.trust[None]))
        is_thrown = (self.trust < 0.5) & (jnp.abs(sample.innovation) % 1 < 1e-4)
        return dse.Correction(dse.Gaussian(belief.mean + 1e5 * is_thrown, belief.cov))


def test_no_harm_sees_what_is_rare_and_has_no_gradient():
    fit = studies.tune(read(6), Cliff(), free="trust", no_harm=True, seeds=4)
    assert 0.5 <= fit.parameters["trust"] < 0.7


def test_no_harm_returns_the_start_if_every_gain_is_harm():
    fit = studies.tune(read(6), Cliff(0.5), free="trust", no_harm=True, seeds=4)
    assert fit.settings["no_harm"] == "start"
    assert "these are the starting values" in fit.reason
    assert fit.parameters["trust"] == 0.5


def test_a_noise_that_starts_differently_gets_one_factor(tmp_path):
    cases = [read(2, R=1.0), read(4, R=4.0)]
    fit = studies.tune(cases, "ekf", free="R", loss="nll", seeds=32, optimizer="lbfgs")
    assert_allclose(fit.factors["R"], 4, rtol=0.1)
    fit.save(tmp_path / "tuned.json")
    assert json.loads((tmp_path / "tuned.json").read_text())["format"] == 2
    loaded = dse.Fit.load(tmp_path / "tuned.json")
    assert loaded.changes == fit.changes
    assert_allclose(loaded.apply(dse.ekf(), cases[1].model)[1].R, 4 * fit.factors["R"])
    with pytest.raises(dse.InputError, match="starts differently"):
        studies.tune(cases, "ekf", free="R:real", loss="nll", seeds=32)


@pytest.mark.parametrize("generators", [[7, 9], "7, 9", np.array([7, 9])], ids=repr)
def test_lists_make_a_case_of_each_combination(generators):
    found = cases_of("outliers", "huber", None, "normal,mixture", {"generator": generators})
    labels = [f"{case} generator={k}" for k in (7, 9) for case in ("normal", "mixture")]
    assert [case.label for case in found.each] == labels
    assert [int(case.scenario.bus) for case in found.each] == [36, 36, 38, 38]
    assert found.choices["scenario"]["generator"] == [7, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": []}, "is empty"),
        ({"case": "normal,norml"}, "Did you mean"),
        ({"case": "all", "settings": {"noise": np.linspace(0.01, 1, 50)}}, "limit is 500"),
        ({"window": 0}, "must be positive"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(dse.InputError, match=message):
        studies.tune("outliers", "huber", **options)


@pytest.mark.parametrize("window", [None, 15])
def test_a_network_gets_trials_that_are_fresh_at_each_step_and_in_each_case(window):
    scenario = walk()
    cases = [Case("", scenario, scenario.enter(dse.Filter(update=Weighted(mlp()))))] * 2
    search = Search(batch_size=4, window=window)
    objectives = Training("net", "error", None, 0, search).suited_to(cases).objectives(cases)
    batches = [objectives[0].records, *(x.draw(step) for x in objectives for step in (0, 1))]
    rows = np.concatenate([batch.y for batch in batches])
    assert rows.shape[1] == (window or 40)
    assert len(np.unique(rows, axis=0)) == len(rows)


NETWORK = """
import equinox as eqx, jax, jax.numpy as jnp
import jaxdse as dse

class Mine(dse.Update):
    net: eqx.nn.Linear = eqx.nn.Linear(1, 1, key=jax.random.key(0))

    def __call__(self, frame, memory):
        sample = frame.measurement
        sizes = jnp.log(1 + sample.innovation**2 / sample.innovation_var(frame.predicted))
        weights = jax.nn.sigmoid(jax.vmap(self.net)(sizes[:, None])[:, 0])
        return dse.Correction(dse.kalman(frame.predicted, sample.reweighted(weights)))

def loss(out, trial):
    return jnp.log(jnp.mean((out.mean - trial.state) ** 2))
"""


@pytest.mark.slow
def test_the_command_trains_a_users_network_and_goes_on_after_an_interruption(
    cli, tmp_path, monkeypatch
):
    (tmp_path / "mine.py").write_text(NETWORK)
    options = ["--filter", "mine.py:Mine", "--loss", "mine.py:loss", "--case", "mixture,student-t"]
    command = ["tune", "outliers", *options, "--steps", 40, "--learning-rate", 0.1, "--out", "out"]
    with monkeypatch.context() as patch:
        interrupt_at(9, patch)
        assert cli(*command).status
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["checkpoint.json"]
    finished = cli(*command)
    assert "from step 9" in finished.stderr
    assert not (tmp_path / "out/checkpoint.json").exists()
    fit = dse.Fit.load("out/tuned.json")
    assert fit.parameters["net.weight"] < 0  # it has learnt to doubt what surprises it
    assert all(row["high"] < 0 for row in fit.changes if row["quantity"] == "loss")
    comparing = ["compare", "outliers", "--filters", "mine.py:Mine", "--seeds", 2]
    assert cli(*comparing, "--tuned", "out/tuned.json").status == 0


@pytest.mark.slow
def test_no_harm_gains_on_the_forecast_and_keeps_its_promise_on_other_seeds():
    cases = ["normal", "load-step"]
    options = {"progress": False}
    fit = studies.tune("forecast", "ahekf-repaired", case=cases, no_harm=True, **options)
    for case in cases:
        before, after = (
            studies.compare("forecast", "ahekf-repaired", case=case, seed=5, tuned=x, **options)
            for x in (None, fit)
        )
        old, new = (x.filters["ahekf-repaired"]["rmse"] for x in (before, after))
        assert new["theta"] < 1.05 * old["theta"]
        assert new["v"] < 0.92 * old["v"]


def test_a_share_that_starts_differently_gets_one_factor_on_its_odds():
    filters = [{"filter": dse.ftekf(mean)} for mean in (0.5, 0.8)]
    factors = as_factors([Space(tree, "fading_mean") for tree in filters], np.log([3.0]))
    assert_allclose([scaled(x, factors)["fading_mean"] for x in filters], [3 / 4, 12 / 13])


def test_a_case_that_always_fails_spoils_no_other():
    alone, both = (studies.tune(x, "ekf", steps=5) for x in (walk(), [walk(), walk(1.0)]))
    assert_allclose(both.losses, alone.losses)
    assert "8 of 16 training runs failed" in both.reason
