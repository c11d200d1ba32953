"""Six walks, each read twice, so that a jump and a bad sensor can be told apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdse as dse
from jaxdse import parts
from jaxdse.numerics.relevance import explanation, relevant

N, T, SD = 6, 60, 0.01
H = np.vstack([np.eye(N), np.eye(N) + np.roll(np.eye(N), 1, axis=1)])
MODEL = dse.Model(lambda x, u: x, lambda x, u: H @ x, 1e-6 * np.eye(N), SD**2 * np.eye(2 * N))
PRIOR = dse.Gaussian(np.zeros(N), SD**2 * np.eye(N))
FILTER = dse.Filter(update=parts.SparseJumps(np.eye(N)))
KEEP = "mean", "var", "loglik", "diagnostics"


def readings(jumps=0.0, errors=0.0, seed=0):
    """The jumps come at step 20, and the errors last from step 30 to step 45."""
    steps, generator = np.arange(T)[:, None], np.random.default_rng(seed)
    x = 1e-3 * generator.standard_normal((T, N)).cumsum(axis=0) + jumps * (steps >= 20)
    noise = SD * generator.standard_normal((T, 2 * N))
    return x, x @ H.T + noise + errors * ((steps >= 30) & (steps < 45))


def test_with_no_surprise_it_is_the_kalman_filter():
    y = readings()[1]
    found, plain = (dse.run(x, MODEL, PRIOR, y, keep=KEEP) for x in (FILTER, dse.ekf()))
    assert not found.diagnostics["alarm"].any()
    np.testing.assert_allclose(found.mean, plain.mean, atol=1e-12)
    assert found.loglik == pytest.approx(float(plain.loglik))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, N - 1), st.integers(0, 2 * N - 1), st.floats(0.5, 300), st.floats(0.5, 300))
def test_a_jump_is_followed_and_a_bad_sensor_is_not(state, channel, jump, error):
    x, y = readings(jump * np.eye(N)[state], error * np.eye(2 * N)[channel])
    y[33, (channel + 1) % N] = np.nan
    out = dse.run(FILTER, MODEL, PRIOR, y, keep=KEEP)
    assert np.abs((out.mean - x) / out.sd).max() < 4.5
    jumps, errors = (out.diagnostics[name][..., 0] for name in ("jumps", "errors"))
    assert np.argwhere(np.abs(jumps) > 0.1).tolist() == [[20, state]]
    assert np.argwhere(errors).tolist() == [[step, channel] for step in range(30, 45)]
    np.testing.assert_allclose([jumps[20, state], errors[40, channel]], [jump, error], atol=5 * SD)


@pytest.mark.slow
def test_a_jump_is_the_kalman_filters_with_that_variance_added():
    y = readings(5 * np.eye(N)[2])[1]
    Q = np.tile(MODEL.Q, (T, 1, 1))
    Q[20, 2, 2] = 25
    told = dse.smooth(dse.ekf(), dse.Model(MODEL.f, MODEL.h, Q, MODEL.R), PRIOR, y)
    for square_root in (False, True):
        filter = dse.Filter(update=FILTER.update, square_root=square_root)
        np.testing.assert_allclose(dse.smooth(filter, MODEL, PRIOR, y).mean, told.mean, atol=1e-4)


@pytest.mark.slow
def test_each_seed_has_its_own_alarms_and_the_likelihood_has_a_gradient():
    ys = np.stack([readings(k * np.eye(N)[1], seed=k)[1] for k in range(3)])

    def loglik(scale, y):
        model = dse.Model(MODEL.f, MODEL.h, scale * MODEL.Q, MODEL.R)
        filter = dse.Filter(update=FILTER.update, square_root=False)
        return dse.run(filter, model, PRIOR, y, keep=("loglik",)).loglik

    both = jax.jit(jax.vmap(jax.value_and_grad(loglik), (None, 0)))
    (values, slopes), (higher, _), (lower, _) = (both(2.0 + h, ys) for h in (0, 1e-4, -1e-4))
    np.testing.assert_allclose(slopes, (higher - lower) / 2e-4, rtol=1e-2)
    assert values[1] == pytest.approx(float(loglik(2.0, ys[1])))


def test_one_candidates_variance_is_the_most_likely_one():
    v, S, column = jnp.array([3.0, 4.0]), jnp.eye(2), jnp.array([0.6, 0.8]).reshape(2, 1, 1)
    found = relevant(v, S, column, jnp.ones(1), jnp.ones(1))
    assert found == pytest.approx(25 - 1)
    assert explanation(v, S, column, found).cost == pytest.approx(1 + np.log(25))
    assert relevant(v, S, column, jnp.ones(1), jnp.array([20.0])) > 1
    assert relevant(v, S, column, jnp.ones(1), jnp.array([40.0])) < 1e-3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: parts.SparseJumps(np.ones(N)), "a column for each candidate"),
        (lambda: parts.SparseJumps(np.eye(N), onset=np.eye(2)), "onset has shape"),
        (lambda: parts.SparseJumps(np.eye(N), caution=[1, 2]), "for 6 candidates"),
        (lambda: parts.SparseJumps(np.eye(N), false_alarms=0), "false_alarms must be"),
        (lambda: parts.SparseJumps(np.eye(3)), "3 rows, but there are 6 states"),
    ],
)
def test_what_cannot_work_is_refused(make, words):
    with pytest.raises(dse.InputError, match=words):
        dse.run(dse.Filter(update=make()), MODEL, PRIOR, readings()[1])
