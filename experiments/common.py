"""What every script here shares: its two options, and how it leaves tables and figures."""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jaxdse as dse
from jaxdse.report.style import save_figure
from jaxdse.report.tables import markdown, save_table

_DATA = Path(__file__).parents[2] / "shared" / "data"


class Experiment:
    """Sets JAX up, and reads `--out DIR`, `--quick` and, if there are parts, `--only`."""

    def __init__(
        self,
        name: str,
        description: str | None,
        parts: tuple[str, ...] = (),
        seeds: bool = False,
        data: bool = False,
    ) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--out", type=Path, default=Path(f"jaxdse-{name}"), metavar="DIR")
        parser.add_argument(
            "--quick", action="store_true", help="a small run, to see that it works"
        )
        if parts:
            parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        if seeds:
            parser.add_argument("--seeds", type=int, help="in place of the paper's number")
        if data:
            parser.add_argument("--data", type=Path, default=_DATA, metavar="DIR")
        arguments = parser.parse_args()
        self.data: Path = getattr(arguments, "data", _DATA)
        self.parts: tuple[str, ...] = getattr(arguments, "only", ())
        self.seeds: int | None = getattr(arguments, "seeds", None)
        self.out: Path = arguments.out
        self.quick: bool = arguments.quick
        dse.configure()

    def table(self, name: str, table: pd.DataFrame) -> None:
        print(f"{name}\n\n{markdown(table)}", flush=True)
        for suffix in ("md", "csv", "tex"):
            save_table(table, self.out / f"{name}.{suffix}")

    def figure(self, name: str, figure: Figure) -> None:
        save_figure(figure, self.out / name)
