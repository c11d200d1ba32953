import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdse as dse
from jaxdse.filters.core.moments import Cubature
from jaxdse.filters.fading.ftekf import Fading
from jaxdse.filters.fading.quadrature import Quadrature, quadrature
from tests import reference

GRID = (np.arange(400_000) + 0.5) / 400_000


def exact(mean, variance, noise, y, factors=GRID, chances=None):
    """The posterior's mean and variance and the log-likelihood, as a dense mixture of Gaussians."""
    S = factors**2 * variance + noise
    weights = stats.norm.pdf(y, factors * mean, np.sqrt(S))
    weights *= 1 / len(factors) if chances is None else chances
    means = mean + factors * variance * (y - factors * mean) / S
    centre = np.average(means, weights=weights)
    spread = np.average(variance * noise / S + (means - centre) ** 2, weights=weights)
    return centre, spread, np.log(weights.sum())


def one_step(filter, mean, variance, noise, y):
    model = dse.Model(reference.identity, reference.identity, [[0.0]], [[noise]])
    out = dse.run(filter, model, dse.Gaussian([mean], [[variance]]), jnp.array([[y]]))
    return out.mean[0, 0], out.cov[0, 0, 0], out.loglik


def assert_matches(found, expected, variance, tolerance):
    scale = np.array([variance**0.5, variance, 1])
    np.testing.assert_allclose(np.array(found) / scale, np.array(expected) / scale, atol=tolerance)


@given(
    mean=st.floats(-2, 2),
    log_sd=st.floats(-3, 0),
    log_noise=st.floats(-3, 0),
    factor=st.floats(0, 1),
    error=st.floats(-4, 4),
    kick=st.floats(-4, 4),
)
def test_one_update_has_the_exact_moments(mean, log_sd, log_noise, factor, error, kick):
    y = factor * (mean + error * 10**log_sd) + kick * 10**log_noise
    problem = mean, 100**log_sd, 100**log_noise, y
    assert_matches(one_step(quadrature(), *problem), exact(*problem), 100**log_sd, 2e-3)


@pytest.mark.parametrize("y", [1.15, -0.1])
def test_a_reading_that_no_factor_explains(y):
    problem = 1.0, 1e-4, 1e-4, y
    assert_matches(one_step(quadrature(), *problem), exact(*problem), 1e-4, 2e-3)


@pytest.mark.parametrize(
    ("filter", "factors", "chances"),
    [
        (quadrature(0.8, 0.4**2 / 12), 0.6 + 0.4 * GRID, None),
        (quadrature(0.4, 0.04, law="beta"), GRID, stats.beta.pdf(GRID, 2, 3) / len(GRID)),
        (quadrature(0.7, law="bernoulli"), np.array([0.0, 1.0]), np.array([0.3, 0.7])),
    ],
)
def test_other_laws(filter, factors, chances):
    problem = 1.0, 0.09, 0.04, 0.55
    assert_matches(one_step(filter, *problem), exact(*problem, factors, chances), 0.09, 1e-5)


@pytest.mark.parametrize("moments", [None, Cubature()])
def test_without_fading_it_is_kalmans_filter_gaps_included(moments):
    p = reference.random_linear(1, diagonal=True)
    out = dse.run(quadrature(1.0, 0.0, moments=moments), *p.problem)
    found = out.mean, out.cov, out.loglik, out.nis
    reference.assert_trees_close(found, reference.kalman(p), rtol=1e-5, atol=1e-6)


def test_gradient_of_the_likelihood():
    model, prior, ys, u = reference.pendulum(seeds=1)
    y = ys[0] * np.random.default_rng(0).uniform(0.3, 0.9, ys[0].shape)

    @jax.jit
    def loglik(statistics):
        return dse.run(quadrature(*statistics), model, prior, y, u).loglik

    at = np.array([0.6, 0.03])
    np.testing.assert_allclose(
        jax.grad(loglik)(at), reference.central_differences(loglik, at), rtol=1e-4
    )


def test_refusals():
    with pytest.raises(dse.InputError, match="no sensor"):
        dse.Filter(sensor=Fading(), update=Quadrature())
    with pytest.raises(dse.InputError, match="Unknown fading law"):
        quadrature(law="normal")
    with pytest.raises(dse.InputError, match="Beta"):
        quadrature(0.5, 0.3, law="beta")
    with pytest.raises(dse.InputError, match="diagonal R"):
        dse.run(quadrature(), *reference.random_linear(0).problem)
