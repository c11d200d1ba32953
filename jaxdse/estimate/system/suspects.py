"""From the errors that the filter held against the sensors to a list of suspect channels."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdse.estimate.system.events import NEAR, Event
from jaxdse.estimate.system.problem import Setup
from jaxdse.estimate.system.tracking import Track

_PAUSE = 0.5  # seconds without an error, after which another stretch begins
_AFTER_EVENT = 1.0  # seconds in which an error that soon ends is taken for the model's


def _stretches(frames: np.ndarray, pause: float) -> list[np.ndarray]:
    return np.split(frames, np.flatnonzero(np.diff(frames) > pause) + 1) if len(frames) else []


def _in_words(errors: np.ndarray, is_pmu: bool) -> str:
    if not is_pmu:
        return f"off by {np.median(np.abs(errors)):.2g} pu"
    factors = 1 / (1 - errors)  # the errors are shares of what was read
    turn, scale = np.median(np.angle(factors, deg=True)), 100 * (np.median(np.abs(factors)) - 1)
    return f"turned by {turn:+.2f} degrees and scaled by {scale:+.1f} %"


def _rows(setup: Setup, track: Track, events: list[Event]) -> Iterator[tuple[str, np.ndarray, str]]:
    readings, dt = setup.readings, setup.readings.record.dt
    names = [*map(str, readings.channels), *(f"PMU {bus}" for bus in readings.pmus)]
    is_upset = np.zeros(len(track.errors), bool)
    for event in events:
        is_upset[max(event.frame - NEAR, 0) : event.frame + round(_AFTER_EVENT / dt)] = True
    for k, (name, errors) in enumerate(zip(names, track.errors.T, strict=True)):
        for frames in _stretches(np.flatnonzero(errors), _PAUSE / dt):
            words = _in_words(errors[frames], is_pmu=k >= len(readings.channels))
            if any(abs(frames[0] - event.frame) <= NEAR for event in events):
                words += ", since an event, so the model may be to blame"
            if not is_upset[frames].all():
                yield name, frames, words
    for death in readings.deaths:
        if not death.is_opening:
            words = (
                "reads no current from the start"
                if not death.first
                else "falls to zero, though nothing else moves"
            )
            yield names[death.channel], np.arange(death.first, death.end), words


def suspects_table(setup: Setup, track: Track, events: list[Event]) -> pd.DataFrame:
    time = setup.readings.record.time
    rows = [
        (name, time[frames[0]], time[frames[-1]], len(frames), words)
        for name, frames, words in _rows(setup, track, events)
    ]
    table = pd.DataFrame(rows, columns=["channel", "from", "to", "frames", "error"])
    return table.sort_values("from", kind="stable", ignore_index=True)
