"""Random programs, composed of the operations that people put in models.

An operation takes two vectors of one length, a parameter and a seeded generator, and returns such a
vector. None has a jump or a kink that random inputs come near.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

OPERATIONS = {}


def operation(fn):
    OPERATIONS[fn.__name__] = fn
    return fn


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def fitted(x, like):
    """Every entry of x, folded into a vector as long as `like`."""
    x = jnp.ravel(x)
    return jnp.pad(x, (0, -len(x) % len(like))).reshape(-1, len(like)).sum(axis=0)


def block(a, rng, shape):
    return a[rng.integers(len(a), size=shape)]


def index(b, size):
    """An integer that is known only at run time, and may lie outside an array of that size."""
    return jnp.floor(size * 1.3 * jnp.sin(7 * b[0] + 0.123)).astype(int)


def sparse(rng, *shape):
    return rng.choice([0, 0, 0, 0, 1, -1, 0.3], shape) * (rng.uniform(size=shape) < 6 / shape[-1])


@operation
def arithmetic(a, b, p, rng):
    return pick(
        rng,
        *(lambda: a + p * b, lambda: a * b, lambda: a / (2 + b**2), lambda: 0 - a, lambda: a - a),
        *(lambda: 1 * a + 0 * b, lambda: a**3 / 4, lambda: (2 + a**2) ** -2, lambda: 2**a),
        *(lambda: (1 + a**2) ** p, lambda: 0 / (1 + a**2) + b, lambda: jnp.square(a) / 1),
    )()


@operation
def smooth(a, b, p, rng):
    fn = pick(
        rng,
        *(jnp.sin, jnp.cos, jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.exp, jnp.expm1, jnp.exp2),
        *(jnp.sinh, jnp.cosh, jnp.arcsinh, jax.nn.sigmoid, jax.nn.softplus, jax.nn.gelu),
        *(special.erf, special.erfc, jax.nn.softmax, jnp.deg2rad),
    )
    return fn(p * a)


@operation
def within_a_domain(a, b, p, rng):
    fn = pick(
        rng,
        *(jnp.log, jnp.log1p, jnp.log2, jnp.log10, jnp.sqrt, jnp.cbrt, lax.rsqrt, jnp.reciprocal),
        *(jnp.arcsin, jnp.arccos, jnp.arctanh, jnp.tan, special.gammaln),
    )
    return fn(0.5 + 0.3 * jnp.tanh(a))


@operation
def limits(a, b, p, rng):
    c = rng.normal(size=len(a)).astype(a.dtype)
    return pick(
        rng,
        *(lambda: jnp.clip(a, c - 1, c + p), lambda: jnp.maximum(a, b + c), lambda: jnp.abs(a - c)),
        *(lambda: jnp.minimum(a, c), lambda: jax.nn.relu(a + c), lambda: jnp.sign(a - c) * b),
        lambda: lax.clamp(c[0], a, c[0] + 1),
        lambda: jnp.where((a > c) & ~(b > c) | (a < c - 1), a, p * b),
        lambda: jnp.where(c > 0, a, b),
        lambda: jnp.select([a > c + 1, a > c], [a, b], 0.5),
        lambda: jnp.where(jnp.any(a > c + 1) ^ jnp.all(b > c - 2), a, b),
    )()


@operation
def angles(a, b, p, rng):
    c = rng.uniform(0.1, 0.4)
    return pick(
        rng,
        *(lambda: jnp.arctan2(a + c, b - c), lambda: jnp.hypot(a, 1 + b**2), lambda: (a + c) % 0.7),
        *(lambda: a - jnp.round(a + c), lambda: jnp.ceil(a + c) * b, lambda: jnp.fmod(a + c, 1.3)),
    )()


@operation
def phasors(a, b, p, rng):
    z = (2 + jnp.tanh(a)) * jnp.exp(1j * (jnp.tanh(b) + 0.1))
    Y = (sparse(rng, len(a), len(a)) * (1 - 2j)).astype(z.dtype)
    return pick(
        rng,
        *(lambda: jnp.abs(z + p), lambda: jnp.angle(z), lambda: (z / (z + 1j * p)).imag),
        *(lambda: (z * jnp.conj(Y @ z)).real / 9, lambda: (lax.complex(a, b) ** 2).imag),
    )()


@operation
def integers(a, b, p, rng):
    dtype = pick(rng, jnp.int8, jnp.uint8, jnp.int32, jnp.uint32, int)
    # Constants are folded before XLA sees them, so they take the same operations.
    source = pick(rng, 40 * jnp.tanh(b) + 50.37, jnp.asarray(rng.uniform(-300, 300, len(a))))
    k, d = source.astype(dtype), jnp.asarray(rng.integers(1, 4, len(a)), dtype)
    found = pick(
        rng,
        *(lambda: k // 7, lambda: k % 5, lambda: k * k, lambda: (k >> 2) ^ (k & 5), lambda: -k),
        *(
            lambda: lax.div(d, 1 + k % 3),
            lambda: lax.div(k, d),
            lambda: lax.rem(k, d),
            lambda: ~k | d,
        ),
        *(lambda: (k > 50).sum() + d, lambda: k << d, lambda: k**2 - d, lambda: k.astype(bool) + d),
    )()
    return a * jnp.cos((found % 11).astype(a.dtype))


@operation
def single_precision(a, b, p, rng):
    coarse = (jnp.floor(8 * jnp.tanh(b) + 0.37) / 8).astype(jnp.float32)  # which rounds alike
    return a * (coarse * coarse + np.float32(0.25)).astype(a.dtype)


@operation
def products(a, b, p, rng):
    A, B = (sparse(rng, len(a), len(a)).astype(a.dtype) for _ in range(2))
    left, right = block(a, rng, (2, 3, 2)), block(b, rng, (3, 2, 2))
    found = pick(
        rng,
        *(lambda: A @ a, lambda: a @ (A + p * B), lambda: jnp.diag(a) @ b, lambda: a * (a @ b) / 4),
        lambda: jnp.einsum(pick(rng, "ijk,jil->ikl", "ijk,jki->i", "ijk,jlk->lki"), left, right),
        *(lambda: jnp.cross(left[0, :, 0], right[:, 1, 0]), lambda: jnp.kron(left[0], right[0])),
        *(lambda: jnp.trace(left[0] @ right[0]), lambda: jnp.tril(jnp.outer(a[:3], b[:3]))),
        lambda: jnp.polyval(b[:3], a),
    )()
    return fitted(found, a)


@operation
def reductions(a, b, p, rng):
    x = block(a, rng, (2, 3, 2)) + rng.normal(size=(2, 3, 2)).astype(a.dtype)
    fn = pick(rng, jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.mean, jnp.var, special.logsumexp)
    return b + fitted(fn(x, axis=pick(rng, None, 0, 1, (0, 2), (2, 1), ())), a)


@operation
def layouts(a, b, p, rng):
    x, order = block(a, rng, (2, 3, 2)), tuple(rng.permutation(3).tolist())
    places = tuple(rng.permutation(4)[:3].tolist())
    shape = [x.shape[places.index(k)] if k in places else 2 for k in range(4)]
    # JAX's own gradient of a broadcast that permutes is wrong, so that one gets none.
    spread = x if places == tuple(sorted(places)) else lax.stop_gradient(x)
    padding = [(rng.integers(-1, 2), rng.integers(0, 2), rng.integers(2)) for _ in range(3)]
    found = pick(
        rng,
        *(lambda: x.transpose(order), lambda: lax.reshape(x, (4, 3), order), lambda: x[:, ::-2]),
        *(lambda: lax.broadcast_in_dim(spread, shape, places), lambda: jnp.flip(x, order[:2])),
        *(lambda: lax.pad(x + b[0], b[0], padding), lambda: jnp.tile(x[0], (2, 1, 2))),
        *(lambda: jnp.stack([x, p * x], order[0]), lambda: jnp.concatenate([x, -x], order[0])),
        *(lambda: jnp.unstack(x, axis=order[0])[1], lambda: jnp.split(x, [1], order[0])[1]),
        *(lambda: jnp.roll(a, order[0] - 1), lambda: jnp.repeat(a, 2), lambda: jnp.diff(a)),
        *(lambda: jnp.pad(a, 1, pick(rng, "edge", "wrap")), lambda: jnp.append(a[:0], b)),
        lambda: jnp.array([[a[0], 0.0], [1.0, b[-1]]]),
    )()
    weights = np.cos(np.arange(found.size, dtype=a.dtype))  # so that the order shows
    return fitted(found.ravel() * weights, a)


@operation
def fixed_indices(a, b, p, rng):
    n, mode = len(a), pick(rng, None, "clip", "drop")
    some, distinct = rng.integers(-n, n + 1, 3), rng.permutation(n + 1)[:2]
    grid = jnp.outer(a[:2], b[:2])
    found = pick(
        rng,
        *(lambda: a[some], lambda: a.at[some].get(mode="fill", fill_value=2.0)),
        *(lambda: a.at[distinct].set(b[:2], mode=pick(rng, None, "drop")), lambda: a.at[0].set(p)),
        *(lambda: a.at[some].add(b[0] * np.arange(3), mode=mode), lambda: a[np.arange(n) % 2 == 0]),
        *(lambda: a.at[1:].add(b[:-1]), lambda: grid.at[:, 1].set(a[:2]), lambda: grid[[1, 0], 1]),
        lambda: jax.ops.segment_sum(a, rng.integers(0, n, n), n),
        lambda: jnp.take_along_axis(grid, np.array([[1], [0]]), 1),
        lambda: lax.dynamic_update_slice(a, b[:2], (int(some[0]),)),
    )()
    return fitted(found, a)


@operation
def tables(a, b, p, rng):
    size = pick(rng, 3, 5, 24, 63, 64, 96)
    table = jnp.asarray(rng.normal(size=(size, 2)), a.dtype)
    k = index(b, size).astype(pick(rng, int, jnp.int32, jnp.int16))
    return pick(
        rng,
        *(lambda: a * table[k, 0], lambda: a + fitted(table[k], a), lambda: a * table[:, 1][k]),
        lambda: b * a[index(b, len(a)) % len(a)],
        lambda: a * jnp.take(table[:, 0], k, mode=pick(rng, "clip", "wrap")),
        lambda: a + fitted(lax.dynamic_slice(table, (k, k), (2, 1)), a),
    )()


@operation
def control(a, b, p, rng):
    def turn(x, weight):
        return jnp.sin(p * x[::-1]) + weight * b, x[0]

    def scanned():
        weights = jnp.arange(3, dtype=a.dtype)
        last, rows = lax.scan(turn, a, weights, reverse=pick(rng, False, True))
        return last + fitted(rows, a)

    return pick(
        rng,
        scanned,
        lambda: lax.cond(b[0] > 0.137, lambda x: jnp.sqrt(b[0]) * x, jnp.cos, a),
        lambda: lax.switch(index(b, 3), [jnp.sin, lambda x: p * x, lambda x: b], a),
        lambda: lax.fori_loop(0, 2, lambda k, x: x / 2 + b[k], a),
        lambda: jax.vmap(lambda x, y: lax.cond(x > 0.137, jnp.sin, jnp.cos, y))(a, b),
        lambda: jax.checkpoint(lambda x: jnp.tanh(x * b))(a),
        lambda: jax.jit(lambda x: x * p + b)(a),
        lambda: jax.grad(lambda x: jnp.sin(x * b).sum())(a),
    )()


@jax.custom_jvp
def leaky(x, ignored):
    return x


@leaky.defjvp
def leaky_slope(primals, tangents):
    return leaky(*primals), tangents[0] + jnp.cos(primals[1]) * tangents[1] / 2


@operation
def own_rules(a, b, p, rng):
    return pick(
        rng,
        *(lambda: leaky(a, jnp.roll(b, 1)), lambda: leaky(a, p * b)),
        *(lambda: lax.stop_gradient(a) * b, lambda: a + lax.stop_gradient(jnp.tanh(b) - a)),
    )()


@operation
def searching_and_solving(a, b, p, rng):
    n, grid = len(a), np.linspace(-3, 3, 100, dtype=a.dtype)
    distinct = a + rng.normal(size=n).astype(a.dtype)
    return pick(
        rng,
        *(lambda: jnp.sort(distinct), lambda: jnp.cumsum(a) / n, lambda: b * a[distinct.argmax()]),
        lambda: jnp.interp(a, grid, np.sin(grid)),
        lambda: jnp.linalg.solve(jnp.eye(n, dtype=a.dtype) + jnp.outer(b, b), a),
        lambda: a.at[index(b, n)].set(p),
        lambda: a + jax.random.normal(jax.random.key(1), (n,), a.dtype),
        lambda: jnp.convolve(a, b[:2], "same"),
    )()


@dataclasses.dataclass(frozen=True)
class Program:
    """Each line is an operation's name, two earlier results by number, and a seed."""

    lines: tuple[tuple[str, int, int, int], ...]

    def __call__(self, x, u, p):
        results = [u, x]
        for name, first, second, seed in self.lines:
            a, b = results[-1 - first % len(results)], results[second % len(results)]
            result = OPERATIONS[name](a, b, p, np.random.default_rng(seed)).astype(x.dtype)
            results.append(3 * jnp.tanh(result / 3))  # so that rounding errors do not grow
        return results[-1] + sum(results[2:-1]) / 4


@st.composite
def programs(draw, longest=5):
    # Hypothesis favours the ends of a range, and a generator spreads its choices evenly.
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    names = rng.choice(list(OPERATIONS), longest).tolist()
    seeds = rng.integers(2**32, size=longest).tolist()
    links = draw(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 6)), min_size=2))
    return Program(tuple(zip(names, *zip(*links, strict=True), seeds, strict=False)))
