"""The true voltages: one power flow for each scan, as load and wind vary."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxdse._errors import InputError
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.power_flow import OperatingPoint, PowerFlow, power_flow
from jaxdse.studies.forecast.curves import Recorded, Synthetic, wander

STEP_SCANS = slice(10, 13)  # the paper's 1.67 to 2 minutes
_LOCAL_SD, _LOCAL_MEMORY = 0.01, 0.9  # of each bus's load about the system's curve
# The wind farm's bus, and its mean output as a share of the load. The paper gives neither.
_WIND = {"ieee14": (9, 0.1), "ieee30": (21, 0.1), "ieee57": (38, 0.1), "ieee118": (13, 0.02)}


class Operation(eqx.Module):
    """Generators share each island's imbalance by their base output, and hold their voltages.

    Attributes:
        flow: The case's power flow.
        base: Its solution.
        curves: Of the system load and the wind.
        swing: A factor on the system load's departure from the case's.
        load: Each bus's P and Q in the case, in pu.
        wind: Its mean wind power.
        step: The active load that it gains in each scan.
        sharing: How a change of one bus's injection (column) is taken up by the others (rows).
    """

    flow: PowerFlow
    base: OperatingPoint
    curves: Synthetic | Recorded
    swing: Scalar
    load: Float[Array, "2 buses"]
    wind: Float[Array, " buses"]
    step: Float[Array, "scans buses"]
    sharing: Float[Array, "buses buses"]

    def injections(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The scheduled P and Q, (scans, buses)."""
        system, local = jax.random.split(key)
        load, wind = self.curves.sample(system, len(self.step))
        own = 1 + _LOCAL_SD * wander(local, self.step.shape, _LOCAL_MEMORY)
        growth = (1 + self.swing * (load[:, None] - 1)) * own - 1
        change = jnp.outer(wind, self.wind) - growth * self.load[:1] - self.step
        p = self.flow.p[None] + change - change @ self.sharing.T
        return p, self.flow.q[None] - growth * self.load[1:]

    def sample(self, key: PRNGKeyArray) -> OperatingPoint:
        """A solution for each scan."""
        from_base = eqx.tree_at(lambda f: (f.theta, f.v), self.flow, (self.base.theta, self.base.v))
        return from_base.series(*self.injections(key))


def operation(
    case: Case,
    curves: Synthetic | Recorded,
    scans: int,
    swing: float = 1.0,
    wind_bus: int | None = None,
    wind_share: float | None = None,
    step_bus: int | None = None,
    step_size: float = 0.0,
) -> Operation:
    """In a user's case the wind farm and the step are at the largest load, unless told."""
    base, islands = power_flow(case), case.islands()
    load = np.array([(bus.pd, bus.qd) for bus in case.buses], float).T / case.mva
    total, largest = max(load[0].sum(), 1e-12), case.buses[load[0].argmax()].number
    usual_bus, usual_share = _WIND.get(case.name, (largest, min(0.1, load[0].max() / total / 2)))

    wind, step = np.zeros(len(case.buses)), np.zeros((scans, len(case.buses)))
    share = usual_share if wind_share is None else wind_share
    wind[case.index(usual_bus if wind_bus is None else wind_bus)] = share * total
    step_bus = (5 if case.name in _WIND else largest) if step_bus is None else step_bus
    step[STEP_SCANS, case.index(step_bus)] = step_size

    output = np.maximum(np.asarray(base.p) + load[0], 0)[:, None] * (islands[:, None] == islands)
    sharing = output / np.maximum(output.sum(axis=0), 1e-6)
    arrays = jax.device_put((np.float64(swing), load, wind, step, sharing))
    return Operation(PowerFlow.of(case), base, curves, *arrays)


def solved(case: Case, plant: Operation, seed: int) -> OperatingPoint:
    """One draw of the power flows, refused unless all of them converge."""
    points = jax.device_get(eqx.filter_jit(Operation.sample)(plant, jax.random.key(seed)))
    if not points.converged.all():
        raise InputError(
            f"{case.name}: the power flow has no solution at scan {points.converged.argmin()}. "
            "The network cannot carry that scan's load and wind."
        )
    return points
