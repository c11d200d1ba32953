"""An unrolled loop computes what `lax.scan` does, whatever a user's model is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxdse.accelerate import loops
from jaxdse.accelerate.jaxprs import primitives
from jaxdse.accelerate.seeds import map_seeds
from jaxdse.accelerate.unrolling.trig import sincos
from tests.accelerate.functions import FUNCTIONS, NOT_UNROLLED
from tests.reference import assert_trees_close


@pytest.mark.parametrize("model", FUNCTIONS)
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
    assert ("scalar_kernel" in used) == (model not in NOT_UNROLLED)
    # A derivative that silently fell back on arrays would be right, and ten times slower.
    used = primitives(jax.make_jaxpr(jax.grad(unrolled, has_aux=True))(0.7).jaxpr)
    assert ("tanh" in used) == (model in NOT_UNROLLED)
    found, expected = (
        jax.jit(jax.value_and_grad(fn, has_aux=True))(0.7)
        for fn in (unrolled, lambda p: total(lax.scan, p))
    )
    assert_trees_close(found, expected)


@jax.custom_jvp
def damped(x, share):
    return x


@damped.defjvp
def damped_slope(primals, tangents):
    return primals[0], primals[1] * tangents[0]


@jax.custom_jvp
def sorted_slope(x):
    return x


sorted_slope.defjvp(lambda primals, tangents: (primals[0], jnp.sort(primals[0]) * tangents[0]))


@pytest.mark.parametrize(
    "change",
    [
        lambda x, row: damped(x, row[0]),
        lambda x, row: lax.cond(row[0] > 0, jnp.sin, jnp.cos, sorted_slope(x)),
    ],
    ids=["a value that only the derivative reads", "a derivative that cannot be unrolled"],
)
def test_derivative_rules_hold(change):
    rng = np.random.default_rng(0)
    starts, records = rng.normal(size=(3, 2)), rng.normal(size=(3, 4, 1))

    def slope(scan):
        def last(start, record):
            return scan(lambda x, row: (change(x, row), True), start, record)[0].sum()

        return jax.grad(lambda starts: jax.vmap(last)(starts, records).sum())(starts)

    assert_trees_close(slope(lambda *args: loops.scan(*args, limit=4000)), slope(lax.scan))


def test_second_derivatives_and_nested_batches():
    def final(scan, p, start):
        return scan(lambda x, k: (jnp.sin(p[0] * x) + k * p[1], None), start, jnp.ones(3))[0]

    def hessians(scan):
        fn = jax.hessian(lambda p, start: final(scan, p, start))
        return jax.jit(jax.vmap(fn, (None, 0)))(jnp.array([0.5, 0.2]), jnp.arange(3.0))

    assert_trees_close(hessians(lambda *args: loops.scan(*args, limit=4000)), hessians(lax.scan))


@given(st.floats(-1e15, 1e15) | st.floats(-1e9, 1e9) | st.floats(-10, 10))
def test_polynomial_sine_and_cosine(x):
    np.testing.assert_allclose(jax.jit(sincos)(x), [np.sin(x), np.cos(x)], rtol=0, atol=2e-15)


def test_the_sine_is_right_at_every_magnitude_and_bounded_beyond():
    x = np.random.default_rng(0).uniform(-1, 1, (20, 2000)) * 10.0 ** np.arange(20)[:, None]
    found = np.array(jax.jit(sincos)(x))
    np.testing.assert_allclose(found[:, :16], [np.sin(x[:16]), np.cos(x[:16])], rtol=0, atol=2e-15)
    np.testing.assert_allclose(np.hypot(*found), 1)
    assert np.isnan(jax.jit(sincos)(np.array([np.inf, -np.inf, np.nan]))).all()


def test_the_sine_stays_within_one_at_its_crests():
    assert np.abs(jax.jit(sincos)(np.pi / 40 * np.arange(20_000))).max() == 1


@pytest.mark.parametrize("count", [1, 3, 133])
def test_seeds_come_back_in_order_whatever_their_number(count):
    def one(x):
        return loops.scan(lambda total, v: (total + v, total), 0.0, x, limit=100)[1]

    batch = np.random.default_rng(0).normal(size=(count, 4))
    found = jax.jit(lambda batch: map_seeds(one, batch))(batch)
    assert_trees_close(found, np.cumsum(batch, axis=1) - batch)
