"""Cases as TOML text: a table for each kind of row, with the unit in each column's name."""

import dataclasses
import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from jaxdse._errors import InputError, unknown
from jaxdse._files import check_format
from jaxdse.grid.devices.roles import MODELS
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch, Bus, Generator

FORMAT = 3  # earlier ones lack some tables and columns, whose defaults keep its meaning
_ROWS = {"buses": Bus, "branches": Branch, "generators": Generator}
# tomllib's time and memory grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(
    r"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){100}""", re.M
)
_INHERITED = ("kv", "frequency")  # a machine takes these from its bus and its case
_OWNER = dataclasses.fields(Generator)[:2]


def _columns(kind: Any) -> dict[str, dataclasses.Field]:
    fields = [field for field in dataclasses.fields(kind) if field.name not in MODELS]
    if kind not in _ROWS.values():
        fields = [*_OWNER, *(field for field in fields if field.name not in _INHERITED)]
    return {f"{f.name} [{f.metadata['unit']}]" if f.metadata else f.name: f for f in fields}


def toml_value(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value) if isinstance(value, int) else repr(float(value) + 0.0).removesuffix(".0")


def _table(title: str, kind: Any, rows: Sequence[dict[str, Any]]) -> list[str]:
    shown = {
        heading: field.name
        for heading, field in _columns(kind).items()
        if any(row[field.name] != field.default for row in rows)
    }
    cells = [[toml_value(row[name]) for name in shown.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [f"  [{', '.join(map(str.rjust, row, widths))}]," for row in cells]
    return ["", f"[{title}]", f"columns = {json.dumps(list(shown))}", "rows = [", *lines, "]"]


def case_to_toml(case: Case) -> str:
    """The text of a case file. A column that holds only its default is left out."""
    for g in case.generators:
        for role, device in g.devices.items():
            if type(device) not in MODELS[role].values():
                raise InputError(
                    f"{case.name}: the {role} at bus {g.bus} is a {type(device).__name__}, and a "
                    "file holds only jaxdse's own models. Save the case without it, and add it "
                    "with `with_device` after loading."
                )
    header = {"format": FORMAT, "kind": "case", "source": case.source}
    header |= {"mva": case.mva, "frequency": case.frequency}
    lines = [f"{key} = {toml_value(value)}" for key, value in header.items()]
    lines[-1] += "  # Hz"
    if case.reactive_limits:
        lines.append("reactive_limits = true")
    for title, kind in _ROWS.items():
        lines += _table(title, kind, [vars(row) for row in getattr(case, title)])
    for role, models in MODELS.items():
        for model, kind in models.items():
            owners = [g for g in case.generators if type(getattr(g, role)) is kind]
            if rows := [vars(g) | getattr(g, role).values() for g in owners]:
                lines += _table(f"{role}.{model}", kind, rows)
    return "\n".join(lines) + "\n"


def parse_toml(text: str, place: Any) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise InputError(f"{place}: not a jaxdse file: a key has over 100 parts.")
    try:
        return tomllib.loads(text.replace("\xa0", " "))  # pasted text brings no-break spaces
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: not a TOML file: {error}.") from error


def number(value: Any, place: str) -> float:
    if type(value) is not float and not (type(value) is int and abs(value) < 2**63):
        raise InputError(f"{place} is {value!r}, not a number.")
    return float(value)


def _cell(value: Any, field: dataclasses.Field, place: str) -> Any:
    if field.metadata:
        return number(value, f"{place}: {field.name}")
    if field.type is str and type(value) in (str, int):
        return str(value)
    if type(value) is not int or value < 0:
        raise InputError(f"{place}: {value!r} cannot be the {field.name}.")
    return value


def _read_table(table: Any, kind: Any, place: str) -> list[dict[str, Any]]:
    if not isinstance(table, dict) or not all(
        isinstance(table.get(key), list) for key in ("columns", "rows")
    ):
        raise InputError(f"{place}: a table with the lists `columns` and `rows` is needed.")
    known, headings = _columns(kind), [str(heading) for heading in table["columns"]]
    for heading in headings:
        if heading not in known:
            raise InputError(f"{place}: {unknown('column', heading, known)}")
        if headings.count(heading) > 1:
            raise InputError(f"{place}: the column {heading!r} appears twice.")
    for heading, field in known.items():
        if table["rows"] and heading not in headings and field.default is dataclasses.MISSING:
            raise InputError(f"{place}: the column {heading!r} is missing.")
    fields, rows = [known[heading] for heading in headings], []
    for count, row in enumerate(table["rows"], 1):
        where = f"{place}, row {count}"
        if not isinstance(row, list) or len(row) != len(fields):
            raise InputError(f"{where}: a list of {len(fields)} values is needed, one a column.")
        rows.append({f.name: _cell(value, f, where) for f, value in zip(fields, row, strict=True)})
    return rows


def case_from_toml(text: str, name: str) -> Case:
    document = parse_toml(text, name)
    if document.get("kind") != "case":
        raise InputError(f'{name}: not a jaxdse file with kind = "case".')
    check_format(name, document.get("format"), FORMAT)
    keys = ["format", "kind", "source", "mva", "frequency", "reactive_limits", *_ROWS, *MODELS]
    for key in document.keys() - set(keys):
        raise InputError(f"{name}: {unknown('entry', key, keys)}")
    mva, frequency = (number(document.get(key), f"{name}: {key}") for key in ("mva", "frequency"))
    if not isinstance(reactive_limits := document.get("reactive_limits", False), bool):
        raise InputError(f"{name}: reactive_limits is {reactive_limits!r}, not true or false.")
    buses, branches, generators = (
        _read_table(document.get(title), kind, f"{name}: [{title}]")
        for title, kind in _ROWS.items()
    )
    kv = {bus["number"]: bus.get("kv", 0.0) for bus in buses}
    owners = {(row["bus"], row.get("id", "1")): row for row in generators}
    for role, models in MODELS.items():
        tables = document.get(role, {})
        if not isinstance(tables, dict):
            raise InputError(f"{name}: {role} must be a table, such as [{role}.{min(models)}].")
        for model, table in tables.items():
            if model not in models:
                raise InputError(f"{name}: {unknown(role, model, models)}")
            for row in _read_table(table, models[model], place := f"{name}: [{role}.{model}]"):
                bus, id = row.pop("bus"), row.pop("id", "1")
                if (bus, id) not in owners:
                    raise InputError(f"{place}: there is no generator {id!r} at bus {bus}.")
                if role in owners[bus, id]:
                    raise InputError(f"{place}: generator {id!r} at bus {bus} has two {role}s.")
                inherited = {"kv": kv.get(bus, 0.0), "frequency": frequency}
                owners[bus, id][role] = models[model](
                    **row, **inherited if role in ("machine", "converter") else {}
                )
    return Case(
        name,
        tuple(Bus(**row) for row in buses),
        tuple(Branch(**row) for row in branches),
        tuple(Generator(**row) for row in generators),
        mva,
        frequency,
        str(document.get("source", "")),
        reactive_limits,
    )
