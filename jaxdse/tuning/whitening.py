"""A filter's innovations, made independent and of unit variance."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.drivers.forms import in_form
from jaxdse.numerics import linalg


class Whitened(NamedTuple):
    """With S = L Lᵀ, these are L⁻¹ v and the logarithms of L's diagonal. Both are 0 in a gap."""

    innovation: Float[Array, "T m"]
    log_scale: Float[Array, "T m"]

    @classmethod
    def of(cls, out: Result) -> "Whitened":
        """From the `diagnostics` of a `whitening` filter's run."""
        return cls(*(out.diagnostics[f"whitened_{name}"] for name in cls._fields))


class _Whitening(Update):
    rule: Update

    @property
    def _uses_predicted_cov(self) -> Any:  # type: ignore[override]
        return self.rule._uses_predicted_cov

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        return self.rule.init(prior, channels)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        root = linalg.cholesky(frame.measurement.innovation_cov(frame.predicted))
        found = {
            "whitened_innovation": linalg.solve_lower(root, frame.measurement.innovation),
            "whitened_log_scale": jnp.log(jnp.diagonal(root)),
        }
        correction = self.rule(frame, memory)
        return eqx.tree_at(lambda c: c.diagnostics, correction, correction.diagnostics | found)


def whitening(filter: Filter) -> Filter:
    """The same filter, which also reports its `Whitened` innovations."""
    filter = in_form(filter, bool(filter.square_root))
    return eqx.tree_at(lambda filter: filter.update, filter, _Whitening(filter.update))
