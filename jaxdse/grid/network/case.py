"""A power system as plain data: buses, branches, and generators with their machines."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxdse._errors import InputError, unknown
from jaxdse.grid.devices.exciters import Exciter
from jaxdse.grid.devices.governors import TGOV1
from jaxdse.grid.devices.machines import Classical, Machine, TwoAxis, simplified
from jaxdse.grid.devices.stabilisers import IEEEST

MAX_BUSES = 2500  # the matrices are dense
_LARGEST = 1e30  # beyond it, and below its inverse, products of values can overflow
BUS_TYPES = ("pq", "pv", "slack")
_POSITIVE = ("v", "tap", "share")
CONTROLS = ("governor", "stabiliser", "exciter")


def _in(unit: str, default: Any = 0.0) -> Any:
    return dataclasses.field(default=default, metadata={"unit": unit})


@dataclasses.dataclass(frozen=True)
class Bus:
    """`v` is held at a pv or slack bus, and `angle` at a slack; elsewhere they are a first guess.

    The load is pd + j qd. At 1 pu the shunt draws gs and delivers bs. A `kv` of zero is unknown.

    A pv bus that `regulates` another holds that bus's `v` in place of its own. Where several
    hold one voltage, each one's reactive generation is in proportion to its `share`.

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
    """Generation in MW and Mvar. Without a machine it is a negative load in a simulation.

    `q_min` and `q_max` count only in a case that enforces its `reactive_limits`.
    """

    bus: int
    id: str = "1"
    p: float = _in("MW")
    q: float = _in("Mvar")
    machine: Machine | None = None
    exciter: Exciter | None = None
    governor: TGOV1 | None = None
    stabiliser: IEEEST | None = None
    q_min: float = _in("Mvar", -math.inf)
    q_max: float = _in("Mvar", math.inf)

    def bare(self) -> Self:
        """The generator without its machine and controls."""
        return dataclasses.replace(self, machine=None, exciter=None, governor=None, stabiliser=None)


