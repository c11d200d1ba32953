"""One generating unit behind its transformer, and the names of its parameters."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxdse._errors import InputError, unknown
from jaxdse.grid.devices.parameters import Device, Real, parameter
from jaxdse.grid.devices.subtransient import Subtransient
from jaxdse.grid.network.elements import Generator, branch_named

_RATINGS = ("mva", "kv", "frequency")


class Transformer(Device):
    """A series impedance at the nominal ratio, in pu on the unit's base."""

    R: Real = parameter("pu", "not negative", 0.0)
    X: Real = parameter("pu", "not negative", 0.0)

    states: ClassVar = ()


class Plant(eqx.Module):
    """A machine or an inverter with its controls, and what lies between it and its PMU.

    A parameter is named by its device's role, as in `exciter.KA`, `governor.R`, `electrical.Kqv` or
    `transformer.X`. The machine's have no prefix, as in `H`.

    Args:
        generator: The unit, such as `case.unit(30)`.
        transformer: Its resistance and reactance, in pu on the unit's base. Zeros put the PMU at
            the terminals.
        kv: The rated voltage at the PMU, line to line. It is needed only for records in volts.

    Attributes:
        devices: By role, with the transformer.
    """

    devices: dict[str, Any]
    kv: float | None = eqx.field(static=True)
    gives_power: bool = eqx.field(static=True)
    meters_far_voltage: bool = eqx.field(static=True)
    meters_far_flow: bool = eqx.field(static=True)

    def __init__(
        self,
        generator: Generator,
        transformer: tuple[float, float] = (0.0, 0.0),
        kv: float | None = None,
    ) -> None:
        source = generator.machine or generator.converter
        if source is None:
            raise InputError(f"The generator at bus {generator.bus} has no machine or converter.")
        if generator.machine and math.isinf(generator.machine.H):
            raise InputError(f"The generator at bus {generator.bus} is an infinite bus.")
        self.devices = generator.devices | {"transformer": _transformer(*transformer)}
        self.check(f"The plant at bus {generator.bus}")
        if kv is not None and not 0 < kv < math.inf:
            raise InputError(f"The plant's kv must be positive, not {kv}.")
        self.kv = kv or (None if any(transformer) else float(source.kv) or None)
        self.gives_power = generator.turbine == "power"
        self.meters_far_voltage = generator.meter_bus not in (0, generator.bus)
        branch = generator.meter_branch
        self.meters_far_flow = bool(branch) and branch_named(branch)[0] != generator.bus

    def __repr__(self) -> str:
        return f"Plant({self.description})"

    @property
    def source(self) -> Any:
        return self.devices.get("machine") or self.devices["converter"]

    @property
    def transformer(self) -> Transformer:
        return self.devices["transformer"]

    @property
    def description(self) -> str:
        """Its rating, its models and its transformer, in a line."""
        roles = sorted(self.devices.keys() - {"transformer"}, key=_ORDER.index)
        models = ", ".join(type(self.devices[role]).__name__ for role in roles)
        R, X = float(self.transformer.R), float(self.transformer.X)
        place = f"behind {R:g} + j{X:g} pu" if R or X else "at its terminals"
        return f"{float(self.source.mva):g} MVA; {models}; measured {place}"

    def values(self) -> dict[str, Any]:
        """The parameters by name, without the ratings and the switches."""
        values = {}
        for role in sorted(self.devices, key=_ORDER.index):
            prefix = "" if role == "machine" else f"{role}."
            for field in dataclasses.fields(device := self.devices[role]):
                if field.name not in _RATINGS and field.metadata["unit"] != "code":
                    values[prefix + field.name] = getattr(device, field.name)
        return values

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values for the parameters named."""
        devices = dict(self.devices)
        for name, value in changes.items():
            role, field = role_and_field(self.spelled(name))
            devices[role] = devices[role].replace(**{field: value})
        return eqx.tree_at(lambda plant: plant.devices, self, devices)

    def spelled(self, name: str) -> str:
        # Letter case decides only where it has to, as between HYGOV's R and r.
        names, wanted = self.values(), name.strip().removeprefix("machine.")
        if wanted in names:
            return wanted
        alike = [own for own in names if own.lower() == wanted.lower().replace("izer", "iser")]
        if len(alike) != 1:
            raise unknown("parameter of this plant", name, names)
        return alike[0]

    @property
    def has_one_subtransient_reactance(self) -> bool:
        machine = self.source
        return isinstance(machine, Subtransient) and bool(machine.Xd2 == machine.Xq2)

    def check(self, place: str) -> None:
        for role, device in self.devices.items():
            device.check(f"{place}: the {role}")


_ORDER = (
    *("machine", "exciter", "governor", "stabiliser"),
    *("converter", "electrical", "plant", "transformer"),
)


def role_and_field(name: str) -> tuple[str, str]:
    role, _, field = name.rpartition(".")
    return role or "machine", field


def _transformer(R: Any, X: Any) -> Transformer:
    if max(R, X) > 1:
        raise InputError(
            f"The transformer's impedance is {R:g} + j{X:g}. Give it in pu on the unit's base, "
            "where 0.1 is usual, and not in per cent or ohms."
        )
    if R > X >= 0:
        raise InputError(f"The transformer's R is {R:g} and its X is {X:g}. Give R first, then X.")
    return Transformer(R=R, X=X)
