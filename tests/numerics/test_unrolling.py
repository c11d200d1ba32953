"""An unrolled loop computes what `lax.scan` does, whatever a user's model is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxdse.numerics import loops
from jaxdse.numerics.jaxprs import primitives
from jaxdse.numerics.seeds import map_seeds
from jaxdse.numerics.trig import sincos
from tests.reference import assert_trees_close

A = np.arange(16.0).reshape(4, 4) / 10
PLACES = np.array([2, 0, 2])


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvp(lambda primals, tangents: (steep(*primals), 3 * tangents[0]))


def moving(x, p):
    a, b, *_ = x
    rolled = jnp.roll(x, 1)[::-1] + jnp.pad(jnp.stack([a, b]), 1) + jnp.tile(x[1::2], 2)
    return rolled.at[1].set(p).at[PLACES].add(x[PLACES]) + x.reshape(2, 2).T.ravel()


def products(x, p):
    batched = jnp.einsum("bij,bj->bi", jnp.stack([A, p * A.T]), jnp.stack([x, x**2]))
    return batched.sum(axis=0) + jnp.diag(jnp.outer(x, x)) * x.max() + jnp.prod(x)


def branches(x, p):
    chosen = jnp.asarray(A)[(x[0] > 0).astype(int) + (x[1] > 0)]
    x = lax.cond(x[2] > 0, jnp.cos, lambda x: p * x, x)
    return lax.fori_loop(0, 3, lambda k, x: x / 2 + k, x) + chosen + jnp.clip(x, -0.1, 0.1)


def phasors(x, p):
    z = x[:2] * jnp.exp(1j * x[2:]) * p
    return jnp.concatenate([z.real, jnp.arctan2(z.imag, 2 + z.real**2)])


def own_rules(x, p):
    return steep(x * p) + lax.stop_gradient(x) * p


def factorising(x, p):
    return jnp.linalg.solve(A + (5 + p**2) * np.eye(4), jnp.sort(x))


@pytest.mark.parametrize("model", [moving, products, branches, phasors, own_rules, factorising])
def test_values_and_gradients_match_lax_scan(model):
    records = np.random.default_rng(0).normal(size=(3, 5, 4))

    def total(scan, p):
        def one(record):
            def step(x, kick):
                x = jnp.tanh(model(x, p) / 4) + kick
                return x, {"x": x, "sign": x[0] > 0}

            return scan(step, jnp.ones(4), record)

        last, rows = jax.vmap(one)(records)
        return last.sum() + (rows["x"] ** 2).sum(), rows

    def unrolled(p):
        return total(lambda *args: loops.scan(*args, limit=4000), p)

    used = primitives(jax.make_jaxpr(unrolled)(0.7).jaxpr)
    assert ("scalar_kernel" in used) == (model is not factorising)
    found, expected = (
        jax.jit(jax.value_and_grad(fn, has_aux=True))(0.7)
        for fn in (unrolled, lambda p: total(lax.scan, p))
    )
    assert_trees_close(found, expected)


def test_second_derivatives_and_nested_batches():
    def final(scan, p, start):
        return scan(lambda x, k: (jnp.sin(p[0] * x) + k * p[1], None), start, jnp.ones(3))[0]

    def hessians(scan):
        fn = jax.hessian(lambda p, start: final(scan, p, start))
        return jax.jit(jax.vmap(fn, (None, 0)))(jnp.array([0.5, 0.2]), jnp.arange(3.0))

    assert_trees_close(hessians(lambda *args: loops.scan(*args, limit=4000)), hessians(lax.scan))


@given(st.floats(-1e9, 1e9) | st.floats(-10, 10))
def test_polynomial_sine_and_cosine(x):
    np.testing.assert_allclose(jax.jit(sincos)(x), [np.sin(x), np.cos(x)], rtol=0, atol=1e-15)


@pytest.mark.parametrize("count", [1, 3, 133])
def test_seeds_come_back_in_order_whatever_their_number(count):
    def one(x):
        return loops.scan(lambda total, v: (total + v, total), 0.0, x, limit=100)[1]

    batch = np.random.default_rng(0).normal(size=(count, 4))
    found = jax.jit(lambda batch: map_seeds(one, batch))(batch)
    assert_trees_close(found, np.cumsum(batch, axis=1) - batch)
