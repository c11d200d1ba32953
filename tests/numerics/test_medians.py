import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdse.numerics.medians import median, projection_statistics

_median, _statistics = jax.jit(median), jax.jit(projection_statistics)


@pytest.mark.parametrize("size", [7, 40])
@given(seed=st.integers(0, 10_000), share=st.floats(0, 1))
def test_the_median_is_numpys_with_ties_and_gaps(size, seed, share):
    rng = np.random.default_rng(seed)
    x, present = rng.integers(-3, 4, (2, size)).astype(float), rng.uniform(size=size) < share
    expected = np.median(x[:, present], axis=1) if present.any() else np.zeros(2)
    np.testing.assert_array_equal(_median(x, present), expected)


@given(seed=st.integers(0, 10_000), scale=st.floats(0.1, 10), shift=st.floats(-100, 100))
def test_projection_statistics_ignore_scale_origin_and_absent_points(seed, scale, shift):
    points, present = np.random.default_rng(seed).normal(size=(8, 2)), np.arange(8) != 3
    moved = np.where(present[:, None], scale * points + shift, 1e9)
    np.testing.assert_allclose(_statistics(moved, present), _statistics(points, present), 1e-6)


def test_squared_statistics_of_gaussian_points_are_about_chi_square():
    points = np.random.default_rng(0).normal(size=(400, 2))
    assert 0.01 < np.mean(_statistics(points, np.ones(400, bool)) ** 2 > 7.378) < 0.07


def test_coincident_points_leave_the_gradient_finite():
    points = jnp.zeros((8, 2)).at[:3].set(jnp.array([[1.0, 2], [-3, 1], [9, 9]]))
    slope = jax.jit(jax.grad(lambda z: projection_statistics(z, np.ones(8, bool), 1.0).sum()))
    assert np.isfinite(slope(points)).all()
