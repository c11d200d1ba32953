"""An update that only widens the prediction, and leaves the sample to another rule."""

import abc
import dataclasses

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.kalman import Kalman
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.places import Assembly, Correction, Frame, Update
from jaxdse.numerics.arrays import floats


class Widening(Update):
    """Adds to the predicted variances, and then has any other rule take the sample in.

    Subclass it for a rule that notices a jump of the state. With a robust `update`, a filter then
    follows jumps and still resists bad readings. Widenings can be nested.

    Args:
        update: The rule that takes the sample in. The default is Kalman's.

    Example:
        ```python
        class AllDisagree(parts.Widening):
            def widening(self, frame):
                least = jnp.min(frame.measurement.innovation**2)
                return jnp.full_like(frame.predicted.mean, jnp.maximum(least - 9.0, 0))

        dse.Filter(update=AllDisagree(update=parts.StudentT()))
        ```
    """

    update: Update = eqx.field(default_factory=Kalman, kw_only=True)

    @abc.abstractmethod
    def widening(self, frame: Frame) -> Float[Array, " n"]:
        """What each state's predicted variance gains."""

    def __check_init__(self) -> None:
        if not isinstance(self.update, Update):
            raise InputError(f"update must be an instance of Update, not {self.update!r}.")

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        return self.update.init(prior, channels)

    def check_filter(self, filter: Assembly) -> None:
        self.update.check_filter(filter)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        self.update.check_model(model, prior, u)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        return handed_on(self.update, widened(frame, floats(self.widening(frame))), memory)


def widened(frame: Frame, variances: Float[Array, " n"]) -> Frame:
    if variances.shape != frame.predicted.mean.shape:
        states = frame.predicted.mean.shape
        raise InputError(f"A widening has shape {variances.shape}, but the states have {states}.")
    return frame._with_prediction(beliefs.widened(frame.predicted, variances))


def handed_on(update: Update, frame: Frame, memory: PyTree) -> Correction:
    """The inner rule's correction. A prediction that has seen the sample gives no evidence."""
    correction = update(frame, memory)
    predicted = correction.predicted or frame.predicted
    return dataclasses.replace(correction, evidence=None, predicted=predicted)
