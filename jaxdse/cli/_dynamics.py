"""The options of the commands that read a dyr file."""

from pathlib import Path
from typing import Annotated

import typer

Dyr = Annotated[Path | None, typer.Option(metavar="FILE", help="PSS/E machines and controls.")]
Convention = Annotated[
    str, typer.Option(metavar="psse|andes", help="Whose reading of a dyr file holds.")
]
HoldUnknown = Annotated[
    bool,
    typer.Option(
        "--hold-unknown", help="Hold a source that is not supported at its first P and Q."
    ),
]
