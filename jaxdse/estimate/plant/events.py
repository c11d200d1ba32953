"""A record as an event: the frames to use, what drives the plant in them, and how it starts."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdse._errors import InputError
from jaxdse.estimate.generator.frames import DEAD, bridged, usable_frames
from jaxdse.estimate.plant import signals as shown
from jaxdse.estimate.plant.signals import Noise, Signals
from jaxdse.estimate.scatter import NOISE_FLOOR, scatter
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.grid.dynamics.playback import Flow, state_names
from jaxdse.io.records.generator import GeneratorRecord
from jaxdse.models.plant import Played, Start

MAX_SECONDS, MAX_FRAMES = 60.0, 3600  # that are used of one record
_LEAD, _REST, _LEAST_REST = 2.0, 1.0, 0.2  # s before the event: kept, averaged, and needed
_LONG_GAP = 2.0  # s, at which a record is cut
_LEAST_THINNED_RATE = 24.0
_FLOW_SD = np.array([3e-3, 3e-3, 3e-3, 3e-3, 1e-4])
_SWITCHED_READING = 0.05  # the doubt in a frame beside a switching, as a share of the jump
_PHASE_JUMP = 0.1  # rad, that a frequency may have missed at a switching


class Frames(NamedTuple):
    """All that a filter is given, as arrays. Without noise in `played`, it only plays back."""

    y: Float[np.ndarray, "frames 2"]
    played: Played
    start: Start


@dataclasses.dataclass(frozen=True)
class Event:
    """`cautions` say what in the record makes standard errors less than exact."""

    name: str
    time: Float[np.ndarray, " frames"]
    frames: Frames
    noise: Noise
    switchings: tuple[float, ...]
    has_angle: bool
    account: tuple[str, ...]
    cautions: tuple[str, ...]
    moves: dict[str, str] = dataclasses.field(default_factory=dict)  # in words, by set-point

    def with_move(
        self, set_point: str, words: str, variance: Float[np.ndarray, "frames 2"]
    ) -> "Event":
        moved = self.with_played(drift=self.frames.played.drift + variance)
        return dataclasses.replace(moved, moves=self.moves | {set_point: words})

    def with_played(self, **changes: Any) -> "Event":
        played = self.frames.played._replace(**changes)
        return dataclasses.replace(self, frames=self.frames._replace(played=played))


@dataclasses.dataclass
class _Cut:
    """The frames that are left, with NaN in the gaps, and the notes made on the way."""

    time: Float[np.ndarray, " frames"]
    rate: float
    signals: Signals
    turning: Float[np.ndarray, " frames"]
    notes: list[str]
    cautions: list[str]

    def keep(self, frames: slice) -> None:
        self.time, self.signals = self.time[frames], self.signals[frames]
        self.turning, self.rate = self.turning[frames], self.rate / (frames.step or 1)
        (read,) = np.nonzero(self.is_read)
        if len(read) and (read[0] > 0 or read[-1] < len(self.time) - 1):
            self.keep(slice(read[0], read[-1] + 1))

    @property
    def is_read(self) -> Bool[np.ndarray, " frames"]:
        return np.isfinite(self.signals).all(axis=1)

    def filled(self) -> Signals:
        frames = np.arange(len(self.time))
        known = np.isfinite(self.signals).T
        return np.column_stack(
            [np.interp(frames, frames[k], x[k]) for x, k in zip(self.signals.T, known, strict=True)]
        )

    def jumps(self) -> Signals:
        return shown.jumps(self.filled(), np.array([scatter(x) for x in self.signals.T]))


def event_of(record: GeneratorRecord, plant: Plant, name: str) -> Event:
    has_angle = record.frequency is None or bool(np.isfinite(record.angle).any())
    cut = _whole(record, plant, name, has_angle)
    _around_the_disturbance(cut)
    colouring = _thinned_until_white(cut)
    if cut.is_read.sum() < 2 * cut.rate:
        raise InputError(
            f"{name}: it has under 2 s of frames without a long gap, which is too few."
        )
    jumps = cut.jumps()
    noise = shown.noise_of(np.where(jumps.any(axis=1, keepdims=True), np.nan, cut.signals))
    noise = noise.times(colouring)
    is_spike = shown.spikes(jumps)
    voltage, doubt = _voltage(cut, jumps, is_spike)
    variance = np.array([noise.v, noise.angle]) ** 2 + doubt**2
    variance[:, 1] /= np.clip(voltage[:, 0], 0.1, 1) ** 2
    if not has_angle:
        variance[:, 1] = _integration_error(cut, jumps)
    played = _played(cut, plant, voltage, jumps, variance, noise, has_angle)
    y = np.where(is_spike[:, None], np.nan, cut.signals[:, 2:])
    is_switching = jumps.any(axis=1) & ~is_spike & ~np.roll(is_spike, 1)
    start = _start(cut, plant, name, is_switching, is_spike, np.sqrt(variance[0]))
    if missing := int((~cut.is_read).sum()):
        cut.notes.append(f"Frames that are missing, and bridged: {missing}.")
    if is_spike.any():
        cut.notes.append(
            f"Single frames that jump out and back, and are not read: {is_spike.sum()}."
        )
    return Event(
        name=name,
        time=cut.time,
        frames=Frames(y, played, start),
        noise=noise,
        switchings=tuple(cut.time[is_switching].tolist()),
        has_angle=has_angle,
        account=(*record.account, *cut.notes),
        cautions=tuple(cut.cautions),
    )


def _whole(record: GeneratorRecord, plant: Plant, name: str, has_angle: bool) -> _Cut:
    turning, cautions = np.zeros(len(record.time)), []
    if not has_angle:
        turning = _turning(record, float(plant.source.frequency), name)
        angle = np.append(0, np.cumsum(turning[1:] + turning[:-1]) / (2 * record.rate))
        record = dataclasses.replace(record, angle=angle + 0 * record.v)
        cautions.append(
            "its angle is the integral of its frequency, which a PMU filters and which misses "
            "jumps of phase, so playback is rough and the standard errors are approximate"
        )
    usable_frames(record, name)
    v = np.where(record.v > DEAD, record.v, np.nan)
    signals = np.column_stack([record.v, record.angle, record.p / v, record.q / v])
    cut = _Cut(record.time, record.rate, signals, turning, [], cautions)
    cut.keep(slice(None))
    return cut


def _turning(record: GeneratorRecord, nominal: float, name: str) -> Float[np.ndarray, " frames"]:
    """The angle's rate, in rad/s."""
    assert record.frequency is not None
    known = np.isfinite(record.frequency)
    if abs((typical := np.median(record.frequency[known])) / nominal - 1) > 0.05:
        raise InputError(
            f"{name}: the frequency is about {typical:.4g} Hz, but the plant's is {nominal:g} Hz. "
            "Give --frequency."
        )
    hertz = np.interp(record.time, record.time[known], record.frequency[known])
    return 2 * np.pi * (hertz - nominal)


