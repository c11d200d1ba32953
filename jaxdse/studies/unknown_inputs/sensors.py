"""The study's levels of noise, and the clean signals that they are added to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse.grid.dynamics.simulator import Simulation

RATE = 120.0  # frames/s


class Noise(NamedTuple):
    """Standard deviations of one sample, in pu and rad. `state` enters only the filters' Q."""

    voltage: float = 1e-6
    angle: float = 1e-6
    state: float = 1e-6
    speed: float = 1e-6
    current: float = 1e-6
    phase: float = 1e-6
    power: float = 1e-6
    current_share: float = 0.0
    samples: int = 1  # that are averaged into a frame

    def of_frame(self) -> "Noise":
        """What is left after averaging."""
        sensors = ("voltage", "angle", "speed", "current", "phase", "power", "current_share")
        left = {name: getattr(self, name) / self.samples**0.5 for name in sensors}
        return self._replace(**left)

    def by_channel(self) -> dict[str, float]:
        named = {name: getattr(self, name) for name in ("speed", "current", "phase")}
        return named | {"p": self.power, "q": self.power}


_SPEED = 0.005 / 60  # IEEE C37.118.1 allows 5 mHz
_PROCESS = Noise(voltage=1e-3, angle=8e-5, state=1e-3)
_MEASUREMENT = Noise(speed=_SPEED, current=1e-3, phase=8e-5, power=1e-3)
NOISES = {
    "low": Noise(),
    "process": _PROCESS,
    "measurement": _MEASUREMENT,
    "averaged": _MEASUREMENT._replace(voltage=1e-3, angle=8e-5, state=1e-3, samples=15),
    "realistic": Noise(1e-3, 1e-3, speed=_SPEED, phase=1e-3, power=1e-2, current_share=1e-3),
}


def clean_signals(
    run: Simulation, position: int, samples: int, bus_frequency: float | None
) -> dict[str, Float[np.ndarray, " frames"]]:
    """One machine's signals, each frame the mean of the `samples` that end with it.

    With the nominal `bus_frequency` given, the speed is the terminal voltage's, not the rotor's.
    """
    v, theta, speed, p, q, ir, ii = (
        np.asarray(track)[:, position]
        for track in (run.v, run.theta, run.omega, run.p, run.q, run.ir, run.ii)
    )
    angle, current = np.unwrap(theta), (ir + 1j * ii) * np.exp(-1j * theta)
    if bus_frequency:
        speed = 1 + np.diff(angle, prepend=angle[0]) * RATE * samples / (2 * np.pi * bus_frequency)
    signals = {"v": v, "angle": angle, "speed": speed, "p": p, "q": q}
    signals |= {"current": np.abs(current), "phase": np.unwrap(np.angle(current))}
    return {
        name: np.pad(x, (samples - 1, 0), "edge").reshape(-1, samples).mean(axis=1)
        for name, x in signals.items()
    }
