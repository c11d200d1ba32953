import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdse as dse
from jaxdse.accelerate.one_kernel import as_one_kernel
from jaxdse.accelerate.packing import Field, Packed
from tests.reference import assert_trees_close, identity, pendulum, random_linear, unit_model


def test_steps_compose_with_scan_vmap_and_grad():
    model, prior, ys, u = pendulum()

    def by_steps(y):
        def take(state, sample):
            return dse.step(dse.ekf(), model, state, *sample)[0], None

        return jax.lax.scan(take, dse.init(dse.ekf(), model, prior), (y, u))[0].loglik

    def at_once(y):
        return dse.run(dse.ekf(), model, prior, y, u).loglik

    assert_trees_close(*(jax.jit(jax.vmap(jax.value_and_grad(f)))(ys) for f in (by_steps, at_once)))


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray, list, pd.Series])
@pytest.mark.parametrize("size", [2, 24])
def test_a_sample_may_be_any_kind_of_vector(kind, size):
    model, prior, y = random_linear(0, size, 3, steps=3).problem
    filter = dse.ekf()
    state = dse.init(filter, model, prior)
    for sample in y:
        state, info = dse.step(filter, model, state, kind(sample))
    out = dse.run(filter, model, prior, y, keep=("loglik", "predicted_cov"))
    found = state.mean, state.cov, state.loglik, info.predicted.cov
    assert_trees_close(found, (out.final.mean, out.final.cov, out.loglik, out.predicted_cov[-1]))
    assert state.steps == 3
    assert state.status.ok


@pytest.mark.parametrize("stamp", [2**62 + 1, np.array(2**62 + 1), np.array(True), np.True_, 1.0])
def test_an_input_keeps_its_type_and_every_digit(stamp):
    model = dse.Model(lambda x, u: x + u % 2, identity, [[0.0]], [[1.0]])
    state = dse.init(dse.ekf(), model, dse.Gaussian([0.0], [[1.0]]), stamp)
    assert dse.step(dse.ekf(), model, state, [np.nan], stamp)[0].mean == 1


def test_new_numbers_compile_nothing_and_are_used():
    traces = []

    def f(x, u):
        traces.append(None)
        return x

    def gain(variance):
        model = dse.Model(f, identity, [[0.0]], [[variance]])
        state = dse.init(dse.ekf(), model, dse.Gaussian([0.0], [[1.0]]))
        return dse.step(dse.ekf(), model, state, np.ones(1))[0].mean

    assert gain(1.0) == pytest.approx(1 / 2)
    count = len(traces)
    assert gain(3.0) == pytest.approx(1 / 4)
    assert len(traces) == count > 0


def test_a_step_is_differentiable_in_the_filter():
    model, prior = unit_model()

    def by_step(mean):
        filter = dse.ftekf(mean)
        return dse.step(filter, model, dse.init(filter, model, prior), np.ones(1))[1].loglik

    def at_once(mean):
        return dse.run(dse.ftekf(mean), model, prior, np.ones((1, 1))).loglik

    assert_trees_close(jax.grad(by_step)(0.6), jax.grad(at_once)(0.6))


def test_a_step_is_differentiable_in_what_the_model_closes_over():
    _, prior = unit_model()

    def model(a):
        return dse.Model(lambda x, u: a * x, identity, [[0.1]], [[0.1]])

    def by_step(a):
        state = dse.init(dse.ekf(), model(a), prior)
        return dse.step(dse.ekf(), model(a), state, np.ones(1))[0].loglik

    def at_once(a):
        return dse.run(dse.ekf(), model(a), prior, np.ones((1, 1))).loglik

    assert_trees_close(jax.grad(by_step)(0.9), jax.grad(at_once)(0.9))


@pytest.mark.parametrize("kind", [float, int])
def test_a_step_sees_an_array_that_was_changed_in_place(kind):
    filter, level = dse.ekf(), np.ones(1, kind)
    f = jax.tree_util.Partial(lambda level, x, u: level + 0 * x, level)
    model = dse.Model(f, identity, [[1.0]], [[1.0]])
    state = dse.init(filter, model, dse.Gaussian([0.0], [[1.0]]))
    assert dse.step(filter, model, state, [np.nan])[0].mean == 1
    level[:] = 2
    assert dse.step(filter, model, state, [np.nan])[0].mean == 2


@pytest.mark.parametrize("flag", [True, np.True_])
def test_numpy_parameters_and_flags_reach_the_kernel_in_one_vector(flag, monkeypatch):
    counts = []

    def counted(fn):
        kernel = as_one_kernel(fn)
        return lambda *args: counts.append(len(jax.tree.leaves(args))) or kernel(*args)

    monkeypatch.setattr("jaxdse.accelerate.packing.as_one_kernel", counted)
    f = jax.tree_util.Partial(lambda level, x, u: jnp.where(~u, x, level), np.ones(1))
    model = dse.Model(f, identity, [[1.0]], [[1.0]])
    state = dse.init(dse.ekf(), model, dse.Gaussian([0.0], [[1.0]]), flag)
    assert dse.step(dse.ekf(), model, state, [np.nan], flag)[0].mean == 1
    assert counts[-1] == 1


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize("transform", [jax.jit, lambda fn: fn])
def test_a_state_holds_any_kind_of_memory_exactly(is_double, transform):
    class Memory(Packed):
        tree = Field()

    with jax.enable_x64(is_double):
        limits = jnp.iinfo(jnp.result_type(int))
        counts = jnp.array([limits.min, -1, limits.max - 1])
        tree = jnp.array([0.5 - 2j]), counts, jnp.uint32(2**32 - 1), jnp.array(True)
        key = jax.random.split(jax.random.key(3))
        found, found_key = transform(lambda x: Memory.of(tree=x))((tree, key)).tree
        assert (found_key == key).all()
        for ours, theirs in zip(found, tree, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_state_owns_its_numbers():
    model, prior = unit_model()
    filter, sample = dse.ekf(), np.ones(1)
    first, _ = dse.step(filter, model, dse.init(filter, model, prior), sample)
    before = first.mean.copy()
    sample[:] = 50
    assert dse.step(filter, model, first, sample)[0].mean > before
    assert first.mean == before


def test_both_results_in_place_of_the_state_are_refused():
    model, prior = unit_model()
    both = dse.step(dse.ekf(), model, dse.init(dse.ekf(), model, prior), np.ones(1))
    with pytest.raises(dse.InputError, match="the first of step's two results"):
        dse.step(dse.ekf(), model, both, np.ones(1))
