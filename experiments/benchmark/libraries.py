"""One workload in each library's terms.

Each function gives `solve(q, r, ys)`, which returns every filtered mean and each record's
log-likelihood.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxdse as dse
from benchmark.workloads import Workload


def jaxdse(w: Workload) -> Callable:
    from jaxdse import ckf, ekf, run_batch  # so that no library's first call counts its import

    def solve(q: jax.Array, r: jax.Array, ys: jax.Array) -> tuple:
        model = dse.Model(w.f, w.h, jnp.diag(q), dse.Diagonal(r))
        filter, prior = ckf() if w.cubature else ekf(), dse.Gaussian(w.start, np.diag(w.q))
        out = run_batch(filter, model, prior, ys, w.u, keep=("mean", "loglik"))
        return out.mean, out.loglik

    return solve


def _at(w: Workload, g: Callable) -> Callable:
    """g as a function of the state and the sample's number."""
    return lambda x, k: g(x, jax.tree.map(lambda u: jnp.asarray(u)[k], w.u))


def _batched(one: Callable, layout: str) -> Callable:
    def solve(q: jax.Array, r: jax.Array, ys: jax.Array) -> tuple:
        record = functools.partial(one, q, r)
        return jax.vmap(record)(ys) if layout == "vmap" else jax.lax.map(record, ys)

    return solve


def dynamax(w: Workload, layout: str) -> Callable:
    from dynamax import nonlinear_gaussian_ssm as ssm

    f, h, P = _at(w, w.f), _at(w, w.h), np.diag(w.q)
    options = {"inputs": jnp.arange(w.samples), "output_fields": ["filtered_means"]}

    def one(q: jax.Array, r: jax.Array, y: jax.Array) -> tuple:
        # Its prior is at the first sample, and ours one step before.
        if w.cubature:
            arms = np.sqrt(len(P) * P)
            points = jax.vmap(f, (0, None))(w.start + np.vstack([arms, -arms]), 0)
            mean, cov = points.mean(axis=0), jnp.cov(points.T, bias=True)
        else:
            F = jax.jacfwd(f)(w.start, 0)
            mean, cov = f(w.start, 0), F @ P @ F.T
        model = ssm.ParamsNLGSSM(mean, cov + jnp.diag(q), f, jnp.diag(q), h, jnp.diag(r))
        if w.cubature:
            out = ssm.unscented_kalman_filter(model, y, ssm.UKFHyperParams(1, 0, 0), **options)
        else:
            out = ssm.extended_kalman_filter(model, y, **options)
        return out.filtered_means, out.marginal_loglik

    return _batched(one, layout)


def cuthbert(w: Workload, layout: str) -> Callable:
    import cuthbert
    from cuthbert.gaussian import moments
    from cuthbertlib import quadrature

    rule = quadrature.cubature.weights(len(w.start))

    def conditional(g: Callable, variances: jax.Array, state: object, k: jax.Array) -> Callable:
        chol = jnp.diag(jnp.sqrt(variances))
        if not w.cubature:
            return lambda x: (g(x, k), chol)
        belief = state.mean, state.chol_cov
        A, b, chol_all = quadrature.conditional_moments(
            lambda x: g(x, k), lambda x: chol, *belief, rule, mode="sqrt"
        )
        return lambda x: (A @ x + b, chol_all)

    def one(q: jax.Array, r: jax.Array, y: jax.Array) -> tuple:
        filter = moments.build_filter(
            w.start,
            np.diag(np.sqrt(w.q)),
            lambda state, k: (conditional(_at(w, w.f), q, state, k), state.mean),
            lambda state, k: (conditional(_at(w, w.h), r, state, k), state.mean, y[k]),
        )
        states = cuthbert.filter(filter, jnp.arange(w.samples), filter.init_prepare())
        return states.mean[1:], states.log_normalizing_constant[-1]

    return _batched(one, layout)


def filterpy(w: Workload) -> Callable:
    """It needs NumPy functions and Jacobians, and is given compiled JAX ones."""
    from filterpy import kalman

    def for_numpy(g: Callable) -> Callable:
        compiled = jax.jit(g)
        return lambda x, k: np.asarray(compiled(x, k))

    f, h = _at(w, w.f), _at(w, w.h)
    f, F, h, H = map(for_numpy, (f, jax.jacfwd(f), h, jax.jacfwd(h)))
    n, m = len(w.q), len(w.r)

    def one(q: np.ndarray, r: np.ndarray, y: np.ndarray) -> tuple:
        points = kalman.MerweScaledSigmaPoints(n, 1, 0, 0)
        filter = kalman.ExtendedKalmanFilter(n, m)
        if w.cubature:
            filter = kalman.UnscentedKalmanFilter(n, m, None, h, f, points)
        filter.x, filter.P, filter.Q, filter.R = w.start, np.diag(w.q), np.diag(q), np.diag(r)
        means, loglik = [], 0.0
        for k, sample in enumerate(y):
            if w.cubature:
                filter.predict(dt=k)
                filter.sigmas_f = points.sigma_points(filter.x, filter.P)  # so that they see Q
                filter.update(sample, k=k)
            else:
                filter.F, predicted = F(filter.x, k), f(filter.x, k)
                filter.predict()
                filter.x = predicted
                filter.update(sample, H, h, args=(k,), hx_args=(k,))
            means.append(filter.x)
            loglik += filter.log_likelihood
        return means, loglik

    return lambda q, r, ys: tuple(map(np.array, zip(*(one(q, r, y) for y in ys), strict=True)))
