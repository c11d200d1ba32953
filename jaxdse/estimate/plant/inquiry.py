"""What validating and calibrating share: from records to a trial, and to its best explanation."""

import collections
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.estimate.plant import set_points
from jaxdse.estimate.plant.candidates import PRICE, Explanation, explained
from jaxdse.estimate.plant.coordinates import Coordinates
from jaxdse.estimate.plant.events import Event, event_of
from jaxdse.estimate.plant.fitting import Fit, improved
from jaxdse.estimate.plant.mistakes import refuse_fitted_mistakes, refuse_gross_mistakes
from jaxdse.estimate.plant.trial import Trial
from jaxdse.estimate.plant.verdict import has_objection
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.io.records.generator import GeneratorRecord, read_unit_record
from jaxdse.io.tables.mapping import Columns

Record = GeneratorRecord | str | Path
Records = Record | Sequence[Record]
MAX_RECORDS = 20


def as_list(records: Records) -> list[Record]:
    return [records] if isinstance(records, GeneratorRecord | str | Path) else list(records)


def events_of(records: Sequence[Record], plant: Plant, columns: Columns) -> list[Event]:
    if not isinstance(plant, Plant):
        raise InputError(f"The plant is a {type(plant).__name__}. Make one with `load_plant`.")
    if not 0 < len(records) <= MAX_RECORDS:
        raise InputError(f"There are {len(records)} records, and 1 to {MAX_RECORDS} are taken.")
    paths = [Path(record).resolve() for record in records if isinstance(record, str | Path)]
    if twice := [path for path, count in collections.Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0].name} is given twice, which would count its evidence twice.")
    mva, frequency = float(plant.source.mva), float(plant.source.frequency)
    events = []
    for number, record in enumerate(records, 1):
        name = f"record {number}" if isinstance(record, GeneratorRecord) else str(record)
        if not isinstance(record, GeneratorRecord):
            record = read_unit_record(record, mva, plant.kv, frequency, columns, of_plant=True)
        events.append(event_of(record, plant, name))
    return events


def trial_of(plant: Plant, events: Sequence[Event], named: Sequence[str] = ()) -> Trial:
    trial = Trial.of(Coordinates(plant, named), events)
    refuse_gross_mistakes(trial)
    trial.compile()
    return trial.upset_at(trial.origin)


def _score(explanation: Explanation) -> float:
    # Moves change the innovations' variance, so only the whole likelihood can compare them.
    fit = explanation.fit
    prices = PRICE * len(explanation.subset) + set_points.PRICE * set_points.count(fit.trial)
    return -2 * fit.evaluation.loglik + fit.penalty + prices


def _with_moves(null: Fit, fit: Fit) -> Fit | None:
    """`null` with the moves that `fit` asks for, if there are any."""
    # A fit that knew of no move is bent by it, so the moves are chosen again at the next fit.
    for _ in range(2):
        moved = set_points.with_likely_moves(null.trial, fit.z)
        if not set_points.count(moved):
            return None
        fit = improved(fit.on(moved))
    return improved(fit.freeing(null.prior_sd))


def best_explanation(null: Fit, advance: Callable[[], None]) -> Explanation:
    """By wrong parameters beyond those that `null` frees, by set-points that moved, or by both."""
    found = [explained(null, advance)]
    if found[0].subset or has_objection(null):
        if moved := _with_moves(null, null):
            found.append(Explanation(moved, (), []))
        if moved := _with_moves(null, found[0].fit):
            found.append(explained(moved, advance))
    best = min(found, key=_score)
    refuse_fitted_mistakes(best)
    return best


def cautions_of(trial: Trial) -> list[str]:
    """What in the records makes the verdict or the standard errors less than exact."""
    cautions = [f"{event.name}: {words}." for event in trial.events for words in event.cautions]
    for event in trial.events:
        if moves := [f"its {name} set-point {words}" for name, words in event.moves.items()]:
            cautions.append(
                f"{event.name}: {' and '.join(moves)}, it seems. Check the plant's log, since a "
                "wrong control can look alike. The standard errors of the controls are approximate."
            )
    return cautions
