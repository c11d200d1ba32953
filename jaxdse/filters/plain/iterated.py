"""Kalman's update, linearised again about each new estimate."""

import dataclasses

import equinox as eqx
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.kalman import conditioned, kalman
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.numerics import linalg, matrices


@keeps_roots
class Iterated(Update):
    """Linearise again about each new estimate, and update the same prediction with that.

    From x₀ = x⁻, with the slope Hᵢ and the gain Kᵢ taken at xᵢ,

        xᵢ₊₁ = x⁻ + Kᵢ (y − h(xᵢ) − Hᵢ (x⁻ − xᵢ))

    The sample counts once, however many passes are made. With Taylor moments this is Gauss-Newton.
    Bell and Cathey, *The Iterated Kalman Filter Update as a Gauss-Newton Method*, 1993.

    Args:
        iterations: At least 1, which is Kalman's update.
    """

    iterations: int = eqx.field(default=3, static=True)

    def __check_init__(self) -> None:
        if self.iterations < 1:
            raise InputError(f"iterations must be at least 1, not {self.iterations}.")

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        def again(belief: Gaussian, _: None) -> tuple[Gaussian, None]:
            about = frame.relinearise(belief)
            moved = matrices.times(about.slope, belief.mean - frame.predicted.mean)
            measurement = dataclasses.replace(about, innovation=about.innovation + moved)
            return kalman(frame.predicted, measurement), None

        belief, evidence = conditioned(frame.predicted, frame.measurement)
        if self.iterations > 1:
            belief, _ = linalg.sweep(again, belief, None, self.iterations - 1)
        return Correction(belief, evidence=evidence)
