import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.tuning import sensitivities


@pytest.mark.slow
def test_the_slopes_give_the_exact_gradient_of_the_squares_on_a_linear_model():
    def build(z):
        F, H = jnp.array([[z[0], 0.2], [0, 0.7]]), jnp.array([[1, z[1]]])
        model = dse.Model(lambda x, u: F @ x + u, lambda x, u: H @ x, 0.1 * np.eye(2), [[0.3]])
        return model, dse.Gaussian(jnp.array([z[2], 0]), np.diag([0.0, 0.0]))

    def half_sum(z):
        return jnp.sum(sensitivities.traced(*build(z), y, u).steps.whitened ** 2) / 2

    rng, z = np.random.default_rng(0), jnp.array([0.9, 0.5, 1.0])
    y, u = rng.normal(size=(30, 1)), rng.normal(size=(30, 2))
    y[7] = np.nan
    steps = sensitivities.traced(*build(z), y, u).steps
    gradient = jnp.einsum("tm,tmk", steps.whitened, sensitivities.slopes(build, z, steps, u))
    assert_allclose(gradient, jax.jit(jax.grad(half_sum))(z), rtol=1e-8)
