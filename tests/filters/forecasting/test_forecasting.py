import dataclasses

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
from jaxdse.filters.forecasting.ahekf import ahekf, ahekf_repaired, hekf, holt_ekf
from jaxdse.filters.forecasting.h_infinity import HInfinity
from jaxdse.filters.forecasting.holt import Holt
from jaxdse.filters.forecasting.innovation_gate import InnovationGate
from jaxdse.filters.forecasting.sage_husa import SageHusa
from jaxdse.filters.plain.least_squares import LeastSquares
from tests import reference

KEEP = ("mean", "cov", "diagnostics")
ALPHA, BETA, B, PHI, LAMBDA = 0.7, 0.2, 0.9, 1.5, 6.0
FILTERS = {
    "ekf": holt_ekf(ALPHA, BETA),
    "hekf": hekf(ALPHA, BETA, LAMBDA),
    "ahekf": ahekf(ALPHA, BETA, B, PHI),
    "repaired": ahekf_repaired(ALPHA, BETA, B, PHI),
}


def problem(seed, missing=0.0):
    p = reference.random_linear(seed, n=2, m=3, steps=14, missing=missing, diagonal=True)
    p.y[:] *= 0.5
    p.y[9:11] += p.H @ [9.0, -7.0]
    return dataclasses.replace(p, Q=0.3 * np.eye(2))


def by_the_paper(p, name):
    """With the paper's own F, G, eta and L, and with missing channels struck out."""
    inv, eye = np.linalg.inv, np.eye(len(p.mean))
    x, P, Q, R = p.mean, p.cov, p.Q, np.diag(p.R).copy()
    forecast, level, trend, counts, observed, rows = x, x, 0 * x, np.zeros(len(R)), None, []
    for k, y in enumerate(p.y, 1):
        F = ALPHA * (1 + BETA)
        G = (1 + BETA) * (1 - ALPHA) * forecast - BETA * level + (1 - BETA) * trend
        new = ALPHA * x + (1 - ALPHA) * forecast
        level, trend = new, BETA * (new - level) + (1 - BETA) * trend
        forecast, Pf, seen = F * x + G, F**2 * P + Q, ~np.isnan(y)
        H, v = p.H[seen], (y - p.H @ forecast)[seen]
        if name == "ahekf":
            R = R * np.exp(np.abs(v))
        Rk = np.diag(R[seen])
        S, switched = H @ Pf @ H.T + Rk, False
        if name == "repaired" and k > 5 and v @ inv(S) @ v > stats.chi2.ppf(0.999, seen.sum()):
            Pf, switched = Pf + PHI**2 * eye, True
        K, eta = Pf @ H.T @ inv(H @ Pf @ H.T + Rk), inv(Pf) + H.T @ inv(Rk) @ H
        x, P = forecast + K @ v, (eye - K @ H) @ Pf
        if name == "hekf":
            P = inv(eta - eye / LAMBDA**2)
        if name == "ahekf":
            observed = np.outer(v, v) if k == 1 else (0.98 * observed + np.outer(v, v)) / 1.98
            if switched := np.linalg.eigvalsh((S - observed) / np.outer(R, R) ** 0.5).min() <= 0:
                P = inv(eta - LAMBDA**2 * (eta - eye / PHI**2) / LAMBDA**2)
        if name in ("ahekf", "repaired"):
            d = (1 - B) / (1 - B**k)
            Q = (1 - d) * Q + d * (K @ np.outer(v, v) @ K.T + P)
        if name == "repaired":
            counts += seen
            d = (1 - B) / (1 - B ** counts[seen])
            R[seen] = (1 - d) * R[seen] + d * ((y - p.H @ x)[seen] ** 2 + np.diag(H @ P @ H.T))
        rows.append((x, P, np.diag(Q), R.copy(), switched))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_is_its_plain_numpy_version(name):
    p = problem(1, missing=0.0 if name == "ahekf" else 0.15)
    if name == "ahekf":  # in small units R grows slowly, and leaves the switch something to do
        squared = {key: 1e-4 * getattr(p, key) for key in ("Q", "R", "cov")}
        p = dataclasses.replace(p, mean=0.01 * p.mean, y=0.01 * p.y, **squared)
    mean, cov, Q, R, switched = by_the_paper(p, name)
    out = dse.run(FILTERS[name], *p.problem, keep=KEEP)
    reference.assert_trees_close((out.mean, out.cov), (mean, cov), rtol=1e-8)
    if name in ("ahekf", "repaired"):
        seen = out.diagnostics
        reference.assert_trees_close((seen["Q_diagonal"], seen["R_diagonal"]), (Q, R), rtol=1e-8)
        assert (seen["reset" if name == "ahekf" else "inflated"] == switched).all()
        assert 0 < switched.sum() < len(switched)


def test_ahekf_puts_an_innovation_into_the_gain_of_that_same_sample():
    out = dse.run(ahekf(), *reference.unit_model(), [[2.0]])
    predicted_var = 1 + (0.601 * (1 + 1e-5)) ** 2
    np.testing.assert_allclose(out.mean, 2 * predicted_var / (predicted_var + np.exp(2)))
    np.testing.assert_allclose(out.loglik, stats.norm.logpdf(2, scale=(predicted_var + 1) ** 0.5))


