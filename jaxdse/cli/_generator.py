"""What the two commands on a generator's record share."""

from pathlib import Path
from typing import Annotated, Any

import typer

Record = Annotated[
    Path, typer.Argument(metavar="RECORD", help="The PMU's record, as CSV, Excel or COMTRADE.")
]
Machine = Annotated[Path, typer.Option(metavar="FILE", help="The machine: a .toml or .dyr file.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="ROLE=NAME,...", help="Columns and units that the file leaves unclear."),
]
Generator = Annotated[
    str | None, typer.Option(metavar="BUS[_ID]", help="Which machine of a dyr file.")
]
Mva = Annotated[float | None, typer.Option("--mva", metavar="MVA", help="The machine's base.")]
Kv = Annotated[float | None, typer.Option("--kv", metavar="KV", help="Its rated line voltage.")]
Frequency = Annotated[float | None, typer.Option(metavar="HZ", help="Its nominal frequency.")]


def machine_from(
    path: Path, generator: str | None, convention: str, **ratings: float | None
) -> Any:
    from jaxdse.estimate.generator.states import estimable
    from jaxdse.io.cases import load_machine
    from jaxdse.io.cases.dyr_models import convention_named

    convention_named(convention)  # both tools read a machine alone in the same way
    return estimable(load_machine(path, generator, **ratings), path)
