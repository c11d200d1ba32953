"""A plant's parameters from several of its records, with standard errors."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdse._errors import InputError
from jaxdse._files import write_document
from jaxdse._progress import working
from jaxdse.estimate.generator.calibration import FORMAT, Parameter
from jaxdse.estimate.plant.candidates import RATING, TOLERANCE, Explanation, freeing
from jaxdse.estimate.plant.coordinates import REACTANCE
from jaxdse.estimate.plant.fitting import DETERMINED, Fit, at, from_afar, improved, sound
from jaxdse.estimate.plant.inquiry import (
    Records,
    as_list,
    best_explanation,
    cautions_of,
    events_of,
    trial_of,
)
from jaxdse.estimate.plant.trial import Trial, Z
from jaxdse.estimate.plant.verdict import RecordFit, record_fits
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.io.tables.mapping import Columns

_PRIOR_SD = 1.0  # of a free parameter's logarithm: just enough to settle what is tied
_TIED = 0.98
_UNNEEDED = 4.0  # the rise in the sum of squares below which a parameter may keep its start
_MISFIT = 2.0  # the mean square beyond which standard errors mean nothing


@dataclasses.dataclass(frozen=True)
class PlantCalibration:
    """What the records say about a plant's parameters.

    Attributes:
        parameters: By the names given. Each has a `value`, its standard error `sd`, its `start`,
            whether it is `identifiable`, and if not, the `reason`. One that is not keeps its start,
            unless the fit needs it moved.
        correlations: Of the fitted values, as `correlations[a][b]`.
        tied: The pairs that the records cannot tell apart.
        plant: With each parameter's `value`.
        fits: Whether it then fits every record, those kept back too.
        before: The plant as given on each record, as in `Validation.records`, and `after` the
            fitted one. The records that were kept back come last.
        kept_back: Their names.
        cautions: What weakens the standard errors.
    """

    parameters: dict[str, Parameter]
    correlations: dict[str, dict[str, float]] = dataclasses.field(repr=False)
    tied: list[tuple[str, str]]
    plant: Plant
    fits: bool
    before: tuple[RecordFit, ...] = dataclasses.field(repr=False)
    after: tuple[RecordFit, ...] = dataclasses.field(repr=False)
    kept_back: list[str]
    cautions: list[str]

    def table(self) -> pd.DataFrame:
        """A row for each parameter."""
        rows = [
            (name, x.start, x.value, x.sd, "yes" if x.identifiable else f"no: {x.reason}")
            for name, x in self.parameters.items()
        ]
        headings = ["parameter", "start", "value", "standard error", "determined"]
        return pd.DataFrame(rows, columns=headings)

    def save(self, path: str | Path) -> None:
        """Write all but the tracks as a JSON file, whose parameters `Calibration.load` reads."""
        names = "correlations", "tied", "fits", "kept_back", "cautions"
        content = {"parameters": {name: x._asdict() for name, x in self.parameters.items()}}
        content |= {name: getattr(self, name) for name in names}
        content["noise"] = pd.DataFrame([record.noise for record in self.after]).mean().to_dict()
        records = {"before": self.before, "records": self.after}
        summaries = {key: [record.summary() for record in fits] for key, fits in records.items()}
        write_document(path, "calibration", FORMAT, content | summaries)


def calibrate_plant(
    records: Records,
    plant: Plant,
    free: str | Sequence[str] | None = None,
    *,
    confirm: Records = (),
    columns: Columns = None,
    progress: bool = True,
) -> PlantCalibration:
    """Fit a plant's parameters to its records: by least squares, and then through the filter.

    Args:
        records: As for `validate`, and so are `plant`, `columns` and `progress`.
        free: Names such as "H" and "exciter.KA". The default is the candidates of `validate`.
        confirm: Records that are kept out of the fit, and then played back.
    """
    fitted_on, kept_back = as_list(records), as_list(confirm)
    if not fitted_on:
        raise InputError("Give a record to fit on.")
    events = events_of(fitted_on + kept_back, plant, columns)
    names = {} if free is None else _names(free, plant)
    with working("Calibrating", progress) as advance:
        whole = trial_of(plant, events, list(names.values()))
        trial, spare = (whole.on(part) for part in _split(whole.events, len(fitted_on)))
        explanation = _explanation(trial, list(names.values()), advance)
        others = [trial.coordinates.names[k] for k in explanation.subset]
        if free is None:
            names, others = {name: name for name in others if name != RATING}, []
        fit, reasons = _fitted(explanation, list(names.values()), others)
        accepted = _without_needless_changes(fit, reasons)
        confirmed = _confirmed(spare, accepted.z)
        before = record_fits(at(whole, whole.origin, accepted.prior_sd), whole.origin)
    after = record_fits(accepted, accepted.z) + confirmed
    correlations = _correlations(fit, names)
    values = trial.coordinates.values(accepted.z)
    return PlantCalibration(
        parameters={key: _parameter(fit, accepted.z, x, reasons[x]) for key, x in names.items()},
        correlations=correlations,
        tied=[
            (a, b) for a, b in itertools.combinations(names, 2) if abs(correlations[a][b]) > _TIED
        ],
        plant=trial.coordinates.with_values({name: float(values[name]) for name in names.values()}),
        fits=not others and not any(record.objection for record in after),
        before=before,
        after=after,
        kept_back=[event.name for event in spare.events],
        cautions=cautions_of(fit.trial) + _cautions(explanation, others, after),
    )


def _split(events: Sequence, count: int) -> tuple[Sequence, Sequence]:
    return events[:count], events[count:]


def _names(free: str | Sequence[str], plant: Plant) -> dict[str, str]:
    """The plant's own spelling of each name that was given."""
    entries = filter(None, map(str.strip, free.split(",") if isinstance(free, str) else free))
    given = {plant.spelled(entry): entry for entry in entries}
    if not given:
        raise InputError(f"Name a parameter to fit. Choices: {', '.join(plant.values())}.")
    for name in given:
        if plant.values()[name] == 0 and name != REACTANCE:
            raise InputError(
                f"{name} is 0. A parameter is fitted as a multiple of its starting value, so give "
                "it a rough one."
            )
    return {entry: name for name, entry in given.items()}