@given(st.integers(0, 10_000), st.floats(-8, 4), st.floats(0, 0.6))
def test_learnt_noise_stays_positive_and_scales_with_the_unit(seed, decades, missing):
    p, unit = problem(seed, missing), 10.0**decades
    squared = {name: unit**2 * getattr(p, name) for name in ("Q", "R", "cov")}
    scaled = dataclasses.replace(p, mean=unit * p.mean, y=unit * p.y, **squared)
    a = dse.run(FILTERS["repaired"], *p.problem, keep=KEEP)
    b = dse.run(ahekf_repaired(ALPHA, BETA, B, unit * PHI), *scaled.problem, keep=KEEP)
    assert a.status.ok and (a.diagnostics["R_diagonal"] > 0).all()
    assert (np.linalg.eigvalsh(a.cov) > 0).all()
    np.testing.assert_allclose(b.mean / unit, a.mean, rtol=1e-6, atol=1e-8)


def test_an_empty_sample_teaches_nothing():
    p = problem(2)
    p.y[6:9] = np.nan
    seen = dse.run(FILTERS["repaired"], *p.problem, keep=KEEP).diagnostics
    for name in ("Q_diagonal", "R_diagonal"):
        np.testing.assert_array_equal(seen[name][8], seen[name][5])
    assert not seen["inflated"][6:9].any()


def test_holt_learns_a_ramp():
    model, prior = reference.unit_model()
    ramp = np.arange(1.0, 201)[:, None]
    out = dse.run(holt_ekf(0.8, 0.3), model, prior, ramp, keep=("predicted_mean",))
    assert out.predicted_mean[-1, 0] == pytest.approx(200, abs=1e-6)


def test_holt_takes_wrapped_states_the_short_way():
    model, _ = reference.unit_model()
    model = dataclasses.replace(model, state_angles=(0,))
    memory, belief = Holt().init(dse.Gaussian([3.1], [[1.0]]), 1), dse.Gaussian([-3.1], [[1.0]])
    forecast = Holt(0.5, 0.0)(None, model, belief, model.Q, None, memory)
    assert forecast.belief.mean[0] == pytest.approx(np.pi)


def test_a_bound_that_no_filter_meets_is_a_status():
    with pytest.warns(dse.Notice, match="step 0"):
        out = dse.run(hekf(h_infinity_lambda=0.01), *problem(1).problem, keep=KEEP)
    assert out.status == dse.Status.UPDATE_NOT_FINITE


def test_least_squares_forgets_the_past_and_survives_an_empty_sample():
    p = problem(3)
    p.y[4] = np.nan
    static_filter = dse.Filter(update=LeastSquares(2, spread=1e5))
    out = dse.run(static_filter, *dataclasses.replace(p, F=np.eye(2)).problem, keep=KEEP)
    information = p.H.T @ np.linalg.solve(p.R, p.H)
    static = np.linalg.solve(information, p.H.T @ np.linalg.solve(p.R, p.y.T)).T
    static[4] = static[3]
    np.testing.assert_allclose(out.mean, static, atol=1e-5)
    np.testing.assert_allclose(out.cov[0], np.linalg.inv(information), rtol=1e-5)
    with pytest.raises(dse.InputError, match="sigma points"):
        dse.Filter(moments=Cubature(), update=LeastSquares())


def test_the_parts_go_into_a_filter_that_no_paper_has():
    """Cubature points, fading sensors, a gated H-infinity update, and a full R that is learnt."""
    rng, mean, variance = np.random.default_rng(0), 0.8, 0.01
    factors = mean + variance**0.5 * rng.normal(size=(3000, 2))
    y = 3 * factors + 0.5 * rng.normal(size=(3000, 2))
    R = 10 * np.array([[1, 0.05], [0.05, 1]])
    model = dse.Model(reference.identity, lambda x, u: jnp.tile(x, 2), [[1e-8]], R)
    mixed = dse.Filter(
        moments=Cubature(),
        prediction=Holt(1.0, 0.0),
        sensor=Fading(mean, variance),
        update=InnovationGate(update=HInfinity(50.0)),
        adaptation=SageHusa(0.999, learn_Q=False),
    )
    out = dse.run(mixed, model, dse.Gaussian([2.5], [[1.0]]), y, keep=KEEP)
    assert out.mean[-1, 0] == pytest.approx(3, abs=0.05)
    np.testing.assert_allclose(out.diagnostics["R_diagonal"][-1], 0.25, rtol=0.15)


def test_gradients_through_gaps_and_jumps_match_finite_differences():
    p = problem(1, missing=0.15)

    @jax.jit
    def loss(numbers):
        return dse.run(ahekf_repaired(*numbers), *p.problem, keep=("loglik",)).loglik

    at = np.array([ALPHA, BETA, B, PHI])
    np.testing.assert_allclose(jax.grad(loss)(at), reference.central_differences(loss, at), 1e-5)
