import dataclasses

import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse import parts, studies
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.learned.clues import Scores
from jaxdse.studies.outliers import OUTLINE
from tests.reference import central_differences, product

FILTER = dse.learned_robust()


def linear(F, H, Q, R):
    F, H = (jax.tree_util.Partial(product, jnp.asarray(A)) for A in (F, H))
    return dse.Model(F, H, Q, R)


def system(n, m, seed=0, samples=60, records=1):
    """A stable one, with correlated process noise: its matrices, prior, states and readings."""
    random = np.random.default_rng(seed)
    F, H = 0.97 * np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(m, n))
    root, states = 0.2 * random.normal(size=(n, n)) / n**0.5, [random.normal(size=(records, n))]
    for _ in range(samples):
        states.append(states[-1] @ F.T + random.normal(size=(records, n)) @ root.T)
    states = np.stack(states[1:], axis=1)
    matrices = F, H, root @ root.T, np.eye(m)
    return matrices, dse.Gaussian(np.zeros(n), np.eye(n)), states, random.normal(states @ H.T)


(F, H, Q, R), PRIOR, _, (Y,) = system(3, 4)
Y[10, 1], Y[20:25, 2], Y[30] = 40, np.nan, np.nan
MODEL = linear(F, H, Q, R)


def test_the_scores_are_those_of_their_definitions():
    P, v = Q + np.eye(3), np.array([0.5, -3, 1, 2])
    sample = Measurement(0 * v, jnp.asarray(v), jnp.ones(4, bool), jnp.asarray(H), jnp.asarray(R))
    scores = Scores.of(PRIOR, dse.Gaussian(np.ones(3), P), sample)
    S = H @ P @ H.T + R
    nis = v @ np.linalg.solve(S, v)
    others = [np.delete(np.arange(4), i) for i in range(4)]
    without = [v[k] @ np.linalg.solve(S[np.ix_(k, k)], v[k]) for k in others]
    assert_allclose(scores.left_out, nis - np.array(without))
    vague = [v @ np.linalg.solve(S + 1e9 * np.outer(column, column), v) for column in H.T]
    assert_allclose(scores.t**2, nis - np.array(vague), rtol=1e-5)
    K = P @ H.T @ np.linalg.inv(S)
    assert_allclose(scores.k, K @ v / np.sqrt(np.diag(K @ S @ K.T)))


@hypothesis.given(st.lists(st.floats(-6, 6), min_size=7, max_size=7), st.randoms())
def test_neither_units_nor_order_matter(decades, random):
    def change(decades):
        order = random.sample(range(len(decades)), len(decades))
        return np.diag(10.0 ** np.array(decades))[order]

    A, B = change(decades[:3]), change(decades[3:])
    model = linear(A @ F @ np.linalg.inv(A), B @ H @ np.linalg.inv(A), A @ Q @ A.T, B @ R @ B.T)
    y = (Y * B.sum(axis=0))[:, B.argmax(axis=1)]
    out = dse.run(FILTER, model, dse.Gaussian(np.zeros(3), A @ A.T), y)
    expected = dse.run(FILTER, MODEL, PRIOR, Y).mean
    assert_allclose(out.mean @ np.linalg.inv(A).T, expected, atol=1e-6)


def test_a_channel_that_is_never_read_might_as_well_not_exist():
    lacking = dse.run(FILTER, MODEL, PRIOR, np.where([1, 1, 0, 1], Y, np.nan))
    kept = [0, 1, 3]
    smaller = dse.run(FILTER, linear(F, H[kept], Q, np.eye(3)), PRIOR, Y[:, kept])
    assert_allclose(lacking.mean, smaller.mean, atol=1e-9)
    assert_allclose(lacking.mean[30], F @ lacking.mean[29])


@pytest.mark.parametrize("wild", [1e3, 1e12, 1e100])
def test_a_wild_reading_is_let_go(wild):
    y = np.where(Y == 40, wild, Y)
    out = dse.run(FILTER, MODEL, PRIOR, y)
    expected = dse.run(FILTER, MODEL, PRIOR, np.where(Y == 40, np.nan, Y))
    assert out.status.ok
    assert (np.abs(out.mean - expected.mean) < expected.sd).all()


def test_the_gradient_is_that_of_finite_differences():
    def loss(log_scales):
        net = jax.tree.map(lambda x: x * jnp.exp(log_scales[1]), FILTER.update.net)
        filter = eqx.tree_at(lambda filter: filter.update.net, FILTER, net)
        model = dataclasses.replace(MODEL, Q=jnp.exp(log_scales[0]) * Q)
        return dse.run(filter, model, PRIOR, Y).loglik

    at = jnp.zeros(2)
    assert_allclose(jax.grad(loss)(at), central_differences(loss, at), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(1, 1), (5, 1), (2, 30), (12, 12), (40, 25)])
def test_on_sizes_that_it_never_saw_it_costs_little_and_resists_outliers(n, m):
    matrices, prior, states, ys = system(n, m, seed=1, samples=200, records=16)
    hit = np.random.default_rng(0).uniform(size=ys.shape) < 0.1
    spoilt = np.where(hit, 10 * ys - 9 * states @ matrices[1].T, ys)

    def error(filter, ys):
        out = dse.run_batch(filter, linear(*matrices), prior, ys)
        return np.sqrt(np.mean((out.mean - states) ** 2))

    assert error(FILTER, ys) < 1.05 * error(dse.ekf(), ys)
    assert error(FILTER, spoilt) < 1.15 * error(dse.student_t(moments=parts.Taylor()), spoilt)


@pytest.mark.slow
def test_it_takes_exact_states_and_can_be_smoothed_and_run_live():
    (F, H, Q, R), _, (states,), (y,) = system(3, 4, samples=200)
    model = linear(
        np.pad(F, (0, 1)) + np.diag([0, 0, 0, 1]), np.pad(H, [(0, 0), (0, 1)]), np.pad(Q, (0, 1)), R
    )
    prior = dse.Gaussian([0, 0, 0, 5], np.diag([1, 1, 1, 0]))
    filtered, smoothed = (drive(FILTER, model, prior, y) for drive in (dse.run, dse.smooth))
    assert (filtered.mean[:, 3] == 5).all()
    errors = [np.mean((out.mean[:, :3] - states) ** 2) for out in (filtered, smoothed)]
    assert errors[1] < 0.8 * errors[0]
    state = dse.init(FILTER, model, prior)
    for sample in y[:20]:
        state, _ = dse.step(FILTER, model, state, sample)
    assert_allclose(state.mean, filtered.mean[19])


@pytest.mark.slow
@pytest.mark.parametrize(("plant_noise", "most"), [(0, 0.55), (1, 0.85)])
def test_the_shipped_weights_beat_the_repaired_arckf_on_a_generator(plant_noise, most):
    settings = {"generator": 9, "process_noise": "small", "plant_noise": plant_noise}
    ratios = []
    for case in OUTLINE.cases:
        found = studies.compare(
            "outliers",
            "learned-robust,arckf-repaired",
            case=case,
            settings=settings,
            seeds=16,
            seed=3,
        )
        learned, repaired = found.filters.values()
        assert learned["lost"] == learned["diverged"] == 0
        ratios += [learned["rmse"][name] / x for name, x in repaired["rmse"].items()]
    assert np.exp(np.log(ratios).mean()) < most


def test_the_shipped_weights_are_those_of_the_untrained_architecture():
    untrained = parts.LearnedRobust()
    assert jax.tree.map(jnp.shape, untrained) == jax.tree.map(jnp.shape, FILTER.update)
