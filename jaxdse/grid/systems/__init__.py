"""The bundled test systems. Each file's `source` credits its values."""

import functools
from importlib import resources
from typing import TYPE_CHECKING

from jaxdse._errors import unknown

if TYPE_CHECKING:
    from jaxdse.grid.network.case import Case

SYSTEMS = {
    "wscc9": "WSCC 9-bus: 3 two-axis machines with DC exciters",
    "ne39": "New England 39-bus: 10 two-axis machines with exciters and governors",
    "nets68": "NETS-NYPS 68-bus: 16 subtransient machines with exciters and stabilisers",
    "npcc140": "NPCC 140-bus: 27 two-axis and 21 classical machines",
    "ieee14": "IEEE 14-bus: network only",
    "ieee30": "IEEE 30-bus: network only",
    "ieee57": "IEEE 57-bus: network only",
    "ieee118": "IEEE 118-bus: network only",
}


@functools.cache
def bundled(name: str, *, classical: bool = False) -> "Case":
    """One of `SYSTEMS`, as it is or with classical machines and no controls.

    The classical ne39 has published values of its own. The others are `case.classical()`.
    """
    from jaxdse.grid.network.case_format import (
        case_from_toml,  # imports JAX, which a listing does not need
    )

    if name not in SYSTEMS:
        raise unknown("system", name, SYSTEMS)
    folder = resources.files(__name__)
    file = folder / f"{name}_classical.toml"
    if not (classical and file.is_file()):
        file = folder / f"{name}.toml"
    case = case_from_toml(file.read_text(encoding="utf-8"), name)
    return case.classical() if classical else case
