"""An area of a grid that a few PMUs read, with its loads and surroundings as random walks."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxdse.filters.core.parameters import Part, parameter
from jaxdse.grid.devices.blocks import steps_of
from jaxdse.grid.dynamics.area import MACHINE_DATA, AreaState, AreaSystem, shunts
from jaxdse.grid.dynamics.banks import State, split
from jaxdse.grid.dynamics.inverters import output_of
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.pmus import LINE_DATA
from jaxdse.numerics.integrators import tableau
from jaxdse.numerics.matrices import Diagonal

Noise = Float[Array, " phasors"]  # the input: the deviation of each part of each phasor

# Walks, in pu per root second. Those of larger quantities grow with them.
_ROTOR, _FLUX, _EXCITER, _STABILISER, _SET_POINT = 1e-5, 1e-3, 1e-2, 1e-5, 1e-4
_UNKNOWN_TORQUE, _UNKNOWN_FIELD, _UNKNOWN_EMF = 0.01, 0.3, 0.01
_INFINITE_BUS, _BOUNDARY, _NO_LOAD, _TURN = 1e-2, 1.0, 1e-5, 1e-6
# A machine's errors are forgotten in this many seconds, since the model is only first-order in
# them. Held constant, they would let a filter learn what no record at rest can show.
_MEMORY = 5.0


class Layout(NamedTuple):
    """From an `AreaState` to a filter's vector, which leaves out the blocks that are bypassed."""

    shapes: AreaState
    kept: tuple[int, ...]

    @classmethod
    def of(cls, x: AreaState, is_kept: Bool[np.ndarray, " devices"]) -> Self:
        shapes = AreaState._make(part.shape for part in x)
        return cls(shapes, tuple(np.flatnonzero(is_kept).tolist()))

    @property
    def sizes(self) -> list[int]:
        return [len(self.kept), *map(math.prod, self.shapes[1:])]

    def places(self, name: str) -> Int[np.ndarray, "*shape"]:
        """Those in the vector of one part, other than the devices."""
        k = AreaState._fields.index(name)
        return sum(self.sizes[:k]) + np.arange(self.sizes[k]).reshape(self.shapes[k])

    def vector(self, x: AreaState) -> Any:
        """On the host, unless x is JAX's. Any further axes are kept."""
        further, parts = x.devices.shape[1:], x._replace(devices=x.devices[np.array(self.kept)])
        xp: Any = jnp if isinstance(x.devices, jax.Array) else np
        rows = zip(parts, self.sizes, strict=True)
        return xp.concatenate([xp.reshape(part, (size, *further)) for part, size in rows])

    def state(self, vector: State, bypassed: State) -> AreaState:
        kept, *others = split(vector, self.sizes)
        source = np.arange(len(bypassed)) + len(kept)
        source[list(self.kept)] = range(len(kept))
        devices = jnp.concatenate([kept, bypassed])[source]
        return AreaState(devices, *map(jnp.reshape, others, self.shapes[1:]))


class AreaModel(eqx.Module):
    """`steps` of RK4 make a frame of `dt` seconds. `places` are those of the channels."""

    area: AreaSystem
    places: Int[Array, " phasors"]
    layout: Layout = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def state(self, x: State) -> AreaState:
        return self.layout.state(x, self.area.system.x0)

    def transition(self, x: State, u: Noise | None = None) -> State:
        start, step = self.state(x), self.dt / self.steps

        def placed(moving: State) -> AreaState:
            return start._replace(devices=moving[:-1], turn=moving[-1])

        def rates(moving: State, _: None) -> tuple[State, None]:
            with steps_of(step):
                return jnp.append(*self.area.rates(placed(moving))), None

        def advanced(_: int, moving: State) -> State:
            return tableau("rk4").step(rates, moving, None, step)[0]

        moved = jax.lax.fori_loop(0, self.steps, advanced, jnp.append(start.devices, start.turn))
        kept = math.exp(-self.dt / _MEMORY)
        return self.layout.vector(
            placed(moved)._replace(machine_errors=kept * start.machine_errors)
        )

    def readings(self, x: State, u: Noise | None = None) -> Float[Array, " 2*phasors"]:
        """The real parts, and then the imaginary parts."""
        state = self.state(x)
        phasors = self.area.lines.phasors(self.area.flow(state).voltage, state.line_errors)
        return jnp.concatenate([phasors.real[self.places], phasors.imag[self.places]])

    def quantities(self, x: State) -> dict[str, Array]:
        """The machines' states, torques and fields, the inverters' powers, and the voltages."""
        state = self.state(x)
        flow = self.area.flow(state)
        response = self.area.respond(state, flow)
        _, p, q = output_of(response.inverter_voltage, response.inverter_current)
        machines = state.devices[: len(flow.system.machines.names)]
        units = {"machines": machines, "tm": response.tm, "efd": response.efd, "p": p, "q": q}
        return units | {"v": jnp.abs(flow.voltage), "theta": jnp.angle(flow.voltage)}


