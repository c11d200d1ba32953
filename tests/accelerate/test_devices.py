"""Arrays combine wherever they lie, with any number of devices. JAXDSE_TEST_DEVICES sets it."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.accelerate.placement import untied
from tests.reference import identity

# A walk of unit variances that its input pushes. From 0, with no push, it reads y as 2 y / 3.
MODEL = dse.Model(lambda x, u: x + u, identity, [[1.0]], [[1.0]])
PRIOR = dse.Gaussian([0.0], [[1.0]])
YS, STILL = np.arange(16.0).reshape(16, 1, 1), np.zeros(1)


def means(ys, prior=PRIOR, u=STILL):
    return dse.run_batch(dse.ekf(), MODEL, prior, ys, u).mean


def pinned(x, which=-1):
    return jax.device_put(x, jax.devices()[which])


def test_results_of_batches_combine():
    many, few = means(YS), means(YS[:4])
    assert_allclose(many[:4] - few, 0)
    assert_allclose(jnp.concatenate([many, few])[12:], np.concatenate([YS[12:], YS[:4]]) * 2 / 3)
    assert_allclose(few - pinned(YS[:4]), -YS[:4] / 3)


@pytest.mark.slow
def test_results_combine_under_a_users_jit_and_grad():
    def both(ys):
        return means(ys).sum() - 2 * means(ys[:4], u=pinned(STILL)).sum()

    slopes = np.where(YS < 4, -2 / 3, 2 / 3)
    assert_allclose(jax.jit(jax.grad(both))(YS), slopes)
    assert_allclose(jax.grad(both)(pinned(YS, 0)), slopes)
    assert_allclose(jax.jit(means)(YS)[:4] - jax.jit(means)(YS[:4]), 0)
    with jax.default_device(jax.devices()[-1]):
        assert_allclose(jax.jit(means)(pinned(YS)), YS * 2 / 3)


@pytest.mark.slow
def test_a_prior_from_a_batch_and_an_input_on_one_device():
    out = jax.jit(lambda ys: dse.run_batch(dse.ekf(), MODEL, PRIOR, ys, STILL).final)(YS[:4])
    prior = jax.tree.map(lambda x: x[3], out)  # 2, with a variance of 2 / 3, on every device
    problem, y, u = (dse.ekf(), MODEL, prior), pinned(np.full((1, 1), 11.0), 0), pinned(np.ones(1))
    expected = 3 + (11 - 3) * 5 / 8
    assert_allclose(dse.run(*problem, y, u).mean, expected)
    assert_allclose(dse.smooth(*problem, y, u=u).mean, expected)
    assert_allclose(means(jnp.stack([y] * 4), prior, u), expected)
    assert_allclose(dse.step(*problem[:2], dse.init(*problem, u[0]), y[0], u[0])[0].mean, expected)
    assert_allclose(jax.jit(lambda prior: dse.run(*problem[:2], prior, y, u).mean)(prior), expected)
    assert_allclose(jax.grad(lambda u: dse.run(*problem, y, u).mean.sum())(u), 3 / 8)
    slopes = jax.jit(jax.grad(lambda prior: means(YS[:4], prior).sum()))(prior)
    assert_allclose(slopes.mean, 4 * 3 / 8)
    ys = pinned(YS[:4], 0)
    fit = dse.tune(*problem, ys, u, free=["R"], loss="error", truth=pinned(YS[:4] + 1), steps=1)
    assert np.isfinite(fit.held_out["after"]["loss"])


def test_untying_keeps_keys_and_the_order_of_what_is_not_tied():
    key, ranges = untied((pinned(jax.random.key(3)), {"b": 1, "a": 2}))
    assert key == pinned(jax.random.key(3), 0)
    assert list(ranges) == ["b", "a"]


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "marks"), [(1, "not slow"), (3, "not slow"), (8, "")])
def test_with_other_numbers_of_devices(devices, marks):
    command = [sys.executable, "-m", "pytest", __file__, "-m", marks, "-k", "not other_numbers"]
    environment = os.environ | {"JAXDSE_TEST_DEVICES": str(devices)}
    finished = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stdout
