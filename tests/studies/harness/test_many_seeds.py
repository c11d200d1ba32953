"""The studies' filters run in lanes, and score there as they do when XLA runs them."""

import jax
import pytest

import jaxdse as dse
from jaxdse.accelerate import outlook
from jaxdse.studies.harness.judging import judge
from tests.reference import assert_trees_close


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "name"),
    [("sync", "rftekf"), ("fading", "ftekf"), ("outliers", "huber"), ("unknown-inputs", "ekf-ui")],
)
def test_a_filter_scores_the_same_on_every_path(study, name):
    scenario = dse.studies.scenario(study)
    estimator = scenario.estimators()[name]
    trial = jax.jit(lambda key: scenario.trial(key))(jax.random.key(0))

    def scores(**expected):
        with outlook.expecting(**expected):
            return jax.jit(lambda trial: judge(scenario, estimator, trial).scores)(trial)

    plain = scores(in_lanes=False)
    for calls in (1, 10**6):
        assert_trees_close(scores(calls=calls), plain, rtol=1e-6)  # some variances are 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("study", ["sync", "fading", "outliers", "unknown-inputs"])
def test_no_filter_leaves_its_loop_to_xla(study):
    scenario = dse.studies.scenario(study)
    trial = jax.eval_shape(lambda: scenario.trial(jax.random.key(0)))
    for name, estimator in scenario.estimators().items():
        if name.startswith("dft"):  # which is no recursion
            continue
        code = jax.jit(lambda trial, run=estimator: run(trial, ("mean",)).mean).lower(trial)
        assert "stablehlo.while" not in code.as_text(), name
