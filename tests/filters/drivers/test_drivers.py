import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.accelerate import loops
from jaxdse.accelerate.jaxprs import primitives
from tests.reference import (
    assert_trees_close,
    central_differences,
    identity,
    pendulum,
    random_linear,
    unit_model,
)


def stacked(results):
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


@pytest.mark.parametrize("make", [dse.ekf, dse.ukf])
def test_batch_vmap_and_steps_agree(make):
    model, prior, ys, u = pendulum()
    batch = dse.run_batch(make(), model, prior, ys, u)
    assert_trees_close(batch, jax.vmap(lambda y: dse.run(make(), model, prior, y, u))(ys))
    assert_trees_close(batch, dse.run_batch(make(), model, prior, ys, u, layout="vmap"))
    state = dse.init(make(), model, prior, {"push": 0.0})
    for k, y in enumerate(ys[2]):
        state, info = dse.step(make(), model, state, y, {"push": u["push"][k]})
        found = state.mean, state.cov, info.nis
        assert_trees_close(found, (batch.mean[2, k], batch.cov[2, k], batch.nis[2, k]))
    assert_allclose(state.loglik, batch.loglik[2])


def batch_loglik(make, ys):
    model, prior, _, u = pendulum()

    def loglik(p):
        noisy = dataclasses.replace(model, Q=p[0] * model.Q, R=model.R + 1e-3 * p[1])
        start = dse.Gaussian(prior.mean * p[2], prior.cov)
        return dse.run_batch(make(), noisy, start, ys, u, keep=["loglik"]).loglik.sum()

    return jax.jit(loglik)


@pytest.mark.parametrize("make", [pytest.param(dse.iterated_ekf, marks=pytest.mark.slow), dse.ckf])
def test_gradients_match_finite_differences(make):
    loglik, p = batch_loglik(make, pendulum()[2]), np.ones(3)
    assert_allclose(jax.grad(loglik)(p), central_differences(loglik, p), rtol=1e-6)


@pytest.mark.parametrize("make", [dse.ekf, pytest.param(dse.ckf, marks=pytest.mark.slow)])
def test_lanes_give_the_same_numbers_and_derivatives(make):
    model, prior, ys, u = pendulum(seeds=11)
    expected = dse.run_batch(make(), model, prior, ys, u, layout="vmap")
    assert_trees_close(dse.run_batch(make(), model, prior, ys, u), expected)
    loglik, p = batch_loglik(make, ys), np.ones(3)
    used = primitives(jax.make_jaxpr(loglik)(p).jaxpr)
    assert "lane_loop" in used
    assert not used & {"cholesky", "lu", "triangular_solve"}
    slopes = central_differences(loglik, p)
    assert_allclose(jax.grad(loglik)(p), slopes, rtol=1e-6)
    assert_allclose(jax.jacfwd(loglik)(p), slopes, rtol=1e-6)


def test_gradient_of_the_information_form():
    p = random_linear(0, 18, 24, steps=4, diagonal=True)
    model, prior, y = p.problem

    @jax.jit
    def loss(scales):
        R = dse.Diagonal(np.diag(p.R) * scales[1])
        out = dse.run(dse.ekf(), dataclasses.replace(model, Q=model.Q * scales[0], R=R), prior, y)
        return out.loglik + out.mean.sum()

    assert_allclose(jax.grad(loss)(np.ones(2)), central_differences(loss, np.ones(2)), rtol=1e-6)


def test_a_long_gradient_is_checkpointed_without_changing(monkeypatch):
    model, prior, ys, u = pendulum(steps=23)

    def slope():
        jax.clear_caches()
        return jax.grad(lambda y: dse.run(dse.ekf(), model, prior, y, u).mean.sum())(ys[0])

    expected = slope()
    monkeypatch.setattr(loops, "MAX_STORED", 10)
    assert_allclose(slope(), expected, atol=1e-12)


