"""One generator, cut off from its network and driven by the voltage at its terminal.

The state is the machine's own (`delta`, `omega` and its fluxes), the unknown inputs `tm` and
`efd`, and the errors of the measured voltage's magnitude and angle, in this frame and in the next.
The inputs `u` come from `Terminal.inputs`. Everything is per unit on the machine's base.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar, ScalarLike

from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.model import Model
from jaxdse.grid.devices.machines import Machine, to_network
from jaxdse.grid.devices.parameters import magnitude
from jaxdse.numerics import linalg
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.integrators import integrator
from jaxdse.numerics.matrices import Diagonal

CHANNELS = ("speed", "current", "phase", "p", "q", "active", "reactive")
MAX_STEPS = 200
_CURRENTS = ("current", "active", "reactive")
_STEP_TIMES_RATE = 0.6  # Heun's and Euler's methods are stable up to 2


def _parts(x: Float[Array, " n"]) -> tuple[Array, Array, Array, Array]:
    """The machine's state, the inputs, and the voltage's errors now and in the next frame."""
    return x[:-6], x[-6:-4], x[-4:-2], x[-2:]


def _rates(machine: Machine, own: Array, voltage: Array, inputs: Array) -> Array:
    (v, angle), (tm, efd) = voltage, inputs
    return machine.rates(own, machine.at_voltage(own, v, angle, efd), tm, efd)


class Driven(eqx.Module):
    """From one frame to the next, under a voltage that moves evenly between the two."""

    machine: Machine
    steps: int = eqx.field(static=True)
    method: Callable = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
        own, inputs, last_error, error = _parts(x)
        start, end = u["last_voltage"] - last_error, u["voltage"] - error

        def rate(own: Array, share: Scalar) -> Array:
            return _rates(self.machine, own, start + share * (end - start), inputs)

        def step(own: Array, shares: Array) -> tuple[Array, None]:
            return self.method(rate, own, u["dt"] / self.steps, *shares), None

        ends = np.linspace(0, 1, self.steps + 1, dtype=x.dtype)
        shares = np.column_stack([ends[:-1], ends[1:]])
        own, _ = step(own, shares[0]) if self.steps == 1 else linalg.sweep(step, own, shares)
        return jnp.concatenate([own, inputs, error, jnp.zeros_like(error)])


class Readings(eqx.Module):
    """The chosen channels. The current's angle is read against the measured voltage's."""

    machine: Machine
    channels: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " m"]:
        own, inputs, error, _ = _parts(x)
        v, angle = u["voltage"] - error
        stator = self.machine.at_voltage(own, v, angle, inputs[1])
        active, leading = to_network(stator.id, stator.iq, own[0] - u["voltage"][1])
        values = channel_values(own[1], active, -leading, stator.p, stator.q)
        return jnp.stack([values[name] for name in self.channels])


def channel_values(
    speed: Array, active: Array, reactive: Array, p: Array, q: Array
) -> dict[str, Array]:
    polar = magnitude(active, reactive), jnp.arctan2(-reactive, active)
    return dict(zip(CHANNELS, (speed, *polar, p, q, active, reactive), strict=True))


class ProcessNoise(eqx.Module):
    """Fresh voltage errors, noise on the machine's states, and the unknown instant of a switching.

    If the network switched at some time between two frames, the step is wrong by up to half of
    g = dt (rates under the new voltage - rates under the old).
    """

    machine: Machine
    Q: Float[Array, " states"] = eqx.field(metadata={"variances": True})
    flux_noise: Scalar
    voltage_noise: Float[Array, " 2"]
    switching: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, "n n"]:
        own, inputs, *_ = _parts(x)
        variances = self.Q + (np.arange(len(own)) >= 2) * self.flux_noise**2 * u["dt"]
        fresh = self.voltage_noise**2 + u["next_doubt"] ** 2
        Q = jnp.diag(jnp.concatenate([variances, jnp.zeros(4, x.dtype), fresh]))
        if not self.switching:
            return Q
        old, new = (_rates(self.machine, own, u[k], inputs) for k in ("last_voltage", "voltage"))
        g = jnp.concatenate([u["switched"] * u["dt"] * (new - old), jnp.zeros(6, x.dtype)])
        return Q + jnp.outer(g, g) / 4 + jnp.diag(g**2) / 400


class SensorNoise(eqx.Module):
    """A variance for each channel, and on the currents a share of their size too."""

    R: Float[Array, " m"] = eqx.field(metadata={"variances": True})
    current_noise: Scalar
    channels: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Diagonal:
        is_current = np.isin(self.channels, _CURRENTS)
        return Diagonal(self.R + is_current * (self.current_noise * u["current"]) ** 2)


def generator_model(
    machine: Machine,
    channels: Mapping[str, ScalarLike] | Sequence[str] = ("active", "reactive"),
    *,
    voltage_noise: ScalarLike = 1e-3,
    angle_noise: ScalarLike = 1e-3,
    current_noise: ScalarLike = 1e-3,
    flux_noise: ScalarLike = 1e-3,
    state_noise: ScalarLike = 1e-6,
    steps: int = 1,
    method: str = "heun",
    switching: bool = True,
) -> Model:
    """A model of one machine, with `tm` and `efd` unknown. Noises are standard deviations.

    The state is the machine's own, then `tm` and `efd`, then four errors of the measured voltage.
    Angles are radians, and the rest is per unit on the machine's base. A `Terminal` gives the
    samples, the inputs and the prior. The model follows Anagnostou and Pal, *Derivative-Free Kalman
    Filtering Based Approaches to Dynamic State Estimation for Power Systems With Unknown Inputs*,
    2018.

    Args:
        machine: Subtransient, two-axis or classical. The `efd` of a classical one is its emf.
        channels: What is read, and each one's noise if it is not 1e-4: the rotor's `speed`, the
            `current` and its `phase`, `p` and `q`, or the current's `active` and `reactive` parts.
        voltage_noise: Of the voltage's magnitude, in pu, and `angle_noise` of its angle, in rad.
        current_noise: Of the current, as a share of it. It adds to the channels' own.
        flux_noise: How far each flux strays from the equations in one second, in pu.
        state_noise: Added to each of the machine's states in each frame.
        steps: Between two frames. `generator_steps` says how many a machine needs.
        method: "heun" or "euler".
        switching: Allow for the unknown instant at which the voltage jumped between two frames.
    """
    noises = channels if isinstance(channels, Mapping) else dict.fromkeys(channels, 1e-4)
    names, count = tuple(noises), len(machine.states)
    for name in set(names) - set(CHANNELS):
        raise unknown("channel", name, CHANNELS)
    if not names or steps < 1:
        raise InputError("A generator model needs at least one channel and one step.")
    Q = jnp.full(count, state_noise, float) ** 2
    voltage_noises = jnp.array([voltage_noise, angle_noise], float)
    return Model(
        Driven(machine, steps, integrator(method)),
        Readings(machine, names),
        ProcessNoise(machine, Q, floats(flux_noise), voltage_noises, switching),
        SensorNoise(jnp.array(list(noises.values()), float) ** 2, floats(current_noise), names),
        angles=[name == "phase" for name in names],
        unknown_inputs={"tm": count, "efd": count + 1},
    )


@eqx.filter_jit
def _jacobian_without_load(machine: Machine) -> Float[Array, "states states"]:
    own = np.array([0.0, 1, 1, 0, 1, 0])[: len(machine.states)]
    return jax.jacfwd(_rates, 1)(machine, own, np.array([1.0, 0]), np.array([0.0, 1]))


def generator_steps(machine: Machine, rate: float) -> int:
    """How many steps between frames follow the machine's fastest mode, at `rate` frames/s."""
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(np.asarray(_jacobian_without_load(machine)), nan=1e30)
        fastest = np.abs(np.linalg.eigvals(jacobian.clip(-1e30, 1e30))).max()
    if fastest / rate / _STEP_TIMES_RATE > MAX_STEPS:
        times = {name: x for name, x in machine.values().items() if name[0] in "TH"}
        name = min(times, key=lambda name: float(times[name]))
        raise InputError(
            f"The machine has a mode of {fastest:.3g} per second, which needs more than "
            f"{MAX_STEPS} steps in each frame at {rate:g} frames/s. Check {name}, which is "
            f"{float(times[name]):g} s, and the reactances."
        )
    return max(1, math.ceil(fastest / rate / _STEP_TIMES_RATE))
