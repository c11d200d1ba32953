"""From the record of a few PMUs to the state of a whole area, and to what happened in it."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdse._errors import listed
from jaxdse._progress import progress_bar
from jaxdse.estimate.system.events import Event, events_of, events_table
from jaxdse.estimate.system.problem import Record, Setup, set_up
from jaxdse.estimate.system.smoothing import smoothed
from jaxdse.estimate.system.suspects import suspects_table
from jaxdse.estimate.system.tracking import BLOCK, Track, tracked
from jaxdse.estimate.system.uncertainty import Given
from jaxdse.grid.network.case import Case
from jaxdse.io.tables.mapping import Columns

Tracks = dict[str, Float[np.ndarray, " frames"]]


@dataclasses.dataclass(frozen=True, repr=False)
class SystemEstimate:
    """An area's state at every frame, with standard deviations.

    Attributes:
        time: The record's, in seconds.
        mean: By names such as "delta_30", "omega_30", "tm_30" and "efd_30" for a machine, "p_4"
            and "q_4" for an inverter, and "v_16" and "theta_16" for a bus. Angles are in radians
            against the PMUs' clock, and `theta` is wrapped. The rest is per unit, on each unit's
            own base. A unit that is found to have tripped has NaN from then on.
        sd: By the same names.
        events: A row for each, with its `time`, the `event`, its `place` in words and its `bus`.
            A branch goes from there to `to_bus`.
        suspects: A row for each stretch in which a `channel`, or a whole PMU, was not believed.
        unseen: The labels of the units whose current cannot be told from a load's. Their angles
            rest on the prior, that is on the case's dispatch and loads.
        noise: The deviation that each part of each phasor was taken to have, in pu.
        account: A line at a time: how the record was read, and what was assumed and found.
    """

    time: Float[np.ndarray, " frames"]
    mean: Tracks
    sd: Tracks
    events: pd.DataFrame
    suspects: pd.DataFrame
    unseen: list[str]
    noise: dict[str, float]
    account: tuple[str, ...]

    def __repr__(self) -> str:
        found = f"{len(self.events)} events, {len(self.suspects)} suspects"
        return f"SystemEstimate({len(self.time)} frames, {len(self.mean)} quantities, {found})"

    def table(self) -> pd.DataFrame:
        """`time`, and then each quantity with its `_sd`."""
        columns = {"time": self.time}
        for name, mean in self.mean.items():
            columns |= {name: mean, f"{name}_sd": self.sd[name]}
        return pd.DataFrame(columns, copy=False)


def estimate_system(
    record: Record,
    system: str | Path | Case,
    *,
    buses: Iterable[int] | None = None,
    uncertainty: Given = None,
    columns: Columns = None,
    smooth: bool = False,
    progress: bool = True,
) -> SystemEstimate:
    """Estimate an area's machines and voltages from its PMUs, and find its events and bad data.

    The noise, the loads and the switchings need not be known. The record should start at rest.

    Args:
        record: A CSV or Excel file of voltage and current phasors, or a `PhasorRecord`.
        system: A bundled system's name, a case file or a case. A machine without a governor or an
            exciter gets a random walk for its torque or its field, so give `without_controls()`
            where they are not known.
        buses: The area. The default is the whole case.
        uncertainty: Standard deviations as shares, as in `{"machines": 0.1, "lines": 0.02}`. Those
            two are 0 unless given. The case's `loads` have 0.15, and its units' `dispatch` 0.1.
        columns: Which column holds what, where the headings do not say.
        smooth: Estimate each frame from the later ones too. The events and suspects stay the same.
        progress: Show a bar on a terminal.
    """
    return estimated(set_up(record, system, buses, uncertainty, columns), smooth, progress)


def estimated(setup: Setup, smooth: bool, progress: bool = True) -> SystemEstimate:
    readings, time = setup.readings, setup.readings.record.time
    title, passes = ("Smoothing", 2) if smooth else ("Filtering", 1)
    with progress_bar(title, passes * math.ceil(len(time) / BLOCK), progress) as advance:
        run = smoothed(setup, advance) if smooth else tracked(setup, lambda _: advance())
    track, factor = run.track, run.tracker.factor
    events = events_of(setup, track)
    return SystemEstimate(
        time,
        _by_name(setup, run.quantities.mean, events),
        _by_name(setup, run.quantities.sd, events),
        events_table(events, time),
        suspects_table(setup, track, events),
        setup.unseen,
        dict(zip(map(str, readings.channels), (factor * readings.level).tolist(), strict=True)),
        (*account_of(setup), *_findings(track, factor)),
    )


def _by_name(setup: Setup, tracks: dict[str, np.ndarray], events: list[Event]) -> Tracks:
    case = setup.area.case
    named = dict(zip(setup.equations.area.system.machines.names, tracks["machines"].T, strict=True))

    def add(quantities: tuple[str, str], labels: Iterable) -> None:
        for name in quantities:
            named.update(zip([f"{name}_{x}" for x in labels], tracks[name].T, strict=True))

    add(("tm", "efd"), case.machines)
    add(("p", "q"), case.inverters)
    for event in (event for event in events if event.kind == "unit trips"):
        for name, track in named.items():
            if name.partition("_")[2] in event.place.removeprefix("unit ").split(", "):
                track[event.frame :] = np.nan
    add(("v", "theta"), setup.area.numbers)
    return named


def account_of(setup: Setup) -> Iterator[str]:
    """What is known before any filtering."""
    area, readings = setup.area, setup.readings
    yield from readings.record.account
    yield (
        f"{len(area.v)} buses, {len(area.units)} units and {len(setup.prior.mean)} states, read by "
        f"{len(readings.channels)} phasors at {len(readings.pmus)} buses."
    )
    if area.is_boundary.any():
        yield f"The boundary is at bus {listed(area.numbers[area.is_boundary].tolist())}."
    yield from setup.notes
    if setup.unseen:
        yield (
            f"These PMUs cannot tell the current of unit {listed(setup.unseen, 40)} from a load's. "
            "Their angles rest on the prior, and their bands may be too narrow."
        )


def _findings(track: Track, factor: float) -> Iterator[str]:
    if factor > 1:
        yield (
            f"The first frames fit only with {factor} times the noise that the record shows, which "
            "was used. If the case's data are to blame, declare them with --uncertainty."
        )
    if (share := track.is_alarm.mean()) > 0.2:
        yield (
            f"{100 * share:.0f} % of the frames surprised the filter, so the model does not fit "
            "well and the bands may be too narrow. Try --uncertainty or --without-controls."
        )
