"""One two-axis generator, cut loose from the network by taking its terminal current as an input.

The state is (delta, omega, eq1, ed1). The readings are delta, omega, and the real and imaginary
parts of the terminal voltage. Angles are radians, and the rest is per unit on the machine's base.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Model
from jaxdse.grid.devices.machines import Machine, TwoAxis, simplified, to_network
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.integrators import heun

CHANNELS = ("delta", "omega", "vr", "vi")


class CurrentDriven(eqx.Module):
    """One Heun step, from the last frame's inputs to this frame's."""

    machine: Machine

    def __call__(self, x: Float[Array, " 4"], u: PyTree) -> Float[Array, " 4"]:
        def rates(x: Array, inputs: Array) -> Array:
            tm, efd, ir, ii = inputs
            return self.machine.rates(x, self.machine.at_current(x, ir, ii), tm, efd)

        return heun(rates, x, u["dt"], u["before"], u["now"])


class RotorAndVoltage(eqx.Module):
    machine: Machine

    def __call__(self, x: Float[Array, " 4"], u: PyTree) -> Float[Array, " 4"]:
        stator = self.machine.at_current(x, *u["now"][2:])
        return jnp.stack([x[0], x[1], *to_network(stator.vd, stator.vq, x[0])])


def two_axis_model(machine: Machine, Q: ArrayLike, R: ArrayLike) -> Model:
    """One two-axis generator, cut loose from the network by taking its current as an input.

        x = (delta, omega, eq1, ed1)        y = (delta, omega, Re V, Im V)

    Angles are radians, and the rest is per unit on the machine's base. The inputs come from
    `two_axis_inputs`. The measured angle must be unwrapped, and share its reference with the
    phasors.

    It is the model of Wang, Sun, Dinavahi, Cao and Hou, *Adaptive Robust Cubature Kalman Filter for
    Power System Dynamic State Estimation Against Outliers*, 2019.

    Args:
        machine: A subtransient one loses its fast windings and its saturation.
        Q: The process noise of one frame (4, 4), in rad² and pu².
        R: The sensors' noise (4, 4), likewise.
    """
    if not isinstance(machine, TwoAxis):
        raise InputError(f"A {type(machine).__name__} machine has no eq1 and ed1 to estimate.")
    machine = simplified(machine, TwoAxis)
    return Model(CurrentDriven(machine), RotorAndVoltage(machine), Q, R)


def two_axis_inputs(
    time: Float[ArrayLike, " T+1"],
    tm: Float[ArrayLike, " #T+1"],
    efd: Float[ArrayLike, " #T+1"],
    ir: Float[ArrayLike, " #T+1"],
    ii: Float[ArrayLike, " #T+1"],
) -> dict[str, Array]:
    """The inputs for samples at `time[1:]`, from a prior at `time[0]`.

    All but the time are per unit on the machine's base.

    Args:
        time: Of each frame, in seconds.
        tm: The mechanical torque at each frame, or one value for all, and likewise the others.
        efd: The field voltage.
        ir: The real part of the current that the machine delivers.
        ii: Its imaginary part.
    """
    time, series = floats(time), {"tm": tm, "efd": efd, "ir": ir, "ii": ii}
    if time.ndim != 1 or len(time) < 2:
        raise InputError(f"time has shape {time.shape}, but must list at least two frames.")
    for name, values in series.items():
        if (shape := floats(values).shape) not in ((), time.shape):
            raise InputError(f"{name} has shape {shape}, but time has shape {time.shape}.")
    inputs = jnp.stack([jnp.broadcast_to(floats(x), time.shape) for x in series.values()], axis=1)
    return {"dt": jnp.diff(time), "before": inputs[:-1], "now": inputs[1:]}
