"""Excitation systems, after IEEE Std 421.5. Start with `simple`.

`dc`, `ac`, `static` and `compound` hold a family each. They share a `regulator` and a `rectifier`.
"""

from jaxdse.grid.devices.exciters.ac import ESAC1A, EXAC1
from jaxdse.grid.devices.exciters.compound import ESST3A, ESST4B
from jaxdse.grid.devices.exciters.dc import DC1A, DC2A, DC4B
from jaxdse.grid.devices.exciters.simple import SCRX, SEXS
from jaxdse.grid.devices.exciters.static import EXST1, ST1A

__all__ = [
    "DC1A",
    "DC2A",
    "DC4B",
    "ESAC1A",
    "ESST3A",
    "ESST4B",
    "EXAC1",
    "EXST1",
    "SCRX",
    "SEXS",
    "ST1A",
]
