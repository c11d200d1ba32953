"""jaxdse sweep"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdse._errors import InputError
from jaxdse.cli import _options as options
from jaxdse.cli._console import Out, output_folder, show_table

_OVER = "An axis: anything that --set takes, or system or case. May be repeated."


def command(
    study: options.Study,
    over: Annotated[list[str], typer.Option(metavar="NAME=A,B,C", help=_OVER)],
    system: options.System = None,
    case: options.Case = None,
    filters: options.Filters = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="How many trials in each cell.")] = 20,
    seed: options.Seed = 0,
    settings: options.Set = None,
    profile: options.Profile = None,
    record: options.Record = None,
    out: Out = Path("jaxdse-sweep"),
) -> None:
    """Score filters over a grid of parameters. The same command resumes it if it was stopped."""
    import jaxdse
    from jaxdse.report.style import save_figure
    from jaxdse.report.sweeps import sweep_figure, sweep_table
    from jaxdse.report.tables import save_table

    axes = {}
    for entry in over:
        name, _, values = (part.strip() for part in entry.partition("="))
        if not name or not all(value.strip() for value in values.split(",")) or name in axes:
            raise InputError(f"--over {entry!r}: give each axis once, as NAME=A,B,C.")
        axes[name] = [options.value_of(value.strip()) for value in values.split(",")]
    jaxdse.configure()
    with output_folder(out) as folder:
        sweep = jaxdse.studies.sweep(
            study,
            axes,
            filters,
            system=system,
            case=case,
            settings=options.assignments(settings, profile=profile, record=record),
            seeds=seeds,
            seed=seed,
            journal=out / "sweep.json",
        )
        heading = f"{study}, {seeds} seeds: RMSE ± standard error"
        show_table(sweep_table(sweep), heading, labels=len(sweep.settings["axes"]) + 1)
        save_table(sweep.tidy(), folder / "sweep.csv")
        save_figure(sweep_figure(sweep), folder / "sweep")
