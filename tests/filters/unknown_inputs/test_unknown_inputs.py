import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import cholesky, inv
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse import parts

A, G = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.5], [0.2]])
C = np.array([[1.0, 0.3], [-0.4, 1.0]])
Q, R, P0 = np.diag([0.01, 0.02]), np.diag([0.03, 0.02]), np.diag([0.05, 0.04])
X0, Y = np.array([0.3, -0.2]), np.random.default_rng(0).normal(0, 0.5, (8, 2))


def moved(x, bend, xp=np):
    return A @ x + bend * xp.sin(x[::-1])


def read(x, bend, xp=np):
    return C @ x + bend * xp.cos(2 * x)


def f(bend, x, u):
    return jnp.append(moved(x[:2], bend, jnp) + G @ x[2:], x[2])


def h(bend, x, u):
    return read(x[:2], bend, jnp)


def problem(bend=0.0):
    f_, h_ = (jax.tree_util.Partial(g, jnp.asarray(bend, float)) for g in (f, h))
    model = dse.Model(f_, h_, np.pad(Q, (0, 1)), R, unknown_inputs={"push": 2})
    return model, dse.Gaussian(np.append(X0, 0.0), np.diag([*np.diag(P0), 1.0]))


def algorithm_1(ys, bend, kappa):
    """The paper's box, line by line."""
    x, P, rows = X0, P0, []
    weights = np.array([kappa, 0.5, 0.5, 0.5, 0.5]) / (2 + kappa)

    def cov(a, b):
        return (a - weights @ a).T * weights @ (b - weights @ b)

    for y in ys:
        arms = cholesky((2 + kappa) * P).T
        points = np.array([moved(point, bend) for point in [x, *(x + arms), *(x - arms)]])
        images, Pb = np.array([read(point, bend) for point in points]), cov(points, points)
        H = cov(points, images).T @ inv(Pb)
        W = inv(H @ (Pb + Q) @ H.T + R)
        Pd = inv(G.T @ H.T @ W @ H @ G)
        d = Pd @ G.T @ H.T @ W @ (y - weights @ images)
        points = points + G @ d
        images = np.array([read(point, bend) for point in points])
        S = cov(images, images) + R
        K = cov(points, images) @ inv(S)
        x, P = weights @ points + K @ (y - weights @ images), Pb + Q - K @ S @ K.T
        rows.append((np.append(x, d), P, Pd))
    return map(np.array, zip(*rows, strict=True))


# Cubature points lie sqrt(n + p) deviations out, since the inputs count among the states.
@pytest.mark.parametrize(("filter", "kappa"), [(dse.ukf_ui, 3 - 2), (dse.ckf_ui, 1)])
def test_published_filters_follow_the_papers_algorithm(filter, kappa):
    out = dse.run(filter(), *problem(0.2), Y)
    mean, P, Pd = algorithm_1(Y, 0.2, kappa)
    assert_allclose(out.mean, mean, atol=1e-10)
    assert_allclose(out.cov[:, :2, :2], P, atol=1e-10)
    assert_allclose(out.cov[:, 2:, 2:], Pd, atol=1e-10)


def test_ekf_ui_follows_a_plain_version():
    out, x, d, P, bend = dse.run(dse.ekf_ui(), *problem(0.2), Y), X0, np.zeros(1), P0, 0.2
    for k, y in enumerate(Y):
        F = A + bend * np.diag(np.cos(x))[::-1]
        x, P = moved(x, bend) + G @ d, F @ P @ F.T + Q
        H = C - 2 * bend * np.diag(np.sin(2 * x))
        weighted = G.T @ H.T @ inv(H @ P @ H.T + R)
        change = inv(weighted @ H @ G) @ weighted @ (y - read(x, bend))
        x, d = x + G @ change, d + change
        H = C - 2 * bend * np.diag(np.sin(2 * x))
        K = P @ H.T @ inv(H @ P @ H.T + R)
        x, P = x + K @ (y - read(x, bend)), P - K @ H @ P
        assert_allclose(out.mean[k], np.append(x, d), atol=1e-10)


def kalman_with_drift(ys, drift):
    F, H = np.block([[A, G], [np.zeros((1, 2)), 1]]), np.pad(C, ((0, 0), (0, 1)))
    x, P, rows = np.append(X0, 0), np.diag([*np.diag(P0), 1.0]), []
    for y in ys:
        x, P = F @ x, F @ (P + np.diag([0, 0, drift**2])) @ F.T + np.pad(Q, (0, 1))
        K = P @ H.T @ inv(H @ P @ H.T + R)
        x, P = x + K @ (y - H @ x), P - K @ H @ P
        rows.append((x, P))
    return map(np.array, zip(*rows, strict=True))


