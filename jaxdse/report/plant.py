"""The reports of a plant's validation and calibration."""

import datetime
import hashlib
import importlib.metadata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse.estimate.plant.calibration import PlantCalibration
from jaxdse.estimate.plant.fitting import DETERMINED
from jaxdse.estimate.plant.validation import Validation
from jaxdse.estimate.plant.verdict import RecordFit, records_table
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.report.calibration import correlation_table
from jaxdse.report.page import Page
from jaxdse.report.style import COLOURS, legend, panels

_METHOD = (
    "Playback drives the model with the recorded voltage, and compares its P and Q with the "
    "recorded ones. The voltage's own noise leaves an error of about 0.3 % of the rating. A Kalman "
    "filter takes that noise out. If the model is right, its whitened innovations are noise with a "
    "mean square near 1."
)
_ONLY_CANDIDATES = (
    "These are candidates, not findings. They are the fewest parameters that would explain the "
    "records. Others may explain them as well, and the list of rivals is not complete."
)
_RESOLUTION = (
    "These are the standard errors that a fit to these records would have: with every other "
    "parameter right, and with all of them free. Those left out would be above 25 % even alone."
)


def playback_figure(fits: Mapping[str, RecordFit]) -> Figure:
    """One record, with the playback and the innovations of each model."""
    record = next(iter(fits.values()))
    labels = {"P": "P [MW]", "Q": "Q [Mvar]"}
    with panels(2, 2, size=(5.0, 2.1), sharex=True, height_ratios=[3, 2]) as (figure, axes):
        for k, (name, (top, bottom)) in enumerate(zip(labels, axes.T, strict=True)):
            top.plot(record.time, record.measured[:, k], "k.", markersize=3, label="measured")
            for (label, fit), colour in zip(
                fits.items(), COLOURS[len(fits) - 1 :: -1], strict=True
            ):
                top.plot(fit.time, fit.played[:, k], color=colour, linewidth=0.9, label=label)
                bottom.plot(fit.time, fit.whitened[:, k], color=colour, linewidth=0.6)
            bottom.axhspan(-3, 3, color="grey", alpha=0.15, linewidth=0, label="noise")
            top.set_ylabel(labels[name])
            bottom.set(ylabel=f"innovation of {name}", xlabel="time [s]")
        legend(figure)
    return figure


def candidates_table(validation: Validation) -> pd.DataFrame:
    given = validation.plant.values()
    return pd.DataFrame(
        {"candidate": name, "given": float(given.get(name, 1)), "would fit": value}
        for name, value in validation.suggested.items()
    )


def rivals_line(validation: Validation) -> str:
    rivals = "; ".join(" + ".join(rival) for rival in validation.rivals)
    return f"Rivals that fit about as well: {rivals or 'none were found'}."


def _resolution_table(validation: Validation) -> pd.DataFrame:
    def how_well(alone: float, together: float) -> str:
        if together <= DETERMINED:
            return "yes"
        return "if the others are right" if alone <= DETERMINED else "no"

    rows = [
        (name, f"{100 * x.alone:.1f}", f"{100 * x.together:.1f}", how_well(*x))
        for name, x in validation.resolution.items()
        if x.alone < 0.25
    ]
    return pd.DataFrame(rows, columns=["parameter", "alone [%]", "all free [%]", "determined"])


def changes_table(calibration: PlantCalibration) -> pd.DataFrame:
    """Each record before and after."""
    before, after = records_table(calibration.before), records_table(calibration.after)
    before.insert(1, "model", "given")
    after.insert(1, "model", "fitted")
    table = pd.concat([before, after]).sort_index(kind="stable")
    kept_back = table["record"].isin(calibration.kept_back)
    return table.assign(record=table["record"] + np.where(kept_back, " (kept back)", ""))


def calibration_verdict(calibration: PlantCalibration) -> str:
    if not calibration.parameters:
        state = "fits these records" if calibration.fits else "does not fit, but has no candidate"
        return f"The model {state}, so nothing was changed."
    if not calibration.fits:
        return "The fitted model still does not fit every record. Heed the cautions."
    unseen = "those kept back too" if calibration.kept_back else "but none was kept back to confirm"
    return f"The fitted model fits every record, {unseen}."


def save_validation_report(
    validation: Validation, files: Sequence[Path], settings: Sequence[str], path: Path
) -> None:
    page = _opened("Plant model validation", validation.plant)
    page.verdict(validation.verdict, validation.fits)
    page.table(validation.table())
    page.paragraph(_METHOD)
    _add_cautions(page, validation.cautions)
    if validation.candidates:
        page.heading("Candidates for what is wrong")
        page.paragraph(_ONLY_CANDIDATES)
        page.table(candidates_table(validation))
        page.paragraph(rivals_line(validation))
    _add_records(page, [{"playback": record} for record in validation.records])
    page.heading("What these records can determine")
    page.paragraph(_RESOLUTION)
    page.table(_resolution_table(validation))
    _add_inputs(page, validation.plant, files, settings)
    page.save(path)


def save_calibration_report(
    calibration: PlantCalibration,
    given: Plant,
    files: Sequence[Path],
    settings: Sequence[str],
    path: Path,
) -> None:
    page = _opened("Plant model calibration", given)
    page.verdict(calibration_verdict(calibration), calibration.fits)
    page.table(changes_table(calibration))
    page.paragraph(_METHOD)
    _add_cautions(page, calibration.cautions)
    if calibration.parameters:
        page.heading("Parameters")
        page.paragraph("The standard errors hold if the rest of the model is right.")
        page.table(calibration.table())
        page.heading("Correlations", level=3)
        page.table(correlation_table(calibration))
    pairs = zip(calibration.before, calibration.after, strict=True)
    _add_records(page, [{"given": before, "fitted": after} for before, after in pairs])
    _add_inputs(page, given, files, settings)
    page.save(path)


def _opened(title: str, plant: Plant) -> Page:
    page, version = Page(title), importlib.metadata.version("jaxdse")
    page.paragraph(f"{plant.description}. Made by jaxdse {version} on {datetime.date.today()}.")
    return page


def _add_cautions(page: Page, cautions: Sequence[str]) -> None:
    if cautions:
        page.heading("Cautions")
        page.items(cautions)


def _add_records(page: Page, records: Sequence[Mapping[str, RecordFit]]) -> None:
    page.heading("Records")
    for fits in records:
        *_, record = fits.values()
        page.heading(record.name, level=3)
        page.figure(playback_figure(fits), f"P and Q of {record.name}, measured and played back")
        instants = ", ".join(f"{time:.3f}" for time in record.switchings)
        v, angle = record.noise["v"], record.noise["angle"]
        findings = [
            f"Verdict: {record.objection or 'the innovations are noise'}.",
            f"Switchings were found at {instants} s." if instants else "No switching was found.",
            f"The voltage's noise is {100 * v:.2g} % and {1e3 * angle:.2g} mrad.",
        ]
        page.items([*findings, *record.account])


def _add_inputs(page: Page, plant: Plant, files: Sequence[Path], settings: Sequence[str]) -> None:
    page.heading("Inputs")
    page.items(settings)
    page.table(pd.DataFrame({"file": map(str, files), "SHA-256": map(_digest, files)}))
    rows = []
    for role, device in plant.devices.items():
        values = ", ".join(f"{name} = {float(x):g}" for name, x in device.values().items())
        rows.append((role, type(device).__name__, values))
    page.table(pd.DataFrame(rows, columns=["role", "model", "parameters as given"]))


def _digest(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
