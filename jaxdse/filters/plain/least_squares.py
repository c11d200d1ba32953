"""An update that ignores the past: static state estimation."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.beliefs import Factored
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.moments import Taylor
from jaxdse.filters.core.places import Assembly, Correction, Frame
from jaxdse.filters.plain.iterated import Iterated
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.conditioning import takes_information_form


class LeastSquares(Iterated):
    """Weighted least squares on each sample alone, by Gauss-Newton from the prediction.

        x minimises (y − h(x))ᵀ R⁻¹ (y − h(x))        P = (Hᵀ R⁻¹ H)⁻¹

    Schweppe and Wildes, *Power System Static-State Estimation, Part I: Exact Model*, 1970.

    Args:
        iterations: At least 1. Five reach a power system's state from a flat start.
        spread: The deviation that the prediction is given, in the states' units. It should dwarf
            any estimate's, and only serves to leave what a sample cannot determine where it was.
    """

    iterations: int = eqx.field(default=5, static=True)
    spread: Scalar = eqx.field(default=100.0, converter=floats)
    _uses_predicted_cov: ClassVar[bool] = False

    def check_filter(self, filter: Assembly) -> None:
        if not isinstance(filter.moments, Taylor):
            raise InputError("Least squares has no prior to draw sigma points from. Use Taylor.")

    def vague(self, frame: Frame) -> Frame:
        mean, sample = frame.predicted.mean, frame.measurement
        root = jnp.diag(jnp.full_like(mean, self.spread))
        vague = Factored(mean, root, jnp.zeros_like(mean))
        # So vague a prediction survives rounding only in the information or square-root form.
        if takes_information_form(len(mean), sample.noise):
            return frame._with_prediction(Gaussian(mean, root**2))
        return frame._with_prediction(vague)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        frame = self.vague(frame)
        fit = super().__call__(frame, memory)
        predicted = beliefs.plain(frame.predicted)
        return Correction(beliefs.plain(fit.belief), evidence=fit.evidence, predicted=predicted)
