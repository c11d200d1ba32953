"""What is public keeps working. A line may join public_surface.txt, but none may leave it.

To add new names, run this file as a script.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer

from jaxdse.cli import app

DOCS = Path(__file__).parents[1] / "docs"
API = (DOCS / "api.md").read_text()
_CODE = re.findall(r"```.*?```|`[^`]*`", " ".join(p.read_text() for p in DOCS.rglob("*.md")), re.S)
CODE_WORDS = set(re.findall(r"\w+", " ".join(_CODE)))
PINNED = Path(__file__).parent / "samples" / "public_surface.txt"
PACKAGES = [
    "",
    ".estimate",
    ".grid",
    ".io",
    ".models",
    ".montecarlo",
    ".parts",
    ".report",
    ".studies",
]


def exported():
    for package in PACKAGES:
        module = importlib.import_module(f"jaxdse{package}")
        yield from ((f"jaxdse{package}.{name}", getattr(module, name)) for name in module.__all__)


def arguments(name, function):
    """A line for each argument: its place if it has one, and whether it may be left out."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        where = "" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f"{place}: "
        yield f"{name}({where}{p.name}{'' if p.default is p.empty else '='})"


def members(name, kind):
    """Those that the manual or a docstring names, and those that a subclass must write."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxdse")]
    docstrings = " ".join(base.__doc__ or "" for base in ours)
    named = CODE_WORDS | set(re.findall(r"`(\w+)`", docstrings) + re.findall(r"(\w+):", docstrings))
    for member in {key for base in ours for key in [*vars(base), *inspect.get_annotations(base)]}:
        value = getattr(kind, member, None)
        if (member in named and member[0] != "_") or getattr(value, "__isabstractmethod__", False):
            yield f"{name}.{member}"
            if inspect.isroutine(value) and callable(value):  # a cached property is not
                yield from arguments(f"{name}.{member}", value)


def commands(name, command):
    yield name
    for parameter in command.params:
        yield f"{name} {parameter.opts[0]}{' (required)' if parameter.required else ''}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {word}", inner)


def surface():
    lines = set(commands("$ jaxdse", typer.main.get_command(app)))
    for name, value in exported():
        lines.add(name)
        if inspect.isclass(value):
            lines.update(members(name, value))
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        if callable(value) and not is_error and f"`{value.__name__}`†" not in API:
            lines.update(
                arguments(name, value.__init__ if dataclasses.is_dataclass(value) else value)
            )
    return lines


def test_the_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), surface()
    # An argument that was required may since have got a default.
    required = {line.replace("=)", ")") for line in found}
    assert not pinned - found - required, "these were released, and must keep working"
    assert not found - pinned, "pin these, if they are meant to last"


def test_every_name_is_in_the_manual():
    words = set(re.findall(r"\w+", API))
    assert not [name for name, _ in exported() if name.rpartition(".")[2] not in words]


if __name__ == "__main__":
    lines = surface() | set(PINNED.read_text().splitlines())
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
