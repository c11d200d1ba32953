import dataclasses

import numpy as np
import pytest

import jaxdse as dse
from jaxdse.filters.core.moments import Cubature
from jaxdse.filters.fading.ftekf import KnownFading
from tests.reference import assert_trees_close, kalman, random_linear, unit_model


def plain_ftekf(p, mean, variance, full):
    x, P, M, rows = p.mean, p.cov, mean * np.eye(len(p.R)), []
    for y in p.y:
        x, P = p.F @ x, p.F @ P @ p.F.T + p.Q
        R = p.R + np.diag(variance * ((p.H @ x) ** 2 + full * np.diag(p.H @ P @ p.H.T)))
        K = P @ p.H.T @ M @ np.linalg.inv(M @ p.H @ P @ p.H.T @ M + R)
        A = np.eye(len(x)) - K @ M @ p.H
        x, P = x + K @ (y - M @ p.H @ x), A @ P @ A.T + K @ R @ K.T
        rows.append((x, P))
    return tuple(map(np.array, zip(*rows, strict=True)))


@pytest.mark.parametrize("moments", [None, Cubature()])
@pytest.mark.parametrize("make", [dse.ftekf, dse.ftekf_repaired])
def test_matches_the_equations_in_numpy(make, moments):
    p, mean = random_linear(0, missing=0), np.array([0.4, 0.7])
    out = dse.run(make(mean, 0.05, moments=moments), *p.problem)
    assert_trees_close((out.mean, out.cov), plain_ftekf(p, mean, 0.05, make is dse.ftekf_repaired))


def test_only_the_repaired_filter_has_the_true_innovation_variance():
    rng, (model, _), draws = np.random.default_rng(0), unit_model(), 400_000
    y = rng.uniform(size=draws) * rng.normal(1, 10**0.5, draws) + rng.normal(size=draws)
    printed, repaired = (
        dse.run(
            make(), model, dse.Gaussian([1], [[9]]), [[0]], keep="innovation_var"
        ).innovation_var
        for make in (dse.ftekf, dse.ftekf_repaired)
    )
    assert repaired.item() == pytest.approx(y.var(), rel=0.01)
    assert printed.item() < 0.85 * y.var()


def test_known_factors_are_a_scaled_h():
    p, factors = random_linear(0), np.array([0.0, 0.3])
    u = {"fading": np.tile(factors, (len(p.y), 1))}
    out = dse.run(dse.Filter(sensor=KnownFading()), *p.problem, u)
    expected = kalman(dataclasses.replace(p, H=factors[:, None] * p.H))
    assert_trees_close((out.mean, out.cov, out.loglik, out.nis), expected)


def test_what_makes_no_sense_is_refused():
    model, prior = unit_model()
    with pytest.raises(dse.InputError, match="fading_mean must be between 0 and 1"):
        dse.ftekf(1.5)
    with pytest.raises(dse.InputError, match=r"\(2,\).*\(1,\)"):
        dse.run(dse.ftekf([0.5, 0.5]), model, prior, [[1]])
    with pytest.raises(dse.InputError, match="angle cannot fade"):
        dse.run(dse.ftekf(), dataclasses.replace(model, angles=[0]), prior, [[1]])
    with pytest.raises(dse.InputError, match=r"u\['fading'\]"):
        dse.run(dse.Filter(sensor=KnownFading()), model, prior, [[1]])
