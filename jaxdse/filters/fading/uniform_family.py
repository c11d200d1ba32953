"""A fading sensor whose variance follows from its mean."""

from jaxtyping import Array, Float, PyTree

from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Linearisation
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Sensor
from jaxdse.filters.fading.ftekf import Fading
from jaxdse.numerics.matrices import Diagonal


class UniformFamily(Sensor):
    """`Fading` for factors spread evenly from 2μ − 1 up to 1.

        s² = (1 − μ)² / 3

    The readings' scatter then tells the mean, even where the signal's amplitude is unknown.

    Args:
        fading_mean: μ, for all channels or for each. The family holds from 0.5 to 1.
    """

    fading_mean: Float[Array, "#m"] = parameter(1 / 2, high=1)

    @property
    def _sensor(self) -> Fading:
        return Fading(self.fading_mean, (1 - self.fading_mean) ** 2 / 3)

    def init(self, prior: Gaussian, channels: int) -> None:
        self._sensor.init(prior, channels)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        self._sensor.check_model(model, prior, u)

    def __call__(
        self, signal: Linearisation, R: Array | Diagonal, belief: Gaussian, u: PyTree
    ) -> tuple[Linearisation, Array | Diagonal]:
        return self._sensor(signal, R, belief, u)
