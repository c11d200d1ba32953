"""Turbines and their governors: `steam`, `hydro`, `gas` and `general`. Start with `steam`."""

from jaxdse.grid.devices.governors.gas import GAST
from jaxdse.grid.devices.governors.general import GGOV1
from jaxdse.grid.devices.governors.hydro import HYGOV
from jaxdse.grid.devices.governors.steam import IEEEG1, TGOV1

__all__ = ["GAST", "GGOV1", "HYGOV", "IEEEG1", "TGOV1"]
