"""From a case and its settings to a scenario."""

from typing import Any

import jax.numpy as jnp

from jaxdse._errors import InputError, unknown
from jaxdse.estimate.waveform.phasors import Tracker
from jaxdse.filters.core.parameters import check_range
from jaxdse.montecarlo import corruption
from jaxdse.studies.sync.phasors import Sensors, SyncScenario
from jaxdse.studies.sync.recorded import recorded
from jaxdse.studies.sync.synthetic import synthetic

_FOR_RECORDS = ("record", "channels", "columns", "harmonics")


def sensors(fading: str = "uniform", true_mean: float = 0.5, dropout: float = 0.0) -> Sensors:
    check_range("true_mean", true_mean, 0.01, 1)
    check_range("dropout", dropout, 0, 1)
    laws: dict[str, Any] = {
        "uniform": corruption.UniformFading(true_mean),
        "bernoulli": corruption.BernoulliFading(true_mean),
        "none": corruption.UniformFading(1.0),
    }
    if fading not in laws:
        raise unknown("fading", fading, laws)
    return Sensors(laws[fading], jnp.asarray(dropout, float))


def build(
    system: str | None, case: str, fading: str, true_mean: float, dropout: float, **settings: Any
) -> SyncScenario:
    if system:
        raise InputError("The sync study takes no system. Choose a --case, or give a --record.")
    given = {name: value for name, value in settings.items() if value is not None}
    is_record, reading = case == "record", sensors(fading, true_mean, dropout)
    for name in given.keys() - {"duration"}:
        if (name in _FOR_RECORDS) != is_record:
            cure = "the synthetic cases" if is_record else "--case record"
            raise InputError(f"The setting {name} is for {cure}, not for the case {case}.")
    if not is_record:
        return synthetic(case, reading, **given)
    if "record" not in given:
        raise InputError("The case record needs a three-phase recording: give --record FILE.")
    tracker = Tracker(*(given.pop(name, None) for name in ("record", "channels", "columns")))
    return recorded(tracker, reading, **given)
