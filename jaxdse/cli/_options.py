"""Options that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse._errors import InputError
from jaxdse.studies.harness.outline import STUDIES

Study = Annotated[str, typer.Argument(metavar="STUDY", help=f"One of: {', '.join(STUDIES)}.")]
System = Annotated[str | None, typer.Option(metavar="S", help="A bundled system, or a path.")]
Case = Annotated[str | None, typer.Option(metavar="C", help="One of the study's cases.")]
Filters = Annotated[
    str | None, typer.Option(metavar="A,B", help="The study's filters, or yours as FILE.py:NAME.")
]
Seeds = Annotated[int | None, typer.Option(metavar="N", help="How many trials to score on.")]
Seed = Annotated[int, typer.Option(metavar="K", help="Which family of trials.")]
Steps = Annotated[int, typer.Option(metavar="N", help="The optimiser's steps.")]
Memory = Annotated[float, typer.Option(metavar="MIB", help="For the trials held at one time.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A filter parameter (FILTER:NAME for one filter's) or a setting of the study.",
    ),
]
Profile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Load and wind curves, for the forecast study.")
]
Record = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A recording, for the sync study's record case.")
]
Coordinator = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Process 0, if several share the seeds.")
]
Processes = Annotated[int, typer.Option(metavar="N", help="How many processes share them.")]
Process = Annotated[int, typer.Option(metavar="K", help="Which one this is. Number 0 writes.")]


def assignments(entries: list[str] | None, **files: Path | None) -> dict[str, Any]:
    """NAME=VALUE texts as a mapping. A value that reads as a number or a list becomes one."""
    values: dict[str, Any] = {name: str(path) for name, path in files.items() if path}
    for entry in entries or ():
        name, _, text = (part.strip() for part in entry.partition("="))
        if not name or not text:
            raise InputError(f"{entry!r} is not of the form NAME=VALUE.")
        values[name] = value_of(text)
    return values


def value_of(text: str) -> Any:
    if "_" in text:  # Python would read the machine 23_2 as the number 232
        return text
    for read in (int, float, json.loads if text.startswith("[") else str):
        try:
            return read(text)
        except ValueError:
            continue
    return text
