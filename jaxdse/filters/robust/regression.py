"""The sample and the prediction as the rows of one regression, which GM updates reweight.

    [v; 0] = [H; I] (x - predicted mean) + error,   Cov[error] = diag(R, P)

The m measurement rows come first, then the n rows of the prediction, whitened by P's factor.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdse.filters.core.kalman import kalman
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.medians import projection_statistics

Rows = Float[Array, " m+n"]


@dataclasses.dataclass(frozen=True)
class Regression:
    predicted: Gaussian
    sample: Measurement
    chol_cov: Float[Array, "n n"]

    @classmethod
    def of(cls, predicted: Gaussian, sample: Measurement) -> "Regression":
        """The sample's `residual` is left out: add to its noise what is to be kept of it."""
        sample = dataclasses.replace(sample, residual=None)
        return cls(predicted, sample, linalg.cholesky(predicted.cov))

    @property
    def present(self) -> Bool[Array, " m+n"]:
        return jnp.concatenate([self.sample.present, jnp.ones(len(self.chol_cov), bool)])

    @property
    def _whitening(self) -> Float[Array, " m"]:
        return linalg.reciprocal(linalg.root(matrices.diagonal(self.sample.noise)))

    def split(self, rows: Rows) -> tuple[Float[Array, " m"], Float[Array, " n"]]:
        return rows[: -len(self.chol_cov)], rows[-len(self.chol_cov) :]

    def design_times(self, B: Float[Array, "n k"]) -> Float[Array, "m+n k"]:
        """C B, where C is the whitened [H; I]."""
        measured = self._whitening[:, None] * matrices.times(self.sample.slope, B)
        return jnp.concatenate([measured, linalg.solve_lower(self.chol_cov, B)])

    def misfits(self, mean: Float[Array, " n"]) -> Rows:
        """The size of each whitened residual at this estimate."""
        target = jnp.concatenate([self._whitening * self.sample.innovation, jnp.zeros_like(mean)])
        return jnp.abs(target - self.design_times((mean - self.predicted.mean)[:, None])[:, 0])

    def loosened(self, weights: Rows) -> Gaussian:
        """The prediction, with the variance of each of its rows divided by that row's weight."""
        cov = (self.chol_cov / self.split(weights)[1][None]) @ self.chol_cov.T
        return Gaussian(self.predicted.mean, linalg.symmetric(cov))

    def solve(self, weights: Rows) -> Gaussian:
        """Weighted least squares and (C' W C)^-1, by Kalman's update."""
        return kalman(self.loosened(weights), self.sample.reweighted(self.split(weights)[0]))


class Column(eqx.Module):
    """The last frame's column of the matrix Z, in which outlying rows are looked for."""

    values: Rows
    is_first: Bool[Array, ""]

    @classmethod
    def blank(cls, prior: Gaussian, channels: int) -> "Column":
        return cls(jnp.zeros(channels + len(prior.mean), prior.mean.dtype), jnp.array(True))

    def beside(
        self, values: Rows, present: Bool[Array, " m+n"], least_spread: float = 0.0
    ) -> tuple[Rows, "Column"]:
        """The projection statistics of both frames' columns, and the column for the next frame."""
        Z = jnp.stack([jnp.where(self.is_first, values, self.values), values], axis=1)
        return projection_statistics(Z, present, least_spread), Column(values, jnp.array(False))
