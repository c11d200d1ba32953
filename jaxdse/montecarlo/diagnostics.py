"""Is a filter as good as it claims, and as good as any could be?"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from scipy import special

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.noise import varying_noise, with_noise
from jaxdse.filters.drivers.checks import check_record
from jaxdse.numerics import linalg
from jaxdse.numerics.arrays import floats, inputs
from jaxdse.numerics.conditioning import add_information
from jaxdse.numerics.jacobians import jacobian
from jaxdse.numerics.matrices import dense


def chi_square_bounds(
    dimensions: ArrayLike, runs: int = 1, confidence: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """Where a consistent filter's NEES or NIS lies, per dimension and averaged over runs."""
    degrees = np.asarray(dimensions) * runs
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high = (special.chdtri(degrees, (1 + side * confidence) / 2) for side in (1, -1))
        return low / degrees, high / degrees


class Whiteness(NamedTuple):
    """Each channel's autocorrelation from lag 1 on, and the p-value of Ljung and Box's test."""

    autocorrelation: Float[np.ndarray, "lags m"]
    p_value: Float[np.ndarray, " m"]


def whiteness(innovations: Float[ArrayLike, "T m"], lags: int = 20) -> Whiteness:
    """A good filter's innovations, in standard deviations, are white. NaN is a missing value.

    The mean is not taken out: a bias is a fault too.
    """
    values = np.asarray(innovations, float)
    if values.ndim != 2 or not 0 < lags < len(values):
        raise InputError(
            f"innovations has shape {values.shape}, but needs over {lags} rows of channels."
        )
    seen, values = np.isfinite(values), np.where(np.isfinite(values), values, 0)
    shifts = range(1, lags + 1)
    products = np.array([(values[k:] * values[:-k]).sum(axis=0) for k in shifts])
    pairs = np.array([(seen[k:] & seen[:-k]).sum(axis=0) for k in shifts])
    with np.errstate(invalid="ignore", divide="ignore"):
        count, power = seen.sum(axis=0), (values**2).sum(axis=0)
        statistic = np.nansum(count * (count + 2) * (products / power) ** 2 / pairs, axis=0)
        degrees = (pairs > 0).sum(axis=0)
        p_value = special.chdtrc(degrees, np.where(degrees > 0, statistic, np.nan))
        return Whiteness(products / pairs / (power / count), p_value)


def cramer_rao(
    model: Model, prior: Gaussian, states: Float[ArrayLike, "B T n"], u: PyTree = None
) -> Float[Array, "T n n"]:
    """The least error covariance that any filter can have when the noise is Gaussian.

    The recursion is that of Tichavsky, Muravchik and Nehorai, Posterior Cramer-Rao Bounds for
    Discrete-Time Nonlinear Filtering, 1998.

    Args:
        model: With an invertible Q and R that do not depend on the state.
        prior: As in `run`.
        states: True trajectories, over which the expectations are taken.
        u: The inputs of each trajectory, with B and then T in front.
    """
    states, u = floats(states, "states"), inputs(u)
    if states.ndim != 3 or states.shape[2:] != prior.mean.shape:
        raise InputError(
            f"states has shape {states.shape}, but it must be (B, T, {prior.mean.size})."
        )
    first = jax.tree.map(lambda x: x[0], u)
    row = jax.tree.map(lambda x: x[0], first)
    channels = eqx.filter_eval_shape(model.readings, prior.mean, row).shape
    check_record(model, prior, (states.shape[1], *channels), first)
    at_start = with_noise(model, jax.tree.map(lambda x: x[0], varying_noise(model)))
    if (np.linalg.eigvalsh(at_start.process_noise(prior.mean, row)) <= 0).any():
        raise InputError(
            "The bound needs an invertible Q. Give every state a little process noise."
        )
    return _bound(model, prior, states, u)


@eqx.filter_jit
def _bound(model: Model, prior: Gaussian, states: Array, u: PyTree) -> Array:
    def step(bound: Array, frame: tuple) -> tuple[Array, Array]:
        before, now, u, noises = frame
        here = with_noise(model, noises)

        def on_path(path: tuple) -> tuple[Array, Array, Array]:
            before, now, u = path
            F = jacobian(lambda x: here.transition(x, u), before)
            H = jacobian(lambda x: here.readings(x, u), now)
            Q, R = here.process_noise(before, u), dense(here.sensor_noise(now, u))
            return F, Q, H.T @ linalg.solve(R, H)

        Fs, Qs, gains = jax.lax.map(on_path, (before, now, u))
        F, Q = Fs.mean(axis=0), Qs.mean(axis=0)
        # A Jacobian that differs from path to path tells something about the earlier state.
        spread = jnp.einsum("bij,ik,bkl->jl", Fs - F, linalg.inverse(Q), Fs - F) / len(Fs)
        predicted = F @ add_information(bound, spread)[0] @ F.T + Q
        bound = add_information(predicted, gains.mean(axis=0))[0]
        return bound, bound

    now, u = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), (states, u))
    before = jnp.concatenate([jnp.broadcast_to(prior.mean, now[:1].shape), now[:-1]])
    return jax.lax.scan(step, prior.cov, (before, now, u, varying_noise(model)))[1]
