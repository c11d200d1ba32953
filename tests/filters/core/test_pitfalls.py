"""Small inputs on which filters are known to go wrong."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.numerics import linalg
from jaxdse.numerics.angles import wrap
from tests.reference import identity, unit_model

PLAIN = [dse.ekf, dse.iterated_ekf, dse.ukf, dse.ckf]
ONE = np.ones((1, 1))


@pytest.mark.parametrize("make", PLAIN)
@pytest.mark.parametrize("scale", [1.0, 1e-10])
def test_unit_model_at_any_scale(make, scale):
    out = dse.run(make(), *unit_model(scale), [[scale**0.5]])
    assert_allclose([out.mean[0, 0] / scale**0.5, out.cov[0, 0, 0] / scale], 2 / 3, rtol=1e-12)


def test_a_missing_sample_only_predicts():
    y = jnp.array([[1.0], [np.nan], [1.0]])
    out = dse.run(dse.ekf(), *unit_model(), y, keep=("mean", "cov", "step_loglik", "nis"))
    assert_allclose([out.mean[1, 0], out.cov[1, 0, 0]], [2 / 3, 5 / 3])
    assert_allclose([out.step_loglik[1], out.nis[1]], 0, atol=1e-15)


@pytest.mark.parametrize("make", [dse.ekf, dse.ckf])
def test_gradients_stay_finite_across_a_missing_sample(make):
    def loglik(scale, y):
        model = dse.Model(identity, identity, scale * ONE, scale * ONE)
        return dse.run(make(), model, unit_model()[1], y).loglik

    ys = jnp.array([[[1.0], [np.nan], [1.0]], [[np.nan]] * 3])
    by_scale, by_sample = jax.vmap(jax.grad(loglik, (0, 1)), (None, 0))(1.0, ys)
    assert np.isfinite(by_sample).all()
    assert by_scale[0] < 0
    assert by_scale[1] == 0


def test_one_of_two_sensors_missing():
    def run(r):
        model = dse.Model(identity, lambda x, u: jnp.tile(x, 2), 0 * ONE, r * jnp.eye(2))
        out = dse.run(dse.ekf(), model, unit_model()[1], [[1.0, np.nan]])
        return out.loglik, out

    (loglik, out), slope = jax.value_and_grad(run, has_aux=True)(1.0)
    found = [out.mean[0, 0], out.cov[0, 0, 0], loglik, slope]
    assert_allclose(found, [0.5, 0.5, -1.515512, -0.125], atol=1e-6)


@pytest.mark.parametrize("make", [dse.ukf, dse.ckf])
def test_sigma_points_from_a_singular_prior(make):
    def run(r):
        model = dse.Model(identity, identity, np.zeros((2, 2)), r * jnp.eye(2))
        out = dse.run(make(), model, dse.Gaussian([0, 0], np.diag([0, 1])), [[1, 1]])
        return out.loglik, out

    slope, out = jax.grad(run, has_aux=True)(1.0)
    assert out.status.ok
    assert_allclose(out.mean[0], [0, 0.5], atol=1e-14)
    assert_allclose(slope, -0.125)


def test_float32_must_be_asked_for_and_keeps_a_small_variance():
    script = """
import jaxdse as dse
same = lambda x, u: x
problem = lambda: (dse.Model(same, same, [[0]], [[1e-8]]), dse.Gaussian([0], [[1]]))
try:
    dse.run(dse.ekf(), *problem(), [[1]])
except dse.InputError as error:
    print(error)
dse.configure(float32=True)
for make in (dse.ekf, dse.ckf):
    cov = dse.run(make(), *problem(), [[1]]).cov
    print(cov.dtype, cov.item())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    refusal, *results = done.stdout.splitlines()
    assert "configure()" in refusal
    assert [line.split()[0] for line in results] == ["float32"] * 2
    assert_allclose([float(line.split()[1]) for line in results], 1e-8, rtol=1e-3)


def wrapped(x, u):
    return wrap(x)


@pytest.mark.parametrize("make", PLAIN)
def test_an_angle_is_updated_the_short_way_round(make):
    model = dse.Model(identity, wrapped, 0 * ONE, 0.01 * ONE, angles=[0])
    prior = dse.Gaussian(np.radians([179]), 0.01 * ONE)
    out = dse.run(make(), model, prior, np.radians([[-179]]), keep=("mean", "innovation"))
    assert_allclose(np.degrees([out.innovation[0, 0], out.mean[0, 0]]), [2, 180])


@pytest.mark.parametrize("make", [dse.ekf, dse.ckf])
def test_the_smoother_follows_a_state_that_wraps(make):
    angle = np.radians(170 + 3 * np.arange(8.0))[:, None]
    prior = dse.Gaussian(angle[0], 0.01 * ONE)
    noise = 0.01 * ONE, 0.01 * ONE
    plain = dse.smooth(dse.ekf(), dse.Model(identity, identity, *noise), prior, angle)
    model = dse.Model(wrapped, wrapped, *noise, angles=[True], state_angles=[0])
    out = dse.smooth(make(), model, prior, wrap(angle))
    assert_allclose(wrap(out.mean - plain.mean), 0, atol=1e-12)
    assert_allclose(out.cov, plain.cov)


@pytest.mark.parametrize("Q", [lambda x, dt: dt * ONE, np.array([0.1, 0.3]).reshape(2, 1, 1)])
def test_process_noise_may_depend_on_the_step(Q):
    model, prior = dse.Model(identity, identity, Q, ONE), unit_model()[1]
    y, steps = np.full((2, 1), np.nan), np.diff([0, 0.1, 0.4])
    assert_allclose(dse.run(dse.ekf(), model, prior, y, steps).cov.ravel(), [1.1, 1.4])
    state = dse.init(dse.ekf(), model, prior, steps[0])
    for dt in steps:
        state, _ = dse.step(dse.ekf(), model, state, y[0], dt)
    assert_allclose(state.cov, 1.4)


def test_wrong_shapes_are_named():
    eye, prior = np.eye(2), dse.Gaussian(np.zeros(2), np.eye(2))
    with pytest.raises(ValueError, match=r"\(2, 2, 2\).*\(4, 2\)"):
        dse.run(dse.ekf(), dse.Model(identity, identity, eye, [eye, eye]), prior, np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"\(2,\).*\(T, 2\)"):
        dse.run(dse.ekf(), dse.Model(identity, identity, eye, eye), prior, np.ones(2))


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_tuning_on_a_constant_channel_stops_at_a_floor(optimizer):
    model, prior = dse.Model(identity, identity, 0 * ONE, ONE), unit_model()[1]
    options = {"optimizer": optimizer, "learning_rate": 1.0, "free": "R"}
    fit = dse.tune(dse.ekf(), model, prior, np.ones((1, 30, 1)), **options)
    assert 1e-6 <= fit.parameters["R"].item() < 2e-6
    assert "floor" in fit.reason
    assert np.isfinite(fit.losses).all()


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: linalg.root(x).sum(),
        lambda x: linalg.reciprocal(x).sum(),
        lambda x: linalg.cholesky(jnp.outer(x, x)).sum(),  # rank deficient
        lambda x: linalg.cholesky(jnp.diag(x)).sum(),  # a repeated eigenvalue
        lambda x: linalg.solve(jnp.diag(x), x).sum(),
    ],
)
def test_gradients_are_finite_at_zeros_and_ties(fn):
    assert np.isfinite(jax.jit(jax.grad(fn))(jnp.array([0.0, 1.0, 1.0]))).all()
