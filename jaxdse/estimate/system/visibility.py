"""What these PMUs cannot tell apart, from the network alone."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxdse.grid.dynamics.area import shunts
from jaxdse.grid.network.admittance import bus_admittance
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.pmus import Channel, readings_matrix

_NOISE, _VAGUE = 1e-3, 100.0  # pu: the deviations of a reading, and of a current beforehand
_SEEN = 1.0  # pu: what must be left of the latter
_SOURCE = 1 / 0.05j  # pu: about a machine's admittance, of which the rank does not depend


def unseen(area: Area, channels: Sequence[Channel]) -> list[str]:
    """The units whose current cannot be told from the loads' and the other units'."""
    Y = bus_admittance(area.case) + np.diag(shunts(area))
    np.add.at(Y, (area.at, area.at), _SOURCE)
    unknown = np.append(area.at, np.flatnonzero(area.is_loaded | area.is_boundary))
    effects = readings_matrix(area.case, channels) @ np.linalg.solve(Y, np.eye(len(Y))[:, unknown])
    _, strengths, directions = np.linalg.svd(effects / _NOISE)
    strengths = np.pad(strengths, (0, len(unknown) - len(strengths)))
    variances = 1 / (strengths**2 + _VAGUE**-2) @ np.abs(directions) ** 2
    return [label for label, x in zip(area.units, variances, strict=False) if x > _SEEN**2]


def is_terminal(area: Area) -> Bool[np.ndarray, " buses"]:
    """The buses that have a unit, one branch and nothing else."""
    branches = np.bincount(area.case.ends().ravel(), minlength=len(area.v))
    has_unit = np.isin(np.arange(len(area.v)), area.at)
    return has_unit & (branches == 1) & ~area.is_loaded & ~area.is_boundary


def fed_buses(area: Area, channels: Sequence[Channel]) -> Bool[np.ndarray, " buses"]:
    """Those that get an unknown injection: all but the terminals of units that no PMU watches.

    A jump at such a terminal looks like one beyond its transformer, and would lose the machine.
    """
    is_watched = np.isin(area.numbers, [bus for c in channels for bus in (c.bus, c.to) if bus])
    return ~is_terminal(area) | is_watched
