"""From a name or a path to a case, and back to a file."""

import dataclasses
import math
from pathlib import Path

from jaxdse._errors import InputError, listed, notify, unknown
from jaxdse._files import write_text
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.case_format import case_from_toml, case_to_toml
from jaxdse.grid.systems import SYSTEMS, bundled
from jaxdse.io.cases.adapter import Imported, import_matpower, import_raw
from jaxdse.io.cases.dyr import with_dynamics
from jaxdse.io.cases.dyr_models import convention_named
from jaxdse.io.cases.fields import MAX_BYTES
from jaxdse.io.cases.schedule import Nameplate
from jaxdse.io.text import read_text


def _own(case: Case) -> Imported:
    def nameplate(machine: object) -> Nameplate:
        return Nameplate(float(getattr(machine, "mva", case.mva)))

    plates = {(g.bus, g.id.upper()): nameplate(g.machine or g.converter) for g in case.generators}
    return Imported(case, plates)


def _import_toml(path: Path, reactive_limits: bool) -> Imported:
    return _own(case_from_toml(read_text(path, MAX_BYTES), str(path)))


_READERS = {".toml": _import_toml, ".m": import_matpower, ".raw": import_raw}


def beside(path: Path, suffix: str) -> Path | None:
    """The file with the same stem and this suffix, in either letter case."""
    candidates = [path.with_suffix(spelling) for spelling in (suffix, suffix.upper())]
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _report_idle_stabilisers(case: Case) -> None:
    if idle := [label for label, g in case.dynamic.items() if g.stabiliser and not g.exciter]:
        notify(
            f"{case.name}: the stabiliser of machine {listed(idle)} has no exciter to act "
            "through, so it has no effect."
        )


def _with_limits(case: Case) -> Case:
    if not any(math.isfinite(limit) for g in case.generators for limit in (g.q_min, g.q_max)):
        notify(f"{case.name}: no generator has reactive limits, so there are none to enforce.")
    return dataclasses.replace(case, reactive_limits=True)


def load_case(
    system: str | Path | Case,
    dyr: str | Path | None = None,
    *,
    classical: bool = False,
    reactive_limits: bool = False,
    convention: str = "psse",
    hold_unknown: bool = False,
) -> Case:
    """A bundled system by name, or a case from a .toml, MATPOWER .m or PSS/E .raw file.

    Args:
        system: The name or the path. A case is passed through.
        dyr: A PSS/E file of machines and controls. The default is the one named like the raw file.
        classical: Make the machines classical and drop the controls, as `bundled` does.
        reactive_limits: Enforce the generators' reactive limits in the case's power flows.
        convention: Whose reading of the dyr file holds where tools differ: "psse" or "andes".
        hold_unknown: Hold a source whose model is not supported at its first P and Q. Otherwise
            it is refused.
    """
    convention_named(convention)
    if isinstance(system, Case):
        case, nameplates = _own(system)
    elif isinstance(system, str) and system.lower() in SYSTEMS:
        case, nameplates = _own(bundled(system.lower(), classical=classical and dyr is None))
    elif (path := Path(system)).suffix.lower() in _READERS:
        case, nameplates = _READERS[path.suffix.lower()](path, reactive_limits)
        if dyr is None and path.suffix.lower() == ".raw" and (dyr := beside(path, ".dyr")):
            notify(f"{path}: machines and controls are taken from {dyr}.")
    elif path.suffix:
        raise InputError(f"{path}: a case file's name must end in {', '.join(_READERS)}.")
    else:
        raise unknown("system", str(system), [*SYSTEMS, "or the path of a case file"])
    if dyr is not None:
        case = with_dynamics(case, nameplates, Path(dyr), convention, hold_unknown)
    if reactive_limits:
        case = _with_limits(case)
    if classical:
        return case.classical()
    _report_idle_stabilisers(case)
    return case


def save_case(case: Case, path: str | Path) -> None:
    """Write a case, with its machines and controls, as a .toml file that `load_case` reads."""
    if Path(path).suffix.lower() != ".toml":
        raise InputError(f"{path}: a case is saved as TOML, so its name must end in .toml.")
    write_text(path, case_to_toml(case))
