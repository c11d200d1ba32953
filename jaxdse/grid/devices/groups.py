"""Devices of mixed kinds, each kind evaluated as one stack, with one state vector for them all."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdse._errors import InputError
from jaxdse.accelerate.joining import joined
from jaxdse.grid.devices.parameters import D, stack


def take(values: Float[Array, " n"], indices: Sequence[int]) -> Float[Array, " taken"]:
    """values[indices], as a slice where that is possible, which costs nothing."""
    first = indices[0] if len(indices) else 0
    if list(indices) == list(range(first, first + len(indices))):
        return values[first : first + len(indices)]
    return values[np.array(indices)]


class Group(eqx.Module, Generic[D]):
    """A stack of devices, the machines they belong to, and their places in the state vector."""

    device: D
    members: tuple[int, ...] = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)

    def own(self, values: Float[Array, " machines"]) -> Float[Array, " members"]:
        return take(values, self.members)

    def state(self, x: Float[Array, " n"]) -> Float[Array, "states members"]:
        return take(x, self.slots).reshape(len(self.device.states), len(self.members))

    def stacked(self, rows: Sequence[Any], what: str) -> Float[Array, "states members"]:
        """A value for each state, as a device hands them over, in one array."""
        states, kind = self.device.states, type(self.device).__name__
        if len(rows) != len(states):
            raise InputError(f"{kind} names {len(states)} states, but gives {len(rows)} {what}.")
        shape = (len(self.members),)
        return joined([jnp.broadcast_to(row, shape) for row in rows]).reshape(-1, *shape)


def group(devices: Mapping[str, D | None]) -> tuple[tuple[Group[D], ...], tuple[str, ...]]:
    """The groups, and the names of the states: by quantity, then in the order of the devices."""
    present = {label: device for label, device in devices.items() if device is not None}
    quantities = dict.fromkeys(name for device in present.values() for name in device.states)
    names = [f"{q}_{label}" for q in quantities for label in present if q in present[label].states]
    slot = {name: k for k, name in enumerate(names)}
    position = {label: k for k, label in enumerate(devices)}
    groups = []
    for kind in dict.fromkeys(map(type, present.values())):
        labels = [label for label in present if type(present[label]) is kind]
        slots = tuple(slot[f"{q}_{label}"] for q in present[labels[0]].states for label in labels)
        members = tuple(position[label] for label in labels)
        groups.append(Group(stack([present[label] for label in labels]), members, slots))
    return tuple(groups), tuple(names)


def _merge(places: Sequence[Sequence[int]], parts: Sequence[Any], rest: Any = None) -> Array:
    # A gather, since a scatter would split a filter's loop into several kernels.
    source = {place: k for k, place in enumerate(p for chosen in places for p in chosen)}
    size = len(source) if rest is None else len(rest)
    pool = [*map(jnp.ravel, parts), *([] if rest is None else [rest])]
    order = [source.get(place, len(source) + place) for place in range(size)]
    return take(jnp.concatenate(pool) if pool else jnp.zeros(0), order)


def per_machine(groups: Sequence[Group], parts: Sequence[Any], rest: Any = None) -> Array:
    """One value for each machine from a vector for each group, and from `rest` for the others."""
    return _merge([g.members for g in groups], parts, rest)


def state_vector(groups: Sequence[Group], parts: Sequence[Any]) -> Array:
    """One vector from each group's (states, members) array."""
    return _merge([g.slots for g in groups], parts)


def size(groups: Sequence[Group]) -> int:
    """How many states they have."""
    return sum(len(g.slots) for g in groups)


def owners(groups: Sequence[Group]) -> Int[np.ndarray, " states"]:
    """The machine that each state belongs to."""
    owner = np.zeros(size(groups), int)
    for g in groups:
        owner[list(g.slots)] = np.tile(g.members, len(g.device.states))
    return owner
