"""Currents that fall to nothing: a branch has opened, or a channel has failed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import binary_opening, find_objects, label

from jaxdse.grid.network.area import Area, cut_off
from jaxdse.grid.network.elements import Branch
from jaxdse.io.records.area import PhasorRecord

_DEAD, _DEAD_FRAMES = 5.0, 3  # times its noise, and for so long, a current is taken to be none
_LIVE = 20.0  # times its noise, which it must have had before
_MOVED, _ELSEWHERE = 8.0, 0.2  # deviations, and the share of the current that must show elsewhere
MOST_TOPOLOGIES = 16


class Death(NamedTuple):
    """A channel reads no current from the frame `first` to that before `end`."""

    first: int
    end: int
    channel: int
    branch: Branch
    is_opening: bool


class Topologies(NamedTuple):
    """The sets of branches that are open at some time, the first of them empty, and which holds."""

    opened: list[frozenset[Branch]]
    number: Int[np.ndarray, " frames"]


def deaths_in(
    record: PhasorRecord, level: Float[np.ndarray, " channels"], area: Area
) -> list[Death]:
    """An opening moves other phasors too. A current that is none from the start is not one."""
    branches, deaths = [channel.branch(area.case) for channel in record.channels], []
    for k, branch in enumerate(branches):
        read = np.flatnonzero(np.isfinite(record.values[:, k]))
        sizes = np.abs(record.values[read, k]) / level[k]
        if branch is None or not len(read):
            continue
        is_dead = binary_opening(sizes < _DEAD, np.ones(_DEAD_FRAMES))
        for (run,) in find_objects(label(is_dead)[0]):
            if run.start and sizes[run.start - 1] < _LIVE:
                continue
            first, end = np.append(read, len(record.time))[[run.start, run.stop]].tolist()
            changes = np.abs(record.values[first] - record.values[read[max(run.start - 1, 0)]])
            is_other = np.array([other != branch for other in branches])
            elsewhere = changes[is_other & (changes > _MOVED * level)].sum()
            deaths.append(Death(first, end, k, branch, bool(elsewhere > _ELSEWHERE * changes[k])))
    return sorted(deaths, key=lambda death: death.first)


def topologies_of(deaths: list[Death], frames: int, area: Area) -> Topologies:
    """Openings past the limit, and those that would split the area, are left to the jump part."""
    openings = [x for x in deaths if x.is_opening and not cut_off(area, x.branch).any()]
    opened: list[frozenset[Branch]] = [frozenset()]
    number = np.zeros(frames, int)
    for frame in sorted({frame for death in openings for frame in (death.first, death.end)}):
        now = frozenset(death.branch for death in openings if death.first <= frame < death.end)
        islands = area.case.islands([branch for branch in area.case.branches if branch not in now])
        is_whole = islands.max() == area.case.islands().max()
        if now not in opened and is_whole and len(opened) < MOST_TOPOLOGIES:
            opened.append(now)
        if now in opened:
            number[frame:] = opened.index(now)
    return Topologies(opened, number)
