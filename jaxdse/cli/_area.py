"""What the commands on an area share."""

import re
from typing import Annotated, Any

import typer

from jaxdse._errors import InputError

SYSTEM = "A bundled system, or a .raw or .toml file with machines."
Buses = Annotated[
    str | None, typer.Option(metavar="B,B-B", help="The area, such as 16,19-24. By default, all.")
]
Uncertainty = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=SHARE",
        help="How wrong the case may be. By default machines=0,lines=0,loads=15%,dispatch=10%.",
    ),
]


def buses_of(case: Any, option: str, text: str | None) -> list[int] | None:
    """A range stands for those of the case's buses that lie in it."""
    if text is None:
        return None
    buses = []
    for entry in "".join(text.split()).split(","):
        if not (match := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", entry)):
            raise InputError(f"{option} {text!r}: write the buses' numbers, as in 16,19-24.")
        first, last = int(match[1]), int(match[2] or match[1])
        if not (found := [bus.number for bus in case.buses if first <= bus.number <= last]):
            raise InputError(f"{option}: {case.name} has no bus {entry}.")
        buses += found
    return buses
