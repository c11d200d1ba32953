"""jaxdse tune"""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse.cli import _options as options
from jaxdse.cli._console import Out, output_folder, show_table

_FREE = "Parameters or networks to tune, each with its range if you like: huber_lambda,Q:diagonal."
_SET = "A parameter's start, or a setting of the study. A list makes a case of each: generator=7,8."
_LOSS = "nll, student-t, error, calibrated, or yours as FILE.py:NAME."
_NO_HARM = "Make nothing more than 5 % worse on fresh seeds, or else keep the start."
_CHECKPOINT = "checkpoint.json"


def _count(help: str) -> Any:
    return typer.Option(metavar="N", help=help)


def command(
    study: options.Study,
    filter: Annotated[str, typer.Option(metavar="F", help="One of the study's, or FILE.py:NAME.")],
    system: options.System = None,
    case: Annotated[str | None, typer.Option(metavar="A,B", help="Its cases, or all.")] = None,
    free: Annotated[str | None, typer.Option(metavar="A,B", help=_FREE)] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help=_SET)
    ] = None,
    loss: Annotated[str | None, typer.Option(help=_LOSS)] = None,
    no_harm: Annotated[bool, typer.Option("--no-harm", help=_NO_HARM)] = False,
    seeds: Annotated[
        int | None, _count("Trials to tune on: 8, and fresh ones for a network.")
    ] = None,
    held_out: Annotated[
        int | None, _count("Others to score on: 20, or 100 with --no-harm.")
    ] = None,
    seed: options.Seed = 0,
    optimizer: Annotated[str, typer.Option(help="adam, lbfgs or lm.")] = "adam",
    steps: Annotated[int | None, _count("60, 30 with --no-harm, and 1,000 for a network.")] = None,
    learning_rate: Annotated[
        float | None, typer.Option(help="Adam's first step: 0.2, and 0.01 for weights.")
    ] = None,
    batch_size: Annotated[
        int | None, _count("Trials in a step: all, and 32 for a network.")
    ] = None,
    window: Annotated[int | None, _count("Train on pieces of this many samples.")] = None,
    profile: options.Profile = None,
    record: options.Record = None,
    coordinator: options.Coordinator = None,
    processes: options.Processes = 1,
    process: options.Process = 0,
    out: Out = Path("jaxdse-tune"),
) -> None:
    """Tune a filter by gradient, and score it on seeds that it has not seen.

    If a network's training is interrupted, the same command goes on from where it was.
    """
    import jaxdse
    from jaxdse.report.files import write_fit
    from jaxdse.studies.harness.contenders import from_file
    from jaxdse.tuning.search import ForNetworks

    jaxdse.configure(coordinator=coordinator, processes=processes, process=process)
    # Other processes might not see the file.
    checkpoint: Any = ForNetworks(out / _CHECKPOINT) if processes == 1 else None
    with contextlib.nullcontext() if process else output_folder(out) as folder:
        fit = jaxdse.studies.tune(
            study,
            filter,
            system=system,
            case=case,
            settings=options.assignments(settings, profile=profile, record=record),
            free=free,
            loss=from_file(loss)[1] if loss and ".py:" in loss else loss,
            no_harm=no_harm,
            seeds=seeds,
            held_out=held_out,
            seed=seed,
            optimizer=optimizer,
            steps=steps,
            learning_rate=learning_rate,
            batch_size=batch_size,
            window=window,
            checkpoint=checkpoint,
        )
        if folder is not None:
            show_fit(fit)
            write_fit(fit, folder)
    if checkpoint and fit.architectures:
        checkpoint.path.unlink(missing_ok=True)


def show_fit(fit: Any) -> None:
    from jaxdse.studies.harness.results.tables import score_table, without_duplicates
    from jaxdse.tuning.fit import change_table, parameter_table

    settings = fit.settings
    show_table(parameter_table(fit), f"Tuned {settings['filter']}: {fit.reason}")
    if "rmse" in fit.held_out["after"]:
        scores = score_table(fit.held_out, "rmse", settings["units"])
        scores = without_duplicates(scores, settings).rename(columns={"filter": "tuning"})
        show_table(scores, f"RMSE on {settings['held_out']} held-out seeds")
    changes = without_duplicates(change_table(fit), settings)
    show_table(changes, "Held-out change in the RMSE and the loss, with paired 95 % intervals")
