import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdse as dse
from jaxdse.tuning import losses
from jaxdse.tuning.leaves import find, with_values
from jaxdse.tuning.minimise import minimise
from jaxdse.tuning.ranges import as_range
from jaxdse.tuning.search import Search
from tests.reference import identity, random_linear, unit_model

SAMPLES = Path(__file__).parents[1] / "samples"
TRUE_R = np.array([[2.0, 0.8], [0.8, 0.5]])


def nothing(x, u):
    return jnp.zeros(2)


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm", optax.sgd(0.5)])
def test_the_likeliest_covariance_of_pure_noise_is_the_sample_covariance(optimizer):
    ys = np.random.default_rng(0).multivariate_normal([0, 0], TRUE_R, (4, 50))
    model, prior = dse.Model(identity, nothing, [[1]], np.eye(2)), unit_model()[1]
    fit = dse.tune(dse.ekf(), model, prior, ys, free="R:positive-definite", optimizer=optimizer)
    seen = ys[:3].reshape(-1, 2)
    assert_allclose(fit.model.R, seen.T @ seen / len(seen), rtol=0.01)
    for when, R in (("before", model.R), ("after", fit.model.R)):
        expected = -stats.multivariate_normal.logpdf(ys[3], cov=R).mean()
        assert fit.held_out[when] == {"loss": pytest.approx(expected), "diverged": 0}


class Decay(eqx.Module):
    pole: jax.Array

    def __call__(self, x, u):
        return self.pole * x


@pytest.fixture(scope="module")
def decaying():
    rng, states = np.random.default_rng(0), np.zeros((8, 301, 1))
    for k in range(300):
        states[:, k + 1] = 0.8 * states[:, k] + rng.normal(size=(8, 1))
    model = dse.Model(Decay(jnp.array(0.3)), identity, [[1]], [[1]])
    return model, unit_model()[1], states[:, 1:] + rng.normal(size=(8, 300, 1)), states[:, 1:]


def test_levenberg_marquardt_finds_the_same_pole_and_refuses_other_losses(decaying):
    model, prior, ys, truth = decaying
    fits = [
        dse.tune(dse.ekf(), model, prior, ys, free="pole", optimizer=x) for x in ("lm", "lbfgs")
    ]
    pole, reference = (float(fit.model.f.pole) for fit in fits)
    assert pole == pytest.approx(reference, abs=2e-3)
    assert pole == pytest.approx(0.8, abs=0.03)
    with pytest.raises(dse.InputError, match="works on the innovations"):
        dse.tune(dse.ekf(), model, prior, ys, truth=truth, loss="error", optimizer="lm")


def squared_error(out, truth):
    return jnp.mean((out.mean - truth) ** 2)


def plain_loss(pole, loss, ys, truth):
    x, P, rows = 0.0, 1.0, []
    for y in ys[:, :, 0].T:
        x, P = pole * x, pole**2 * P + 1
        innovation, S = y - x, P + 1
        x, P = x + P / S * innovation, P / S
        rows.append((x, innovation, np.full_like(x, S**0.5)))
    means, innovations, sd = np.transpose(rows, (1, 2, 0))
    if loss in ("nll", "student-t"):
        return -stats.t.logpdf(innovations, 4 if loss == "student-t" else np.inf, scale=sd).mean()
    squares = np.mean((means - truth[:, :, 0]) ** 2, axis=1)
    return np.log(squares).mean() if loss == "error" else squares.mean()


@pytest.mark.parametrize("loss", ["nll", "student-t", "error", squared_error])
def test_every_loss_reaches_the_minimum_that_scipy_finds(decaying, loss):
    model, prior, ys, truth = decaying
    options = {"batch_size": 4} if callable(loss) else {}
    fit = dse.tune(
        dse.ekf(), model, prior, ys, free={"pole": "unit"}, loss=loss, truth=truth, **options
    )
    best = optimize.minimize_scalar(plain_loss, bounds=(0, 1), args=(loss, ys[:6], truth[:6])).x
    assert fit.parameters["pole"] == pytest.approx(best, abs=0.01)
    assert fit.held_out["after"]["loss"] < fit.held_out["before"]["loss"]


