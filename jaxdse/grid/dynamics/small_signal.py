"""The modes of a case about its operating point."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdse.grid.devices.blocks import LIMIT_TIME
from jaxdse.grid.dynamics.assembly import assemble
from jaxdse.grid.dynamics.system import System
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
        return _step_for(self.eigenvalues)

    def electromechanical(self) -> "Modes":
        """The oscillations above 0.1 Hz in which angles and speeds have a large part."""
        rotor = [name.startswith(("delta_", "omega_")) for name in self.names]
        chosen = (self.frequency > 0.1) & (self.participation[:, rotor].sum(axis=1) > 0.3)
        return Modes(self.eigenvalues[chosen], self.participation[chosen], self.names)


def _step_for(eigenvalues: Complex[np.ndarray, " modes"]) -> float:
    return 1 / np.abs(eigenvalues).max(initial=1 / LIMIT_TIME)


@eqx.filter_jit
def _state_matrix(system: System) -> Float[Array, "n n"]:
    return jax.jacfwd(system.undisturbed_rates)(system.x0)


def _moving_part(system: System) -> tuple[Float[np.ndarray, "k k"], Bool[np.ndarray, " n"]]:
    """The state matrix of the states that can move, and which those are."""
    A = np.asarray(_state_matrix(system))
    moving = np.count_nonzero(A, axis=1) > 0
    moving &= A[:, moving].any(axis=1)  # an angle whose speed cannot move
    return A[np.ix_(moving, moving)], moving


def safe_step(system: System) -> float:
    """`Modes.step`, without the cost of the modes' shapes."""
    return _step_for(np.linalg.eigvals(np.nan_to_num(_moving_part(system)[0])))


def modes(case: Case, *, constant_power: bool = False) -> Modes:
    """The small-signal modes, with the case's loads, or with all of them of constant power.

    States that cannot move are left out: those of infinite buses and of bypassed blocks. Without
    an infinite bus, all angles may turn together, which gives an eigenvalue of zero.
    """
    system = assemble(case.with_loads((0, 0, 1)) if constant_power else case)
    A, moving = _moving_part(system)
    values, right = np.linalg.eig(A)
    shares = np.abs(right.T * np.linalg.pinv(right, rcond=1e-18))
    order = [k for k in np.lexsort((-values.real, values.imag)) if values[k].imag >= 0]
    names = tuple(name for name, kept in zip(system.names, moving, strict=True) if kept)
    return Modes(values[order] + 0j, (shares / shares.sum(axis=1, keepdims=True))[order], names)
