"""The front end that most exciters share."""

from typing import ClassVar

from jaxdse.grid.devices.blocks import Exciter, Signals, lag, washout
from jaxdse.grid.devices.parameters import Real, States, parameter

REGULATOR_STATES = ("exciter_sensor", "exciter_feedback", "exciter_regulator")
NO_LIMIT = 999.0


class Regulated(Exciter):
    """A voltage sensor, an amplifier and rate feedback."""

    TR: Real = parameter("s", "not negative", 0.0)
    KA: Real = parameter("pu", "positive")
    TA: Real = parameter("s", "not negative")
    VRMAX: Real = parameter("pu")
    VRMIN: Real = parameter("pu")
    KF: Real = parameter("s", "finite", 0.0)
    TF: Real = parameter("s", "not negative", 0.0)

    ordered: ClassVar[tuple[tuple[str, ...], ...]] = (("VRMAX", "VRMIN"),)

    def _error(
        self, x: States, setpoint: Real, signals: Signals, fed_back: Real
    ) -> tuple[Real, list[Real]]:
        sensed, sensor_rate = lag(x[0], signals.v, self.TR)
        feedback, feedback_rate = washout(x[1], fed_back, self.KF, self.TF)
        return setpoint - sensed + signals.vs - feedback, [sensor_rate, feedback_rate]