def _prior_sd(trial: Trial, names: Sequence[str], of_the_others: float) -> Z:
    sd = trial.coordinates.prior_sd(of_the_others)
    sd[trial.coordinates.indices(names)] = _PRIOR_SD
    return sd


def _explanation(trial: Trial, names: list[str], advance: Callable[[], None]) -> Explanation:
    """With these free, which says whether set-points moved, and whether others seem wrong too."""
    start = from_afar(trial, _prior_sd(trial, names, 0)) if names else None
    prior_sd = _prior_sd(trial, names, TOLERANCE)
    null = start.freeing(prior_sd) if start else at(trial, trial.origin, prior_sd)
    return best_explanation(sound(improved(null)), advance)


def _fitted(
    explanation: Explanation, names: list[str], others: list[str]
) -> tuple[Fit, dict[str, str | None]]:
    """With only these free, and why each is not determined, if so."""
    trial = explanation.fit.trial
    scale = [k for k in explanation.subset if trial.coordinates.names[k] == RATING]
    clashes: dict[str, str] = {}
    while True:
        prior_sd = freeing(_prior_sd(trial, [x for x in names if x not in clashes], 0), scale)
        fit = sound(improved(explanation.fit.freeing(prior_sd), least_gain=0.02))
        if not (clash := _clash(fit, names).items() - clashes.items()):
            break
        clashes |= clash
    return fit, {x: clashes.get(x) or _reason(fit, x, explanation.fit.z, others) for x in names}


