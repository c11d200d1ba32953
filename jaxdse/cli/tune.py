"""jaxdse tune"""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse.cli import _options as options
from jaxdse.cli._console import Out, output_folder, show_table

_FREE = "Parameters to tune, each with its range if you like: huber_lambda,Q:diagonal."


def command(
    study: options.Study,
    filter: Annotated[str, typer.Option(metavar="F", help="One of the study's, or FILE.py:NAME.")],
    system: options.System = None,
    case: options.Case = None,
    free: Annotated[str | None, typer.Option(metavar="A,B", help=_FREE)] = None,
    settings: options.Set = None,
    loss: Annotated[str | None, typer.Option(help="nll, student-t or error.")] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="How many trials to tune on.")] = 8,
    held_out: Annotated[int, typer.Option(metavar="N", help="How many others to score on.")] = 20,
    seed: options.Seed = 0,
    optimizer: Annotated[str, typer.Option(help="adam or lbfgs.")] = "adam",
    steps: options.Steps = 60,
    learning_rate: Annotated[float, typer.Option(help="Adam's first step.")] = 0.2,
    profile: options.Profile = None,
    record: options.Record = None,
    coordinator: options.Coordinator = None,
    processes: options.Processes = 1,
    process: options.Process = 0,
    out: Out = Path("jaxdse-tune"),
) -> None:
    """Tune a filter by gradient, and score it on seeds that it has not seen."""
    import jaxdse
    from jaxdse.report.files import write_fit

    jaxdse.configure(coordinator=coordinator, processes=processes, process=process)
    with contextlib.nullcontext() if process else output_folder(out) as folder:
        fit = jaxdse.studies.tune(
            study,
            filter,
            system=system,
            case=case,
            settings=options.assignments(settings, profile=profile, record=record),
            free=free,
            loss=loss,
            seeds=seeds,
            held_out=held_out,
            seed=seed,
            optimizer=optimizer,
            steps=steps,
            learning_rate=learning_rate,
        )
        if folder is not None:
            show_fit(fit)
            write_fit(fit, folder)


def show_fit(fit: Any) -> None:
    from jaxdse.studies.harness.results.tables import score_table, without_duplicates
    from jaxdse.tuning.fit import parameter_table

    show_table(parameter_table(fit), f"Tuned {fit.settings['filter']}: {fit.reason}")
    scores = score_table(fit.held_out, "rmse", fit.settings["units"])
    scores = without_duplicates(scores, fit.settings).rename(columns={"filter": "tuning"})
    show_table(scores, f"RMSE on {fit.settings['held_out']} held-out seeds")
