"""Large comparisons unroll their filters, which no test with a few seeds would try."""

import jax
import pytest

import jaxdse as dse
from jaxdse.accelerate import loops
from jaxdse.accelerate.jaxprs import primitives
from jaxdse.studies.harness.judging import judge
from tests.reference import assert_trees_close


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "name"),
    [("sync", "rftekf"), ("fading", "ftekf"), ("outliers", "huber"), ("unknown-inputs", "ekf-ui")],
)
def test_an_unrolled_filter_scores_the_same(study, name):
    scenario = dse.studies.scenario(study)
    estimator = scenario.estimators()[name]
    trial = jax.jit(lambda key: scenario.trial(key))(jax.random.key(0))

    def scores(runs):
        with loops.expecting(runs):
            traced = jax.jit(lambda trial: judge(scenario, estimator, trial).scores).trace(trial)
        assert ("scalar_kernel" in primitives(traced.jaxpr.jaxpr)) == (runs > 1)
        return traced.lower().compile()(trial)

    assert_trees_close(scores(10**6), scores(1), rtol=1e-6)  # some variances are 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("study", ["sync", "fading", "outliers", "unknown-inputs"])
def test_every_filter_can_be_traced_for_many_seeds(study):
    scenario = dse.studies.scenario(study)
    trial = jax.eval_shape(lambda: scenario.trial(jax.random.key(0)))
    for name, estimator in scenario.estimators().items():
        with loops.expecting(10**6):
            out = jax.eval_shape(lambda trial, run=estimator: run(trial, ("mean", "nis")), trial)
        assert len(out.mean) == len(trial.y), name
