"""What every command prints with."""

import contextlib
import shutil
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from jaxdse._files import staged

Column = list[str]  # its heading, then its cells
Smooth = Annotated[
    bool, typer.Option("--smooth", help="Estimate each frame from the later ones too.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Notice: {message}", file=sys.stderr)


def show_table(table: Any, title: str = "", labels: int = 1) -> None:
    """Print a pandas table. A wide one goes in parts, which repeat its first `labels` columns."""
    from jaxdse.report.tables import cell_text

    columns = [[str(name), *map(cell_text, values)] for name, values in table.items()]
    if title:
        print(f"\n{title}")
    console = Console(markup=False, emoji=False, highlight=False, width=10_000)
    for part in _parts(columns[:labels], columns[labels:]):
        headings, *rows = zip(*part, strict=True)
        shown = Table(
            *headings, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False, show_edge=False
        )
        for row in rows:
            shown.add_row(*row)
        print()
        console.print(shown)


def _parts(labels: list[Column], values: list[Column]) -> list[list[Column]]:
    """As many columns to a part as fit the terminal, or 80 characters where there is none."""
    most = shutil.get_terminal_size().columns
    parts = [labels]
    for column in values:
        if len(parts[-1]) > len(labels) and _width([*parts[-1], column]) > most:
            parts.append(labels)
        parts[-1] = [*parts[-1], column]
    return parts


def _width(columns: list[Column]) -> int:
    return sum(max(map(cell_len, column)) + 2 for column in columns) - 2


@contextlib.contextmanager
def output_folder(out: Path) -> Iterator[Path]:
    """A folder to write into. Its files reach `out` together, or none of them does."""
    with staged(out) as scratch:
        yield scratch
        names = sorted(file.name for file in scratch.iterdir())
    listed = ", ".join(names) if len(names) <= 12 else f"{len(names)} files"
    lines = textwrap.wrap(f"Wrote {listed} to", 60, break_long_words=False, break_on_hyphens=False)
    print("", *lines[:-1], f"{lines[-1]} {out}", sep="\n")
