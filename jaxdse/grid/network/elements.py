"""The rows of a case: buses, branches, and generators with their devices."""

import dataclasses
import math
import re
from typing import Any, Self

from jaxdse._errors import InputError
from jaxdse.grid.devices.blocks import Exciter, Governor, Stabiliser
from jaxdse.grid.devices.inverters import REECB1, REPCA1, Converter
from jaxdse.grid.devices.machines import Machine
from jaxdse.grid.devices.parameters import Device
from jaxdse.grid.devices.roles import ROLES


def _in(unit: str, default: Any = 0.0) -> Any:
    return dataclasses.field(default=default, metadata={"unit": unit})


@dataclasses.dataclass(frozen=True)
class Bus:
    """`v` is held at a pv or slack bus, and `angle` at a slack; elsewhere they are a first guess.

    The load is pd + j qd. At 1 pu the shunt draws gs and delivers bs. A `kv` of zero is unknown.

    A pv bus that `regulates` another holds that bus's `v` in place of its own. Where several
    hold one voltage, each one's reactive generation is in proportion to its `share`.

    In a simulation, the fractions `pd_current` and `pd_power` of pd are of constant current and of
    constant power, and the rest is an impedance. So it is with qd.

    Powers are in MW and Mvar, `v` is per unit, `angle` is in degrees and `share` in per cent.
    """

    number: int
    type: str = "pq"
    kv: float = _in("kV")
    v: float = _in("pu", 1.0)
    angle: float = _in("deg")
    pd: float = _in("MW")
    qd: float = _in("Mvar")
    gs: float = _in("MW")
    bs: float = _in("Mvar")
    regulates: int = 0
    share: float = _in("%", 100.0)
    pd_current: float = _in("pu")
    pd_power: float = _in("pu")
    qd_current: float = _in("pu")
    qd_power: float = _in("pu")


@dataclasses.dataclass(frozen=True)
class Branch:
    """A pi section on the system base, behind the ratio tap∠shift : 1 at its from end.

    `b` is the total charging. The four other shunts sit at the buses, and trip with the branch.
    Impedances and admittances are per unit, and `shift` is in degrees.
    """

    from_bus: int
    to_bus: int
    circuit: str = "1"
    r: float = _in("pu")
    x: float = _in("pu")
    b: float = _in("pu")
    tap: float = _in("pu", 1.0)
    shift: float = _in("deg")
    g_from: float = _in("pu")
    b_from: float = _in("pu")
    g_to: float = _in("pu")
    b_to: float = _in("pu")


@dataclasses.dataclass(frozen=True)
class Generator:
    """Generation in MW and Mvar. Without a source it is a negative load in a simulation.

    The source is a `machine`, with its `exciter`, `governor` and `stabiliser`, or a `converter`,
    with its `electrical` and `plant` controls.

    Attributes:
        q_min: Counts only in a case that enforces its `reactive_limits`, as does `q_max`.
        turbine: "torque" if the governor's output, or the constant in its place, is the torque.
            "power" if it is divided by the speed first, as in PSS/E.
        meter_bus: Where the plant control reads the voltage. With 0 it is the generator's bus.
        meter_branch: Where it reads the power, as FROM-TO[:CIRCUIT], at the end named first. If
            that is empty, it reads the converter's own.
    """

    bus: int
    id: str = "1"
    p: float = _in("MW")
    q: float = _in("Mvar")
    machine: Machine | None = None
    exciter: Exciter | None = None
    governor: Governor | None = None
    stabiliser: Stabiliser | None = None
    q_min: float = _in("Mvar", -math.inf)
    q_max: float = _in("Mvar", math.inf)
    converter: Converter | None = None
    electrical: REECB1 | None = None
    plant: REPCA1 | None = None
    turbine: str = "torque"
    meter_bus: int = 0
    meter_branch: str = ""

    @property
    def devices(self) -> dict[str, Device]:
        """Those that it has, by role."""
        return {role: device for role in ROLES if (device := getattr(self, role)) is not None}

    def bare(self) -> Self:
        """The generator without its source and controls."""
        return type(self)(self.bus, self.id, self.p, self.q, q_min=self.q_min, q_max=self.q_max)


def branch_named(name: str) -> tuple[int, int, str | None]:
    """The ends and the circuit of a branch that is written as FROM-TO or FROM-TO:CIRCUIT."""
    if not (match := re.fullmatch(r"(\d{1,9})-(\d{1,9})(?::(.+))?", "".join(name.split()))):
        raise InputError(f"A branch is named as FROM-TO[:CIRCUIT], not {name!r}.")
    return int(match[1]), int(match[2]), match[3]
