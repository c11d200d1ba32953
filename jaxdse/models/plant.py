"""A whole plant, driven by the voltage that its PMU recorded, and read by its current.

The recorded voltage is noisy, and its noise moves the current several times more than the current's
own. So the state ends with the voltage's errors: those of the last frame, and those of the next.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.grid.devices.blocks import steps_of
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.banks import State
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.grid.dynamics.playback import Driven, Flow, at_rest
from jaxdse.numerics.integrators import tableau
from jaxdse.numerics.matrices import Diagonal

ERRORS = ("v_error", "angle_error", "next_v_error", "next_angle_error")
Pair = Float[Array, "*frames 2"]


class Played(NamedTuple):
    """What drives the step that ends at a frame. A voltage is a magnitude and an angle."""

    dt: Float[Array, "*frames"]
    before: Pair  # the voltage at the last frame
    voltage: Pair
    bend: Pair  # its second difference, without the noise
    turning: Pair  # in rad/s at the two frames, if the angle is the integral of a frequency
    jump: Pair  # the part of the voltage's change that a switching made
    next_noise: Pair  # the variance of the next frame's voltage
    memory: Pair  # the share of an error that the next frame inherits
    drift: Pair  # the variance that the set-points gain
    upset: Float[Array, "*frames n"]  # what the whole jump, a frame earlier, would do to the state
    noise: Pair  # the variance of the readings
    from_phasors: Float[Array, "*frames"]  # 1 if P and Q come from the noisy voltage, or else 0


class Meter(NamedTuple):
    """A PMU's steady errors. The gains are logarithms."""

    voltage_gain: Scalar
    current_gain: Scalar
    phase: Scalar  # of the current against the voltage, in rad
    delay: Scalar  # of the frequency, in s


class Start(NamedTuple):
    """The flow before an event, and the deviations of its five parts and of the plant's states."""

    flow: Flow
    flow_sd: Float[Array, " 5"]
    state_sd: Float[Array, " n"]
    voltage_sd: Float[Array, " 2"]


class Stepping(NamedTuple):
    """RK4's steps in a frame, and the longest of them in seconds."""

    steps: int
    length: float


class Playback(eqx.Module):
    driven: Driven
    meter: Meter
    stepping: Stepping = eqx.field(static=True)

    def _true(self, voltage: Pair, turning: Scalar) -> Pair:
        v, angle = voltage
        return jnp.stack(
            [v * jnp.exp(-self.meter.voltage_gain), angle + self.meter.delay * turning]
        )

    def moved(self, x: State, u: Played, first_error: Pair, last_error: Pair) -> State:
        """The plant's own states a frame later. The voltage runs along a parabola."""
        first = self._true(u.before - first_error, u.turning[0])
        last = self._true(u.voltage - last_error, u.turning[1])

        def rates(timed: State, _: None) -> tuple[State, None]:
            x, share = timed[:-1], timed[-1]
            voltage = first + share * (last - first) - u.bend * share * (1 - share) / 2
            with steps_of(self.stepping.length):
                rates = self.driven.rates(x, *voltage)
            return jnp.append(u.dt * rates, 1.0), None

        def step(_: int, timed: State) -> State:
            return tableau("rk4").step(rates, timed, None, 1 / self.stepping.steps)[0]

        return jax.lax.fori_loop(0, self.stepping.steps, step, jnp.append(x, 0.0))[:-1]

    def transition(self, x: State, u: Played) -> State:
        error, next_error = x[-4:-2], x[-2:]
        moved = self.moved(x[:-4], u, error, next_error)
        return jnp.concatenate([moved, next_error, u.memory * next_error])

    def reading(self, x: State, u: Played, error: Pair) -> Pair:
        """P / V and Q / V, as the PMU gives them."""
        current = self.driven.current(x, *self._true(u.voltage - error, u.turning[1]))
        # A PMU takes the current against its noisy angle. A separate meter's P is over a noisy V.
        is_pmus_angle = 1 - u.memory[1]  # and not the integral of a frequency
        turn = self.meter.phase - u.from_phasors * is_pmus_angle * error[1]
        size = self.meter.current_gain - (1 - u.from_phasors) * error[0] / u.voltage[0]
        active, imaginary = current.times(Phasor.polar(jnp.exp(size), turn))
        return jnp.stack([active, -imaginary])

    def readings(self, x: State, u: Played) -> Pair:
        return self.reading(x[:-4], u, x[-4:-2])


def _process_noise(x: State, u: Played) -> Float[Array, "n n"]:
    # A switching is equally likely at any instant of its frame, so its variance is a twelfth.
    # One direction does not describe what fast states do meanwhile, so each gets as much again.
    upset = jnp.pad(u.upset, (0, len(ERRORS)))
    own = jnp.concatenate([jnp.zeros(len(u.upset) - 2), u.drift, jnp.zeros(2), u.next_noise])
    return (jnp.outer(upset, upset) + jnp.diag(upset**2)) / 12 + jnp.diag(own)


def _sensor_noise(x: State, u: Played) -> Diagonal:
    return Diagonal(u.noise)


def _true_flow(flow: Flow, meter: Meter) -> Flow:
    gain = jnp.exp(-meter.voltage_gain - meter.current_gain)
    p, q = Phasor(flow.p, flow.q).times(Phasor.polar(gain, meter.phase))
    return flow._replace(v=flow.v * jnp.exp(-meter.voltage_gain), p=p, q=q)


def plant_model(
    plant: Plant, meter: Meter, start: Start, stepping: Stepping
) -> tuple[Model, Gaussian]:
    """The model, and the prior: rest, as far as the starting flow is known."""

    def rest(flow: Float[Array, " 5"]) -> tuple[State, tuple[Driven, State]]:
        driven, x = at_rest(plant, _true_flow(Flow(*flow), meter))
        return x, (driven, x)

    slopes, (driven, x) = jax.jacfwd(rest, has_aux=True)(jnp.stack(start.flow))
    root = jnp.pad(slopes * start.flow_sd, ((0, len(ERRORS)), (0, 0)))
    own = jnp.concatenate([start.state_sd, np.zeros(2), start.voltage_sd])
    prior = Gaussian(jnp.pad(x, (0, len(ERRORS))), root @ root.T + jnp.diag(own**2))
    playback = Playback(driven, meter, stepping)
    return Model(playback.transition, playback.readings, _process_noise, _sensor_noise), prior


class Replay(NamedTuple):
    """The readings that the voltage alone predicts, and each frame's `Played.upset`."""

    readings: Pair
    upset: Float[Array, "frames n"]


def replay(plant: Plant, meter: Meter, flow: Flow, u: Played, stepping: Stepping) -> Replay:
    """Playback with no filter: the plant starts at rest, and follows the recorded voltage."""
    driven, first = at_rest(plant, _true_flow(flow, meter))
    playback = Playback(driven, meter, stepping)

    def frame(x: State, u: Played) -> tuple[State, Replay]:
        errors = jnp.stack([jnp.zeros(2), -u.jump / 2, u.jump / 2])
        after, early, late = jax.vmap(lambda error: playback.moved(x, u, error, error))(errors)
        return after, Replay(playback.reading(after, u, jnp.zeros(2)), early - late)

    return jax.lax.scan(frame, first, u)[1]