def _clash(fit: Fit, names: list[str]) -> dict[str, str]:
    """The free parameters that make the plant impossible."""
    coordinates = fit.trial.coordinates
    moved = [name for name in names if fit.z[coordinates.names.index(name)]]
    values = coordinates.values(fit.z)
    try:
        coordinates.with_values({x: float(values[x]) for x in moved}).check("the fit is impossible")
    except InputError as error:
        reason = str(error).rstrip(".")
        words = reason.replace(",", " ").split()
        return dict.fromkeys([x for x in moved if x.rpartition(".")[2] in words] or moved, reason)
    return {}


def _reason(fit: Fit, name: str, z_with_others: Z, others: list[str]) -> str | None:
    names, cov = fit.trial.coordinates.names, fit.cov()
    k, errors = names.index(name), np.sqrt(np.diagonal(cov))
    if fit.excess > _MISFIT:
        return "the model does not fit the records"
    if others and abs(z_with_others[k] - fit.z[k]) > 2 * DETERMINED:
        return f"it makes up for {', '.join(others)}"
    if errors[k] <= DETERMINED:
        return None
    partners = [names[j] for j in fit.free if abs(cov[k, j]) > _TIED * errors[k] * errors[j]]
    if partners := [partner for partner in partners if partner != name]:
        return f"tied to {', '.join(partners)}"
    if errors[k] > _PRIOR_SD / 2:
        return "the records say next to nothing of it"
    return f"its standard error is {100 * errors[k]:.0f} %"


def _without_needless_changes(fit: Fit, reasons: dict[str, str | None]) -> Fit:
    accepted = fit
    for k in fit.trial.coordinates.indices([name for name, reason in reasons.items() if reason]):
        tried = at(fit.trial, np.where(np.arange(len(fit.z)) == k, 0, accepted.z), fit.prior_sd)
        if tried.cost < fit.cost + _UNNEEDED * fit.excess:
            accepted = tried
    return accepted


def _confirmed(spare: Trial, z: Z) -> tuple[RecordFit, ...]:
    if not spare.events:
        return ()
    return record_fits(at(spare.upset_at(z), z, spare.coordinates.prior_sd(0)), z)


def _parameter(fit: Fit, accepted: Z, name: str, reason: str | None) -> Parameter:
    coordinates = fit.trial.coordinates
    k = coordinates.names.index(name)
    sd = float(np.sqrt(fit.cov()[k, k]) * coordinates.slopes(fit.z)[name])
    value, fitted = (float(coordinates.values(z)[name]) for z in (accepted, fit.z))
    start = float(coordinates.plant.values()[name])
    return Parameter(value, sd or None, not reason, start, fitted, reason)


def _correlations(fit: Fit, names: dict[str, str]) -> dict[str, dict[str, float]]:
    chosen = fit.trial.coordinates.indices(list(names.values()))
    cov = fit.cov()[np.ix_(chosen, chosen)]
    errors = np.sqrt(np.diagonal(cov))
    with np.errstate(invalid="ignore"):
        matrix = (cov / np.outer(errors, errors)).tolist()
    return {a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix, strict=True)}


def _cautions(explanation: Explanation, others: list[str], after: Sequence[RecordFit]) -> list[str]:
    cautions = [
        f"{record.name}: even with the fitted values, {record.objection}. Standard errors do not "
        "cover a wrong model."
        for record in after
        if record.objection
    ]
    names = explanation.fit.trial.coordinates.names
    if others:
        cautions.append(f"Held, but candidates for being wrong too: {', '.join(others)}.")
    elif rivals := [" + ".join(names[k] for k in rival) for rival in explanation.rivals if rival]:
        cautions.append(f"Other parameters would explain the records too: {'; '.join(rivals)}.")
    if not others and RATING in [names[k] for k in explanation.subset]:
        gain = np.exp(explanation.fit.z[names.index(RATING)])
        cautions.append(
            f"The current reads {gain:.3g} times what it should, which was allowed for."
        )
    return cautions
