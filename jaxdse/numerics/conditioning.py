"""Condition N(0, P) on v = H x + e with e ~ N(0, R), in the form that is cheapest for the sizes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdse.accelerate.loops import worth_keeping
from jaxdse.accelerate.outlook import on_cpu
from jaxdse.accelerate.seeds import any_seed
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.linalg import SMALL, averaged, symmetric
from jaxdse.numerics.matrices import Diagonal, Matrix, dense

_BLOCK = 64
_MAX_INFLATION = 1e4  # of a variance by its correlations; inverting by halves loses its square


class Conditioned(NamedTuple):
    """The mean and covariance of x, and v' S^-1 v and log det S for S = H P H' + R."""

    shift: Float[Array, " n"]
    cov: Float[Array, "n n"]
    nis: Float[Array, ""]
    logdet: Float[Array, ""]


def condition(
    P: Float[Array, "n n"], H: Matrix, R: Array | Diagonal, v: Float[Array, " m"]
) -> Conditioned:
    n, m = len(P), len(v)
    if min(n, m) <= SMALL:
        return by_channel(P, *linalg.decorrelated(dense(H), R, v))
    if takes_information_form(n, R):
        return information_form(P, H, matrices.diagonal(R), v)
    return covariance_form(P, dense(H), dense(R), v)


def takes_information_form(states: int, R: Array | Diagonal) -> bool:
    return isinstance(R, Diagonal) and len(R.diagonal) > states > SMALL


def by_channel(P: Array, H: Array, variances: Array, v: Array) -> Conditioned:
    """Independent channels, one at a time: no factorisation at all."""

    def take(belief: tuple[Array, Array], channel: tuple[Array, Array, Array]) -> tuple:
        (shift, P), (h, r, measured) = belief, channel
        cross, innovation = P @ h, measured - h @ shift
        s = h @ cross + r
        gain = cross * (1 / s)
        if len(P) == 1:  # exact, however vague the state
            P = P * (r * (1 / s))
        else:  # Joseph's form keeps a variance that a precise sensor makes tiny from being zero.
            P = P - jnp.outer(gain, cross)
            P = symmetric(P + jnp.outer(r * gain - P @ h, gain))
        return (shift + gain * innovation, P), (innovation**2 * (1 / s), s)

    (shift, P), (nis, s) = linalg.sweep(take, (jnp.zeros_like(P[0]), P), (H, variances, v))
    return Conditioned(shift, P, nis.sum(), jnp.log(s).sum())


def covariance_form(P: Array, H: Array, R: Array, v: Array) -> Conditioned:
    HP = H @ P
    chol_S = jax.lax.linalg.cholesky(symmetric(HP @ H.T + R), symmetrize_input=False)
    gain = jax.scipy.linalg.cho_solve((chol_S, True), HP).T
    P = P - gain @ HP
    P = symmetric(P + (gain @ R - P @ H.T) @ gain.T)
    white = jax.scipy.linalg.solve_triangular(chol_S, v, lower=True)
    return Conditioned(gain @ v, P, white @ white, 2 * jnp.log(jnp.diagonal(chol_S)).sum())


def by_blocks(P: Array, H: Array, variances: Array, v: Array) -> Conditioned:
    """Independent channels, a block at a time, however their precisions differ."""

    def blocks(x: Array, filler: float) -> Array:
        padding = [(0, -len(x) % _BLOCK)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, constant_values=filler).reshape(-1, _BLOCK, *x.shape[1:])

    def take(belief: tuple[Array, Array], block: tuple[Array, Array, Array]) -> tuple:
        (shift, P), (H, variances, v) = belief, block
        more, P, nis, logdet = covariance_form(P, H, jnp.diag(variances), v - H @ shift)
        return (shift + more, P), (nis, logdet)

    channels = blocks(H, 0), blocks(variances, 1), blocks(v, 0)
    (shift, P), (nis, logdet) = linalg.sweep(take, (jnp.zeros_like(P[0]), P), channels)
    return Conditioned(shift, P, nis.sum(), logdet.sum())


def information_form(P: Array, H: Matrix, variances: Array, v: Array) -> Conditioned:
    """Works on n x n matrices alone, however many independent channels there are."""
    weights = 1 / jnp.where(variances == 0, 1, variances)
    J = matrices.gram(H, weights)
    posterior, logdet = add_information(P, J)
    shift = posterior @ matrices.transposed_times(H, weights * v)
    nis = (weights * v) @ (v - matrices.times(H, shift))
    found = Conditioned(shift, posterior, nis, logdet - jnp.log(weights).sum())
    # A few precise channels, such as zero injections, magnify the rounding errors of `posterior`.
    eps, has_exact = jnp.finfo(J.dtype).eps, (variances == 0).any()
    inflation = jnp.abs(jnp.diagonal(posterior) * jnp.diagonal(J)).max()
    is_stiff = (inflation > 100) & (eps * inflation * (weights @ v**2) > eps ** (1 / 3))

    @jax.checkpoint
    def again() -> Conditioned:
        second = by_blocks(P, dense(H), variances, v)  # which only a very vague prior breaks
        is_better = has_exact | (is_stiff & jnp.isfinite(second.nis))
        return jax.tree.map(functools.partial(jnp.where, is_better), second, found)

    return jax.lax.cond(any_seed(is_stiff | has_exact), again, lambda: found)


@jax.custom_jvp
def add_information(P: Float[Array, "n n"], J: Float[Array, "n n"]) -> tuple[Array, Array]:
    """(P^-1 + J)^-1 and log det(I + P J). P may be singular."""
    if len(P) < 3 * _BLOCK or not on_cpu():
        return _by_elimination(P, J)
    precision, prior_logdet = _inverse(P)
    posterior, logdet = _inverse(precision + J)
    is_accurate = jnp.max(jnp.diagonal(P) * jnp.diagonal(precision)) < _MAX_INFLATION
    is_accurate &= jnp.max(jnp.diagonal(posterior) * jnp.diagonal(precision + J)) < _MAX_INFLATION
    is_accurate &= jnp.isfinite(prior_logdet + logdet)
    inverted = averaged(posterior), prior_logdet + logdet
    return jax.lax.cond(is_accurate, lambda: inverted, lambda: _by_elimination(P, J))


def _inverse(A: Float[Array, "n n"]) -> tuple[Array, Array]:
    """A^-1 and log det A, by halves: on a CPU, products run several times faster than solves."""
    if len(A) <= _BLOCK:
        L = jax.lax.linalg.cholesky(A, symmetrize_input=False)
        W = jax.scipy.linalg.solve_triangular(L, jnp.eye(len(A), dtype=A.dtype), lower=True)
        return W.T @ W, 2 * jnp.log(jnp.diagonal(L)).sum()
    half = len(A) // 2
    first, first_logdet = _inverse(A[:half, :half])
    regression = A[half:, :half] @ first
    second, second_logdet = _inverse(A[half:, half:] - regression @ A[:half, half:])
    corner = -second @ regression
    inverse = jnp.block([[first - regression.T @ corner, corner.T], [corner, second]])
    return inverse, first_logdet + second_logdet


def _by_elimination(P: Array, J: Array) -> tuple[Array, Array]:
    factors = jax.scipy.linalg.lu_factor(jnp.eye(len(P), dtype=P.dtype) + P @ J)
    logdet = jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum()
    return averaged(jax.scipy.linalg.lu_solve(factors, P)), logdet


@add_information.defjvp
def _add_information_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # A few products, where differentiating the factorisation would take a dozen solves.
    (P, J), (dP, dJ) = primals, tangents
    posterior, logdet = add_information(P, J)
    posterior = worth_keeping(posterior)
    A = jnp.eye(len(P), dtype=P.dtype) - posterior @ J
    A_dP = A @ dP
    d_posterior = averaged(A_dP @ A.T - posterior @ dJ @ posterior)
    return (posterior, logdet), (d_posterior, jnp.vdot(J, A_dP) + jnp.vdot(posterior, dJ))
