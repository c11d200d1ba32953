"""Standard errors, paired intervals, and the loss that keeps a covariance honest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdse as dse
from jaxdse.tuning import losses
from jaxdse.tuning.changes import Scores, changes, worse
from tests.reference import identity, unit_model

PRIOR = unit_model()[1]


class Offset(eqx.Module):
    """Readings that only know the sum of `first` and `second`, and nothing of `unused`."""

    first: jax.Array
    second: jax.Array
    unused: jax.Array

    def __call__(self, x, u):
        return (self.first + self.second)[None]


def fitted(free, **options):
    ys = np.random.default_rng(0).normal(3, 2, (4, 100, 1))
    ys[1, 5] = np.inf  # a record that fails tells nothing
    model = dse.Model(identity, Offset(*jnp.ones(3)), [[1.0]], [[1.0]])
    return dse.tune(dse.ekf(), model, PRIOR, ys, free=free, held_out=0, **options), ys[[0, 2, 3]]


def test_standard_errors_are_those_of_a_mean_and_a_variance(tmp_path):
    fit, ys = fitted(["first", "R"], optimizer="lbfgs")
    fit.save(tmp_path / "fit.json")
    errors = dse.Fit.load(tmp_path / "fit.json").standard_errors
    assert_allclose(errors["first"], ys.std() / np.sqrt(ys.size), rtol=1e-3)
    assert_allclose(errors["R"], [[ys.var() * np.sqrt(2 / ys.size)]], rtol=1e-3)


def test_what_the_records_cannot_tell_is_undetermined():
    fit, ys = fitted(["first", "second", "unused", "R"], optimizer="lbfgs")
    assert np.isnan([fit.standard_errors[name] for name in ("first", "second", "unused")]).all()
    assert_allclose(fit.standard_errors["R"], [[ys.var() * np.sqrt(2 / ys.size)]], rtol=1e-3)
    assert "undetermined" in fit._summary().as_text()


def test_a_fit_that_stopped_short_says_so():
    with pytest.warns(dse.Notice, match="standard errors from the likelihood's peak"):
        fitted(["first", "R"], steps=2)


def walks(seed, count, samples):
    random = np.random.default_rng(seed)
    states = random.normal(size=(count, samples + 1, 1)).cumsum(axis=1)[:, 1:]
    return random.normal(states), states


def test_two_standard_errors_hold_the_truth_nineteen_times_in_twenty():
    model, misses = unit_model()[0], []
    for seed in range(40):
        ys = walks(seed, 2, 300)[0]
        fit = dse.tune(dse.ekf(), model, PRIOR, ys, free="Q,R", optimizer="lbfgs", held_out=0)
        misses += [(fit.parameters[k] - 1) / fit.standard_errors[k] for k in ("Q", "R")]
    assert 0.8 < np.std(misses) < 1.25
    assert np.mean(np.abs(misses) < 2) >= 0.9


def test_paired_intervals_cover_the_true_change():
    random, covered = np.random.default_rng(0), []
    for _ in range(1000):
        before = random.lognormal(0, 0.5, 30)
        after = before * random.normal(1.1, 0.2, 30)
        error, loss = changes("", Scores(before, {"x": before}), Scores(after, {"x": after}))
        covered.append(error.low < 0.1 < error.high)
    assert 0.92 < np.mean(covered) < 0.97
    assert_allclose(error.change, after.mean() / before.mean() - 1)
    assert_allclose([loss.low, loss.high], stats.ttest_rel(after, before).confidence_interval())


def test_runs_that_newly_fail_are_worse_whatever_the_others_do():
    before, after = np.ones(4), np.array([0.5, 0.5, 0.5, np.nan])
    found = changes("a", Scores(before, {"x": before}), Scores(after, {"x": after}))
    assert list(worse(found)) == ["new failures in a: 1"]


def test_a_tuning_gives_notice_of_the_state_that_it_made_worse():
    ys, states = walks(0, 40, 50)
    with pytest.warns(dse.Notice, match=r"made these worse: x0 by \+"):
        fit = dse.tune(
            dse.ekf(), *unit_model(), ys, free="R", truth=states, loss=lambda out, _: out.nis.mean()
        )
    errors = dse.run_batch(dse.ekf(), fit.model, PRIOR, ys[30:]).mean - states[30:]
    assert_allclose(fit.changes[0]["after"], np.sqrt(np.mean(errors**2, axis=(1, 2))).mean())


@pytest.mark.parametrize("scale", [1.0, 30.0])
def test_the_calibrated_loss_is_its_formula(scale):
    random = np.random.default_rng(0)
    errors, roots = scale * random.normal(size=(20, 3)), random.normal(size=(20, 3, 5))
    cov = roots @ roots.mT
    nees = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(cov), errors) / 3
    softened = np.where(nees < 5, nees, 5 + 5 * np.log(nees / 5))
    expected = 0.7 * 2.0 + 0.15 * np.mean(np.linalg.slogdet(cov)[1] / 3 + softened)
    assert_allclose(losses.calibrated(2.0, jnp.asarray(errors), jnp.asarray(cov)), expected)


def test_the_calibrated_loss_finds_the_scale_that_the_error_cannot_see():
    ys, states = walks(0, 16, 200)
    found = {
        loss: dse.tune(dse.ekf(), *unit_model(20), ys, free="Q,R", loss=loss, truth=states)
        for loss in ("error", "calibrated")
    }
    assert found["error"].model.R > 10
    assert_allclose([found["calibrated"].model.Q, found["calibrated"].model.R], 1, rtol=0.2)
    assert not found["calibrated"].standard_errors
