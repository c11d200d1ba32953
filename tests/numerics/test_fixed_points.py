import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import fsolve

from jaxdse.numerics.fixed_points import fixed_point


@jax.jit
def solved(A, b):
    """z = A tanh(z) + b, with its derivative in b by both modes."""

    def solve(b):
        return fixed_point(lambda z: A @ jnp.tanh(z) + b, jnp.zeros_like(b))

    def value(b):
        return solve(b).value

    return solve(b), jax.jacfwd(value)(b), jax.jacrev(value)(b)


@given(st.integers(0, 2**32), st.floats(0, 0.95), st.floats(0, 8))
def test_a_fixed_point_and_its_derivative_are_found_where_plain_passes_diverge(seed, mixing, pull):
    # The pull makes the passes overshoot. With the mixing below 1, the solution is still unique.
    random = np.random.default_rng(seed)
    M, b = random.standard_normal((4, 4)), 2 * random.standard_normal(4)
    A = mixing * M / np.linalg.norm(M, 2) - np.diag(pull * random.random(4))
    (z, converged), forward, reverse = jax.device_get(solved(A, b))
    assert converged
    np.testing.assert_allclose(z, A @ np.tanh(z) + b, atol=1e-8)
    np.testing.assert_allclose(z, fsolve(lambda z: A @ np.tanh(z) + b - z, z + 0.01), atol=1e-6)
    expected = np.linalg.inv(np.eye(4) - A / np.cosh(z) ** 2)
    np.testing.assert_allclose([forward, reverse], [expected] * 2, atol=1e-9)


@jax.jit
@jax.vmap
def feeder(power):
    """The voltage of a load behind a resistance of 1."""
    return fixed_point(lambda v: 1 - power / v, jnp.ones(1))


def test_a_batch_stays_on_the_upper_branch_up_to_the_nose_and_fails_beyond_it():
    power = np.array([0, 0.1, 0.24, 0.2499, 0.26, 0.4])
    v, converged = feeder(power)
    assert converged.tolist() == [True] * 4 + [False] * 2
    np.testing.assert_allclose(v[:4, 0], 0.5 + np.sqrt(0.25 - power[:4]), atol=1e-7)


@pytest.mark.xfail(strict=True, reason="a residual that is not a number passes for a small one")
@pytest.mark.parametrize("power", [np.nan, np.inf])
def test_a_value_that_is_not_a_number_has_not_converged(power):
    assert not feeder(np.full(6, power)).converged.any()
