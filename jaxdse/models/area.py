"""An area of a grid that a few PMUs read, with its loads and surroundings as random walks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdse.filters.core.model import Gaussian
from jaxdse.grid.devices.blocks import steps_of
from jaxdse.grid.dynamics.area import MACHINE_DATA, AreaState, AreaSystem
from jaxdse.grid.dynamics.banks import State, split
from jaxdse.grid.dynamics.inverters import output_of
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.pmus import LINE_DATA
from jaxdse.numerics.integrators import tableau
from jaxdse.numerics.matrices import sandwich_diagonal

# A machine's errors are forgotten in this many seconds, since the model is only first-order in
# them. Held constant, they would let a filter learn what no record at rest can show.
MEMORY = 5.0


class Shown(NamedTuple):
    """The input: what the record itself shows of a frame."""

    noise: Float[Array, "*frames phasors"]  # the deviation of each part of each phasor, in pu
    topology: Int[Array, "*frames"]  # by the branches whose currents have died
    last_topology: Int[Array, "*frames"]  # at the frame before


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

    def transition(self, x: State, u: Shown) -> State:
        # The injections, such as a fault's, are still the last frame's, and so is the network.
        return self.moved(x, u.last_topology)

    def moved(self, x: State, topology: int | Int[Array, ""]) -> State:
        area, start, step = self.area.under(topology), self.state(x), self.dt / self.steps

        def placed(moving: State) -> AreaState:
            return start._replace(devices=moving[:-1], turn=moving[-1])

        def rates(moving: State, _: None) -> tuple[State, None]:
            with steps_of(step):
                return jnp.append(*area.rates(placed(moving))), None

        def advanced(_: int, moving: State) -> State:
            return tableau("rk4").step(rates, moving, None, step)[0]

        moved = jax.lax.fori_loop(0, self.steps, advanced, jnp.append(start.devices, start.turn))
        kept = math.exp(-self.dt / MEMORY)
        return self.layout.vector(
            placed(moved)._replace(machine_errors=kept * start.machine_errors)
        )

    def readings(self, x: State, u: Shown) -> Float[Array, " 2*phasors"]:
        """The real parts, and then the imaginary parts."""
        state = self.state(x)
        voltage = self.area.under(u.topology).flow(state).voltage
        phasors = self.area.lines.phasors(voltage, state.line_errors)
        return jnp.concatenate([phasors.real[self.places], phasors.imag[self.places]])

    def quantities(self, x: State, u: Shown) -> dict[str, Array]:
        """The machines' states, torques and fields, the inverters' powers, and the voltages."""
        state = self.state(x)
        flow = self.area.under(u.topology).flow(state)
        response = self.area.respond(state, flow)
        _, p, q = output_of(response.inverter_voltage, response.inverter_current)
        machines = state.devices[: len(flow.system.machines.names)]
        units = {"machines": machines, "tm": response.tm, "efd": response.efd, "p": p, "q": q}
        return units | {"v": jnp.abs(flow.voltage), "theta": jnp.angle(flow.voltage)}


def with_deviations(quantities: Callable, belief: Gaussian, u: Shown) -> tuple[PyTree, PyTree]:
    """Their values at the mean, and their standard deviations to first order."""
    slopes, values = jax.jacfwd(lambda x: (quantities(x, u),) * 2, has_aux=True)(belief.mean)
    variances = jax.tree.map(lambda J: sandwich_diagonal(J, belief.cov), slopes)
    return values, jax.tree.map(lambda x: jnp.sqrt(jnp.abs(x)), variances)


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
