"""The jump part for an area: any injection may jump, and any phasor or PMU may go wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdse.estimate.system.readings import Readings
from jaxdse.estimate.system.visibility import is_terminal
from jaxdse.filters.core.kalman import Kalman
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.plain.schmidt import Schmidt
from jaxdse.filters.robust.sparse_jumps import SparseJumps
from jaxdse.grid.network.area import Area
from jaxdse.models.area import AreaModel
from jaxdse.models.area_noise import Changes, Misreadings

_AT_TERMINALS = 100.0  # times the usual evidence: a small jump there blurs the machine for good


class _Odds(eqx.Module):
    """An injection that stands for a fault is the likeliest to jump next."""

    changes: Changes

    def __call__(self, x: Array) -> Float[Array, " fed"]:
        return 1 + self.changes(x)


@eqx.filter_jit
def _after_a_frame(equations: AreaModel, x: Array, pushes: Any) -> Float[Array, "n fed 2"]:
    def moved(sizes: Float[Array, "fed 2"]) -> Array:
        return equations.moved(x + jnp.tensordot(pushes, sizes), 0)

    return jax.jacfwd(moved)(jnp.zeros_like(pushes[0]))


def jump_part(
    area: Area,
    fed: Bool[np.ndarray, " buses"],
    readings: Readings,
    equations: AreaModel,
    prior: Gaussian,
) -> SparseJumps:
    n, layout = len(prior.mean), equations.layout
    pushes = np.eye(n)[:, layout.places("injections").T]
    onset = np.asarray(_after_a_frame(equations, prior.mean, pushes)) - pushes
    members = np.array([[c.bus == bus for bus in readings.pmus] for c in readings.channels], float)
    # Estimated by an EKF, the machines' errors wander off along what cannot be observed.
    is_held = np.isin(np.arange(n), layout.places("machine_errors"))
    return SparseJumps(
        pushes + onset / 2,
        misreadings=Misreadings(jnp.asarray(members * (members.sum(axis=0) > 1))),
        onset=onset,
        odds=_Odds(Changes(prior.mean[layout.places("injections")], layout)),
        caution=np.where(is_terminal(area), _AT_TERMINALS, 1)[fed],
        update=Schmidt(jnp.asarray(is_held)) if is_held.any() else Kalman(),
    )
