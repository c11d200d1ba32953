"""Plain NumPy versions of what the package computes, and random problems to try them on."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxdse as dse


def product(A, x, u):
    return A @ x


def identity(x, u):
    return x


def unit_model(scale=1.0):
    one = np.full((1, 1), scale)
    return dse.Model(identity, identity, one, one), dse.Gaussian(np.zeros(1), one)


@dataclasses.dataclass
class Linear:
    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    y: np.ndarray

    @property
    def problem(self):
        model = dse.Model(Partial(product, self.F), Partial(product, self.H), self.Q, self.R)
        return model, dse.Gaussian(self.mean, self.cov), self.y


def random_linear(seed, n=3, m=2, steps=12, missing=0.2, diagonal=False):
    """Dense R, singular Q, and gaps."""
    rng = np.random.default_rng(seed)
    F = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    G, B, C = rng.normal(size=(n, n - 1)), rng.normal(size=(m, m)), rng.normal(size=(n, n))
    R = np.diag(rng.uniform(0.5, 2, m)) if diagonal else B @ B.T / m + 0.1 * np.eye(m)
    y = np.where(rng.uniform(size=(steps, m)) < missing, np.nan, rng.normal(size=(steps, m)))
    H, cov = rng.normal(size=(m, n)), C @ C.T / n + 0.1 * np.eye(n)
    return Linear(F, H, G @ G.T / n, R, rng.normal(size=n), cov, y)


def kalman(p):
    """Means, covariances, the log-likelihood and the NIS, by the textbook's equations."""
    x, P, loglik, rows = p.mean, p.cov, 0.0, []
    for y in p.y:
        x, P, nis = p.F @ x, p.F @ P @ p.F.T + p.Q, 0.0
        if (seen := ~np.isnan(y)).any():
            H, v = p.H[seen], y[seen] - p.H[seen] @ x
            S = H @ P @ H.T + p.R[np.ix_(seen, seen)]
            K = P @ H.T @ np.linalg.inv(S)
            loglik += stats.multivariate_normal.logpdf(v, cov=S)
            x, P, nis = x + K @ v, P - K @ S @ K.T, v @ np.linalg.solve(S, v)
        rows.append((x, P, nis))
    means, covs, nis = map(np.array, zip(*rows, strict=True))
    return means, covs, loglik, nis


def joint_posterior(p):
    """Each state given all samples, from one large Gaussian: no recursion at all."""
    steps, n = len(p.y), len(p.mean)
    powers = [np.linalg.matrix_power(p.F, k) for k in range(steps + 1)]
    zero = np.zeros((n, n))
    A = np.block(
        [[powers[k - j] if j <= k else zero for j in range(steps + 1)] for k in range(1, steps + 1)]
    )
    sources = np.kron(np.eye(steps + 1), p.Q)
    sources[:n, :n] = p.cov
    mean, cov, seen = A[:, :n] @ p.mean, A @ sources @ A.T, ~np.isnan(p.y.ravel())
    H, R = np.kron(np.eye(steps), p.H)[seen], np.kron(np.eye(steps), p.R)[np.ix_(seen, seen)]
    K = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R)
    mean, cov = mean + K @ (p.y.ravel()[seen] - H @ mean), cov - K @ H @ cov
    return mean.reshape(steps, n), np.einsum("kikj->kij", cov.reshape(steps, n, steps, n))


def swing(x, u):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0]) + u["push"]])


def position(x, u):
    return jnp.array([jnp.sin(x[0]), jnp.cos(x[0]) + 0.5 * x[1]])


def pendulum(seeds=3, steps=25):
    """A nonlinear model, its prior, records with a gap, and inputs."""
    rng = np.random.default_rng(0)
    u = {"push": 0.01 * rng.normal(size=steps)}
    x, clean = np.array([0.8, 0.0]), []
    for push in u["push"]:
        x = np.array([x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0]) + push])
        clean.append([np.sin(x[0]), np.cos(x[0]) + 0.5 * x[1]])
    ys = np.array(clean) + 0.1 * rng.normal(size=(seeds, steps, 2))
    ys[:, 3, 0] = np.nan
    model = dse.Model(swing, position, 1e-3 * np.eye(2), 1e-2 * np.eye(2))
    return model, dse.Gaussian(np.array([0.7, 0.1]), 0.1 * np.eye(2)), ys, u


def central_differences(fn, x, step=1e-6):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    return np.array([(fn(x + d) - fn(x - d)) / (2 * step) for d in moves]).reshape(x.shape)


def assert_trees_close(a, b, rtol=1e-9, atol=1e-11):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=rtol, atol=atol), a, b)
