"""What every command prints with."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from jaxdse._files import staged

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Notice: {message}", file=sys.stderr)


def show_table(table: Any, title: str = "") -> None:
    """Print a pandas table, never cut to the terminal's width."""
    from jaxdse.report.tables import cell_text

    shown = Table(*map(str, table.columns), box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in table.itertuples(index=False):
        shown.add_row(*map(cell_text, row))
    if title:
        print(f"\n{title}\n")
    Console(markup=False, emoji=False, highlight=False, width=10_000).print(shown)


@contextlib.contextmanager
def output_folder(out: Path) -> Iterator[Path]:
    """A folder to write into. Its files reach `out` together, or none of them does."""
    with staged(out) as scratch:
        yield scratch
        names = sorted(file.name for file in scratch.iterdir())
    listed = ", ".join(names) if len(names) <= 12 else f"{len(names)} files"
    print(f"\nWrote {listed} to {out}")
