"""An unbalanced three-phase voltage, as a rotating vector on each of Clarke's two axes.

    x1 + j x2 = sqrt(2) V_alpha exp(j theta_alpha)
    x3 + j x4 = sqrt(2) V_beta exp(j theta_beta)
    x5 = omega T, the angle that both turn in one sampling period T

Each harmonic adds four states like x1 to x4, and the DC offsets of the two axes come last.
"""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree, ScalarLike

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Model, Noise
from jaxdse.numerics import linalg
from jaxdse.numerics.angles import wrap

# From x1..x4 to the real and imaginary parts of the RMS phasors (V_alpha +- j V_beta) / 2.
_POSITIVE = np.array([[1, 0, 0, -1], [0, 1, 1, 0]]) / math.sqrt(8)
_NEGATIVE = np.array([[1, 0, 0, 1], [0, 1, -1, 0]]) / math.sqrt(8)
_UNKNOWN_ANGLE = math.pi / math.sqrt(3)  # the deviation of an angle that could be anything


def clarke(phases: Float[ArrayLike, "*T 3"]) -> Float[np.ndarray, "*T 2"]:
    """(v_alpha, v_beta) from (va, vb, vc), in the same unit.

        v_alpha = (2 va - vb - vc) / 3        v_beta = (vb - vc) / √3

    The zero sequence drops out, and v_beta needs no va.
    """
    a, b, c = np.moveaxis(np.asarray(phases), -1, 0)
    return np.stack([(2 * a - b - c) / 3, (b - c) / math.sqrt(3)], axis=-1)


def three_phase_state(
    phasors: Complex[ArrayLike, "3"], frequency: float, rate: float
) -> Float[np.ndarray, "5"]:
    """x1 to x5, from the phases' RMS phasors, their frequency in Hz and the samples a second."""
    alpha, beta = math.sqrt(2) * clarke(np.asarray(phasors, complex))
    return np.array([alpha.real, alpha.imag, beta.real, beta.imag, 2 * np.pi * frequency / rate])


class Rotation(eqx.Module):
    """Turns each vector by its order times x5, times `u["steps"]` if the samples are uneven."""

    harmonics: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
        turn = x[4] * (u.get("steps", 1) if isinstance(u, Mapping) else 1)
        end = 5 + 4 * len(self.harmonics)
        real, imaginary = jnp.concatenate([x[:4], x[5:end]]).reshape(-1, 2, 2).T
        angles = turn * jnp.array([(1, *self.harmonics)], x.dtype)
        cos, sin = jnp.cos(angles), jnp.sin(angles)
        turned = jnp.stack([real * cos - imaginary * sin, real * sin + imaginary * cos]).T.ravel()
        return jnp.concatenate([turned[:4], x[4:5], turned[4:], x[end:]])


class Axes(eqx.Module):
    """(v_alpha, v_beta): on each axis, the real parts of its vectors and its offset."""

    harmonics: tuple[int, ...] = eqx.field(static=True)
    dc: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, "2"]:
        end = 5 + 4 * len(self.harmonics)
        if len(x) != end + 2 * self.dc:
            raise InputError(f"This model has {end + 2 * self.dc} states, not {len(x)}.")
        waves = jnp.concatenate([x[:4], x[5:end]]).reshape(-1, 2, 2)[:, :, 0].sum(axis=0)
        return waves + x[end:] if self.dc else waves


def three_phase_model(
    Q: Noise | ArrayLike, R: Noise | ArrayLike, *, harmonics: Sequence[int] = (), dc: bool = False
) -> Model:
    """An unbalanced three-phase voltage, as a rotating vector on each of Clarke's two axes.

        x1 + j x2 = √2 V_alpha exp(j theta_alpha)
        x3 + j x4 = √2 V_beta exp(j theta_beta)
        x5 = the angle that both turn in one sample, in radians

    The samples are `clarke(phases)`, and x1 to x4 have their unit. It is the model of Wang et al.,
    *Resilient Smart Power Grid Synchronization Estimation Method for System Resilience with Partial
    Missing Measurements*, 2024.

    Args:
        Q: Of one sample, for 5 states, 4 more for each harmonic, and 2 more with `dc`.
        R: For v_alpha and v_beta, in the square of their unit.
        harmonics: The orders to track, such as (3, 5, 7).
        dc: Track an offset on each axis.
    """
    orders = tuple(harmonics)
    if len(set(orders)) < len(orders) or any(order < 2 or order % 1 for order in orders):
        raise InputError(f"harmonics must be different whole numbers from 2 up, not {orders}.")
    return Model(Rotation(orders), Axes(orders, dc), Q, R)


def _polar(x: Float[Array, "*T n"], sequence: np.ndarray) -> tuple[Array, Array]:
    real, imaginary = jnp.moveaxis(x[..., :4] @ sequence.T, -1, 0)
    size = linalg.root(real**2 + imaginary**2)
    return size, jnp.arctan2(imaginary, jnp.where(size == 0, 1, real))


def sequence_components(x: Float[ArrayLike, "*T n"], rate: ScalarLike) -> dict[str, Array]:
    """`vp` and `vn` (RMS), `thetap` (rad; it turns with the wave) and `frequency` (Hz)."""
    x = jnp.asarray(x)
    (vp, thetap), (vn, _) = _polar(x, _POSITIVE), _polar(x, _NEGATIVE)
    return {"vp": vp, "thetap": wrap(thetap), "vn": vn, "frequency": x[..., 4] * rate / (2 * np.pi)}


def sequence_deviations(
    x: Float[ArrayLike, "*T n"], cov: Float[ArrayLike, "*T n n"], rate: ScalarLike
) -> dict[str, Array]:
    """The standard deviations of `sequence_components`, to first order."""
    x, cov = jnp.asarray(x), jnp.asarray(cov)

    def along(angle: Array, sequence: np.ndarray) -> Array:
        slope = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1) @ sequence
        return jnp.sqrt(jnp.abs(jnp.einsum("...i,...ij,...j", slope, cov[..., :4, :4], slope)))

    (vp, thetap), (_, thetan) = _polar(x, _POSITIVE), _polar(x, _NEGATIVE)
    across = along(thetap + np.pi / 2, _POSITIVE)
    return {
        "vp": along(thetap, _POSITIVE),
        "thetap": jnp.where(across < _UNKNOWN_ANGLE * vp, across / vp, _UNKNOWN_ANGLE),
        "vn": along(thetan, _NEGATIVE),
        "frequency": jnp.sqrt(jnp.abs(cov[..., 4, 4])) * rate / (2 * np.pi),
    }
