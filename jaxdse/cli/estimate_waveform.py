"""jaxdse estimate waveform"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdse.cli._console import Out, output_folder, show_table

_CHANNELS = "Three phase voltages, or the line-to-line ones ab and bc, by name."
_COLUMNS = 'For a table: which column is which, and units, as in "time=[ms],V=[kV]".'


def command(
    record: Annotated[Path, typer.Argument(help="A COMTRADE (.cfg, .cff), CSV or Excel file.")],
    channels: Annotated[str | None, typer.Option(metavar="A,B,C", help=_CHANNELS)] = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=NAME,...", help=_COLUMNS)
    ] = None,
    frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="The nominal one. Default: the record's.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Rows a second. Default: every sample.")
    ] = None,
    out: Out = Path("jaxdse-estimate"),
) -> None:
    """Track the sequence voltages and the frequency through a three-phase waveform record."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.waveform.phasors import Tracker
    from jaxdse.report.waveform import write_estimates

    with output_folder(out) as folder:
        tracker = Tracker(record, channels, columns, frequency)
        print("\n".join(tracker.account), flush=True)
        show_table(write_estimates(tracker, folder, rate), "Estimates")
