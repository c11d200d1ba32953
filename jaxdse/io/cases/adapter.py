"""MATPOWER and PSS/E raw networks as cases. This is the only module that calls powerio."""

import collections
import dataclasses
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import powerio

from jaxdse._errors import InputError, listed, notify
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch, Bus
from jaxdse.io.cases.matpower import read_matpower
from jaxdse.io.cases.raw import Raw, read_raw
from jaxdse.io.cases.schedule import Nameplate, Unit, with_schedule
from jaxdse.io.cases.stored_solution import holds_solution, report_idle_schedule

_JUMPER = 1e-6  # pu, the reactance given to a connection that has no impedance
_TYPES = {"PQ": "pq", "PV": "pv", "REF": "slack"}
Record = dict[str, Any]


class Imported(NamedTuple):
    case: Case
    nameplates: dict[tuple[int, str], Nameplate]  # of generators out of service too


def _with_infinities(row: Record) -> Record:
    spelled = [key for key, value in row.items() if value in ("NaN", "Infinity", "-Infinity")]
    return row | {key: float(row[key]) for key in spelled if key not in ("id", "psse_eqid")}


def _parse(path: Path, text: str, format: str, raw: Raw | None = None) -> Record:
    try:
        module = powerio.parse(text.encode(), format=format)
    except powerio.PowerIOError as error:
        cause = re.sub(r"^[A-Z_.]+: (PSS/E .raw read error: )?", "", str(error))
        quoted = re.search(r'"(.*)"', cause)
        line = raw.line_with(quoted[1]) if raw and quoted else None
        raise InputError(f"{path}{f', line {line}' if line else ''}: {cause}.") from error
    has_tables = bool(
        raw and raw.sections.get("IMPEDANCE CORRECTION")
    )  # which powerio is not shown
    for diagnostic in module.diagnostics:
        is_moot = has_tables and "impedance correction" in diagnostic.message
        if diagnostic.severity in ("warning", "error") and not is_moot:
            notify(f"{path}: {diagnostic.message}.")
    # Only the serialised form has the ids of circuits, and three-winding transformers.
    network = json.loads(powerio.serialize(module).text or "", object_hook=_with_infinities)
    return collections.defaultdict(list, network["value"]["data"])


def _live(network: Record, table: str, *ends: str) -> list[Record]:
    """The rows in service whose buses are in service too."""
    isolated = {bus["id"] for bus in network["buses"] if bus["kind"] == "ISOLATED"}
    rows = [row for row in network[table] if row.get("in_service", True)]
    return [row for row in rows if not any(row[end] in isolated for end in ends)]


def _buses(path: Path, network: Record, regulated: set[int]) -> list[Bus]:
    voltage = {row["id"]: row["vm"] or 1.0 for row in network["buses"]}
    load: dict[int, complex] = collections.defaultdict(complex)
    shunt: dict[int, complex] = collections.defaultdict(complex)
    for row in _live(network, "loads", "bus"):
        parts = row.get("voltage_model") or {}
        current, impedance = (
            complex(parts.get(f"p_constant_{kind}", 0), parts.get(f"q_constant_{kind}", 0))
            for kind in ("current", "impedance")
        )
        drift = voltage.get(row["bus"], 1.0) - 1
        load[row["bus"]] += complex(row["p"], row["q"]) + current * drift - impedance
        shunt[row["bus"]] += impedance.conjugate()
    for row in _live(network, "shunts", "bus"):
        shunt[row["bus"]] += complex(row["g"], row["b"])
    if strays := sorted((load.keys() | shunt.keys()) - voltage.keys()):
        raise InputError(f"{path}: a load or a shunt is at bus {listed(strays)}, which is absent.")
    buses = []
    for row in (row for row in network["buses"] if row["kind"] in _TYPES):
        k, kind = row["id"], _TYPES[row["kind"]]
        kind = "pq" if kind == "pv" and k not in regulated else kind
        powers = load[k].real, load[k].imag, shunt[k].real, shunt[k].imag
        buses.append(Bus(k, kind, row["base_kv"], voltage[k], row["va"], *powers))
    return buses


def _branch(start: int, end: int, circuit: str, z: complex, **values: float) -> Branch:
    x = _JUMPER if math.hypot(z.real, z.imag) < _JUMPER else z.imag
    return Branch(start, end, circuit, z.real, x, **values)