def _around_the_disturbance(cut: _Cut) -> None:
    """Keep a stretch without a long gap, from just before the readings move most."""
    frames, lead = len(cut.time), round(_LEAD * cut.rate)
    most = min(MAX_FRAMES, round(MAX_SECONDS * cut.rate) + 1)
    (read,) = np.nonzero(cut.is_read)
    restarts = read[1:][np.diff(read) > _LONG_GAP * cut.rate]
    if frames <= most and not len(restarts):
        return
    readings, span = cut.filled()[:, 2:], round(0.3 * cut.rate)
    moves = np.linalg.norm(readings[span:] - readings[:-span], axis=1) * cut.is_read[span:]
    peak = int(moves.argmax()) + span
    edges = np.array([0, *restarts, frames])
    first, last = edges[edges <= peak][-1], edges[edges > peak][0]
    if last - first > most:
        soonest = max(first, peak - most // 2)
        onset = soonest + int(np.argmax(moves[soonest:] > 0.3 * moves.max()))
        first = max(first, onset - lead)
    cut.keep(slice(first, min(last, first + most)))
    cut.notes.append(
        f"Only {cut.time[0]:.6g} to {cut.time[-1]:.6g} s is used: the stretch around the largest "
        f"disturbance, of at most {most:,} frames, and without a gap over {_LONG_GAP:g} s."
    )


def _thinned_until_white(cut: _Cut) -> float:
    """A PMU's window may overlap several frames. Returns a factor for what colour is left."""
    rate, floor = cut.rate, NOISE_FLOOR / 4  # a filter hides most noise from differences
    while shown.colouring(cut.signals, floor) > 1 and cut.rate >= 2 * _LEAST_THINNED_RATE:
        cut.keep(slice(None, None, 2))
    colouring = shown.colouring(cut.signals)
    if cut.rate < rate:
        cut.notes.append(
            f"Neighbouring frames share their noise, so {cut.rate:g} a second are used."
        )
    if colouring > 1:
        cut.cautions.append(
            "its PMU's filter spans several frames, which blunts fast responses, so the standard "
            "errors are approximate"
        )
    return colouring


def _voltage(
    cut: _Cut, jumps: Signals, is_spike: Bool[np.ndarray, " frames"]
) -> tuple[Float[np.ndarray, "frames 2"], Float[np.ndarray, "frames 2"]]:
    """With its gaps bridged, and the doubt in each frame beyond the PMU's noise."""
    v, angle = cut.signals[:, :2].T
    found = bridged(v, angle, np.isfinite(v + angle), cut.rate)
    doubt = found["doubt"][:, None] + is_spike[:, None] * np.abs(jumps[:, :2])
    return np.column_stack([found["v"], found["angle"]]), doubt


def _integration_error(cut: _Cut, jumps: Signals) -> Float[np.ndarray, " frames"]:
    """The variance that an angle gains in each frame, when it is the integral of a frequency."""
    near_switching = np.convolve(jumps.any(axis=1), np.ones(3), "same") > 0
    noise = max(scatter(cut.turning) / cut.rate, NOISE_FLOOR)
    in_gap = ~cut.is_read * _PHASE_JUMP / cut.rate
    return noise**2 + in_gap**2 + near_switching * _PHASE_JUMP**2


def _played(
    cut: _Cut,
    plant: Plant,
    voltage: Float[np.ndarray, "frames 2"],
    jumps: Signals,
    variance: Float[np.ndarray, "frames 2"],
    noise: Noise,
    has_angle: bool,
) -> Any:
    def previous(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[:1], x[:-1]])

    def following(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[1:], x[-1:]])

    count = len(cut.time)
    switched = np.linalg.norm(jumps[:, 2:], axis=1)
    doubt = _SWITCHED_READING * np.maximum(switched, following(switched))
    own = np.outer(shown.current_size(cut.filled()), [noise.active, noise.reactive])
    arrays: dict[str, Any] = {
        "dt": np.append(0, np.full(count - 1, 1 / cut.rate)),
        "before": previous(voltage),
        "voltage": voltage,
        "bend": shown.bends(cut.signals[:, :2], jumps),
        "turning": np.column_stack([previous(cut.turning), cut.turning]),
        "jump": jumps[:, :2],
        "next_noise": following(variance),
        "memory": np.tile([0.0, not has_angle], (count, 1)),
        "drift": np.zeros((count, 2)),
        "upset": np.zeros((count, len(state_names(plant)))),
        "noise": own**2 + doubt[:, None] ** 2,
        "from_phasors": np.full(count, float(noise.from_phasors)),
    }
    return Played(**arrays)


