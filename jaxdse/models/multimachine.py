"""Every machine of a system at once, seen through the phasors at their terminals.

The state is that of `grid.MultiMachine`. The filter knows when the network switches.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse.filters.core.model import Model
from jaxdse.grid.dynamics.events import Event, schedule
from jaxdse.grid.dynamics.multimachine import MultiMachine
from jaxdse.numerics import linalg
from jaxdse.numerics.integrators import heun


class Swing(eqx.Module):
    """From one frame to the next, in the Heun steps that `switching` lays out."""

    system: MultiMachine

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
        def step(x: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
            dt, network = piece[0], self.system.network(piece[1])
            return heun(lambda x, _: self.system.rates(x, network), x, dt), None

        return linalg.sweep(step, x, (u["dt"], u["stages"]))[0]


class TerminalPhasors(eqx.Module):
    """The real and the imaginary parts of every voltage, then of every current, in pu."""

    system: MultiMachine

    def __call__(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " m"]:
        return jnp.concatenate(self.system.terminals(x, self.system.network(u["stage"])))


def multi_machine_model(system: MultiMachine, Q: ArrayLike, R: ArrayLike) -> Model:
    """Every machine of a system at once, seen through the phasors at their terminals.

    The state is that of `grid.MultiMachine`, with angles in radians and the rest in pu. The
    channels are the real and the imaginary parts of every voltage, then of every current, in pu.
    The inputs come from `switching`, with the events that `system` was built for.

    It is the model of Wang, Wang, Sun, Dinavahi, Liang and Wang, *Resilient Dynamic State
    Estimation for Multi-Machine Power System With Partial Missing Measurements*, 2024.

    Args:
        system: From `grid.multi_machine`.
        Q: The process noise of one frame, in rad² and pu².
        R: The sensors' noise, in pu², with four channels for each machine.
    """
    return Model(Swing(system), TerminalPhasors(system), Q, R)


def switching(
    time: Float[np.ndarray, " T+1"], events: Sequence[Event] = (), steps: int = 2
) -> dict[str, np.ndarray]:
    """The inputs of `multi_machine_model`, for samples at `time[1:]` from a prior at `time[0]`.

    Args:
        time: Of each frame, in seconds.
        events: The faults and trips, whose times the filter then knows.
        steps: Heun steps from one frame to the next.
    """
    plan = schedule(time, events, steps)
    return {"dt": plan.dt, "stages": plan.stage, "stage": plan.frame_stage[1:]}