def _branches(network: Record, numbered: bool) -> Iterator[Branch]:
    count: collections.Counter = collections.Counter()
    for row in network["branches"]:
        count[pair := frozenset((row["from"], row["to"]))] += 1
        row["circuit"] = str(count[pair]) if numbered else row["extras"].get("id", "1").strip()
    for row in _live(network, "branches", "from", "to"):
        tap, ends = row["tap"] or 1.0, row.get("charging")
        shunts = {"b": row["b"]}
        if ends and (ends["g_fr"] or ends["g_to"] or ends["b_fr"] != ends["b_to"]):
            shunts = {"g_from": ends["g_fr"] / tap / tap, "b_from": ends["b_fr"] / tap / tap}
            shunts |= {"g_to": ends["g_to"], "b_to": ends["b_to"]}
        z, values = complex(row["r"], row["x"]), {"tap": tap, "shift": row["shift"], **shunts}
        yield _branch(row["from"], row["to"], row["circuit"], z, **values)
    for k, row in enumerate(_live(network, "switches", "from", "to"), 1):
        if row["closed"]:
            yield _branch(row["from"], row["to"], f"S{k}", 0j)


def _stars(network: Record) -> Iterator[tuple[Bus, list[Branch]]]:
    """Each three-winding transformer as a new bus, numbered after the last, and its windings."""
    live = {bus["id"] for bus in network["buses"] if bus["kind"] in _TYPES}
    first = max((bus["id"] for bus in network["buses"]), default=0) + 1
    for star, entry in enumerate(network["transformers_3w"], first):
        row = entry.get("value", entry)  # one with an open winding comes wrapped
        closed = row["extras"].get("winding_in_service", [row["in_service"]] * 3)
        z12, z23, z31 = (complex(z["r"], z["x"]) for z in row["z"])
        legs = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
        magnetising = {"g_to": row["mag_g"], "b_to": row["mag_b"]}
        windings = [
            _branch(w["bus"], star, "1", z, tap=w["tap"], shift=w["shift"])
            for w, z, in_service in zip(row["windings"], legs, closed, strict=True)
            if in_service and w["bus"] in live
        ]
        if windings:
            windings[0] = dataclasses.replace(windings[0], **magnetising)
            yield Bus(star, v=row["star_vm"] or 1.0, angle=row["star_va"]), windings


def _distinct(branches: list[Branch]) -> Iterator[Branch]:
    # A line and a transformer between the same buses may share a circuit id.
    count: collections.Counter = collections.Counter()
    for branch in branches:
        count[key := (frozenset((branch.from_bus, branch.to_bus)), branch.circuit)] += 1
        suffix = f".{count[key]}" if count[key] > 1 else ""
        yield dataclasses.replace(branch, circuit=branch.circuit + suffix)


def _matpower_units(network: Record) -> Iterator[Unit]:
    count: collections.Counter = collections.Counter()
    for row in network["generators"]:
        count[row["bus"]] += 1
        yield Unit(
            bus=row["bus"],
            id=str(count[row["bus"]]),
            in_service=row["in_service"],
            p=row["pg"],
            q=row["qg"],
            q_min=row["qmin"] if math.isfinite(row["qmin"]) else -math.inf,
            q_max=row["qmax"] if math.isfinite(row["qmax"]) else math.inf,
            v_set=row["vg"],
            nameplate=Nameplate(row["mbase"] or network["base_mva"]),
        )


def _imported(path: Path, network: Record, raw: Raw | None, reactive_limits: bool) -> Imported:
    units = raw.units if raw else list(_matpower_units(network))
    isolated = {bus["id"] for bus in network["buses"] if bus["kind"] == "ISOLATED"}
    live = [unit for unit in units if unit.in_service and unit.bus not in isolated]
    for unit in live:
        if unit.has_transformer:
            notify(f"{path}: the step-up transformer inside generator {unit.bus} is left out.")
    stars = list(_stars(network))
    branches = [*_branches(network, not raw), *(leg for _, legs in stars for leg in legs)]
    stored = Case(
        str(path),
        (*_buses(path, network, {unit.bus for unit in live}), *(star for star, _ in stars)),
        tuple(_distinct(branches)),
        tuple(unit.generator() for unit in live),
        network["base_mva"],
        network["base_frequency"] or 60.0,
        reactive_limits=reactive_limits,
    )
    nameplates = {(unit.bus, unit.id): unit.nameplate for unit in units}
    is_solved = raw and holds_solution(stored, {star.number for star, _ in stars}, raw.unmodelled)
    if reactive_limits or not is_solved:
        return Imported(with_schedule(stored, live), nameplates)
    # A solution's voltages already allow for reactive limits and remote regulation.
    report_idle_schedule(stored, live)
    return Imported(stored, nameplates)


def import_raw(path: Path, reactive_limits: bool = False) -> Imported:
    raw = read_raw(path)
    return _imported(path, _parse(path, raw.plain_text(), "psse", raw), raw, reactive_limits)


def import_matpower(path: Path, reactive_limits: bool = False) -> Imported:
    network = _parse(path, read_matpower(path), "matpower")
    if _live(network, "hvdc"):
        raise InputError(f"{path}: DC lines cannot be modelled. Replace them by loads.")
    return _imported(path, network, None, reactive_limits)