def _start(
    cut: _Cut,
    plant: Plant,
    name: str,
    is_switching: Bool[np.ndarray, " frames"],
    is_spike: Bool[np.ndarray, " frames"],
    voltage_sd: Float[np.ndarray, " 2"],
) -> Any:
    """Rest, at the mean of the first second. One frame's noise would enter the set-points."""
    seconds = cut.time - cut.time[0]
    quiet = cut.is_read & ~is_spike & (seconds < _REST) & (np.cumsum(is_switching) == 0)
    if quiet.sum() < max(3, _LEAST_REST * cut.rate):
        raise InputError(
            f"{name}: a disturbance or a gap begins within its first {_LEAST_REST:g} s. The plant "
            "is started from rest, so export the record from a second before the event."
        )
    v, angle, active, reactive = cut.signals[quiet].T
    turning, first_angle = np.polyfit(seconds[quiet], angle, 1)
    slip = turning / (2 * np.pi * float(plant.source.frequency))
    flow = np.array([v.mean(), first_angle, (v * active).mean(), (v * reactive).mean(), slip])
    # What moves beyond the noise shows that the plant was not quite at rest.
    moving = max(active.std() - 1.5 * scatter(cut.signals[:, 2]), 0)
    moving += max(reactive.std() - 1.5 * scatter(cut.signals[:, 3]), 0)
    if moving > 0.01:
        cut.cautions.append("it does not start at rest, so its first seconds are poorly explained")
    scales = {"delta": 1.0, "omega": 0.02}
    state_sd = [
        (3e-4 + 3 * moving) * scales.get(state, 0.0) + moving * (state != "omega")
        for state in state_names(plant)
    ]
    flow_sd = _FLOW_SD * (1 + moving / 1e-3) * np.sqrt(max(1, 0.5 * cut.rate / quiet.sum()))
    return Start._make([Flow(*flow), flow_sd, np.array(state_sd), voltage_sd])
