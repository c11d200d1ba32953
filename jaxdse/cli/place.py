"""jaxdse place"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdse.cli import _area, _dynamics
from jaxdse.cli._console import Out, output_folder, show_table


def command(
    case: Annotated[str, typer.Argument(help=_area.SYSTEM)],
    pmus: Annotated[int, typer.Option(metavar="N", help="How many PMUs to add.")] = 5,
    existing: Annotated[
        str | None, typer.Option(metavar="B,B", help="The buses that have a PMU already.")
    ] = None,
    dyr: _dynamics.Dyr = None,
    buses: _area.Buses = None,
    uncertainty: _area.Uncertainty = None,
    convention: _dynamics.Convention = "psse",
    hold_unknown: _dynamics.HoldUnknown = False,
    out: Out = Path("jaxdse-place"),
) -> None:
    """Find the PMU places that most reduce the predicted error of the machines' angles."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.system.placement import place_pmus
    from jaxdse.io.cases import load_case
    from jaxdse.report.tables import save_table

    system = load_case(case, dyr, convention=convention, hold_unknown=hold_unknown)
    area, present = (
        _area.buses_of(system, "--buses", buses),
        _area.buses_of(system, "--existing", existing),
    )
    with output_folder(out) as folder:
        table = place_pmus(
            system, pmus, existing=present or (), buses=area, uncertainty=uncertainty
        )
        show_table(table, f"{system.name}: PMUs in the order of their gain")
        save_table(table, folder / "placement.csv")
