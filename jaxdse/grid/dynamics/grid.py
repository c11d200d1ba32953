"""What the machines and inverters are connected to, in each stage of the events."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdse._errors import InputError
from jaxdse._internals import is_traced
from jaxdse.grid.dynamics.events import (
    Event,
    added_load,
    instants,
    lost_units,
    stages,
    switched_admittance,
)
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator
from jaxdse.grid.network.power_flow import generation, power_flow

MAX_MACHINES = 500
MAX_INSTANTS = 64
MAX_ADMITTANCES = 50_000_000  # each switching instant brings a dense matrix


class Feeders(eqx.Module):
    """Units of one kind: their buses, their operating point, and when they are connected."""

    v: Float[Array, " units"]
    theta: Float[Array, " units"]  # not wrapped, so that no rotor starts a turn from the others
    power: Complex[Array, " units"]
    online: Float[Array, "stages units"]
    at: tuple[int, ...] = eqx.field(static=True)


class Grid(eqx.Module):
    """All is per unit on the system base."""

    Y: Complex[Array, "stages buses buses"]  # without the loads
    voltage: Complex[Array, " buses"]
    load: Complex[Array, "stages buses"]  # at `voltage`, net of generators that have no source
    machines: Feeders
    inverters: Feeders
    mva: Float[Array, ""]

    @property
    def load_admittance(self) -> Complex[Array, "stages buses"]:
        return self.load.conj() / abs(self.voltage) ** 2

    def loaded(self) -> Complex[Array, "stages buses buses"]:
        """With every load as an impedance."""
        return self.Y + jax.vmap(jnp.diag)(self.load_admittance)

    def with_inverters_as_loads(self) -> Self:
        incidence = np.eye(len(self.voltage))[list(self.inverters.at)]
        fed = (self.inverters.online * self.inverters.power) @ incidence
        return eqx.tree_at(lambda grid: grid.load, self, self.load - fed)


def _check_size(case: Case, events: Sequence[Event]) -> None:
    if case.inverters and not case.machines:
        raise InputError(f"{case.name} has only inverters, which need a machine to follow.")
    if not case.machines:
        raise InputError(
            f"{case.name} has no machine data, so it has no dynamics. Put a dyr file of the same "
            "name beside it, or choose wscc9, ne39, nets68 or npcc140."
        )
    most_instants = min(MAX_INSTANTS, MAX_ADMITTANCES // len(case.buses) ** 2)
    for count, limit, things in [
        (len(case.machines), MAX_MACHINES, "machines"),
        (len(case.inverters), MAX_MACHINES, "inverters"),
        (len(instants(events)), most_instants, "switching instants"),
    ]:
        if count > limit:
            raise InputError(f"{case.name}: {count} {things} are more than the limit of {limit}.")


def grid_of(case: Case, events: Sequence[Event]) -> Grid:
    _check_size(case, events)
    point = power_flow(case)
    v, theta, p, q, _ = map(np.asarray, point)
    generated = dict(zip(map(id, case.generators), generation(case, point), strict=True))
    lost = [lost_units(case, active) for active in stages(events)]

    def feeders(units: Mapping[str, Generator]) -> Feeders:
        at = [case.index(g.bus) for g in units.values()]
        power = np.array([generated[id(g)] for g in units.values()], complex)
        online = np.array([[label not in gone for label in units] for gone in lost], float)
        arrays: Any = {"v": v[at], "theta": theta[at], "power": power, "online": online}
        return Feeders(**arrays, at=tuple(at))

    machines, inverters = feeders(case.dynamic), feeders(case.inverters)
    # Whatever the units do not account for is load, so that the start is at rest to rounding.
    load = -(p + 1j * q)
    for units in (machines, inverters):
        np.add.at(load, list(units.at), units.power)
    Y = np.stack([switched_admittance(case, active) for active in stages(events)])
    loads = stacked([load + added_load(case, active) for active in stages(events)])
    arrays: Any = {"Y": Y, "voltage": v * np.exp(1j * theta), "mva": np.asarray(case.mva, float)}
    return Grid(**arrays, load=loads, machines=machines, inverters=inverters)


def stacked(rows: Sequence[ArrayLike]) -> Any:
    """On the host if possible, where it needs no compiling."""
    return jnp.stack(rows) if is_traced(rows) else np.stack(rows)
