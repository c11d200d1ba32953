import dataclasses
import functools

import numpy as np
import pytest

import jaxdse as dse
from jaxdse import parts
from jaxdse.filters.robust.arckf import huber_variance
from tests import reference
from tests.filters.robust import reference as robust_reference

KEEP = ("mean", "cov", "diagnostics")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def contaminated(seed, diagonal=True):
    """Gaps, a frame with nothing, lone outliers, and a burst on all channels."""
    p = reference.random_linear(seed, n=2, m=3, steps=20, missing=0.1, diagonal=diagonal)
    rng = np.random.default_rng(seed)
    p.y += 30 * rng.normal(size=p.y.shape) * (rng.uniform(size=p.y.shape) < 0.15)
    p.y[12:16] += 40
    p.y[5], p.Q = np.nan, p.Q + 0.05 * np.eye(2)
    return p


def agrees(filter, update, diagonal, redraw=True):
    for seed in range(4):
        p = contaminated(seed, diagonal)
        out = dse.run(filter, *p.problem, keep=KEEP)
        expected = robust_reference.run(p, update, redraw)
        reference.assert_trees_close((out.mean, out.cov), expected, 1e-5, 1e-7)


@pytest.mark.parametrize("name", ["huber", "gated", "wolf", "student_t"])
def test_a_comparator_matches_numpy(name):
    agrees(getattr(dse, name)(moments=parts.Taylor()), getattr(robust_reference, name), False)


@pytest.mark.parametrize("diagonal", [True, slow(False)])
def test_arckf_is_the_papers_algorithm(diagonal):
    agrees(dse.arckf(), robust_reference.published, diagonal, redraw=False)


def test_gm_ukf_matches_numpy():
    agrees(dse.gm_ukf(), functools.partial(robust_reference.published, always=True), True)


def test_arckf_repaired_matches_numpy():
    agrees(dse.arckf_repaired(), robust_reference.repaired, True)


def test_mu_is_the_papers_at_its_lambda():
    found = [huber_variance(corner) for corner in (1.0, 1.5, 2.0, np.inf)]
    np.testing.assert_allclose(found, [1.1073, 1.0371, 1.0104, 1], atol=1e-4)


@pytest.mark.parametrize(
    "update",
    [
        parts.RepairedGM(np.inf, np.inf, recover=False),
        slow(parts.GM(np.inf, np.inf, covariance="weighted")),
        slow(parts.GM(np.inf, np.inf, covariance="influence")),
    ],
)
def test_with_everything_off_it_is_kalmans_filter(update):
    p = contaminated(0, diagonal=False)
    out = dse.run(dse.Filter(update=update), *p.problem)
    reference.assert_trees_close((out.mean, out.cov, out.loglik), reference.kalman(p)[:3], 1e-7)


def test_the_repaired_filter_is_free_of_units():
    p, scale = contaminated(1), np.array([1e-5, 1.0, 300.0])
    scaled = dataclasses.replace(
        p, H=scale[:, None] * p.H, R=np.outer(scale, scale) * p.R, y=scale * p.y
    )
    a, b = (dse.run(dse.arckf_repaired(), *q.problem, keep=KEEP) for q in (p, scaled))
    np.testing.assert_allclose(a.mean, b.mean, rtol=1e-6)


def walk(y, variance=1.0, filter=None):
    """A slow random walk, read by one sensor of unit noise."""
    model = dse.Model(reference.identity, reference.identity, [[1e-2]], [[1.0]])
    prior, y = dse.Gaussian([0.0], [[variance]]), np.asarray(y, float)[:, None]
    return dse.run(filter or dse.arckf_repaired(), model, prior, y, keep=KEEP)


def test_a_short_burst_is_ignored_and_reported():
    is_bad = (np.arange(60) >= 20) & (np.arange(60) < 24)
    out = walk(100 * is_bad)
    assert np.abs(out.mean).max() < 0.01
    assert (out.diagnostics["weights"][:, 0] < 0.5).tolist() == is_bad.tolist()


def test_a_lasting_change_is_followed_where_a_gate_stays_shut():
    y = 100 * (np.arange(60) >= 20)
    assert abs(walk(y).mean[-1, 0] - 100) < 1
    assert walk(y, filter=dse.gated()).mean[-1, 0] == 0


def test_a_vague_prior_takes_a_distant_first_reading():
    np.testing.assert_allclose(walk(np.full(60, 5e3), variance=1e8).mean[0], 5e3, rtol=1e-4)


def test_a_known_state_stays_known():
    p = contaminated(2)
    p.F, p.Q, p.cov = np.eye(2), np.diag([0.0, 0.1]), np.diag([0.0, 1.0])
    for filter in (dse.arckf(), dse.arckf_repaired()):
        out = dse.run(filter, *p.problem, keep=KEEP)
        assert out.status.ok
        np.testing.assert_allclose(out.mean[:, 0], p.mean[0])


@pytest.mark.slow
def test_many_channels_and_states():
    p = reference.random_linear(0, n=18, m=40, steps=6, diagonal=True)
    p.y[2, :3], p.Q = 50, p.Q + 0.05 * np.eye(18)
    out = dse.run(dse.arckf_repaired(moments=parts.Taylor()), *p.problem)
    expected = robust_reference.run(p, robust_reference.repaired)
    reference.assert_trees_close((out.mean, out.cov), expected, 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dse.arckf(huber_lambda=0), "huber_lambda must be at least"),
        (lambda: dse.arckf_repaired(projection_threshold=-1), "projection_threshold must be"),
        (lambda: dse.student_t(iterations=0), "iterations must be at least 1"),
        (lambda: parts.GM(covariance="switch"), "Did you mean 'switched'"),
    ],
)
def test_impossible_parameters_are_refused(build, message):
    with pytest.raises(dse.InputError, match=message):
        build()
