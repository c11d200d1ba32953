"""Beyond 80 states, the sigma points and not the seeds lie in the vector lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdse as dse
from jaxdse.accelerate.jaxprs import primitives
from tests.reference import assert_trees_close


@pytest.mark.parametrize("n", [80, 81])
def test_the_moments_and_their_gradient_on_both_sides_of_the_threshold(n):
    A = np.random.default_rng(0).normal(size=(3, n))

    def mean(scale):
        belief = dse.Gaussian(jnp.ones(n), 0.1 * np.eye(n))
        return dse.parts.Cubature()(lambda x: (scale * A @ x) ** 2, belief).mean.sum()

    exact = np.sum(A.sum(axis=1) ** 2) + 0.1 * np.sum(A**2)  # the rule is exact for squares
    assert ("lane_loop" in primitives(jax.make_jaxpr(mean)(1.0))) == (n > 80)
    assert_trees_close(jax.jit(jax.value_and_grad(mean))(2.0), (4 * exact, 4 * exact))
