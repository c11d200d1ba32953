import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxdse as dse
from jaxdse.filters.core.moments import Cubature, Unscented
from tests.reference import assert_trees_close, identity, pendulum, position, swing


def textbook_step(model, prior, y, u, alpha, beta, kappa, redraw):
    n = len(prior.mean)
    spread = alpha**2 * (n + kappa)
    Wm = np.array([1 - n / spread] + [1 / (2 * spread)] * (2 * n))
    Wc = Wm + np.eye(2 * n + 1)[0] * (1 - alpha**2 + beta)

    def points(x, P):
        arms = np.linalg.cholesky(spread * P).T
        return np.vstack([x, x + arms, x - arms])

    def cov(a, b):
        return (Wc[:, None] * (a - Wm @ a)).T @ (b - Wm @ b)

    X = np.array([swing(x, u) for x in points(prior.mean, prior.cov)])
    x, P = Wm @ X, cov(X, X) + model.Q
    X = points(x, P) if redraw else X
    Y = np.array([position(x, u) for x in X])
    S = cov(Y, Y) + model.R
    K = cov(X, Y) @ np.linalg.inv(S)
    return x + K @ (y - Wm @ Y), P - K @ S @ K.T


@pytest.mark.parametrize("redraw", [True, False])
@pytest.mark.parametrize("settings", [(1, 0, 0), (0.7, 2, 1)])
def test_sigma_points_match_the_textbook_on_a_nonlinear_model(settings, redraw):
    model, prior, ys, _ = pendulum()
    moments = Cubature(redraw=redraw) if settings[1] == 0 else Unscented(*settings, redraw=redraw)
    out = dse.run(dse.Filter(moments=moments), model, prior, ys[0, :1], {"push": np.zeros(1)})
    expected = textbook_step(model, prior, ys[0, 0], {"push": 0.0}, *settings, redraw)
    assert_trees_close((out.mean[0], out.cov[0]), expected)


def test_the_iterated_filter_finds_the_most_probable_state():
    model = dse.Model(identity, lambda x, u: jnp.exp(x), [[0]], [[0.1]])
    out = dse.run(dse.iterated_ekf(30), model, dse.Gaussian([0], [[1]]), [[4]])
    best = optimize.brentq(lambda x: x - (4 - np.exp(x)) * np.exp(x) / 0.1, 0, 3)
    assert out.mean.item() == pytest.approx(best, abs=1e-9)


def test_a_part_in_the_wrong_place_is_refused():
    with pytest.raises(dse.InputError, match="update must be an instance of Update"):
        dse.Filter(update=Cubature())
