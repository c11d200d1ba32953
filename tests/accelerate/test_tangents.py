"""With the directions last, a derivative is still that of `jax.jacfwd`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdse.accelerate.tangents import push
from tests.accelerate.functions import FUNCTIONS
from tests.reference import assert_trees_close


def by_jacfwd(fn, x, directions):
    return fn(x), jax.jacfwd(fn)(x) @ directions


@pytest.mark.parametrize("model", FUNCTIONS)
@pytest.mark.parametrize("count", [1, 4])
def test_values_and_their_gradients_match_jacfwd(model, count):
    rng = np.random.default_rng(0)
    xs, directions = rng.normal(size=(3, 4)), rng.normal(size=(4, count))

    def results(method):
        def total(x, p):
            value, pushed = method(lambda x: model(x, p), x, directions)
            return value.sum() + jnp.sin(pushed).sum(), pushed

        return jax.jit(jax.vmap(jax.grad(total, (0, 1), has_aux=True), (0, None)))(xs, 0.7)

    assert_trees_close(results(push), results(by_jacfwd))


def settling(x):
    return lax.while_loop(lambda x: x @ x > 0.1, lambda x: jnp.sin(x[::-1]) / 2, x)


@pytest.mark.parametrize("fn", [settling, lambda x: x, lambda x: jnp.ones(2), jax.nn.softmax])
def test_a_while_loop_the_identity_and_a_constant(fn):
    x, directions = jnp.arange(4.0), np.eye(4)[:, :3]
    assert_trees_close(push(fn, x, directions), by_jacfwd(fn, x, directions))
