import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg as scipy_linalg

from jaxdse.numerics import integrators, linalg, matrices
from jaxdse.numerics.angles import wrap
from jaxdse.numerics.jacobians import colour, value_and_jacobian
from tests.reference import assert_trees_close

seeds = st.integers(0, 2**31)
cholesky, solve = jax.jit(linalg.cholesky), jax.jit(linalg.solve)


@pytest.mark.parametrize("n", [5, 20])
@given(seeds)
def test_factors_and_solves_match_scipy_at_any_scale(n, seed):
    rng = np.random.default_rng(seed)
    B, scales, rhs = (
        rng.normal(size=(n, 2 * n)),
        10 ** rng.uniform(-8, 8, n),
        rng.normal(size=(n, 2)),
    )
    A = B @ B.T * np.outer(scales, scales)
    assert_trees_close(cholesky(A) / scales[:, None], scipy_linalg.cholesky(B @ B.T, lower=True))
    assert_trees_close(
        solve(A, rhs * scales[:, None]) * scales[:, None], np.linalg.solve(B @ B.T, rhs)
    )


@given(seeds, st.integers(1, 4))
def test_a_singular_covariance_has_a_factor(seed, rank):
    B = np.random.default_rng(seed).normal(size=(5, rank))
    L = cholesky(B @ B.T)
    assert_trees_close(L @ L.T, B @ B.T, atol=1e-7)


def test_an_indefinite_matrix_has_none():
    assert np.isnan(cholesky(jnp.array([[1.0, 2], [2, 1]]))).any()


@given(seeds)
def test_columns_of_one_colour_share_no_row(seed):
    pattern = np.random.default_rng(seed).uniform(size=(30, 20)) < 0.1
    colours = colour(pattern)
    assert all(len(set(colours[row])) == row.sum() for row in pattern)


def test_a_sparse_jacobian_is_found_and_multiplies_like_the_dense_one():
    rng = np.random.default_rng(0)
    ends, x, P, w = (
        rng.integers(0, 30, (2, 40)),
        rng.normal(size=30),
        rng.normal(size=(30, 30)),
        rng.normal(size=70),
    )

    @jax.jit
    def products(x, gain):
        def network(x):
            flows = gain * jnp.sin(x[ends[0]] - x[ends[1]])
            return jnp.concatenate([flows, jnp.zeros(30).at[ends[0]].add(flows)])

        sparse = value_and_jacobian(network, x)[1]
        assert isinstance(sparse, matrices.Sparse)
        H = jax.jacfwd(network)(x)
        found = matrices.dense(sparse), matrices.times(sparse, x), matrices.times(sparse, P)
        found += matrices.transposed_times(sparse, w), matrices.gram(sparse, w)
        found += (matrices.sandwich_diagonal(sparse, P),)
        return found, (H, H @ x, H @ P, H.T @ w, H.T @ jnp.diag(w) @ H, jnp.diag(H @ P @ H.T))

    assert_trees_close(*products(x, rng.normal(size=40)))


def test_a_traced_zero_is_not_taken_for_sparsity():
    def jacobian(A):
        return value_and_jacobian(lambda x: A @ x, jnp.ones(20))[1]

    assert isinstance(jacobian(np.eye(20)), matrices.Diagonal)
    assert isinstance(jax.jit(jacobian)(np.eye(20)), jax.Array)


@given(st.floats(-1e3, 1e3))
def test_wrapping_keeps_the_direction(angle):
    assert abs(wrap(angle)) <= np.pi + 1e-12
    assert np.exp(1j * float(wrap(angle))) == pytest.approx(np.exp(1j * angle))


@pytest.mark.parametrize(
    ("method", "order"), [(integrators.euler, 1), (integrators.heun, 2), (integrators.rk4, 4)]
)
def test_integrators_converge_at_their_order(method, order):
    def error(steps):
        x = 1.0
        for k in range(steps):
            x = method(lambda x, s: 2 * s * x, x, 1 / steps, k / steps, (k + 1) / steps)
        return abs(x - np.e)

    assert np.log2(error(64) / error(128)) == pytest.approx(order, abs=0.1)