def test_new_numbers_compile_nothing():
    traces = []

    def f(x, u):
        traces.append(None)
        return x

    def run(value):
        model = dse.Model(f, identity, [[value]], [[value]])
        prior = dse.Gaussian([value], [[value]])
        dse.run_batch(dse.ftekf(value), model, prior, np.full((2, 3, 1), value))

    run(0.5)
    count = len(traces)
    run(0.7)
    assert len(traces) == count > 0


def test_arguments_may_differ_by_seed():
    model, prior, ys, u = pendulum()
    priors = [dse.Gaussian(prior.mean + k / 10, prior.cov) for k in range(3)]
    inputs = [{"push": u["push"] * k} for k in range(3)]
    out = dse.run_batch(
        dse.ekf(), model, stacked(priors), ys, stacked(inputs), per_seed=["prior", "u"]
    )
    each = [dse.run(dse.ekf(), model, *args) for args in zip(priors, ys, inputs, strict=True)]
    assert_trees_close(out, stacked(each))


def test_a_record_continues_from_the_final_belief():
    model, prior, y = random_linear(0).problem
    first = dse.run(dse.ekf(), model, prior, y[:6], keep=())
    assert first.mean is None
    second = dse.run(dse.ekf(), model, first.final, y[6:], keep=("mean", "var"))
    whole = dse.run(dse.ekf(), model, prior, y)
    assert_trees_close((second.mean, second.sd), (whole.mean[6:], whole.sd[6:]))


def test_a_failed_seed_is_reported_and_leaves_the_others_alone():
    ys = np.ones((3, 4, 1))
    ys[1, 2] = np.inf
    with pytest.warns(dse.Notice, match="1 of 3 runs failed. Run 1:.*step 2"):
        out = dse.run_batch(dse.ekf(), *unit_model(), ys)
    assert list(out.status == dse.Status.OK) == [True, False, True]
    assert out.status.code[1] == dse.Status.MEASUREMENT_NOT_FINITE
    assert np.isfinite(out.mean[::2]).all()


@pytest.mark.parametrize(
    ("f", "noise", "code"),
    [
        (lambda x, u: jnp.log(x - 1), 1.0, dse.Status.PREDICTION_NOT_FINITE),
        (lambda x, u: 0 * x, 0.0, dse.Status.UPDATE_NOT_FINITE),
    ],
)
def test_each_failure_has_its_code(f, noise, code):
    with pytest.warns(dse.Notice, match="step 0"):
        out = dse.run(
            dse.ekf(), dse.Model(f, identity, [[noise]], [[noise]]), unit_model()[1], [[1]]
        )
    assert int(out.status) == code


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filter": dse.ekf}, "Call it first"),
        ({"u": {"a": np.ones(3)}}, r"u\['a'\] has shape \(3,\).*\(2, 1\)"),
        ({"y": np.ones((2, 3))}, r"\(2, 3\).*\(1,\)"),
        ({"keep": ["means"]}, "Did you mean 'mean'"),
        ({"prior": dse.Gaussian([0], [[-1]])}, "negative variance"),
        ({"prior": dse.Gaussian([0], [1])}, r"\(1,\).*\(n, n\)"),
        ({"model": dse.Model(identity, identity, 1.0, [[1]])}, r"Q has shape \(\)"),
        ({"model": dse.Model(identity, identity, [[1]], [[1]], angles=[1])}, "index 1"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    model, prior = unit_model()
    problem = {"filter": dse.ekf(), "model": model, "prior": prior, "y": np.ones((2, 1))}
    with pytest.raises(dse.InputError, match=message):
        dse.run(**problem | change)


@pytest.mark.parametrize("sizes", [(3, 2), (20, 30)])
def test_the_accelerator_path_lowers_for_cuda(sizes):
    model, prior, y = random_linear(0, *sizes, diagonal=True).problem
    batch = jax.jit(lambda ys: dse.run_batch(dse.ekf(), model, prior, ys, layout="vmap").mean)
    exported = jax.export.export(batch, platforms=["cuda"])(np.stack([y] * 4))
    assert exported.platforms == ("cuda",)
    assert "lapack" not in exported.mlir_module()
