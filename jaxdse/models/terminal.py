"""What a PMU saw at a generator's terminal, as the inputs, samples and prior of its model."""

import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxdse.filters.core.model import Gaussian
from jaxdse.grid.devices.machines import Machine
from jaxdse.grid.devices.parameters import magnitude
from jaxdse.models.generator import channel_values
from jaxdse.numerics.arrays import floats

OPENING = 0.5  # s of a record that say how far from rest it starts
_AVERAGED = 5  # frames that give the operating point
_VOLTAGE_JUMP, _CURRENT_JUMP = 0.02, 0.05  # between frames: pu, and a share of the current
_MOST_UNREST = 0.05


class Terminal(eqx.Module):
    """A run of frames, per unit on the machine's base.

    Attributes:
        v: The voltage's magnitude, with no gaps.
        angle: Its angle in radians, unwrapped, with no gaps.
        p: The active power delivered, and `q` the reactive. NaN is a missing value.
        rate: Frames per second.
        speed: The rotor's, if it was measured.
        doubt: How far `v` and `angle` may be off in each frame, if some were filled in.
    """

    v: Float[Array, " T"] = eqx.field(converter=floats)
    angle: Float[Array, " T"] = eqx.field(converter=floats)
    p: Float[Array, " T"] = eqx.field(converter=floats)
    q: Float[Array, " T"] = eqx.field(converter=floats)
    rate: float = eqx.field(static=True)
    speed: Float[ArrayLike, " T"] | None = None
    doubt: Float[ArrayLike, " T"] | None = None

    def readings(self, channels: Iterable[str] = ("active", "reactive")) -> Float[Array, "T m"]:
        """The samples `y` of a `generator_model` with these channels."""
        speed = jnp.full_like(self.v, jnp.nan) if self.speed is None else floats(self.speed)
        values = channel_values(speed, self.p / self.v, self.q / self.v, self.p, self.q)
        return jnp.stack([values[name] for name in channels], axis=1)

    def inputs(self) -> dict[str, Array]:
        """Its inputs `u`: each frame's voltage and the last one's, and whether they jumped."""
        voltage, parts = jnp.stack([self.v, self.angle], axis=1), self.readings()
        current = jnp.nan_to_num(magnitude(*parts.T))
        doubt = jnp.zeros_like(self.v) if self.doubt is None else floats(self.doubt)
        current_jump = magnitude(*(parts - _earlier(parts)).T)
        switched = (jnp.abs(self.v - _earlier(self.v)) > _VOLTAGE_JUMP) | (
            current_jump > _CURRENT_JUMP * jnp.maximum(_earlier(current), 0.2)
        )
        return {
            "voltage": voltage,
            "last_voltage": _earlier(voltage),
            "dt": jnp.full_like(self.v, 1 / self.rate),
            "current": current,
            "switched": floats(switched),
            "next_doubt": jnp.append(doubt[1:], 0),
        }

    def prior(
        self, machine: Machine, noise: ArrayLike = 1e-3, *, at_rest: bool = False
    ) -> Gaussian:
        """The steady state of the first frames, as uncertain as the first half second is restless.

        `noise` is that of the voltage, in pu and rad. The first frame must be complete.
        A record that is known to start `at_rest` gets deviations no larger than that noise makes.
        """
        count = min(len(self.v), max(math.ceil(OPENING * self.rate), _AVERAGED))
        turning = jnp.nanmedian(jnp.append(jnp.diff(self.angle[:count]), 0))  # rad for each frame
        angle = self.angle[:count] - turning * jnp.arange(1, count + 1)
        opening = jnp.stack([self.v[:count], angle, self.p[:count], self.q[:count]])
        point = jnp.nanmedian(opening[:, :_AVERAGED], axis=1)
        rest = machine.steady_state(*point)

        # Power counts by the voltage that it drops inside the machine.
        Xd1: Scalar = machine.values()["Xd1"]
        moves = jnp.sqrt(jnp.nanmean((opening - point[:, None]) ** 2, axis=1) + 1e-30)
        unrest = jnp.maximum(moves[:2].max(), Xd1 * moves[2:].max())
        unrest = jnp.clip(
            unrest, jnp.max(floats(noise)), jnp.maximum(_MOST_UNREST, jnp.max(floats(noise)))
        )
        unrest = jnp.max(floats(noise)) / 4 if at_rest else unrest
        slip = turning * self.rate / (2 * math.pi * machine.frequency)
        own = rest.x.at[1].add(slip)
        spread = jnp.full(len(own), 4.0).at[1].set(0.2)
        sd = unrest * jnp.concatenate([spread, jnp.stack([4 / Xd1, floats(40)])])
        errors = jnp.tile(jnp.broadcast_to(floats(noise), (2,)), 2)
        inputs = jnp.stack([rest.tm + machine.D * slip, rest.efd])
        mean = jnp.concatenate([own, inputs, jnp.zeros_like(errors)])
        return Gaussian(mean, jnp.diag(jnp.concatenate([sd, errors]) ** 2))


def _earlier(x: Float[Array, "T *k"]) -> Float[Array, "T *k"]:
    return jnp.concatenate([x[:1], x[:-1]])
