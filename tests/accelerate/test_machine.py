"""The machine's operations are right at their edges, and give the same bits however it runs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxdse as dse
from jaxdse.accelerate import loops, outlook
from jaxdse.accelerate.machine import assembler, runtime
from tests.reference import assert_trees_close, pendulum

SPECIAL = np.array([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e300, -1e300, 1e-300, 0.5, -2.5])


def by_machine(fn, *args):
    """`vmap(fn)(*args)`, with each row in a lane."""

    def one(*args):
        once = jax.tree.map(lambda x: x[None], args)
        return jax.tree.map(lambda x: x[0], loops.scan(lambda _, x: (None, fn(*x)), None, once)[1])

    lowered = jax.jit(jax.vmap(one)).lower(*args)
    assert "jaxdse_" in lowered.as_text()
    return lowered.compile()(*args)


def magnitudes(low, high):
    rng = np.random.default_rng(0)
    return rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(low, high, 20_000)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("sin", magnitudes(-20, 20)),
        ("cos", magnitudes(-20, 20)),
        ("sin", np.pi / 2 * np.arange(20_000)),
        ("cos", np.pi / 2 * np.arange(20_000)),
        ("exp", np.r_[magnitudes(-20, 2.8), 709.7, 709.8, -708, -800]),
        ("tanh", magnitudes(-20, 3)),
        ("log", np.r_[magnitudes(-300, 300), 1 + magnitudes(-15, -1)]),
    ],
)
def test_a_function_is_right_to_its_last_digits(name, x):
    x = np.r_[x, SPECIAL]
    with np.errstate(all="ignore"):
        assert_allclose(by_machine(getattr(jnp, name), x), getattr(np, name)(x), rtol=1e-15)


def test_the_sine_stays_within_one_at_its_crests():
    assert np.abs(by_machine(jnp.sin, np.pi / 40 * np.arange(20_000))).max() == 1


def test_floats_at_their_edges():
    def fn(a, b):
        pairs = lax.max, lax.min, lax.rem, lax.pow, lax.atan2, lax.eq, lax.ne, lax.le, lax.gt
        singles = lax.sign, lax.round, jnp.round, lax.is_finite, lax.rsqrt, lax.logistic, jnp.abs
        whole = [a.astype(kind) for kind in (bool, np.int8, np.uint32, np.int64, np.float32)]
        return [f(a, b) for f in pairs], [f(a) for f in singles], whole, abs(lax.complex(a, b / 2))

    a, b = np.array(list(itertools.product(SPECIAL, SPECIAL))).T
    found, expected = by_machine(fn, a, b), jax.jit(fn)(a, b)
    is_clear = ~np.isnan(a) & ~np.isnan(
        b
    )  # whether infinity and NaN have a size is a matter of taste
    assert_trees_close(found[:3], expected[:3])
    assert_allclose(found[3][is_clear], expected[3][is_clear])


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64])
def test_integers_at_their_edges(dtype):
    def fn(a, b):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        arithmetic = lax.div, lax.rem, lax.mul, lax.sub, lax.max, lax.lt, lax.bitwise_xor
        return (
            [f(a, b) for f in (*shifts, *arithmetic)],
            ~a,
            -a,
            a.astype(float),
            a.astype(np.int16),
        )

    limits = np.iinfo(dtype)
    edges = np.array([0, 1, -1, 3, 7, 8, 31, 32, 63, 64, limits.min, limits.max]).astype(dtype)
    a, b = np.array(list(itertools.product(edges, edges))).T
    jax.tree.map(assert_array_equal, by_machine(fn, a, b), jax.jit(fn)(a, b))


@given(st.tuples(*[st.integers(1, 13)] * 3), st.floats(0, 1), st.integers(0, 99))
def test_a_product_of_any_shape_with_any_zeros(sizes, density, seed):
    (m, k, n), rng = sizes, np.random.default_rng(seed)
    A, B = rng.normal(size=(3, 2, m, k)), rng.normal(size=(3, 2, k, n))
    in_A, in_B = (rng.uniform(size=X.shape[1:]) < density for X in (A, B))
    found = by_machine(lambda A, B: jnp.where(in_A, A, 0) @ jnp.where(in_B, B, 0), A, B)
    assert_allclose(found, (A * in_A) @ (B * in_B), atol=1e-14)


@pytest.mark.parametrize("n", [1, 4, 9])
def test_factors_and_solves(n):
    def fn(A, B):
        solves = []
        for left, lower, turned, unit in itertools.product([False, True], repeat=4):
            options = {"lower": lower, "transpose_a": turned, "unit_diagonal": unit}
            side = B if left else B.T
            solves.append(lax.linalg.triangular_solve(A, side, left_side=left, **options))
        return jnp.linalg.cholesky(A @ A.T), jnp.linalg.cholesky(A @ A.T - 50 * np.eye(n)), solves

    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, n, n)) + 4 * np.eye(n), rng.normal(size=(3, n, 2))
    assert_trees_close(by_machine(fn, A, B), jax.jit(jax.vmap(fn))(A, B))


@pytest.mark.parametrize(("n", "unit"), [(1, 1), (3, 1j), (7, 1), (7, 1j)])
def test_general_solves_with_their_pivots(n, unit):
    def fn(A, b):
        solutions = jnp.linalg.solve(A, b), jax.scipy.linalg.lu_solve(lax.linalg.lu(A)[:2], b)
        return lax.linalg.lu(A), solutions, jnp.linalg.inv(A), jnp.linalg.det(A)

    rng = np.random.default_rng(0)
    A = rng.normal(size=(9, n, n)) + unit * rng.normal(size=(9, n, n))
    A[:, 0, 0] *= n == 1
    b = A.sum(axis=2)
    assert_trees_close(by_machine(fn, A, b), jax.jit(jax.vmap(fn))(A, b))


def test_sorting_and_extremes_with_ties_and_nan():
    def fn(x):
        parts = [x[:n] for n in (1, 2, 3, 7, 16, 37)]
        return [
            (jnp.sort(x), jnp.argsort(x), x.argmax(), x.argmin(), (x > 9).argmax()) for x in parts
        ]

    x = np.random.default_rng(0).choice([*SPECIAL, *range(30)], (200, 37))
    jax.tree.map(assert_array_equal, by_machine(fn, x), jax.jit(jax.vmap(fn))(x))


def test_indices_that_are_known_only_at_run_time():
    is_old = jax.__version_info__ < (0, 12)  # later ones hide the search in a primitive of its own

    def fn(x, k):
        return [
            *(x.at[k, ::2].get(mode=mode, fill_value=9.0) for mode in ("fill", "clip")),
            *(x.at[k].add(x[:3], mode=mode) for mode in ("drop", "clip")),
            x[k[0], k[1:]],
            x.at[k[0], 1].set(7),
            jnp.take_along_axis(x[:3], k[:, None], axis=1),
            lax.dynamic_slice(x, k[:2], (2, 3)),
            lax.dynamic_update_slice(x, -x[:2, :2], k[1:]),
            jnp.interp(x[0], np.linspace(-1, 1, 100), np.sin(np.arange(100))) if is_old else 0,
        ]

    rng = np.random.default_rng(0)
    x, k = rng.normal(size=(100, 5, 4)), rng.integers(-7, 7, (100, 3))
    assert_trees_close(by_machine(fn, x, k), jax.jit(jax.vmap(fn))(x, k))


def test_a_branch_that_some_lanes_take_or_none():
    def fn(x):
        shared = jnp.exp(x)
        inner = lax.cond(x > 2, lambda: lax.cond(x > 3, jnp.sin, jnp.cos, shared), lambda: shared)
        return inner + jnp.sin(shared)  # which the skipped branch would have computed too

    x = np.r_[np.zeros(8), np.full(8, 2.5), np.full(8, 3.5), np.linspace(0, 4, 11)]
    assert_allclose(by_machine(fn, x), jax.vmap(fn)(x), atol=1e-13)


def test_states_that_trade_places_stand_still_or_share_a_value():
    def step(state, x):
        a, b, c, still, _, _ = state
        return (b, c, a + x, still, a * x, a * x), state

    start, xs = tuple(map(jnp.float64, range(6))), np.arange(1.0, 8)
    for reverse in (False, True):
        found, expected = (
            scan(step, start, xs, reverse=reverse) for scan in (loops.scan, lax.scan)
        )
        jax.tree.map(assert_array_equal, found, expected)


def filtered(seeds, calls):
    model, prior, ys, u = pendulum(seeds=11)

    def first(ys):
        with outlook.expecting(calls=calls):
            runs = jax.vmap(lambda y: dse.run(dse.ckf(), model, prior, y, u))(ys)
        return runs.mean[0], runs.cov[0], runs.loglik[0]

    return jax.jit(first)(ys[:seeds])


def test_the_bits_depend_neither_on_the_lanes_nor_on_fusion(monkeypatch):
    tapes, record = [], runtime.record
    monkeypatch.setattr(runtime, "record", lambda *args: tapes.append(record(*args)) or tapes[-1])
    expected = filtered(11, calls=1)
    for seeds, calls in [(1, 1), (2, 1), (3, 1), (1, 10**9), (11, 10**9)]:
        jax.tree.map(assert_array_equal, filtered(seeds, calls), expected)
        assert any(name.startswith("stretch") for name in tapes[-1].routines) == (calls > 1)
    assert {tape.lanes for tape in tapes} == {1, 2, 4, runtime.most_lanes()}


@pytest.mark.parametrize("lacking", [("avx512",), ("avx", "fma", "sse4", "f16c", "vaes", "vpcl")])
def test_an_older_processor_gives_the_same_numbers(lacking, monkeypatch):
    expected = filtered(11, calls=1)
    older = {
        name: has and not name.startswith(lacking) for name, has in assembler.features().items()
    }
    for module in (assembler, runtime):
        monkeypatch.setattr(module, "features", lambda: older)
    monkeypatch.setattr(runtime, "_addresses", {})
    monkeypatch.setattr(runtime, "_tables", {})
    monkeypatch.setattr(runtime, "_PREFIX", f"jaxdse_without_{lacking[0]}")
    assert_trees_close(filtered(11, calls=1), expected)
    assert runtime._tables
