"""jaxdse compare"""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse.cli import _options as options
from jaxdse.cli._console import Out, output_folder, show_table


def command(
    study: options.Study,
    system: options.System = None,
    case: options.Case = None,
    filters: options.Filters = None,
    seeds: options.Seeds = None,
    seed: options.Seed = 0,
    settings: options.Set = None,
    tuned: Annotated[Path | None, typer.Option(metavar="FILE", help="A tuned.json to use.")] = None,
    tune: Annotated[bool, typer.Option("--tune", help="First tune every filter alike.")] = False,
    loss: Annotated[str, typer.Option(help="For --tune: nll, student-t or error.")] = "error",
    steps: options.Steps = 60,
    profile: options.Profile = None,
    record: options.Record = None,
    memory: options.Memory = 256,
    coordinator: options.Coordinator = None,
    processes: options.Processes = 1,
    process: options.Process = 0,
    out: Out = Path("jaxdse-compare"),
) -> None:
    """Score filters on the same seeds of a study."""
    import jaxdse
    from jaxdse.report.drawing import in_background
    from jaxdse.report.files import write_comparison

    jaxdse.configure(coordinator=coordinator, processes=processes, process=process)
    with contextlib.nullcontext() if process else output_folder(out) as folder:
        comparison = jaxdse.studies.compare(
            study,
            filters,
            system=system,
            case=case,
            settings=options.assignments(settings, profile=profile, record=record),
            seeds=seeds,
            seed=seed,
            tuned=tuned,
            tune=tune,
            loss=loss,
            steps=steps,
            memory=memory,
        )
        if folder is not None:
            show_comparison(comparison)
            with in_background() as save:
                write_comparison(comparison, folder, save)


def show_comparison(comparison: Any) -> None:
    from jaxdse.studies.harness.outline import outline
    from jaxdse.studies.harness.results.comparison import title
    from jaxdse.studies.harness.results.tables import without_duplicates

    settings = comparison.settings
    for metric in outline(settings["study"]).metrics:
        scores = without_duplicates(comparison.table(metric), settings)
        show_table(scores, f"{title(comparison)}: {metric.upper()} ± standard error")
    baseline, *others = comparison.filters
    if others and settings["seeds"] > 1:
        differences = without_duplicates(comparison.against(baseline), settings)
        show_table(differences, f"RMSE less {baseline}'s, with 95 % intervals")
