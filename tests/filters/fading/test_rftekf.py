import numpy as np
import pytest

import jaxdse as dse
from jaxdse.filters.core.moments import Cubature
from jaxdse.filters.fading.rftekf import rftekf, rftekf_repaired
from jaxdse.filters.fading.uniform_family import UniformFamily
from tests import reference

MEAN, VARIANCE = np.array([0.5, 0.7]), np.array([1 / 12, 0.03])


def algorithm_1(p, factors, exact):
    """The paper's box, with its Lemma 2 in equation (37)."""
    x, P, rows = p.mean, p.cov, []
    for y, gamma in zip(p.y, factors, strict=True):
        x, P, seen = p.F @ x, p.F @ P @ p.F.T + p.Q, ~np.isnan(y)
        first = gamma if exact else MEAN
        second = np.outer(first, first) + (0 if exact else np.diag(VARIANCE))
        Lambda = (second * (p.H @ P @ p.H.T) + p.R)[np.ix_(seen, seen)]
        K = (P @ p.H.T * first)[:, seen] @ np.linalg.inv(Lambda)
        x, P = x + K @ (y - gamma * (p.H @ x))[seen], P - K @ Lambda @ K.T
        rows.append((x, P))
    return tuple(map(np.array, zip(*rows, strict=True)))


@pytest.mark.parametrize(
    ("filter", "exact"),
    [
        (rftekf(MEAN, VARIANCE), False),
        (rftekf(MEAN, VARIANCE, moments=Cubature()), False),
        (rftekf_repaired(), True),
    ],
)
def test_against_numpy(filter, exact):
    p = reference.random_linear(3)
    factors = np.random.default_rng(0).uniform(size=p.y.shape)
    factors[2] = 0
    out = dse.run(filter, *p.problem, {"fading": factors})
    reference.assert_trees_close((out.mean, out.cov), algorithm_1(p, factors, exact))


def test_it_asks_for_the_factors():
    with pytest.raises(dse.InputError, match="fading factors"):
        dse.run(rftekf(), *reference.random_linear(3).problem)


def test_the_uniform_family_ties_the_variance_to_the_mean():
    problem = reference.random_linear(3).problem
    tied = dse.run(dse.Filter(sensor=UniformFamily(0.8)), *problem)
    free = dse.run(dse.ftekf_repaired(0.8, 0.4**2 / 12), *problem)
    reference.assert_trees_close((tied.mean, tied.loglik), (free.mean, free.loglik))
