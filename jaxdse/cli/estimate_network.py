from pathlib import Path
from typing import Annotated

import typer

from jaxdse.cli._console import Out, output_folder, show_table

_COLUMNS = 'Which column holds what, as in "V_5=Bus 5 voltage [kV],P=[MW]". May be repeated.'
_NOISE = "Deviations by kind or meter, as in V=0.002,P=1MW,P_4_5=0.05. Others are fitted."
_FILTER = "sensitivity-ekf, wls, ekf, hekf, ahekf or ahekf-repaired."
_MOST_ROWS = 20


def command(
    record: Annotated[
        Path, typer.Argument(help="A table with columns such as time, V_5, P_5 and Q_4_5.")
    ],
    system: Annotated[
        str, typer.Option(metavar="CASE", help="A bundled system, or a .raw, .m or .toml file.")
    ],
    columns: Annotated[list[str] | None, typer.Option(metavar="NAME=COLUMN", help=_COLUMNS)] = None,
    noise: Annotated[list[str] | None, typer.Option(metavar="NAME=PU", help=_NOISE)] = None,
    filter: Annotated[str, typer.Option(metavar="F", help=_FILTER)] = "sensitivity-ekf",
    out: Out = Path("jaxdse-estimate"),
) -> None:
    """Estimate every bus voltage from a network's meters, and list suspect readings."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.network.voltages import estimate_network
    from jaxdse.report.network import suspect_meters, write_network_estimate

    with output_folder(out) as folder:
        estimate = estimate_network(record, system, columns=columns, noise=noise, filter=filter)
        print(*estimate.account, sep="\n")
        if len(table := suspect_meters(estimate)):
            title = (
                f"Suspect readings, left out and listed in suspects.csv: {len(estimate.suspects):,}"
            )
            show_table(table[:_MOST_ROWS], title)
        else:
            print("No reading is suspect.")
        write_network_estimate(estimate, folder)
