"""A model with only a rule for reverse mode, as solvers of differential equations have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse.numerics.jacobians import jacobian, value_and_slope
from tests.reference import Linear, assert_trees_close, central_differences, identity, kalman


@jax.custom_vjp
def decayed(x, rate):
    return x * jnp.exp(-rate / 2)


def decayed_backwards(saved, cotangent):
    x, rate = saved
    return decayed(cotangent, rate), -cotangent @ decayed(x, rate) / 2


decayed.defvjp(lambda *args: (decayed(*args), args), decayed_backwards)


def by_odeint(x, rate):
    return odeint(lambda x, t, rate: -rate * x, x, jnp.array([0, 0.5]), rate)[-1]


def by_diffrax(x, rate):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, x, rate: -rate * x)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.5, 0.05, x, rate).ys[-1]


def problem(solve, n, rate=1.0):
    """x' = -rate x, sampled every half second."""
    model = dse.Model(lambda x, u: solve(x, rate), identity, np.eye(n), np.eye(n))
    return dse.ekf(), model, dse.Gaussian(np.ones(n), np.eye(n))


def exact(y, rate=1.0):
    eye = np.eye(y.shape[1])
    return kalman(Linear(np.exp(-rate / 2) * eye, eye, eye, eye, eye.sum(axis=0), eye, y))


@pytest.mark.parametrize(
    ("solve", "n"),
    [(by_odeint, 1), (decayed, 17), pytest.param(by_diffrax, 1, marks=pytest.mark.slow)],
)
def test_one_step(solve, n):
    out = dse.run(*problem(solve, n), np.ones((1, n)))
    assert_allclose(out.mean, 0.83383, atol=1e-5)
    assert_allclose(out.cov[0], 0.57768 * np.eye(n), atol=1e-5)


def test_every_driver():
    arguments, y = problem(decayed, 1), np.cos(np.arange(50.0))[:, None]
    means = exact(y)[0]
    assert_trees_close(dse.run_batch(*arguments, np.stack([y] * 400)).mean[-1], means)
    assert_trees_close(dse.smooth(*arguments, y).mean[-1], means[-1])
    assert_trees_close(dse.step(*arguments[:2], dse.init(*arguments), y[0])[0].mean, means[0])


@pytest.mark.parametrize("solve", [decayed, pytest.param(by_odeint, marks=pytest.mark.slow)])
def test_the_gradient_through_the_filter(solve):
    y = np.cos(np.arange(3.0))[:, None]

    def loglik(rate):
        return dse.run(*problem(solve, 1, rate[0]), y).loglik

    expected = central_differences(lambda rate: exact(y, rate[0])[2], [0.8])
    assert_allclose(
        jax.jit(lambda rate: value_and_slope(loglik, rate))(np.array([0.8]))[1], expected, rtol=1e-5
    )


@pytest.mark.parametrize("fn", [decayed, lambda x, rate: x * jnp.exp(-rate / 2)])
def test_either_mode_gives_the_derivative(fn):
    x, slope = jnp.ones(1), np.exp(-1)
    assert_allclose(jacobian(lambda x: fn(x, 2.0), x), [[slope]])
    assert_trees_close(value_and_slope(lambda x: fn(x, 2.0)[0], x), (slope, np.array([slope])))


def test_one_parameter_can_be_tuned_through_a_rule_for_reverse_mode():
    def tuned(solve):
        f = jax.tree_util.Partial(lambda rate, x, u: solve(x, rate), jnp.array(1.0))
        model = dse.Model(f, lambda x, u: x, [[1.0]], [[1.0]])
        problem = dse.ckf(), model, dse.Gaussian([1.0], [[1.0]]), np.ones((1, 2, 1))
        return dse.tune(*problem, free="prior.mean", steps=2).losses

    np.testing.assert_allclose(tuned(decayed), tuned(lambda x, rate: x * jnp.exp(-rate / 2)))
