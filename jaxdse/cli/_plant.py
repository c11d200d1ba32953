"""What the two commands on a plant's records share."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse._errors import InputError

Records = Annotated[
    list[Path], typer.Argument(metavar="RECORD...", help="PMU records: CSV, Excel or COMTRADE.")
]
Machine = Annotated[
    Path, typer.Option(metavar="FILE", help="The model: a .dyr, case or machine file.")
]
Transformer = Annotated[
    str | None,
    typer.Option(metavar="R,X", help="Between the unit and the PMU, in pu on the unit's base."),
]
Kv = Annotated[
    float | None, typer.Option("--kv", metavar="KV", help="The rated line voltage at the PMU.")
]


@dataclasses.dataclass(frozen=True)
class PlantOptions:
    machine: Path
    generator: str | None
    transformer: str | None
    mva: float | None
    kv: float | None
    frequency: float | None
    convention: str

    def load(self) -> Any:
        from jaxdse.io import load_plant

        return load_plant(
            self.machine,
            self.generator,
            transformer=_impedance(self.transformer or "0,0"),
            mva=self.mva,
            kv=self.kv,
            frequency=self.frequency,
            convention=self.convention,
        )

    def lines(self, columns: Sequence[str] | None) -> list[str]:
        """As they were given, for a report."""
        given = [*vars(self).items(), *(("columns", entry) for entry in columns or [])]
        return [f"--{name} {value}" for name, value in given if value is not None]


def _impedance(text: str) -> tuple[float, float]:
    try:
        R, X = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--transformer {text!r}: write it as R,X, such as 0.003,0.12.") from None
    return R, X


def show_records(records: Sequence[Any], cautions: Sequence[str]) -> None:
    for record in records:
        print(*record.account, sep="\n", end="\n\n")
    for caution in cautions:
        print(f"Caution: {caution}")