class Walks(Part):
    """Q, from the variance that each state gains in a second.

    Attributes:
        own: What does not depend on `load_walk`.
        of_loads: The rest, for a `load_walk` of 1.
        load_walk: How fast loads wander, as a share of their size per root second. Tuned freely,
            it shrinks until the bands are too narrow, so it has a floor.
        change_walk: Likewise for an injection's change from its `first` value. One that stands for
            an open branch must follow the flow that the branch would have had.
    """

    own: Float[Array, " n"]
    of_loads: Float[Array, " n"]
    first: Float[Array, "2 fed"]
    layout: Layout = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    load_walk: Scalar = parameter(0.01, low=0.003)
    change_walk: Scalar = parameter(0.3)

    def __call__(self, x: State, u: Noise) -> Diagonal:
        places = self.layout.places("injections")
        changes = jnp.sum((x[places] - self.first) ** 2, axis=0)
        of_changes = jnp.pad(jnp.tile(changes, 2), (places.min(), len(x) - places.max() - 1))
        walks = self.own + self.load_walk**2 * self.of_loads + self.change_walk**2 * of_changes
        return Diagonal(self.dt * walks)


class PmuNoise(Part):
    """R. `noise_factor` multiplies the deviations that the input gives."""

    noise_factor: Scalar = parameter(1.0)

    def __call__(self, x: State, u: Noise) -> Diagonal:
        return Diagonal(jnp.tile((self.noise_factor * u) ** 2, 2))


class Misreadings(eqx.Module):
    """How PMUs go wrong: a phasor by itself, or all of one PMU's by a complex factor."""

    members: Float[Array, "phasors pmus"]

    def __call__(self, y: Float[Array, " 2*phasors"]) -> Float[Array, "2*phasors errors 2"]:
        real, imaginary = jnp.split(y[:, None], 2)
        alone = jnp.eye(len(self.members), dtype=y.dtype)
        a = jnp.hstack([alone, real * self.members])
        b = jnp.hstack([0 * alone, imaginary * self.members])
        return jnp.stack([jnp.vstack([a, b]), jnp.vstack([-b, a])], axis=-1)


def device_walks(area: Area, system: AreaSystem) -> Float[np.ndarray, " devices"]:
    inner = system.system
    rotors, (governors, stabilisers, exciters) = len(inner.machines.labels), inner.controls.banks
    counts = [2 * rotors, len(inner.machines.names) - 2 * rotors + governors.size]
    counts += [stabilisers.size, exciters.size]
    walks = np.repeat([_ROTOR, _FLUX, _STABILISER, _EXCITER], counts)
    walks = np.append(walks, np.full(len(inner.names) - len(walks), _FLUX))
    walks[2 * rotors :] *= np.maximum(np.abs(np.asarray(inner.x0)[2 * rotors :]), 1)
    walks[np.flatnonzero([math.isinf(m.H) for m in area.case.machines.values()])] = _INFINITE_BUS
    return walks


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
        devices=device_walks(area, model.area),
        set_points=_set_point_walks(area, x),
        turn=_TURN,
        machine_errors=still.machine_errors + machine_sd * (2 / _MEMORY) ** 0.5,
        injections=np.tile(np.where(area.is_boundary, _BOUNDARY, _NO_LOAD)[fed], (2, 1)),
    )
    loads = np.tile((np.abs(shunts(area)) * area.is_loaded)[fed], (2, 1))
    of_loads = variances(still._replace(injections=loads))
    return Walks(variances(own), of_loads, jnp.asarray(x.injections), model.layout, model.dt)


def state_names(area: Area, fed: Bool[np.ndarray, " buses"], model: AreaModel) -> tuple[str, ...]:
    shapes, case = model.layout.shapes, area.case
    branches = [f"{b.from_bus}_{b.to_bus}_{b.circuit}" for b in case.branches]
    machine_data = list(MACHINE_DATA)[: shapes.machine_errors[0]]
    return (
        *(model.area.system.names[k] for k in model.layout.kept),
        *(f"{what}_set_point_{label}" for what in ("power", "voltage") for label in area.units),
        "turn",
        *(f"injection_{part}_{bus}" for part in ("real", "imag") for bus in area.numbers[fed]),
        *(f"{name}_error_{label}" for name in machine_data for label in case.machines),
        *(f"{name}_error_{b}" for name in LINE_DATA[: shapes.line_errors[0]] for b in branches),
    )
