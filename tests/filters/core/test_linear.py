"""On a linear model, every plain filter is Kalman's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdse as dse
from tests.reference import assert_trees_close, joint_posterior, kalman, random_linear

PLAIN = [dse.ekf, dse.iterated_ekf, dse.ukf, dse.ckf]
seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("make", PLAIN)
@given(seeds)
def test_matches_numpy_with_dense_r_and_singular_q(make, seed):
    p = random_linear(seed)
    out = dse.run(make(), *p.problem)
    assert out.status.ok
    assert_trees_close((out.mean, out.cov, out.loglik, out.nis), kalman(p))


@pytest.mark.parametrize(
    ("make", "n", "m", "diagonal"),
    [
        (dse.ekf, 4, 20, True),  # channel by channel
        (dse.ekf, 20, 3, False),  # decorrelated first
        (dse.ekf, 20, 30, True),  # the information form
        (dse.ekf, 20, 30, False),  # the covariance form
        (dse.ckf, 20, 18, True),
    ],
)
def test_every_form_of_the_update_matches_numpy(make, n, m, diagonal):
    p = random_linear(1, n, m, diagonal=diagonal)
    out = dse.run(make(), *p.problem)
    assert_trees_close((out.mean, out.cov, out.loglik, out.nis), kalman(p), atol=1e-9)


@pytest.mark.parametrize("singular", [False, True])
def test_a_large_model_is_inverted_by_halves_unless_it_is_singular(singular):
    p = random_linear(1, 200, 210, steps=3, diagonal=True)
    if singular:
        p.cov, p.Q = np.outer(p.mean, p.mean), 0 * p.Q
    out = dse.run(dse.ekf(), *p.problem)
    assert_trees_close((out.mean, out.cov, out.loglik, out.nis), kalman(p), atol=1e-9)


@pytest.mark.parametrize("make", [dse.ekf, dse.ukf, dse.ckf])
@given(seeds)
def test_smoother_matches_the_joint_posterior(make, seed):
    p = random_linear(seed)
    out = dse.smooth(make(), *p.problem)
    assert_trees_close((out.mean, out.cov), joint_posterior(p), atol=1e-8)


def test_smoother_accepts_a_state_that_is_known_exactly():
    p = random_linear(0)
    p.F, p.Q, p.cov = np.eye(3), np.diag([0.0, 1, 1]), np.diag([0.0, 1, 1])
    out = dse.smooth(dse.ekf(), *p.problem)
    assert_trees_close((out.mean, out.cov), joint_posterior(p))


class Weighted(dse.Update):
    weights: jax.Array = dse.parameter(1.0)

    def __call__(self, frame, memory):
        sample = frame.measurement.reweighted(self.weights)
        return dse.Correction(dse.kalman(frame.predicted, sample))


@pytest.mark.parametrize("weight", [0.3, 1e-12, 0.0])
def test_a_weight_adds_independent_noise_to_a_correlated_channel(weight):
    p = random_linear(0)
    out = dse.run(dse.Filter(update=Weighted([weight, 1])), *p.problem)
    p.R[0, 0] /= max(weight, 1e-9)
    assert_trees_close((out.mean, out.cov), kalman(p)[:2], atol=1e-6)
