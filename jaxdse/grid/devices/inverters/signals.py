"""What the parts of an inverter plant measure, and what they hand to each other."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxdse.grid.devices.parameters import Real
from jaxdse.grid.devices.phasors import Phasor

WEAK = 0.4  # pu: the further a voltage is below this, the less its angle is trusted


class Output(NamedTuple):
    """The voltage's magnitude and the power delivered, at the converter's terminal."""

    v: Real
    p: Real
    q: Real


class Metered(NamedTuple):
    """What the plant control sees. `slip` is the frequency's deviation at the start, in pu."""

    voltage: Phasor
    current: Phasor
    p: Real
    q: Real
    frequency: Real  # nominal, in Hz
    slip: Real


class Orders(NamedTuple):
    """Powers that are asked for. Where a control holds a voltage, `q` is that voltage."""

    p: Real
    q: Real


class Currents(NamedTuple):
    """The parts of a current that deliver active and reactive power."""

    active: Real
    reactive: Real


def angle_error(voltage: Phasor, angle: Real) -> Real:
    """How far the voltage is ahead of an angle that follows it."""
    ahead = voltage.times(Phasor.polar(1.0, -angle)).angle
    return ahead * jnp.minimum(voltage.size / WEAK, 1)
