"""jaxdse estimate system"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdse.cli import _area, _dynamics
from jaxdse.cli._console import Out, Smooth, output_folder, show_table

_RECORD = "A table with columns such as time, V_5, angle_5, I_4_5 and angle_4_5."
_COLUMNS = 'Which column holds what, as in "V_5=North kV,angle=[deg]". May be repeated.'
_WITHOUT = "Take torques and field voltages as unknown, in place of the case's controls."
_MOST_ROWS = 20


def command(
    record: Annotated[Path, typer.Argument(help=_RECORD)],
    system: Annotated[str, typer.Option(metavar="CASE", help=_area.SYSTEM)],
    dyr: _dynamics.Dyr = None,
    buses: _area.Buses = None,
    uncertainty: _area.Uncertainty = None,
    smooth: Smooth = False,
    without_controls: Annotated[bool, typer.Option("--without-controls", help=_WITHOUT)] = False,
    columns: Annotated[list[str] | None, typer.Option(metavar="NAME=COLUMN", help=_COLUMNS)] = None,
    convention: _dynamics.Convention = "psse",
    hold_unknown: _dynamics.HoldUnknown = False,
    out: Out = Path("jaxdse-estimate"),
) -> None:
    """Estimate an area's machines and voltages from a few PMUs, and list events and bad data."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.system.problem import set_up
    from jaxdse.estimate.system.states import account_of, estimated
    from jaxdse.io.cases import load_case
    from jaxdse.report.system import units_table, write_system_estimate

    case = load_case(system, dyr, convention=convention, hold_unknown=hold_unknown)
    case = case.without_controls() if without_controls else case
    with output_folder(out) as folder:
        setup = set_up(record, case, _area.buses_of(case, "--buses", buses), uncertainty, columns)
        print(*(known := list(account_of(setup))), sep="\n", flush=True)
        estimate = estimated(setup, smooth)
        for line in estimate.account[len(known) :]:
            print(line)
        show_table(units_table(estimate))
        for name, table in {"Events": estimate.events, "Suspects": estimate.suspects}.items():
            times = {x: table[x].map("{:.3f}".format) for x in ("time", "from", "to") if x in table}
            if len(table):
                shown = table.assign(**times).drop(columns=["bus", "to_bus"], errors="ignore")
                show_table(shown[:_MOST_ROWS], f"{name}: {len(table):,}")
            else:
                print(f"\n{name}: none")
        write_system_estimate(estimate, folder)