def test_the_repaired_filter_is_a_random_walk_of_endless_drift():
    out = dse.run(dse.ckf_ui_repaired(), *problem(), Y)
    mean, cov = kalman_with_drift(Y, 1e3)
    assert_allclose(out.mean, mean, atol=1e-4)
    assert_allclose(out.cov, cov, atol=1e-4)


@hypothesis.given(st.lists(st.floats(-50, 50), min_size=8, max_size=8))
def test_the_repaired_filter_is_exact_without_noise_whatever_the_inputs(pushes):
    states = [X0]
    for push in pushes:
        states.append(A @ states[-1] + G[:, 0] * push)
    out = dse.run(dse.ckf_ui_repaired(), *problem(), np.array(states[1:]) @ C.T)
    assert_allclose(out.mean, np.column_stack([states[1:], pushes]), atol=1e-9)


def test_random_walk_is_kalman_on_the_longer_state():
    out = dse.run(dse.random_walk(0.3), *problem(), Y)
    mean, cov = kalman_with_drift(Y, 0.3)
    assert_allclose(out.mean, mean, atol=1e-12)
    assert_allclose(out.cov, cov, atol=1e-12)


def test_smoothed_random_walk_is_the_joint_gaussians_mean():
    F, H = np.block([[A, G], [np.zeros((1, 2)), 1]]), np.pad(C, ((0, 0), (0, 1)))
    noise = F @ np.diag([0, 0, 0.3**2]) @ F.T + np.pad(Q, (0, 1))
    model, prior = problem()
    steps = np.kron(np.eye(8, 9, 1), np.eye(3)) - np.kron(np.eye(8, 9), F)
    reads, first = np.kron(np.eye(8, 9, 1), H), np.eye(3, 27)
    weighted = reads.T @ np.kron(np.eye(8), inv(R))
    information = steps.T @ np.kron(np.eye(8), inv(noise)) @ steps + weighted @ reads
    information += first.T @ inv(prior.cov) @ first
    mean = inv(information) @ (weighted @ Y.ravel() + first.T @ inv(prior.cov) @ prior.mean)
    out = dse.smooth(dse.random_walk(0.3), model, prior, Y)
    assert_allclose(out.mean, mean.reshape(9, 3)[1:], atol=1e-10)


@pytest.mark.parametrize("filter", [dse.ukf_ui, dse.ckf_ui, dse.ekf_ui, dse.ckf_ui_repaired])
def test_a_lost_sample_keeps_the_last_input(filter):
    y = Y.copy()
    y[3], y[5, 0] = np.nan, np.nan
    out = dse.run(filter(), *problem(0.2), y)
    assert out.status.ok
    assert_allclose(out.mean[3, 2], out.mean[2, 2])
    assert_allclose(out.cov[3, 2, 2], out.cov[2, 2, 2])
    assert out.mean[5, 2] != out.mean[4, 2]


@pytest.mark.parametrize(
    ("gains", "message"),
    [([[1, 0], [0, 1]], "'b' cannot be seen in"), ([[1, 2], [0, 1]], "'b' .* apart from 'a'")],
)
def test_an_input_that_cannot_be_seen_is_named(gains, message):
    def f(x, u):
        return jnp.append(x[:2] + np.array(gains, float) @ x[2:], x[2:])

    model = dse.Model(
        f, lambda x, u: x[:1] * jnp.ones(2), np.eye(4), R, unknown_inputs={"a": 2, "b": 3}
    )
    with pytest.raises(dse.InputError, match=message):
        dse.run(dse.ukf_ui(), model, dse.Gaussian(np.zeros(4), np.eye(4)), Y)


def test_senseless_uses_are_refused():
    model, prior = problem()
    with pytest.raises(dse.InputError, match="needs a model with unknown inputs"):
        dse.run(dse.random_walk(), dse.Model(model.f, model.h, model.Q, R), prior, Y)
    with pytest.raises(dse.InputError, match=r"drift has shape \(2,\)"):
        dse.run(dse.random_walk([1, 2]), model, prior, Y)
    direct = dse.Model(model.f, lambda x, u: x[1:], model.Q, R, unknown_inputs={"push": 2})
    with pytest.raises(dse.InputError, match="'push' directly"):
        dse.run(dse.ekf_ui(), direct, prior, Y)
    with pytest.raises(dse.InputError, match="needs the prediction"):
        dse.Filter(update=parts.UnknownInput())
