"""Functions of four states and a parameter, written in the many ways that users write models."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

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
    return jnp.linalg.solve(A + (5 + p**2) * np.eye(4), x)


def decomposing(x, p):
    return jnp.linalg.eigvalsh(A + A.T + p * jnp.diag(x))


def looping(x, p):
    def step(carry, k):
        x, count = carry
        return (jnp.sin(p * x[::-1]) + k * x[count], count + 1), x.sum()

    (x, _), sums = lax.scan(jax.checkpoint(step), (x, 0), jnp.arange(4.0), reverse=True)
    return x + sums + jnp.array([x[0], 1.0, p, x[1] * x[2]])


def edges(x, p):
    local = lax.platform_dependent(x, cuda=jnp.cos, cpu=jnp.sin)
    return p * x[np.array([0, 9, 1, 3])] + local


def switching(x, p):
    return p * x * ((A > 0.6) @ (x > 0))


def applying(x, p):
    return p * x + lax.stop_gradient(x).at[0].apply(jnp.abs)


NOT_IN_LANES = [decomposing, switching, applying]
FUNCTIONS = [moving, products, branches, phasors, own_rules, looping, edges, factorising]
FUNCTIONS += NOT_IN_LANES