@dataclasses.dataclass(frozen=True, repr=False)
class Case:
    """A network and its generators. `mva` is the system base, and `frequency` is in hertz.

    With `reactive_limits`, generators that reach their limit let go of the voltage in every
    power flow of the case, and so in the state that a simulation starts from.
    """

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    mva: float = 100.0
    frequency: float = 60.0
    source: str = ""
    reactive_limits: bool = False

    def __post_init__(self) -> None:
        for problem in self._problems():
            raise InputError(f"{self.name}: {problem}.")
        for generator in self.generators:
            for role in ("machine", *CONTROLS):
                if (device := getattr(generator, role)) is not None:
                    device.check(f"{self.name}: the {role} at bus {generator.bus}")

    def __repr__(self) -> str:
        sizes = f"{len(self.buses)} buses, {len(self.branches)} branches"
        return f"Case({self.name!r}: {sizes}, {len(self.machines)} machines)"

    @functools.cached_property
    def _positions(self) -> dict[int, int]:
        return {bus.number: position for position, bus in enumerate(self.buses)}

    def index(self, bus: int) -> int:
        """The position of a bus number in `buses`, and so in every array over buses."""
        if bus not in self._positions:
            raise InputError(f"{self.name} has no bus {bus}.")
        return self._positions[bus]

    def ends(self, branches: Sequence[Branch] | None = None) -> Int[np.ndarray, "2 branches"]:
        """The positions of the from buses and of the to buses."""
        chosen = self.branches if branches is None else branches
        pairs = [(self.index(branch.from_bus), self.index(branch.to_bus)) for branch in chosen]
        return np.array(pairs, int).reshape(-1, 2).T

    def best_connected(self) -> int:
        """The bus with the most branches."""
        return self.buses[np.bincount(self.ends().ravel(), minlength=1).argmax()].number

    def islands(self, branches: Sequence[Branch] | None = None) -> Int[np.ndarray, " buses"]:
        """A number for each bus, the same for buses that the branches join."""
        start, end = self.ends(branches)
        links = coo_array((np.ones(len(start)), (start, end)), shape=(len(self.buses),) * 2)
        return connected_components(links, directed=False)[1]

    @functools.cached_property
    def dynamic(self) -> dict[str, Generator]:
        """The generators that have a machine, by label: "37", or "23_2" where a bus has several."""
        generators = [g for g in self.generators if g.machine is not None]
        count = collections.Counter(g.bus for g in generators)

        def label(g: Generator) -> str:
            safe_id = re.sub(r"[^A-Za-z0-9]", lambda odd: f"x{ord(odd[0]):x}", g.id)
            return f"{g.bus}_{safe_id}" if count[g.bus] > 1 else str(g.bus)

        return {label(g): g for g in generators}

    @property
    def machines(self) -> dict[str, Machine]:
        """The machines by label, in the order of every array over machines."""
        return {label: g.machine for label, g in self.dynamic.items() if g.machine is not None}

    def machine_index(self, label: int | str) -> int:
        if str(label) not in self.dynamic:
            raise unknown(f"machine of {self.name}", str(label), self.dynamic)
        return list(self.dynamic).index(str(label))

    def with_machine(self, label: int | str, **parameters: Any) -> Self:
        """The case with other parameters for one machine. They may be traced by JAX."""
        position = self.machine_index(label)
        chosen = list(self.dynamic.values())[position]
        machine = list(self.machines.values())[position].replace(**parameters)
        return self._with(
            [dataclasses.replace(g, machine=machine) if g is chosen else g for g in self.generators]
        )

    def without_controls(self) -> Self:
        """The case with constant torques and field voltages."""
        return self._with(
            [dataclasses.replace(g.bare(), machine=g.machine) for g in self.generators]
        )

    def classical(self) -> Self:
        """The case with classical machines and no controls."""
        return self.without_controls()._simplified(Classical)

    def two_axis(self) -> Self:
        """The case with its subtransient machines made two-axis."""
        return self._simplified(TwoAxis)

    def _simplified(self, model: type[Machine]) -> Self:
        return self._with(
            [
                dataclasses.replace(g, machine=g.machine and simplified(g.machine, model))
                for g in self.generators
            ]
        )

    def _with(self, generators: list[Generator]) -> Self:
        return dataclasses.replace(self, generators=tuple(generators))

    def _problems(self) -> Iterator[str]:
        if not 0 < len(self.buses) <= MAX_BUSES:
            yield f"there are {len(self.buses)} buses, and a case holds 1 to {MAX_BUSES}"
        for name in ("mva", "frequency"):
            if not 0 < getattr(self, name) < math.inf:
                yield f"{name} is {getattr(self, name):g}, but must be positive"
            elif not 1 / _LARGEST < getattr(self, name) < _LARGEST:
                yield f"{name} is {getattr(self, name):g}, which is out of range"
        seen = set()
        for row in (*self.buses, *self.branches, *self.generators):
            if (place := _describe(row)) in seen:
                yield f"{place} appears twice"
            seen.add(place)
            yield from (f"{place}: {problem}" for problem in self._row_problems(row))
        islands = self.islands()
        powered = islands[[bus.type == "slack" for bus in self.buses]]
        if stranded := [self.buses[k].number for k in np.flatnonzero(~np.isin(islands, powered))]:
            yield f"no branches lead to a slack bus from bus {listed(stranded)}"
        for bus, island in zip(self.buses, islands, strict=True):
            if bus.regulates and islands[self.index(bus.regulates)] != island:
                yield f"bus {bus.number} regulates bus {bus.regulates}, which no branches lead to"

    def _row_problems(self, row: Any) -> Iterator[str]:
        for name, value in vars(row).items():
            if (name == "q_min" and value < 0) or (name == "q_max" and value > 0):
                continue  # any size may stand for no limit
            if isinstance(value, float) and not math.isfinite(value):
                yield f"{name} is {value}"
            elif name in _POSITIVE and value <= 0:
                yield f"{name} is {value:g}, but must be positive"
            elif isinstance(value, float) and _is_out_of_range(name, value):
                yield f"{name} is {value:g}, which is out of range"
            elif name in ("bus", "from_bus", "to_bus") and value not in self._positions:
                yield f"there is no bus {value}"
        match row:
            case Bus() if row.type not in BUS_TYPES:
                yield f"the type is {row.type!r}, not one of {', '.join(BUS_TYPES)}"
            case Bus() if row.regulates and row.regulates not in self._positions:
                yield f"there is no bus {row.regulates} for it to regulate"
            case Bus() if row.regulates and row.type != "pv":
                yield "only a pv bus can regulate another"
            case Branch() if max(abs(row.r), abs(row.x)) < 1 / _LARGEST:
                yield "r and x are both zero"
            case Branch() if row.from_bus == row.to_bus:
                yield "both ends are at one bus"
            case Generator() if self.reactive_limits and row.q_min > row.q_max:
                yield f"q_min is {row.q_min:g}, but cannot exceed q_max, which is {row.q_max:g}"
            case Generator(machine=None) if any(getattr(row, role) for role in CONTROLS):
                yield "it has a control but no machine"
            case Generator(machine=Classical()) if row.exciter is not None:
                yield "a classical machine has no field winding for its exciter"


def _is_out_of_range(name: str, value: float) -> bool:
    return abs(value) > _LARGEST or (name in _POSITIVE and value < 1 / _LARGEST)


def _describe(row: Any) -> str:
    if isinstance(row, Bus):
        return f"bus {row.number}"
    if isinstance(row, Branch):
        return f"branch {row.from_bus}-{row.to_bus}, circuit {row.circuit!r}"
    return f"generator {row.id!r} at bus {row.bus}"


def listed(items: Sequence[Any], most: int = 12) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
