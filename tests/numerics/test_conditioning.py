import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdse.numerics.conditioning import Conditioned, condition
from jaxdse.numerics.matrices import Diagonal

RNG = np.random.default_rng(0)
H, STATE, NOISE = RNG.normal(size=(70, 20)), 0.1 * RNG.normal(size=20), RNG.normal(size=70)


def textbook(P, H, R, v):
    S = H @ P @ H.T + jnp.diag(R.diagonal)
    gain = jnp.linalg.solve(S, H @ P).T
    nis, logdet = v @ jnp.linalg.solve(S, v), jnp.linalg.slogdet(S)[1]
    return Conditioned(gain @ v, P - gain @ H @ P, nis, logdet)


def with_slopes(form):
    def score(scales, precise):
        variances = jnp.full(70, 1e-4).at[:5].set(precise)
        v = H @ STATE + jnp.sqrt(variances) * NOISE
        P, R = 1e-2 * scales[0] * jnp.eye(20), Diagonal(scales[1] * variances)
        found = form(P, H + scales[2] * H[::-1], R, v)
        return found.nis + found.logdet + found.shift.sum() + 1e4 * jnp.trace(found.cov), found

    slopes = jax.grad(score, has_aux=True)
    return lambda precise: slopes(jnp.array([1.0, 1.0, 0.0]), precise)


@pytest.mark.parametrize("batched", [jax.vmap, lambda fn: lambda xs: jax.lax.map(fn, xs)])
def test_a_few_channels_may_be_far_more_precise_than_the_rest(batched):
    precise = jnp.array([1e-4, 1e-6, 1e-7, 1e-8, 1e-10, 1e-14, 0])
    found, expected = (jax.jit(batched(with_slopes(f)))(precise) for f in (condition, textbook))
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-12)


def test_a_very_vague_prior_gives_least_squares():
    variances = np.where(np.arange(70) < 5, 1e-9, 1e-4)
    v = H @ STATE + np.sqrt(variances) * NOISE
    found = condition(1e14 * jnp.eye(20), jnp.asarray(H), Diagonal(variances), jnp.asarray(v))
    scales = variances**-0.5
    assert_allclose(found.shift, np.linalg.lstsq(H * scales[:, None], v * scales)[0], atol=1e-6)
