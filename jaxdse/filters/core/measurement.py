"""One frame of readings, linearised: what an update rule works on."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdse.filters.core.model import Gaussian
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.matrices import Diagonal, Matrix, dense


class Measurement(eqx.Module):
    """One sample, linearised: what an update rule works on.

        innovation = H (x - predicted mean) + e        e ~ N(0, R)

    A missing channel has a zero innovation, a zero row in H and unit noise, so a rule that knows
    nothing of missing values still handles them.

    Attributes:
        expected: What the sensors should have read.
        innovation: The readings less `expected`, angles taken the short way round.
        present: The channels that were read.
        slope: H, perhaps sparse.
        noise: The sensors' part of R, perhaps diagonal.
        residual: The part of R that comes from linearising, if the moment rule knows it.
    """

    expected: Float[Array, " m"]
    innovation: Float[Array, " m"]
    present: Bool[Array, " m"]
    slope: Matrix
    noise: Float[Array, "m m"] | Diagonal
    residual: Float[Array, "m m"] | None = None

    @property
    def H(self) -> Float[Array, "m n"]:
        """The slope, as a dense matrix."""
        return dense(self.slope)

    @property
    def R(self) -> Float[Array, "m m"]:
        """The sensors' noise and the linearisation's together, as a dense matrix."""
        return dense(self.noise) if self.residual is None else dense(self.noise) + self.residual

    def innovation_cov(self, belief: Gaussian) -> Float[Array, "m m"]:
        """S = H P H' + R."""
        return linalg.symmetric(matrices.sandwich(self.slope, belief.cov) + self.R)

    def innovation_var(self, belief: Gaussian) -> Float[Array, " m"]:
        """The diagonal of S."""
        variance = matrices.sandwich_diagonal(self.slope, belief.cov) + matrices.diagonal(
            self.noise
        )
        return variance if self.residual is None else variance + jnp.diagonal(self.residual)

    def reweighted(self, weights: Float[Array, " m"]) -> "Measurement":
        """As if R[i, j] were divided by the larger of the two weights. Weight zero drops one."""
        factors, noise = linalg.root(weights), self.noise
        if not isinstance(noise, Diagonal):
            # Two channels' correlation fades as their weights part, so dropping one is the limit.
            rows, columns = factors[:, None], factors[None, :]
            ratios = jnp.minimum(rows, columns) * linalg.reciprocal(jnp.maximum(rows, columns))
            noise = noise * jnp.where(np.eye(len(weights), dtype=bool), 1, ratios)
        return dataclasses.replace(self._scaled(factors), noise=noise).only(weights != 0)

    def only(self, kept: Bool[Array, " m"]) -> "Measurement":
        """With the other channels missing."""
        present = self.present & kept
        if isinstance(self.noise, Diagonal):
            noise: Array | Diagonal = Diagonal(jnp.where(present, self.noise.diagonal, 1))
        else:
            noise = jnp.where(jnp.outer(present, present), self.noise, jnp.eye(len(present)))
        scaled = self._scaled(present.astype(self.innovation.dtype))
        return dataclasses.replace(scaled, present=present, noise=noise)

    def _scaled(self, factors: Float[Array, " m"]) -> "Measurement":
        residual, both = self.residual, jnp.outer(factors, factors)
        if residual is not None:  # h may be NaN in a channel that is missing
            residual = jnp.where((both == 0) & jnp.isnan(residual), 0, residual) * both
        return dataclasses.replace(
            self,
            innovation=jnp.where(factors == 0, 0, self.innovation) * factors,
            slope=matrices.scale_rows(self.slope, factors),
            residual=residual,
        )
