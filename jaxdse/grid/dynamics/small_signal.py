"""The modes of a case about its operating point."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdse.grid.devices.blocks import LIMIT_TIME
from jaxdse.grid.devices.machines import Machine, to_network
from jaxdse.grid.dynamics.multimachine import Grid, State, connect, grid_of, terminal_buses
from jaxdse.grid.dynamics.plant import Offsets, Plant, equip
from jaxdse.grid.network.case import Case


class Modes(NamedTuple):
    """Eigenvalues (1/s), one of each conjugate pair, by rising frequency.

    `participation[k, i]` is the share of the state `names[i]` in mode k; each row adds up to 1.
    """

    eigenvalues: Complex[np.ndarray, " modes"]
    participation: Float[np.ndarray, "modes n"]
    names: tuple[str, ...]

    @property
    def frequency(self) -> Float[np.ndarray, " modes"]:
        """In hertz."""
        return self.eigenvalues.imag / (2 * np.pi)

    @property
    def damping(self) -> Float[np.ndarray, " modes"]:
        """The damping ratio."""
        return -np.cos(np.angle(self.eigenvalues))

    @property
    def step(self) -> float:
        """A step (s) at which RK4 follows the fastest mode with room to spare."""
        return 1 / np.abs(self.eigenvalues).max(initial=1 / LIMIT_TIME)

    def electromechanical(self) -> "Modes":
        """The oscillations above 0.1 Hz in which angles and speeds have a large part."""
        rotor = [name.startswith(("delta_", "omega_")) for name in self.names]
        chosen = (self.frequency > 0.1) & (self.participation[:, rotor].sum(axis=1) > 0.3)
        return Modes(self.eigenvalues[chosen], self.participation[chosen], self.names)


@eqx.filter_jit
def _state_matrix(
    plant: Plant, grid: Grid, at: tuple[int, ...], constant_power: bool
) -> Float[Array, "n n"]:
    # The network stays unreduced here, so that loads need not be impedances.
    machines, buses = plant.machines, np.array(at)
    offsets = Offsets._make(jnp.zeros((3, len(at))))

    def equations(z: Array) -> Array:
        x, real, imaginary = jnp.split(z, [n, n + len(grid.voltage)])
        voltage, machine_x = real + 1j * imaginary, plant.split(x)[0]
        terminal = jnp.abs(voltage[buses]), jnp.angle(voltage[buses])
        stator = machines.each(Machine.at_voltage, machine_x, *terminal, machines.efd)
        ir, ii = to_network(stator.id, stator.iq, x[: len(at)])
        excess = (grid.Y[0] @ voltage).at[buses].add(-(ir + 1j * ii) * machines.rating)
        if constant_power:
            excess += (grid.load / voltage).conj()
            excess -= grid.load.conj() * voltage / jnp.abs(grid.voltage) ** 2
        return jnp.concatenate([plant.respond(x, stator, offsets)[0], excess.real, excess.imag])

    n = len(plant.x0)
    rest: State = jnp.concatenate([plant.x0, grid.voltage.real, grid.voltage.imag])
    J = jax.jacfwd(equations)(rest)
    return J[:n, :n] - J[:n, n:] @ jnp.linalg.solve(J[n:, n:], J[n:, :n])


def modes(case: Case, *, constant_power: bool = False) -> Modes:
    """The small-signal modes, with loads of constant impedance or of constant power.

    States that cannot move are left out: those of infinite buses and of bypassed blocks. Without
    an infinite bus, all angles may turn together, which gives an eigenvalue of zero.
    """
    grid = grid_of(case, ())
    plant = equip(case, connect(case, grid)[0])
    A = np.asarray(_state_matrix(plant, grid, terminal_buses(case), constant_power))
    moving = np.count_nonzero(A, axis=1) > 0
    moving &= A[:, moving].any(axis=1)  # an angle whose speed cannot move
    values, right = np.linalg.eig(A[np.ix_(moving, moving)])
    shares = np.abs(right.T * np.linalg.pinv(right, rcond=1e-18))
    order = [k for k in np.lexsort((-values.real, values.imag)) if values[k].imag >= 0]
    names = tuple(name for name, kept in zip(plant.names, moving, strict=True) if kept)
    return Modes(values[order] + 0j, (shares / shares.sum(axis=1, keepdims=True))[order], names)
