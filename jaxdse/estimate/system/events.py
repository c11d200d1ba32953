"""From the filter's jumps to a list of what happened, when and where."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Complex

from jaxdse.estimate.system.problem import Setup
from jaxdse.estimate.system.tracking import Track
from jaxdse.grid.network.admittance import branch_admittance
from jaxdse.grid.network.area import cut_off
from jaxdse.grid.network.elements import Branch

_LEAST_JUMP = 0.02  # pu
_DIP = 0.1  # pu: a fault's least fall of voltage
# After an event the injections go on moving. A jump is new if it stands out from that.
_STANDS_OUT, _FADING, _BUS_FADING = 0.25, 0.4, 3.0  # a share, and seconds
_MATCH = 0.35  # the misfit, as a share, of a branch's current and the jumps at its ends
NEAR = 2  # frames


class Event(NamedTuple):
    """`size` is the jump's current in pu, and `power` the rise of the load that it stands for.

    `bus` is a number in the case. A branch goes from there to `to_bus`.
    """

    frame: int
    kind: str
    place: str
    bus: int
    to_bus: int | None = None
    size: float = np.nan
    power: float = np.nan


class _Fault(NamedTuple):
    frame: int
    bus: int


@dataclasses.dataclass
class _Reader:
    """Buses are positions in the area."""

    setup: Setup
    track: Track
    faults: list[_Fault] = dataclasses.field(default_factory=list)
    opened: list[Branch] = dataclasses.field(default_factory=list)
    cleared_at: float = -np.inf

    def at_buses(
        self, fed: Complex[np.ndarray, " fed"], frame: int
    ) -> Complex[np.ndarray, " buses"]:
        currents = np.zeros(len(self.setup.fed), complex)
        currents[self.setup.fed] = fed * np.exp(1j * self.track.turn[frame])
        return currents

    def voltage(self, frame: int) -> Complex[np.ndarray, " buses"]:
        mean = self.track.filtered.mean
        return mean["v"][frame] * np.exp(1j * mean["theta"][frame])

    def events(self) -> Iterator[Event]:
        time, dt = 0.0, self.setup.readings.record.dt
        echo, echoes = 0.0, np.zeros(len(self.setup.fed))
        deaths = [death for death in self.setup.readings.deaths if death.is_opening]
        dying = {death.first for death in deaths}
        for frame in sorted({*np.flatnonzero(self.track.is_alarm).tolist(), *dying} - {0}):
            passed, time = frame * dt - time, frame * dt
            echo, echoes = echo * np.exp(-passed / _FADING), echoes * np.exp(-passed / _BUS_FADING)
            sizes = np.abs(self.at_buses(self.track.jumps[frame], frame))
            bus = int(sizes.argmax())
            is_new = sizes[bus] > max(_LEAST_JUMP, _STANDS_OUT * max(echo, echoes[bus]))
            known = list(dict.fromkeys(x.branch for x in deaths if x.first == frame))
            yield from self._at(frame, bus if is_new else None, sizes[bus], known)
            echo, echoes = max(echo, sizes[bus]), np.maximum(echoes, sizes)

    def _at(self, frame: int, bus: int | None, size: float, known: list[Branch]) -> Iterator[Event]:
        """`bus` has a new jump, if any has, and `known` are the branches whose currents died."""
        since = frame - 1
        for fault in [fault for fault in self.faults if self._has_cleared(fault, frame)]:
            self.faults.remove(fault)
            self.cleared_at, since, bus = frame, fault.frame - 1, None
            yield self._event(frame, "fault is cleared", fault.bus, size)
        change = self.at_buses(self.track.injections[frame] - self.track.injections[since], frame)
        if not known and (bus is not None or since < frame - 1):
            known = [x for x in self._matching_branches(change, frame) if x not in self.opened]
            self.opened += known
        yield from (self._opening(frame, branch) for branch in known)
        if bus is not None and not known:
            yield from self._at_one_bus(frame, bus, size, change[bus])

    def _at_one_bus(self, frame: int, bus: int, size: float, change: complex) -> Iterator[Event]:
        area, v = self.setup.area, self.track.filtered.mean["v"][:, bus]
        # A PMU's filter spreads a switching over frames, and an open branch's flow goes on moving.
        is_echo = frame <= self.cleared_at + NEAR or bus in area.case.ends(self.opened)
        if area.is_boundary[bus]:
            yield self._event(frame, "event beyond the boundary", bus, size)
        elif v[frame] < v[frame - 1] - _DIP and all(fault.bus != bus for fault in self.faults):
            self.faults.append(_Fault(frame, bus))
            yield self._event(frame, "fault", bus, size)
        elif not self.faults and not is_echo:
            power = -(self.voltage(frame)[bus] * np.conj(change)).real * area.case.mva
            yield self._event(frame, "load changes", bus, size, power)

    def _event(self, frame: int, kind: str, bus: int, size: float, power: float = np.nan) -> Event:
        number = int(self.setup.area.numbers[bus])
        return Event(frame, kind, f"bus {number}", number, size=size, power=power)

    def _has_cleared(self, fault: _Fault, frame: int) -> bool:
        v = self.track.filtered.mean["v"][:, fault.bus]
        return v[frame] > (v[fault.frame - 1] + v[fault.frame : frame].min()) / 2

    def _matching_branches(self, change: np.ndarray, frame: int) -> list[Branch]:
        """The one whose current the change of the injections takes away at both its ends."""
        case, V = self.setup.area.case, self.voltage(frame)
        f, t, ff, ft, tf, tt = branch_admittance(case)
        flows = np.array([ff * V[f] + ft * V[t], tf * V[f] + tt * V[t]])
        sizes = np.abs(flows).sum(axis=0)
        misfits = np.abs(change[case.ends()] - flows).sum(axis=0) / np.maximum(sizes, _LEAST_JUMP)
        is_match = (misfits < _MATCH) & (sizes > _STANDS_OUT * np.abs(change).max())
        best = np.argsort(np.where(is_match, misfits, np.inf))[:1]
        return [case.branches[k] for k in best if is_match[k]]

    def _opening(self, frame: int, branch: Branch) -> Event:
        area = self.setup.area
        is_lost = cut_off(area, branch)
        if is_lost.sum() == 1 and (units := np.array(list(area.units))[is_lost[area.at]]).size:
            bus = area.numbers[is_lost].item()
            return Event(frame, "unit trips", f"unit {', '.join(units)}", bus)
        circuit = f":{branch.circuit}" * (branch.circuit != "1")
        place = f"branch {branch.from_bus}-{branch.to_bus}{circuit}"
        return Event(frame, "branch opens", place, branch.from_bus, branch.to_bus)


def events_of(setup: Setup, track: Track) -> list[Event]:
    return list(_Reader(setup, track).events())


def events_table(events: list[Event], time: np.ndarray) -> pd.DataFrame:
    rows = [(time[event.frame], *event[1:]) for event in events]
    headings = ["time", "event", "place", "bus", "to_bus", "jump [pu]", "load [MW]"]
    return pd.DataFrame(rows, columns=headings).astype({"bus": int, "to_bus": "Int64"})
