"""How an area's states wander, and how its PMUs err."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxdse.filters.core.parameters import Part, parameter
from jaxdse.grid.dynamics.area import AreaState, AreaSystem, shunts
from jaxdse.grid.dynamics.banks import State
from jaxdse.grid.network.area import Area
from jaxdse.models.area import MEMORY, AreaModel, Layout, Shown
from jaxdse.numerics.matrices import Diagonal

# Walks, in pu per root second. Those of larger quantities grow with them.
_ROTOR, _FLUX, _EXCITER, _STABILISER, _SET_POINT = 1e-5, 1e-3, 1e-2, 1e-5, 1e-4
_UNKNOWN_TORQUE, _UNKNOWN_FIELD, _UNKNOWN_EMF = 0.01, 0.3, 0.01
_INFINITE_BUS, _BOUNDARY, _NO_LOAD, _TURN = 1e-2, 1.0, 1e-5, 1e-6
_UNREST, _ANGLE_UNREST, _SPEED_UNREST = 3.0, 3e-3, 1e-4  # in walks, in rad and in pu


class Changes(eqx.Module):
    """The squared distance of each injection from its first value."""

    first: Float[Array, "2 fed"]
    layout: Layout = eqx.field(static=True)

    def __call__(self, x: State) -> Float[Array, " fed"]:
        return jnp.sum((x[self.layout.places("injections")] - self.first) ** 2, axis=0)


class Walks(Part):
    """Q, from the variance that each state gains in a second.

    Attributes:
        own: What does not depend on `load_walk`.
        of_loads: The rest, for a `load_walk` of 1.
        of_switching: What a frame gains in which a branch opens, at an instant that is not known.
        load_walk: How fast loads wander, as a share of their size per root second. Tuned freely,
            it shrinks until the bands are too narrow, so it has a floor.
        change_walk: Likewise for an injection's change from its first value. One that stands for
            an open branch must follow the flow that the branch would have had.
    """

    own: Float[Array, " n"]
    of_loads: Float[Array, " n"]
    of_switching: Float[Array, " n"]
    changes: Changes
    dt: float = eqx.field(static=True)
    load_walk: Scalar = parameter(0.01, low=0.003)
    change_walk: Scalar = parameter(0.3)

    def __call__(self, x: State, u: Shown) -> Diagonal:
        places, changes = self.changes.layout.places("injections"), self.changes(x)
        of_changes = jnp.pad(jnp.tile(changes, 2), (places.min(), len(x) - places.max() - 1))
        walks = self.own + self.load_walk**2 * self.of_loads + self.change_walk**2 * of_changes
        has_switched = u.topology != u.last_topology
        return Diagonal(self.dt * walks + has_switched * self.of_switching)


class PmuNoise(Part):
    """R. `noise_factor` multiplies the deviations that the input gives."""

    noise_factor: Scalar = parameter(1.0)

    def __call__(self, x: State, u: Shown) -> Diagonal:
        return Diagonal(jnp.tile((self.noise_factor * u.noise) ** 2, 2))


class Misreadings(eqx.Module):
    """How PMUs go wrong: a phasor by itself, or all of one PMU's by a complex factor."""

    members: Float[Array, "phasors pmus"]

    def __call__(self, y: Float[Array, " 2*phasors"]) -> Float[Array, "2*phasors errors 2"]:
        real, imaginary = jnp.split(y[:, None], 2)
        alone = jnp.eye(len(self.members), dtype=y.dtype)
        a = jnp.hstack([alone, real * self.members])
        b = jnp.hstack([0 * alone, imaginary * self.members])
        return jnp.stack([jnp.vstack([a, b]), jnp.vstack([-b, a])], axis=-1)


def _device_walks(area: Area, system: AreaSystem) -> Float[np.ndarray, " devices"]:
    inner = system.system
    rotors, (governors, stabilisers, exciters) = len(inner.machines.labels), inner.controls.banks
    counts = [2 * rotors, len(inner.machines.names) - 2 * rotors + governors.size]
    counts += [stabilisers.size, exciters.size]
    walks = np.repeat([_ROTOR, _FLUX, _STABILISER, _EXCITER], counts)
    walks = np.append(walks, np.full(len(inner.names) - len(walks), _FLUX))
    walks[2 * rotors :] *= np.maximum(np.abs(np.asarray(inner.x0)[2 * rotors :]), 1)
    walks[np.flatnonzero([math.isinf(m.H) for m in area.case.machines.values()])] = _INFINITE_BUS
    return walks


def unrest(area: Area, system: AreaSystem) -> Float[np.ndarray, " devices"]:
    """How far the devices may be from where they should be, at the start or after a switching."""
    rotors, deviations = len(area.case.machines), _UNREST * _device_walks(area, system)
    deviations[: 2 * rotors] = np.repeat([_ANGLE_UNREST, _SPEED_UNREST], rotors)
    return deviations


def _set_point_walks(area: Area, x: AreaState) -> Float[np.ndarray, "2 units"]:
    walks = np.full(x.set_points.shape, _SET_POINT)
    for k, g in enumerate(area.case.dynamic.values()):
        if g.governor is None:
            walks[0, k] = _UNKNOWN_TORQUE
        if g.exciter is None and g.machine is not None:
            walks[1, k] = _UNKNOWN_FIELD if len(g.machine.states) > 2 else _UNKNOWN_EMF
    walks[0] *= np.maximum(np.abs(x.set_points[0]), 1)
    return walks


def walks_of(
    area: Area, fed: Bool[np.ndarray, " buses"], model: AreaModel, x: AreaState, machine_sd: float
) -> Walks:
    def variances(walks: AreaState) -> Array:
        return jnp.asarray(model.layout.vector(walks) ** 2)

    still = jax.tree.map(np.zeros_like, x)
    own = still._replace(
        devices=_device_walks(area, model.area),
        set_points=_set_point_walks(area, x),
        turn=_TURN,
        machine_errors=still.machine_errors + machine_sd * (2 / MEMORY) ** 0.5,
        injections=np.tile(np.where(area.is_boundary, _BOUNDARY, _NO_LOAD)[fed], (2, 1)),
    )
    loads = np.tile((np.abs(shunts(area)) * area.is_loaded)[fed], (2, 1))
    of_switching = variances(still._replace(devices=unrest(area, model.area)))
    of_loads = variances(still._replace(injections=loads))
    changes = Changes(jnp.asarray(x.injections), model.layout)
    return Walks(variances(own), of_loads, of_switching, changes, model.dt)
