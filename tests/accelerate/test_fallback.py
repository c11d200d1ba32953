"""A speed trick never changes a result, and never stops a run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.accelerate import loops, tangents
from jaxdse.accelerate.jaxprs import primitives
from jaxdse.accelerate.lanes import loop, primitive
from jaxdse.accelerate.lanes import scan as lane_scan
from jaxdse.accelerate.machine import runtime
from jaxdse.accelerate.one_kernel import as_one_kernel
from jaxdse.accelerate.scalars.zeros import as_written
from jaxdse.accelerate.seeds import any_seed
from jaxdse.numerics import jacobians
from jaxdse.numerics.jacobians import sparsity, value_and_jacobian
from jaxdse.numerics.matrices import Sparse, dense
from tests.reference import Linear, assert_trees_close, identity, kalman

LOAD = np.sin(np.arange(96.0))
GRID = np.linspace(0, 99, 100)


def is_in_lanes(fn, *args):
    return "lane_loop" in primitives(jax.make_jaxpr(fn)(*args))


def problem(n, f=identity, h=identity):
    return dse.ekf(), dse.Model(f, h, np.eye(n), np.eye(n)), dse.Gaussian(np.zeros(n), np.eye(n))


def test_a_permuted_broadcast_is_the_same_on_both_paths():
    def h(x, u):
        return lax.broadcast_in_dim(x.reshape(2, 2), (2, 2, 1), (1, 0)).ravel()

    def means(layout):
        return dse.run_batch(*problem(4, h=h), ys, layout=layout).mean

    ys, eye = np.random.default_rng(0).normal(size=(400, 50, 4)), np.eye(4)
    expected = kalman(Linear(eye, eye[[0, 2, 1, 3]], eye, eye, np.zeros(4), eye, ys[0]))[0]
    for layout in ("auto", "vmap"):
        assert is_in_lanes(functools.partial(means, layout)) == (layout == "auto")
        assert_trees_close(means(layout)[0], expected)


@pytest.mark.parametrize("n", [16, 17])
def test_sparsity_is_that_of_the_derivative(n):
    @jax.custom_jvp
    def leaky(x, ignored):
        return x

    leaky.defjvp(lambda primals, tangents: (primals[0], tangents[0] + tangents[1] / 2))
    _, slope = value_and_jacobian(lambda x: leaky(x, jnp.roll(x, 1)), jnp.ones(n))
    assert isinstance(slope, Sparse) == (n == 17)
    assert_allclose(dense(slope), np.eye(n) + np.roll(np.eye(n), 1, axis=0) / 2)


@pytest.mark.parametrize("way", ["batch", "live", "17 states"])
@pytest.mark.parametrize(
    "look_up",
    [lambda k: jnp.asarray(LOAD)[k], lambda k: jnp.interp(k + 0.0, GRID, np.sin(GRID))],
    ids=["table", "interp"],
)
def test_long_tables(look_up, way):
    n, u = 17 if way == "17 states" else 1, np.arange(46, 96)
    arguments = problem(n, f=lambda x, k: x + look_up(k))
    ys = np.full((400, 50, n), np.nan)  # with no readings the state is the sum of the loads
    if way == "live":
        state, _ = dse.step(*arguments[:2], dse.init(*arguments, u[-1]), ys[0, 0], u[-1])
        assert_allclose(state.mean, LOAD[-1])
    elif way == "batch":
        assert_allclose(dse.run_batch(*arguments, ys, u).mean[-1, :, 0], np.cumsum(LOAD[u]))
    else:
        assert_allclose(dse.run(*arguments, ys[0], u).mean[:, -1], np.cumsum(LOAD[u]))


def test_an_unused_random_key_among_the_inputs():
    arguments, keys = problem(1), jax.random.split(jax.random.key(0), 50)
    means = dse.run_batch(*arguments, np.ones((400, 50, 1)), keys).mean
    assert_allclose(means[-1, :2, 0], [2 / 3, 7 / 8])
    state, _ = dse.step(*arguments[:2], dse.init(*arguments, keys[0]), np.ones(1), keys[0])
    assert_allclose(state.mean, 2 / 3)


@pytest.mark.parametrize(
    "change",
    [
        lambda x, u: x + np.array([[1.0, 0], [2, 0]]) @ u,
        lambda x, u: x + 0 / u,
        lambda x, u: x + 0 * jnp.log(u),
        lambda x, u: jnp.nan_to_num(x + 0 * u),
        lambda x, u: x + jnp.arctan2(0 * u, -1) + jnp.arctan2(0 - u, -1),
        lambda x, u: x + jnp.zeros(2) / jnp.zeros(2),
        lambda x, u: x + jnp.array([np.nan, 1e30]).astype(jnp.int32),
    ],
)
def test_a_models_zeros_hide_nothing(change):
    inputs = np.array([[1, np.nan], [1, np.inf], [-1, 0], [1, 2]])

    def rows(scan):
        def step(x, u):
            fn = as_written(lambda x: change(x, u))
            value, pushed = jax.jvp(fn, (x,), (jnp.ones(2),))
            return x, (value, pushed)

        return scan(step, jnp.ones(2), inputs)[1]

    assert is_in_lanes(lambda: rows(loops.scan))
    assert_trees_close(rows(loops.scan), rows(lax.scan))


@pytest.mark.slow
@pytest.mark.parametrize("make", [dse.ekf, dse.ckf])
def test_a_run_fails_alike_on_both_paths(make):
    arguments = problem(1, f=lambda x, u: x + np.array([[1.0, 0]]) @ u)
    u = np.ones((50, 2))
    u[3, 1] = np.nan
    for layout in ("auto", "vmap"):
        with pytest.warns(dse.Notice, match="4 of 4 runs failed.*step 3"):
            dse.run_batch(make(), *arguments[1:], np.ones((4, 50, 1)), u, layout=layout)


def test_a_carry_that_no_parameter_moves_has_no_tangent():
    def last(scan, p):
        def step(carry, _):
            x, still = carry
            return (p * x + jnp.sqrt(still), still * 2), None

        return scan(step, (1.0, 0.0), jnp.ones(3))[0][0]

    assert jax.jvp(lambda p: last(loops.scan, p), (2.0,), (1.0,)) == (8, 12)


def test_a_new_parameter_of_a_primitive_leaves_the_plain_path():
    def total(**params):
        addition = Primitive("add")
        addition.def_abstract_eval(lambda a, b, **params: a)
        return lambda xs: loops.scan(lambda x, v: (addition.bind(x, v, **params), None), 0.0, xs)

    assert is_in_lanes(total(), jnp.ones(3))
    assert not is_in_lanes(total(saturate=True), jnp.ones(3))


def fail(*args, **options):
    raise KeyError("nobody foresaw this")


@pytest.mark.parametrize(
    ("owner", "name"),
    [(lane_scan, "translated"), (loop, "translated"), (runtime, "record"), (runtime, "_target")],
)
def test_any_failure_of_the_machine_leaves_the_plain_path(owner, name, monkeypatch):
    def slope(scan):
        def last(p, start):
            return scan(lambda x, v: (jnp.sin(p * x) + v, None), start, jnp.ones(3))[0]

        return jax.jit(jax.vmap(jax.value_and_grad(last), (None, 0)))(0.5, jnp.arange(2.0))

    assert primitive.works()
    monkeypatch.setattr(owner, name, fail)
    assert_trees_close(slope(loops.scan), slope(lax.scan))


@pytest.mark.parametrize(
    ("owner", "name"), [(jacobians, "translate"), (jacobians, "colour"), (tangents, "interpret")]
)
def test_any_failure_of_a_sparse_jacobian_leaves_the_plain_path(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, fail)
    slope = jax.jit(lambda x: dense(value_and_jacobian(jnp.square, x)[1]))(jnp.arange(17.0))
    assert_allclose(slope, np.diag(2 * np.arange(17)))


def test_the_users_own_error_reaches_them_as_it_is():
    error = ZeroDivisionError("mine")

    def broken(*args):
        raise error

    for call in (
        lambda: value_and_jacobian(broken, jnp.ones(2)),
        lambda: value_and_jacobian(broken, jnp.ones(17)),
        lambda: sparsity(broken, jnp.ones(17)),
        lambda: loops.scan(broken, 0.0, jnp.ones(3)),
        lambda: as_one_kernel(broken)(1.0),
    ):
        with pytest.raises(ZeroDivisionError) as caught:
            call()
        assert caught.value is error
        assert error.__context__ is None


def test_a_flag_of_any_seed_keeps_a_branch_a_branch():
    def fn(x):
        return lax.cond(any_seed(x > 2), lambda: x**2, lambda: 3 * x)

    slopes = jax.vmap(jax.vmap(jax.grad(fn)))
    assert "cond" in primitives(jax.make_jaxpr(slopes)(jnp.ones((2, 2))))
    assert_allclose(slopes(jnp.array([[0.0, 1], [1, 2]])), 3)
    assert_allclose(slopes(jnp.array([[0.0, 1], [1, 4]])), [[0, 2], [2, 8]])
    assert_allclose(jax.grad(lambda x: jax.vmap(fn)(x).sum())(jnp.array([1.0, 4])), [2, 8])
    assert (fn(1.0), fn(4.0)) == (3, 16)
