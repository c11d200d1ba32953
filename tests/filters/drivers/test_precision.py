"""Singular covariances, vague priors and precise sensors, on both sides of every threshold."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.filters.robust.jumps import FollowJumps
from jaxdse.numerics import linalg
from tests.filters.drivers.many_digits import in_many_digits, stiff_linear
from tests.reference import (
    assert_trees_close,
    central_differences,
    identity,
    pendulum,
    product,
    random_linear,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxdse.Notice")
slow = pytest.mark.slow


def in_form(filter, square_root):
    return dataclasses.replace(filter, square_root=square_root)


def assert_right_or_reported(out, exact, ratio, unit):
    if out.status.ok:
        # A deviation that is exactly zero cannot be met to 1 %.
        assert_allclose(out.sd, exact.sd, rtol=0.01, atol=1e-9 * unit)
        allowed = 0.05 * exact.sd + 1e-9 * (unit + np.abs(exact.mean).max())
        assert (np.abs(out.mean - exact.mean) <= allowed).all()
    else:
        assert ratio > 1e12 and out.status == dse.Status.PRECISION_LOST


@pytest.mark.parametrize(
    ("make", "n", "m"),
    [
        (dse.ekf, 3, 2),
        pytest.param(dse.ukf, 16, 17, marks=slow),
        pytest.param(dse.ckf, 17, 16, marks=slow),
        pytest.param(dse.ekf, 24, 40, marks=slow),
    ],
)
def test_filter_and_smoother_agree_with_many_digits_or_say_so(make, n, m):
    @settings(max_examples=120 // n)
    @given(st.integers(0, 2**31), st.sampled_from([1e12, 1e16, 1, 1e4, 1e7, 1e9, 1e14]))
    def check(seed, ratio):
        p = stiff_linear(seed, n, m, ratio, steps=6)
        for driver, exact in zip((dse.run, dse.smooth), in_many_digits(p), strict=True):
            assert_right_or_reported(driver(make(), *p.problem), exact, ratio, p.R[0, 0] ** 0.5)

    check()


def test_a_traced_prior_gets_the_form_that_a_plain_one_would():
    problems = [stiff_linear(5, 3, 2, ratio) for ratio in (1, 1e12, 1e15)]

    @jax.jit
    def filtered(model, prior, y):
        return dse.run_batch(dse.ekf(), model, prior, y[None])

    for p in problems:
        out = filtered(*p.problem)
        assert out.status.ok.all()
        assert_allclose(out.sd[0], in_many_digits(p)[0].sd, rtol=1e-6)


@pytest.mark.parametrize("sensors", [16, 17])
def test_many_precise_sensors_of_one_vague_state(sensors):
    h = Partial(product, np.ones((sensors, 1)))
    model = dse.Model(identity, h, [[0]], 1e-6 * np.eye(sensors))
    for variance in (1e9, 1e10):
        out = dse.run(dse.ckf(), model, dse.Gaussian([0], [[variance]]), np.ones((1, sensors)))
        assert out.status.ok
        assert_allclose([out.mean.item(), out.cov.item()], [1, 1e-6 / sensors], rtol=1e-6)


def trend(unit=1.0, R=1e-6):
    """A level and its slope, which start unknown. The sensor reads the level in its own unit."""
    F, H = np.array([[1.0, 1], [0, 1]]), np.array([[unit, 0]])
    model = dse.Model(Partial(product, F), Partial(product, H), 1e-8 * np.eye(2), [[R * unit**2]])
    return model, dse.Gaussian(np.zeros(2), 1e10 * np.eye(2)), unit * np.arange(10.0)[:, None]


def test_the_smoother_carries_a_slope_back_to_a_vague_start():
    out = dse.smooth(dse.ekf(), *trend())
    assert out.status.ok
    assert_allclose(out.sd[0, 1], 1.95e-4, rtol=3e-3)


def test_the_covariance_form_says_when_it_cannot_hold_the_answer():
    with pytest.warns(dse.Notice, match="Precision is lost at step 0.*square_root=True"):
        out = dse.run(in_form(dse.ekf(), False), *trend())
    assert out.status == dse.Status.PRECISION_LOST
    assert dse.run(in_form(dse.ekf(), False), *trend(R=1)).status.ok


def test_every_driver_finds_the_square_root_form():
    model, prior, y = trend()
    expected = dse.run(dse.ekf(), model, prior, y)
    assert expected.status.ok
    # In this unit, R is no smaller than the prior, and only the run shows what is lost.
    assert_allclose(dse.run(dse.ekf(), *trend(unit=1e8)).sd, expected.sd, rtol=1e-6)
    state = dse.init(dse.ekf(), model, prior)
    for sample in y:
        state, _ = dse.step(dse.ekf(), model, state, sample)
    assert_allclose(state.cov, expected.cov[-1], rtol=1e-6)


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e8, marks=slow)])
def test_tuning_from_a_vague_prior(unit):
    model, prior, y = trend(unit)
    fit = dse.tune(dse.ekf(), model, prior, y[None], free="Q:scale", steps=1)
    assert_allclose(fit.losses[0], -dse.run(dse.ekf(), model, prior, y).loglik / 10, rtol=1e-6)
    assert fit.filter.square_root is None


def test_least_squares_keeps_its_digits_with_few_states():
    H = np.array([[1e3, 2e3], [3e3, -1e3], [1e3, 1e3]])
    model = dse.Model(identity, Partial(product, H), np.eye(2), 1e-6 * np.eye(3))
    out = dse.run(dse.wls(1), model, dse.Gaussian([0, 0], 1e9 * np.eye(2)), [H @ [1, 2]])
    assert out.status.ok
    assert_allclose(out.cov[0], 1e-6 * np.linalg.inv(H.T @ H), atol=1e-19)


@pytest.mark.parametrize("n", [16, 17])
@pytest.mark.parametrize("square_root", [False, pytest.param(None, marks=slow)])
def test_states_that_start_as_one_value(n, square_root):
    model = dse.Model(identity, lambda x, u: x[:1], np.zeros((n, n)), [[1]])
    prior = dse.Gaussian(np.zeros(n), np.ones((n, n)))
    out = dse.smooth(in_form(dse.ckf(), square_root), model, prior, np.ones((3, 1)))
    assert out.status.ok
    assert_allclose(out.mean, 3 / 4)
    assert_allclose(out.cov, 1 / 4)


@pytest.mark.parametrize("rank", [3, 17])
def test_the_derivative_of_a_large_cholesky_factor(rank):
    B, weights = np.random.default_rng(0).normal(size=(2, 17, 17))

    @jax.jit
    def score(p):
        root = B[:, :rank] + p * weights[:, :rank]
        A = root @ root.T
        return jnp.vdot(weights, linalg.cholesky(A, 1e-10 * jnp.diagonal(A)))

    assert_allclose(jax.grad(score)(0.0), central_differences(score, 0.0), rtol=1e-5)


def test_a_large_indefinite_matrix_has_no_factor():
    assert np.isnan(linalg.cholesky(jnp.ones((17, 17)) - 0.1 * jnp.eye(17))).any()


@pytest.mark.parametrize(
    "filter",
    [
        dse.Filter(moments=dse.parts.Unscented(0.5), update=dse.parts.Iterated(2)),
        pytest.param(dse.student_t(iterations=2), marks=slow),
        pytest.param(dse.ahekf_repaired(gate_phi=1.0), marks=slow),
        pytest.param(dse.Filter(update=FollowJumps((0,))), marks=slow),
    ],
)
def test_both_forms_are_the_same_filter_on_a_nonlinear_model(filter):
    model, prior, ys, u = pendulum()
    ys[0, 12] += 3
    driver = dse.run if isinstance(filter.prediction, dse.parts.Holt) else dse.smooth
    found = (driver(in_form(filter, form), model, prior, ys[0], u) for form in (False, True))
    assert_trees_close(*found, rtol=1e-7)


@slow
def test_the_gradient_through_roots_of_singular_covariances():
    p = random_linear(0, steps=5)

    @jax.jit
    def score(scales):
        model, prior, y = p.problem
        model = dataclasses.replace(model, Q=scales[0] * model.Q, R=scales[1] * model.R)
        prior = dse.Gaussian(prior.mean, scales[2] * np.outer(p.mean, p.mean))
        out = dse.smooth(dse.ekf(), model, prior, y)
        return out.loglik + out.mean.sum() + out.cov.sum()

    assert_allclose(jax.grad(score)(np.ones(3)), central_differences(score, np.ones(3)), rtol=1e-6)


def test_a_filter_without_a_square_root_form_refuses_it():
    with pytest.raises(dse.InputError, match="HInfinity has no square-root form"):
        dse.run(in_form(dse.hekf(), True), *trend())


def test_the_information_form_takes_a_vague_diagonal_prior_without_roots():
    H = np.random.default_rng(0).normal(size=(30, 17))
    model = dse.Model(identity, Partial(product, H), np.eye(17), 1e-4 * np.eye(30))
    prior = dse.Gaussian(np.zeros(17), 1e12 * np.eye(17))
    y = np.ones((2, 2, 30))
    y[1, 0, 10:] = np.nan  # too few readings, so some directions stay vague beside precise ones
    out = dse.run_batch(in_form(dse.ekf(), False), model, prior, y)
    assert_allclose(out.cov[0, 0], 1e-4 * np.linalg.inv(H.T @ H), rtol=1e-6)
    assert out.status.code.tolist() == [dse.Status.OK, dse.Status.PRECISION_LOST]


@slow
def test_the_smoother_undoes_dynamics_that_forget_most_directions():
    p = stiff_linear([100, 40, 3, 13], 40, 3, 1e13)
    assert_allclose(dse.smooth(dse.ekf(), *p.problem).sd, in_many_digits(p)[1].sd, rtol=0.01)


@slow
def test_sigma_points_do_not_take_a_singular_prior_for_a_loss():
    p = stiff_linear([100, 16, 16, 12], 16, 16, 1e12)
    assert dse.run(dse.ckf(), *p.problem).status.ok


def test_one_state_of_any_vagueness_is_right_or_reported():
    model = dse.Model(identity, identity, [[0]], [[1e-6]])
    for variance in (1e20, 1e26, 1e30):
        out = dse.run(dse.ekf(), model, dse.Gaussian([1], [[variance]]), [[1], [1.002]])
        assert out.status.ok
        assert_allclose([*out.cov.ravel(), out.mean[1, 0]], [1e-6, 5e-7, 1.001])
    out = dse.run(dse.ckf(), model, dse.Gaussian([1], [[1e30]]), [[1], [1.002]])
    assert out.status == dse.Status.PRECISION_LOST
