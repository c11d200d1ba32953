"""The phasors that PMUs read, on a network whose branches' data may be somewhat wrong."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxdse.grid.network.admittance import branch_admittance, bus_admittance
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch

LINE_DATA = ("r", "x", "b")
Voltage = Complex[Array, " buses"]
LineErrors = Float[Array, "data branches"]  # relative. With no rows, the data are exact.
SMALL_PHASOR = 0.1  # pu, below which a phasor's noise no longer falls with it
_NUDGE = 1e-6


class Channel(NamedTuple):
    """A phasor that a PMU reads.

    Attributes:
        bus: The number of the PMU's bus.
        to: If given, it is the current that leaves `bus` toward this one, and not the voltage.
        circuit: Which of several parallel branches.
    """

    bus: int
    to: int | None = None
    circuit: str | None = None

    def __str__(self) -> str:
        parts = "V" if self.to is None else "I", *self
        return "_".join(str(part) for part in parts if part is not None)

    def branch(self, case: Case) -> Branch | None:
        return None if self.to is None else case.branch(self.bus, self.to, self.circuit)


def pmu_channels(case: Case, buses: Iterable[int]) -> list[Channel]:
    """At each of these buses, the voltage and the current in every branch."""
    channels = []
    for bus in dict.fromkeys(buses):
        channels.append(Channel(case.buses[case.index(bus)].number))
        own = [b for b in case.branches if bus in (b.from_bus, b.to_bus)]
        far = [b.from_bus + b.to_bus - bus for b in own]
        for to, branch in zip(far, own, strict=True):
            channels.append(Channel(bus, to, branch.circuit if far.count(to) > 1 else None))
    return channels


def places(case: Case, channels: Sequence[Channel]) -> Int[np.ndarray, " channels"]:
    """Of the channels among `Lines.phasors`."""

    def place(channel: Channel) -> int:
        if (branch := channel.branch(case)) is None:
            return case.index(channel.bus)
        at_far_end = channel.bus == branch.to_bus
        return len(case.buses) + at_far_end * len(case.branches) + case.branches.index(branch)

    return np.array([place(channel) for channel in channels], int)


def _two_ports(case: Case, branches: Sequence[Branch]) -> Complex[np.ndarray, "2 2*branches"]:
    """What multiplies the voltage at each end of a branch, and that at its other end."""
    y = branch_admittance(case, branches)
    return np.array([np.append(y.ff, y.tt), np.append(y.ft, y.tf)])


def readings_matrix(case: Case, channels: Sequence[Channel]) -> Complex[np.ndarray, "k buses"]:
    """From the buses' voltages to the channels."""
    (own, other), ends = _two_ports(case, case.branches), case.ends()
    identity = np.eye(len(case.buses))
    flows = own[:, None] * identity[ends.ravel()] + other[:, None] * identity[ends[::-1].ravel()]
    return np.vstack([identity, flows])[places(case, channels)]


class Lines(eqx.Module):
    """The ends of the branches: every from end, and then every to end."""

    Y: Complex[Array, "buses buses"]
    near: Int[Array, " ends"]
    far: Int[Array, " ends"]
    admittance: Complex[Array, "2 ends"]
    slopes: Complex[Array, "data 2 ends"]  # of `admittance`, in the errors

    @classmethod
    def of(cls, case: Case) -> Self:
        def nudged(name: str) -> np.ndarray:
            def change(branch: Branch) -> dict[str, Any]:
                return {name: getattr(branch, name) * (1 + _NUDGE)}

            return _two_ports(case, [dataclasses.replace(b, **change(b)) for b in case.branches])

        admittance, ends = _two_ports(case, case.branches), case.ends()
        slopes = np.array([nudged(name) - admittance for name in LINE_DATA]) / _NUDGE
        arrays: Any = bus_admittance(case), ends.ravel(), ends[::-1].ravel(), admittance, slopes
        return cls(*arrays)

    def _currents(self, admittance: Array, V: Voltage) -> Complex[Array, " ends"]:
        return admittance[0] * V[self.near] + admittance[1] * V[self.far]

    def _change(self, errors: LineErrors) -> Complex[Array, "2 ends"]:
        return jnp.sum(self.slopes[: len(errors)] * jnp.tile(errors, 2)[:, None], axis=0)

    def phasors(self, V: Voltage, errors: LineErrors) -> Complex[Array, " buses+ends"]:
        """All that a PMU could read: the voltages, and the currents into the branches."""
        return jnp.concatenate([V, self._currents(self.admittance + self._change(errors), V)])

    def unforeseen(self, V: Voltage, errors: LineErrors) -> Complex[Array, " buses"]:
        """The current that leaves each bus beyond Y V."""
        incidence = jnp.arange(len(V))[:, None] == self.near
        return incidence @ self._currents(self._change(errors), V)

    def outflow(self, V: Voltage, errors: LineErrors) -> Complex[Array, " buses"]:
        return self.Y @ V + self.unforeseen(V, errors)
