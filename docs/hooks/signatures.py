"""What mkdocstrings cannot see in the source, taken from the imported objects.

An Equinox module has no `__init__` to read, a default may be a private constant, and a device keeps
each parameter's unit and range in its field.
"""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[2]


class Signatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        pinned = (ROOT / "tests/samples/public_surface.txt").read_text().splitlines()
        paths = [line for line in pinned if re.fullmatch(r"jaxdse(\.[a-z]+)?\.\w+", line)]
        values = {path: pkgutil.resolve_name(path) for path in paths}
        classes = {value: path for path, value in values.items() if inspect.isclass(value)}
        for path, value in values.items():
            if inspect.isfunction(inspect.unwrap(value)):
                set_defaults(found(pkg, path), value)
        for kind, path in classes.items():
            documented = found(pkg, path)
            if not issubclass(kind, Exception):
                set_constructor(documented, kind)
            inherit_docstrings(documented, kind)
            notes = [inspect.cleandoc(kind.__doc__ or ""), base_note(kind, classes), units(kind)]
            documented.docstring = griffe.Docstring("\n\n".join(notes), parent=documented)
            documented.docstring.parser = griffe.Parser.google


def found(package: griffe.Module, path: str) -> griffe.Object:
    member = package[path.removeprefix("jaxdse.")]
    return member.final_target if member.is_alias else member


def default_text(default: object) -> str | None:
    return None if default is inspect.Parameter.empty else repr(default)


def set_defaults(documented: griffe.Function, function: object) -> None:
    """Put its value in the place of a constant's name."""
    for name, parameter in inspect.signature(function).parameters.items():
        if isinstance(documented.parameters[name].default, griffe.ExprName | griffe.ExprAttribute):
            documented.parameters[name].default = default_text(parameter.default)


def set_constructor(documented: griffe.Class, kind: type) -> None:
    written = documented.members.get("__init__")
    if written is not None and written.lineno:
        return
    fields = getattr(kind, "__dataclass_fields__", {})
    signature = inspect.signature(kind.__init__ if fields else kind)
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    for name, parameter in signature.parameters.items():
        if name == "self" or name not in documented.all_members:
            continue
        factory = fields[name].default_factory if name in fields else dataclasses.MISSING
        default = parameter.default if factory is dataclasses.MISSING else factory()
        parameters.append(
            griffe.Parameter(
                name,
                annotation=documented.all_members[name].annotation,
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=default_text(default),
            )
        )
    constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
    documented.set_member("__init__", constructor)


def inherit_docstrings(documented: griffe.Class, kind: type) -> None:
    """A method without a docstring has that of the one it overrides, as in `help`."""
    for name, member in documented.members.items():
        if member.is_function and not member.docstring and not name.startswith("_"):
            text = inspect.getdoc(getattr(kind, name))
            member.docstring = griffe.Docstring(text, parent=member) if text else None


def base_note(kind: type, classes: dict[type, str]) -> str:
    for base in kind.__mro__[1:]:
        if base in classes:
            return f"It is a subclass of [`{base.__name__}`][{classes[base]}]."
    return ""


def units(kind: type) -> str:
    """A table of the fields that declare a unit, with a row for those that are alike."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name, field in getattr(kind, "__dataclass_fields__", {}).items():
        if "unit" in field.metadata:
            key = field.metadata["unit"], field.metadata.get("allowed", "")
            alike.setdefault(key, []).append(f"`{name}`")
    if not alike:
        return ""
    rows = [("Fields", "Unit", "Range"), ("---",) * 3]
    rows += [(", ".join(names), *key) for key, names in alike.items()]
    width = 3 if any(allowed for _, allowed in alike) else 2
    return "\n".join(f"| {' | '.join(row[:width])} |" for row in rows)
