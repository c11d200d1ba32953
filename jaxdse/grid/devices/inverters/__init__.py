"""Inverter plants, after WECC's generic models, per unit on their own base. Start with `signals`.

The `plant` control orders powers, the `electrical` control turns them into currents, and the
`converter` injects those.
"""

from jaxdse.grid.devices.inverters.converter import REGCA1, ConstantPower, Converter
from jaxdse.grid.devices.inverters.electrical import REECA1, REECB1
from jaxdse.grid.devices.inverters.plant import REPCA1

__all__ = ["REECA1", "REECB1", "REGCA1", "REPCA1", "ConstantPower", "Converter"]
