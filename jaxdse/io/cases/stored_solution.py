"""Whether the voltages in a raw file solve its network, for all that they are rounded.

Across a short branch, rounding alone gives large flows, and PSS/E stores both ends of a tie at one
voltage. Those false flows cancel in the sum over both ends. So the balance of power is tested with
the ties merged, and again with ever longer branches merged.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxdse._errors import InputError, listed, notify
from jaxdse.grid.network.admittance import bus_admittance
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch
from jaxdse.grid.network.power_flow import stored_excess
from jaxdse.io.cases.schedule import Unit, targets

_TIE = 1e-4  # pu, PSS/E's usual threshold for a branch of no impedance
_SHORT = (0.0, 1e-3, 1e-2)  # pu
_TOLERANCE = 0.01  # pu of power
_ROUNDING = 1e-4  # pu of voltage


class Gap(NamedTuple):
    """Power that is unaccounted for, beyond what rounding explains."""

    mva: float
    bus: int

    def __str__(self) -> str:
        return f"{self.mva:.4g} MVA at bus {self.bus}"


def _with_stars_solved(case: Case, stars: Collection[int]) -> Case:
    """Files often leave the voltage of a three-winding transformer's star point at its default."""
    Y, buses = bus_admittance(case), list(case.buses)
    voltage = np.array([bus.v * np.exp(1j * np.radians(bus.angle)) for bus in buses])
    for k in map(case.index, stars):
        star = voltage[k] - Y[k] @ voltage / Y[k, k]
        if 0 < abs(star) < np.inf:
            buses[k] = dataclasses.replace(buses[k], v=abs(star), angle=np.angle(star, deg=True))
    return dataclasses.replace(case, buses=tuple(buses))


def _is_short(case: Case, branch: Branch, length: float) -> bool:
    start, end = (case.buses[case.index(bus)] for bus in (branch.from_bus, branch.to_bus))
    is_level = (start.v, start.angle) == (end.v, end.angle)
    tie = 10 * _TIE if is_level else _TIE  # a file may have been solved with a higher threshold
    return abs(complex(branch.r, branch.x)) <= max(length, tie)


def _gap(case: Case, free_p: Collection[str], free_q: Collection[str]) -> Gap | None:
    """The first that is found, where buses of these types may inject any P or any Q."""
    excess = stored_excess(case)
    strength = np.array([1 / abs(complex(branch.r, branch.x)) for branch in case.branches])
    for length in _SHORT:
        node = case.islands([b for b in case.branches if _is_short(case, b, length)])
        parts = []
        for part, types in ((excess.real, free_p), (excess.imag, free_q)):
            is_free = np.bincount(node, [bus.type in types for bus in case.buses]) > 0
            parts.append(np.where(is_free, 0, np.bincount(node, part)))
        mismatch, ends = np.hypot(*parts), node[case.ends()]
        outward = np.tile(np.where(ends[0] != ends[1], strength, 0), 2)
        allowed = _TOLERANCE + _ROUNDING * np.bincount(ends.ravel(), outward, len(mismatch))
        worst = np.argmax(mismatch - allowed)
        if not mismatch[worst] <= allowed[worst]:
            return Gap(mismatch[worst] * case.mva, case.buses[np.argmax(node == worst)].number)
    return None


def holds_solution(case: Case, stars: Collection[int], unmodelled: Sequence[str]) -> bool:
    """Also reports a file that does not, and refuses it if `unmodelled` equipment may be why."""
    is_flat = len({bus.angle for bus in case.buses if bus.number not in stars}) == 1
    case = _with_stars_solved(case, stars)
    gap = _gap(case, free_p=["slack"], free_q=["slack", "pv"])
    if lacking := " and ".join(unmodelled).lower():
        if gap:
            raise InputError(
                f"{case.name}: {lacking} data cannot be modelled, and without it the file's "
                f"voltages leave a mismatch of {gap}. Replace that equipment by loads."
            )
        effect = "The power flow is the same without."
        if taken_up := _gap(case, free_p=[], free_q=[]):
            effect = f"The voltages are the same without, but generators make up {taken_up}."
        notify(f"{case.name}: the {lacking} data is left out. {effect}")
    elif gap and not is_flat:
        limits = "" if case.reactive_limits else ", without reactive limits"
        notify(
            f"{case.name}: the file's voltages leave a mismatch of {gap}, so it is unsolved or "
            f"incomplete. The power flow is solved anew{limits}."
        )
    # Light loads can pass for rounding, but no solution with any flow has level angles.
    return gap is None and (not is_flat or not any(bus.pd for bus in case.buses))


def report_idle_schedule(case: Case, units: Sequence[Unit]) -> None:
    """Notify of plants that the stored solution has off their set-point, though not at a limit."""
    target = targets(case, units)
    free = [u for u in units if u.bus in target and u.q_min + 0.5 < u.q < u.q_max - 0.5]  # Mvar
    v_set = {target[unit.bus]: unit.v_set for unit in free}
    if off := [bus for bus, v in v_set.items() if abs(case.buses[case.index(bus)].v - v) > 1e-3]:
        notify(
            f"{case.name}: the file's voltages solve its network and are kept, though at bus "
            f"{listed(off)} they are not the generators' set-points. To solve it from those, "
            "enforce the reactive limits."
        )
