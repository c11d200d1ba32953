"""All that a command leaves in its folder."""

import importlib
import importlib.util
from pathlib import Path

from jaxdse.report.comparisons import scores_figure, tracks_figure
from jaxdse.report.diagnostics import consistency_figure, whiteness_figure
from jaxdse.report.drawing import Save
from jaxdse.report.fits import tuning_figure
from jaxdse.report.style import save_figure
from jaxdse.report.tables import save_table
from jaxdse.studies.harness.results.comparison import Comparison
from jaxdse.studies.harness.results.tables import without_duplicates
from jaxdse.tuning.fit import Fit


def write_comparison(comparison: Comparison, folder: Path, save: Save = save_figure) -> None:
    """results.json, the table in three formats, and every figure in two."""
    save(tracks_figure(comparison), folder / "tracks")
    save(consistency_figure(comparison), folder / "consistency")
    save(scores_figure(comparison), folder / "scores")
    save(whiteness_figure(comparison), folder / "whiteness")
    # A study's own figures and tables are in the module of its name.
    module = f"jaxdse.report.{comparison.settings['study'].replace('-', '_')}"
    if importlib.util.find_spec(module):
        own = importlib.import_module(module)
        for name, figure in own.figures(comparison).items():
            save(figure, folder / name)
        for name, table in (own.tables(comparison) if hasattr(own, "tables") else {}).items():
            save_table(table, folder / f"{name}.csv")

    comparison.save(folder / "results.json")
    save_table(comparison.tidy(), folder / "results.csv")
    for suffix in (".md", ".tex"):
        save_table(
            without_duplicates(comparison.table(), comparison.settings), folder / f"results{suffix}"
        )


def write_fit(fit: Fit, folder: Path, save: Save = save_figure) -> None:
    fit.save(folder / "tuned.json")
    save(tuning_figure(fit), folder / "tuning")
