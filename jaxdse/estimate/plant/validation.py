"""Whether a plant's model reproduces its records, and if not, what may be wrong with it."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdse._files import write_document
from jaxdse._progress import working
from jaxdse.estimate.plant.candidates import RATING, TOLERANCE, WRONG_BY, Explanation, freeing
from jaxdse.estimate.plant.fitting import DETERMINED, Fit, at, improved, sound
from jaxdse.estimate.plant.inquiry import (
    Records,
    as_list,
    best_explanation,
    cautions_of,
    events_of,
    trial_of,
)
from jaxdse.estimate.plant.verdict import RecordFit, record_fits, records_table
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.io.tables.mapping import Columns

_FORMAT = 1


class Resolution(NamedTuple):
    """A parameter's standard error as a share of its value, if it alone is free, or all are."""

    alone: float
    together: float


@dataclasses.dataclass(frozen=True)
class Validation:
    """What the records say about a plant's model.

    Attributes:
        fits: Whether the innovations are noise on every record, with no parameter to suspect.
        records: Each has its `name`, the RMS errors of playback `p_rmse` and `q_rmse` in MW and
            Mvar, the `mean_square` of the whitened innovations, and any `objection` to them.
        candidates: The fewest parameters that, if they were wrong, would explain the records best.
            They are not proven wrong.
        suggested: The value that each candidate would then have.
        explains: Whether the innovations are noise with those values.
        rivals: Other sets of parameters that explain the records about as well.
        resolution: For each parameter, its relative standard error `alone`, and `together` with
            all others. Near 0.5 the records say nothing of it.
        cautions: What in the records weakens the verdict.
    """

    fits: bool
    records: tuple[RecordFit, ...]
    candidates: list[str]
    suggested: dict[str, float]
    explains: bool
    rivals: list[list[str]]
    resolution: dict[str, Resolution] = dataclasses.field(repr=False)
    cautions: list[str]
    plant: Plant

    @property
    def determined(self) -> list[str]:
        """The parameters that the records give within 5 %, if all others are right."""
        return [name for name, x in self.resolution.items() if x.alone <= DETERMINED]

    @property
    def verdict(self) -> str:
        """In a few sentences."""
        if self.fits:
            heed = " Heed the cautions." if self.cautions else ""
            return f"The model fits these records.{heed}"
        said = ["The model does not fit these records."]
        if self.candidates:
            names = ", ".join(self.candidates)
            said.append(f"Candidates for what is wrong: {names}. They are not proven.")
        if not self.explains:
            said.append(
                "No few parameters explain the misfit. Check the kinds of the models, the "
                "convention, and whether a limiter or a control is missing."
            )
        return " ".join(said)

    def table(self) -> pd.DataFrame:
        """A row for each record."""
        return records_table(self.records)

    def save(self, path: str | Path) -> None:
        """Write all but the tracks as a JSON file."""
        names = "fits", "verdict", "candidates", "suggested", "explains", "rivals", "determined"
        content = {name: getattr(self, name) for name in (*names, "cautions")}
        content["records"] = [record.summary() for record in self.records]
        content["resolution"] = {name: x._asdict() for name, x in self.resolution.items()}
        write_document(path, "validation", _FORMAT, content)


def validate(
    records: Records, plant: Plant, *, columns: Columns = None, progress: bool = True
) -> Validation:
    """Drive a plant with its recorded voltage, and judge it by the recorded P and Q.

    The noise levels and the switchings are found in the records. A record with the wrong sign,
    base or side of the transformer is refused, with that cause.

    Args:
        records: One or several: files, or what `read_generator_record` returns. Each starts at
            rest and holds a disturbance.
        plant: From `load_plant`, or a `Plant` of your own.
        columns: Roles and units that the files leave unclear, as for `--columns`.
        progress: Show a bar on a terminal.
    """
    events = events_of(as_list(records), plant, columns)
    with working("Validating", progress) as advance:
        trial = trial_of(plant, events)
        null = sound(improved(at(trial, trial.origin, trial.coordinates.prior_sd(TOLERANCE))))
        explanation = best_explanation(null, advance)
    fit, names = explanation.fit, trial.coordinates.names
    # The null fit's leeway can add up to hide a wrong parameter, so that is judged without it.
    judged = null.freeing(trial.coordinates.prior_sd(0)) if explanation.subset else fit
    fits = record_fits(judged, trial.origin)
    explains = not any(record.objection for record in record_fits(fit, fit.z))
    return Validation(
        fits=explains and not explanation.subset,
        records=fits,
        candidates=[names[k] for k in explanation.subset],
        suggested=_suggested(explanation),
        explains=explains,
        rivals=[[names[k] for k in rival] for rival in explanation.rivals if rival],
        resolution=_resolution(fit),
        cautions=cautions_of(fit.trial),
        plant=plant,
    )


def _suggested(explanation: Explanation) -> dict[str, float]:
    coordinates, z = explanation.fit.trial.coordinates, explanation.fit.z
    values = coordinates.values(z) | {RATING: math.exp(z[coordinates.names.index(RATING)])}
    return {coordinates.names[k]: float(values[coordinates.names[k]]) for k in explanation.subset}


def _resolution(fit: Fit) -> dict[str, Resolution]:
    coordinates = fit.trial.coordinates

    def errors(prior_sd: np.ndarray) -> np.ndarray:
        return np.sqrt(np.diagonal(dataclasses.replace(fit, prior_sd=prior_sd).cov()))

    held, together = coordinates.prior_sd(0), errors(coordinates.prior_sd(WRONG_BY))
    return {
        name: Resolution(float(errors(freeing(held, [k]))[k]), float(together[k]))
        for k, name in enumerate(coordinates.parameters)
    }
