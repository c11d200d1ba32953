"""An area's equations for this record's frames, and their prior: at rest at the first point."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxdse._errors import InputError
from jaxdse.estimate.system.snapshot import Fitted
from jaxdse.filters.core.model import Gaussian
from jaxdse.grid.devices.blocks import steps_of
from jaxdse.grid.dynamics.area import AreaState, AreaSystem, Opened, Snapshot, at_rest
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.pmus import Channel, places
from jaxdse.models.area import AreaModel, Layout
from jaxdse.models.area_noise import unrest

_LONGEST_STEP, _MOST_STEPS = 1 / 30, 50  # s, and in a frame
_STEP_IN_MODES = 2.5  # time constants of the fastest mode. RK4 is stable up to 2.8.
_LEAST_DEVIATION = 1e-6  # of any state at the start


class Started(NamedTuple):
    equations: AreaModel
    x: AreaState
    prior: Gaussian


def started(
    area: Area,
    fed: Bool[np.ndarray, " buses"],
    channels: Sequence[Channel],
    first: Fitted,
    dt: float,
    opened: Opened,
) -> Started:
    @jax.jit
    def start(point: Snapshot) -> tuple[AreaSystem, AreaState, AreaState]:
        z, unravel = ravel_pytree(point)
        slopes, x = jax.jacfwd(lambda z: (at_rest(area, fed, unravel(z)),) * 2, has_aux=True)(z)
        return AreaSystem.of(area, fed, point, opened), x, slopes

    dynamics, *rest = start(first.point)
    x, slopes = jax.device_get(rest)
    A, rates = jax.device_get(_probed(dynamics, x, _shakes(len(x.devices))))
    steps = _steps(A, dynamics.system.names, dt)
    # A block that is bypassed has a state that never moves, and that nothing reads.
    is_kept = (rates != 0).any(axis=0) | A.any(axis=0) | A.any(axis=1)
    is_kept[: len(dynamics.system.machines.names)] = True
    layout, read = Layout.of(x, is_kept), jnp.asarray(places(area.case, channels))

    own = jax.tree.map(lambda part: np.full(part.shape, _LEAST_DEVIATION), x)
    own = layout.vector(own._replace(devices=unrest(area, dynamics)))
    spread = layout.vector(slopes) @ first.root
    prior = Gaussian(layout.vector(x), spread @ spread.T + np.diag(own**2))
    return Started(AreaModel(dynamics, read, layout, round(dt, 9), steps), x, prior)


def _shakes(size: int) -> Any:
    """Changes of the state, from small ones to some that reach every limit and deadband."""
    return np.geomspace(0.01, 3, 16)[:, None] * np.random.default_rng(0).standard_normal((16, size))


@eqx.filter_jit
def _probed(
    dynamics: AreaSystem, x: AreaState, shakes: Float[Array, "tries n"]
) -> tuple[Float[Array, "n n"], Float[Array, "tries n"]]:
    """The devices' state matrix, and their rates after each shake."""

    def rates(devices: Array) -> Array:
        with steps_of(_LONGEST_STEP):
            return dynamics.rates(x._replace(devices=devices))[0]

    return jax.jacfwd(rates)(x.devices), jax.vmap(rates)(x.devices + shakes)


def _steps(A: Float[np.ndarray, "n n"], names: Sequence[str], dt: float) -> int:
    if not (is_sound := np.isfinite(A).all(axis=1)).all():
        raise InputError(f"{names[is_sound.argmin()]} has no state of rest at the record's start.")
    values, modes = np.linalg.eig(A)
    fastest = np.abs(values).argmax()
    steps = math.ceil(dt * max(np.abs(values[fastest]) / _STEP_IN_MODES, 1 / _LONGEST_STEP) - 0.01)
    if steps > _MOST_STEPS:
        raise InputError(
            f"The state {names[np.abs(modes[:, fastest]).argmax()]} is so fast that a frame would "
            f"take {steps} steps, and the limit is {_MOST_STEPS}. Set its time constant to 0."
        )
    return max(steps, 1)
