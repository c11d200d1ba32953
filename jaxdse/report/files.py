"""All that a command leaves in its folder."""

import importlib
import importlib.util
from pathlib import Path

from jaxdse._progress import progress_bar
from jaxdse.report.comparisons import scores_figure, tracks_figure
from jaxdse.report.diagnostics import consistency_figure, whiteness_figure
from jaxdse.report.fits import tuning_figure
from jaxdse.report.style import save_figure
from jaxdse.report.tables import save_table
from jaxdse.studies.harness.results.comparison import Comparison
from jaxdse.studies.harness.results.tables import without_duplicates
from jaxdse.tuning.fit import Fit


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """results.json, the table in three formats, and every figure in two."""
    comparison.save(folder / "results.json")
    save_table(comparison.tidy(), folder / "results.csv")
    for suffix in (".md", ".tex"):
        save_table(
            without_duplicates(comparison.table(), comparison.settings), folder / f"results{suffix}"
        )
    figures = {"tracks": tracks_figure(comparison), "scores": scores_figure(comparison)}
    figures["consistency"] = consistency_figure(comparison)
    figures["whiteness"] = whiteness_figure(comparison)
    # A study's own figures and tables are in the module of its name.
    module = f"jaxdse.report.{comparison.settings['study'].replace('-', '_')}"
    if importlib.util.find_spec(module):
        own = importlib.import_module(module)
        figures |= own.figures(comparison)
        for name, table in (own.tables(comparison) if hasattr(own, "tables") else {}).items():
            save_table(table, folder / f"{name}.csv")
    with progress_bar("Drawing", len(figures)) as advance:
        for name, figure in figures.items():
            advance(name, 0)
            save_figure(figure, folder / name)
            advance(name)


def write_fit(fit: Fit, folder: Path) -> None:
    fit.save(folder / "tuned.json")
    save_figure(tuning_figure(fit), folder / "tuning")
