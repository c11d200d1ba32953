"""A loop in lanes computes what `lax.scan` does, whatever a user's model is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

from jaxdse.accelerate import loops
from jaxdse.accelerate.jaxprs import primitives
from jaxdse.accelerate.seeds import map_seeds
from tests.accelerate.functions import FUNCTIONS, NOT_IN_LANES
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

    def in_lanes(p):
        return total(loops.scan, p)

    used = primitives(jax.make_jaxpr(in_lanes)(0.7).jaxpr)
    assert ("lane_loop" in used) == (model not in NOT_IN_LANES)
    # A derivative that silently fell back on arrays would be right, and ten times slower.
    code = jax.jit(jax.grad(in_lanes, has_aux=True)).lower(0.7).as_text()
    assert ("tanh" in code) == (model in NOT_IN_LANES)
    found, expected = (
        jax.jit(jax.value_and_grad(fn, has_aux=True))(0.7)
        for fn in (in_lanes, lambda p: total(lax.scan, p))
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


sorted_slope.defjvp(
    lambda primals, tangents: (primals[0], jnp.linalg.eigvalsh(jnp.diag(primals[0])) * tangents[0])
)


@pytest.mark.parametrize(
    "change",
    [
        lambda x, row: damped(x, row[0]),
        lambda x, row: lax.cond(row[0] > 0, jnp.sin, jnp.cos, sorted_slope(x)),
    ],
    ids=["a value that only the derivative reads", "a derivative that is beyond the machine"],
)
def test_derivative_rules_hold(change):
    rng = np.random.default_rng(0)
    starts, records = rng.normal(size=(3, 2)), rng.normal(size=(3, 4, 1))

    def slope(scan):
        def last(start, record):
            return scan(lambda x, row: (change(x, row), True), start, record)[0].sum()

        return jax.grad(lambda starts: jax.vmap(last)(starts, records).sum())(starts)

    assert_trees_close(slope(loops.scan), slope(lax.scan))


def test_second_derivatives_and_nested_batches():
    def final(scan, p, start):
        return scan(lambda x, k: (jnp.sin(p[0] * x) + k * p[1], None), start, jnp.ones(3))[0]

    def hessians(scan):
        fn = jax.hessian(lambda p, start: final(scan, p, start))
        return jax.jit(jax.vmap(fn, (None, 0)))(jnp.array([0.5, 0.2]), jnp.arange(3.0))

    assert_trees_close(hessians(loops.scan), hessians(lax.scan))


@pytest.mark.parametrize("count", [1, 3, 133])
def test_seeds_come_back_in_order_whatever_their_number(count):
    def one(x):
        return loops.scan(lambda total, v: (total + v, total), 0.0, x)[1]

    batch = np.random.default_rng(0).normal(size=(count, 4))
    found = jax.jit(lambda batch: map_seeds(one, batch))(batch)
    assert_trees_close(found, np.cumsum(batch, axis=1) - batch)


def test_a_linear_loop_and_a_gradient_can_be_transposed():
    def transposes(scan):
        def sums(xs):
            return scan(lambda total, x: (total / 2 + x, total), 0.0, xs)[1]

        _, pull = jax.vjp(lambda xs: jnp.sin(sums(xs**2)), jnp.arange(4.0))
        ones = jnp.ones(4)
        return jax.linear_transpose(sums, ones)(ones), jax.linear_transpose(pull, ones)((ones,))

    assert_trees_close(transposes(loops.scan), transposes(lax.scan))


def test_batches_of_batches_that_vary_different_arguments():
    def table(scan):
        def last(p, xs):
            return scan(lambda x, v: (jnp.sin(p * x) + v, x), 1.0, xs)

        return jax.vmap(jax.vmap(jax.jacfwd(last), (0, None)), (None, 1))

    p, xs = np.linspace(0, 1, 3), np.arange(20.0).reshape(4, 5)
    assert_trees_close(table(loops.scan)(p, xs), table(lax.scan)(p, xs))


def test_a_batch_of_no_seeds():
    sums = jax.vmap(lambda xs: loops.scan(lambda total, x: (total + x, total), 0.0, xs)[1])
    assert jax.jit(sums)(np.zeros((0, 3))).shape == (0, 3)


def test_an_exported_loop_needs_nothing_of_ours():
    total = jax.jit(lambda xs: loops.scan(lambda total, x: (total + x, None), 0.0, xs)[0])
    exported = jax.export.export(total)(np.ones(3))
    assert "jaxdse_" in total.lower(np.ones(3)).as_text()
    assert "custom_call" not in exported.mlir_module()
    assert exported.call(np.arange(3.0)) == 3


def test_a_series_that_nobody_reads_is_not_stored():
    def sums(xs):
        return loops.scan(lambda total, x: (total + x, (total, jnp.full(77, x))), 0.0, xs)[1][0]

    assert "x77x" not in jax.jit(sums).lower(np.ones(3)).as_text()


def rows_of(step, start, scan):
    return scan(step, start, jnp.arange(1.0, 4))


def slope_through_rule(factor, scan):
    sine = jax.custom_jvp(jnp.sin)
    sine.defjvp(lambda primals, tangents: (sine(*primals), factor() * tangents[0]))
    return jax.grad(lambda x: rows_of(lambda x, u: (sine(x) + u, None), x, scan)[0])(1.0)


def test_a_derivative_rule_may_read_a_tracer_or_a_variable_that_changes():
    def in_turn():
        return [slope_through_rule(lambda: factor, loops.scan) for factor in (1.0, 2.0)]  # noqa: B023

    of_tracer = jax.jit(jax.vmap(lambda factor: slope_through_rule(lambda: factor, loops.scan)))
    assert of_tracer(jnp.arange(1.0, 4)).tolist() == [1, 8, 27]
    assert jax.jit(in_turn)() == [1, 8]


@pytest.mark.parametrize(
    "wrapped",
    [
        jax.checkpoint,
        lambda step: lambda carry, u: lax.cond(u > 0, step, step, carry, u),
        lambda step: lambda carry, u: (lax.scan(step, carry, u[None])[0], None),
    ],
    ids=["checkpoint", "cond", "scan"],
)
def test_what_stands_still_within_a_nested_function_has_no_tangent(wrapped):
    step = wrapped(lambda carry, u: ((carry[0] * (1 + jnp.sqrt(carry[1])), carry[1] + u), None))
    found = jax.jvp(lambda x: rows_of(step, (x, 0.0), loops.scan)[0][0], (1.0,), (1.0,))
    assert_trees_close(found, (2 + 2 * 3**0.5,) * 2)


def test_checkify_sees_into_the_loop():
    def look_up(indices):
        return loops.scan(lambda total, k: (total + jnp.arange(3.0)[k], None), 0.0, indices)[0]

    checked = jax.jit(checkify.checkify(look_up, errors=checkify.index_checks))
    assert checked(np.array([0, 1, 2]))[0].get() is None
    assert "out-of-bounds" in checked(np.array([0, 1, 3]))[0].get()


def test_rows_of_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="leading axis"):
        loops.scan(lambda _, row: (None, sum(row)), None, (jnp.zeros(6), jnp.ones(2)))


def test_a_second_derivative_can_be_transposed():
    def transposed(scan):
        def last(x):
            return rows_of(lambda x, u: (jnp.sin(u * x), x), x, scan)[0]

        def slope(direction):
            return jax.jvp(last, (0.3,), (direction,))[1]

        return jax.linear_transpose(lambda t: sum(jax.jvp(slope, (t,), (t,))), 1.0)(1.0)

    assert_trees_close(transposed(loops.scan), transposed(lax.scan))
