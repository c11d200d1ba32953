import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdse as dse
from jaxdse import montecarlo
from jaxdse.montecarlo.tally import Running, Tally
from tests.reference import assert_trees_close, identity, kalman, random_linear

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (montecarlo.UniformFading(0.5), 0.5, 1 / 12),
        (montecarlo.UniformFading(0.8), 0.8, 0.4**2 / 12),
        (montecarlo.BetaFading(0.7, 0.02), 0.7, 0.02),
        (montecarlo.BernoulliFading(0.9), 0.9, 0.09),
    ],
)
def test_fading_has_the_statistics_it_states(law, mean, variance):
    factors = np.asarray(law.sample(KEY, (40_000,)))
    assert 0 <= factors.min() <= factors.max() <= 1
    assert (law.mean, law.variance) == pytest.approx((mean, variance))
    assert (factors.mean(), factors.var()) == pytest.approx((mean, variance), rel=0.04)


def test_noise_and_dropouts():
    y = montecarlo.with_noise(KEY, jnp.zeros((20_000, 2)), np.array([1, 3]))
    assert np.std(y, axis=0) == pytest.approx([1, 3], rel=0.03)
    assert np.isnan(montecarlo.with_dropouts(KEY, y, 0.3)).mean() == pytest.approx(0.3, abs=0.01)


def test_metrics_by_hand():
    errors, truth = jnp.array([[3.0, -4.0]]), jnp.array([[6.0, 0.0]])
    assert montecarlo.rmse(errors) == pytest.approx(12.5**0.5)
    assert montecarlo.mae(errors) == 3.5
    assert montecarlo.mre(errors, truth) == 0.5
    assert montecarlo.nees(errors, jnp.array([[[9.0, 0], [0, 4]]])) == pytest.approx([2.5])


@given(st.lists(st.floats(-100, 100), min_size=3, max_size=30), st.integers(1, 7))
def test_running_statistics_do_not_depend_on_the_chunks(values, size):
    running = Running()
    for first in range(0, len(values), size):
        running.add(np.array(values[first : first + size]))
    expected = np.mean(values), np.std(values, ddof=1) / len(values) ** 0.5
    assert (running.mean, running.standard_error) == pytest.approx(expected, abs=1e-9)


def test_the_interval_is_students():
    values, running = np.array([1.0, 2, 4, 9]), Running()
    running.add(values)
    assert running.interval() == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())


def test_a_diverged_seed_is_counted_and_not_averaged():
    tally = Tally()
    tally.add({"nees": np.array([1.0, np.nan, 3.0])}, np.array([True, False, True]))
    assert (tally.summary()["nees"], tally.summary()["diverged"]) == (2, 1)


def test_chi_square_bounds_cover_as_they_claim():
    means = np.mean(np.random.default_rng(0).normal(size=(5000, 10 * 3)) ** 2, axis=1)
    low, high = montecarlo.chi_square_bounds(3, runs=10)
    assert np.mean((low < means) & (means < high)) == pytest.approx(0.95, abs=0.01)


def test_whiteness_passes_noise_with_gaps_and_catches_memory():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(501, 400))
    gappy = np.where(rng.uniform(size=noise.shape) < 0.3, np.nan, noise)
    assert np.mean(montecarlo.whiteness(gappy).p_value < 0.05) == pytest.approx(0.05, abs=0.03)
    coloured = montecarlo.whiteness(noise[1:] + noise[:-1])
    assert coloured.autocorrelation[0].mean() == pytest.approx(0.5, abs=0.01)
    assert coloured.p_value.max() < 1e-6


def test_the_bound_of_a_linear_model_is_kalmans_covariance():
    p = random_linear(0, missing=0)
    with pytest.raises(dse.InputError, match="invertible Q"):
        montecarlo.cramer_rao(
            dse.Model(identity, identity, [[0]], [[1]]),
            dse.Gaussian([0], [[1]]),
            np.ones((1, 2, 1)),
        )
    p.Q = p.Q + np.eye(3)
    bound = montecarlo.cramer_rao(*p.problem[:2], np.ones((2, len(p.y), 3)))
    assert_trees_close(bound, kalman(p)[1])


def test_the_bound_of_a_nonlinear_model_follows_the_published_recursion():
    states, q, r = np.random.default_rng(0).normal(size=(6, 4, 1)), 0.3, 0.5
    model = dse.Model(lambda x, u: jnp.sin(x), lambda x, u: x**2, [[q]], [[r]])
    J, before, expected = 1.0, np.zeros(6), []
    for now in states[:, :, 0].T:
        F = np.cos(before)
        J = 1 / q + np.mean(4 * now**2) / r - (F.mean() / q) ** 2 / (J + np.mean(F**2) / q)
        before = now
        expected.append(1 / J)
    bound = montecarlo.cramer_rao(model, dse.Gaussian([0], [[1]]), states)
    assert_trees_close(bound.ravel(), np.array(expected))