def test_a_failed_record_is_counted_and_spoils_nothing(decaying):
    model, prior, ys, _ = decaying
    ys = ys.copy()
    ys[[0, 7], 5] = np.inf
    fit = dse.tune(dse.ekf(), model, prior, ys, free={"pole": "unit"})
    assert fit.parameters["pole"] == pytest.approx(0.8, abs=0.04)
    assert "1 of 6 training runs failed" in fit.reason
    assert fit.held_out["after"]["diverged"] == 1


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_the_best_finite_point_is_kept_at_a_cliff(optimizer):
    def loss(tree, _):
        return jnp.where(tree["x"] < 2, -tree["x"], jnp.nan)

    tree, fit = minimise(loss, {"x": jnp.array(1.0)}, "x", np.zeros(1), Search(optimizer, 100))
    assert 1.9 < tree["x"] < 2
    assert fit.reason != "made all 100 steps"


def test_student_t_loss_matches_scipy():
    p = random_linear(0, missing=0, steps=1)
    out = dse.run(dse.ekf(), *p.problem, keep=("step_loglik", "nis"))
    S = p.H @ (p.F @ p.cov @ p.F.T + p.Q) @ p.H.T + p.R
    expected = -stats.multivariate_t.logpdf(p.y[0], p.H @ p.F @ p.mean, S, df=4)
    assert losses.student_t(out, p.y) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["scale", "diagonal", "low-rank-1", "positive-definite"])
@given(st.lists(st.floats(-5, 5), min_size=4, max_size=4))
def test_a_covariance_starts_where_it_was_and_stays_positive(name, z):
    range_, start = as_range(name), jnp.asarray(TRUE_R)
    z = jnp.array(z[: range_.size(start)])
    assert_allclose(range_.value(0 * z, start), TRUE_R)
    assert np.linalg.eigvalsh(range_.value(z, start)).min() > 0


def test_leaves_answer_to_any_unambiguous_part_of_their_path():
    tree = {"a": dse.ftekf(0.1), "b": dse.ftekf(0.2), "model": unit_model()[0]}
    assert find(tree, "b.fading_mean").value == 0.2
    with pytest.raises(dse.InputError, match=r"a.sensor.fading_mean, b.sensor.fading_mean"):
        find(tree, "fading_mean")
    with pytest.raises(dse.InputError, match="Did you mean 'fading_mean'"):
        find(tree, "fading_maen")
    with pytest.raises(dse.InputError, match="between 0 and 1"):
        with_values(tree, {"a.fading_mean": 2})
    model = dataclasses.replace(tree["model"], R=TRUE_R)
    assert_allclose(with_values(model, {"R": 3}).R, 3 * np.eye(2))


def test_a_fit_comes_back_from_its_file(decaying, tmp_path):
    model, prior, ys, _ = decaying
    fit = dse.tune(dse.ekf(), model, prior, ys, free={"pole": "unit"})
    fit.save(tmp_path / "tuned.json")
    loaded = dse.Fit.load(tmp_path / "tuned.json")
    assert loaded.apply(dse.ekf(), model)[1].f.pole == fit.model.f.pole
    assert (loaded.reason, loaded.held_out) == (fit.reason, fit.held_out)
    assert_allclose(loaded.losses, fit.losses, rtol=0)


def test_the_stored_sample_loads():
    fit = dse.Fit.load(SAMPLES / "tuned_format_1.json")
    stored = json.loads((SAMPLES / "tuned_format_1.json").read_text())["parameters"]
    assert fit.apply(dse.ftekf())[0].sensor.fading_mean == stored["fading_mean"] != 0.5
    assert len(fit.trace["fading_mean"]) == len(fit.losses) > 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not a JSON file"),
        ('{"format": 1, "kind": "results"}', '"kind": "tuned"'),
        ('{"format": 3, "kind": "tuned"}', "Upgrade jaxdse"),
        ('{"format": 1, "kind": "tuned", "parameters": {"Q": "much"}}', "damaged"),
        ('{"format": 1, "kind": "tuned", "parameters": {"Q": null}}', "'Q' is not a finite"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "tuned.json").write_text(text)
    with pytest.raises(dse.InputError, match=message):
        dse.Fit.load(tmp_path / "tuned.json")
