"""The places that a generator has for devices, and the package's own models for each."""

import inspect
from collections.abc import Iterator

from jaxdse.grid.devices import exciters, governors, stabilisers, subtransient  # noqa: F401
from jaxdse.grid.devices.blocks import Exciter, Governor, Stabiliser
from jaxdse.grid.devices.inverters import REECB1, REPCA1, Converter
from jaxdse.grid.devices.machines import Machine
from jaxdse.grid.devices.parameters import Device

ROLES: dict[str, type[Device]] = {
    "machine": Machine,
    "exciter": Exciter,
    "governor": Governor,
    "stabiliser": Stabiliser,
    "converter": Converter,
    "electrical": REECB1,
    "plant": REPCA1,
}
# Each in the order in which signals flow.
CONTROLS = ("governor", "stabiliser", "exciter")
INVERTER_CONTROLS = ("plant", "electrical")
INVERTER_ROLES = ("converter", *INVERTER_CONTROLS)
# What files call the models that do not have a name from PSS/E.
_WORDS = {
    "Classical": "classical",
    "TwoAxis": "two_axis",
    "Subtransient": "subtransient",
    "ConstantPower": "constant_power",
}


def _family(kind: type[Device]) -> Iterator[type[Device]]:
    if kind.__module__.startswith("jaxdse.") and not inspect.isabstract(kind):
        yield kind
    for child in kind.__subclasses__():
        yield from _family(child)


MODELS: dict[str, dict[str, type[Device]]] = {
    role: {_WORDS.get(kind.__name__, kind.__name__): kind for kind in _family(base)}
    for role, base in ROLES.items()
}


def role_of(kind: type[Device]) -> str | None:
    return next((role for role, base in ROLES.items() if issubclass(kind, base)), None)
