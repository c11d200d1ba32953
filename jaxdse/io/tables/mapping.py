"""The `--columns` option: which column holds what, and what a file leaves unsaid."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping

from jaxdse._errors import InputError

Columns = str | Iterable[str] | Mapping[str, str] | None

_CHOICES = {
    "decimal": {"point": ".", ".": ".", "comma": ",", ",": ","},
    "dates": {"dmy": "dmy", "mdy": "mdy"},
}


@dataclasses.dataclass(frozen=True)
class ColumnMapping:
    roles: dict[str, str]
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    rate: float | None = None


def parse_columns(columns: Columns) -> ColumnMapping:
    """Read `V=Bus voltage [kV],angle=[deg],time=#1,dates=dmy`, a list of such, or a dict."""
    if isinstance(columns, Mapping):
        pairs = [(str(role), str(column)) for role, column in columns.items()]
    else:
        texts = [columns] if isinstance(columns, str) else columns or []
        pairs = [pair for text in texts if text.strip() for pair in _pairs(text)]
    roles: dict[str, str] = {}
    settings: dict[str, str] = {}
    for role, column in pairs:
        role = role.strip()
        if role.lower() in map(str.lower, roles | settings):
            raise InputError(f"--columns: {role} is given twice.")
        if role.lower() in ("decimal", "dates", "sheet", "rate"):
            settings[role.lower()] = column.strip()
        else:
            roles[role] = column.strip()
    decimal, dates = (_choice(name, settings.get(name)) for name in _CHOICES)
    return ColumnMapping(roles, decimal, dates, settings.get("sheet"), _rate(settings.get("rate")))


def _pairs(text: str) -> list[tuple[str, str]]:
    # A heading may hold commas, so only a comma before `NAME=` starts an entry.
    entries = [entry.partition("=") for entry in re.split(r",(?=[^,=]+=)", text)]
    for role, equals, column in entries:
        if not role.strip() or not column.strip():
            raise InputError(
                f"--columns: {role + equals + column!r} is not NAME=COLUMN, "
                'as in --columns "V=Bus voltage [kV],P=[MW]".'
            )
    return [(role, column) for role, _, column in entries]


def _choice(name: str, value: str | None) -> str | None:
    if value is not None and value.lower() not in _CHOICES[name]:
        words = " or ".join(filter(str.isalpha, _CHOICES[name]))
        raise InputError(f"--columns: {name} is {words}, not {value!r}.")
    return value and _CHOICES[name][value.lower()]


def _rate(value: str | None) -> float | None:
    if value is None:
        return None
    try:
        if 1e-9 < float(value) < math.inf:
            return float(value)
    except ValueError:
        pass
    raise InputError(f"--columns: rate is a positive number of rows a second, not {value!r}.")
