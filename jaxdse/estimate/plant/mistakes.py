"""Records that are not what they were said to be: a wrong sign, base or side of the transformer.

Gross mistakes show in playback alone. Those that look like a wrong parameter show in the fit.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdse._errors import InputError
from jaxdse.estimate.plant.candidates import RATING, Explanation
from jaxdse.estimate.plant.coordinates import REACTANCE
from jaxdse.estimate.plant.events import Event, Frames
from jaxdse.estimate.plant.trial import Trial
from jaxdse.estimate.scatter import scatter

_REPLAY_FLOOR = 3e-3  # pu: about what the voltage's noise leaves
_WRONG_BASE = 0.15  # in the logarithm of the current's scale
_LEAST_TRANSFORMER, _OTHER_TRANSFORMER = 0.04, 2.5  # pu, and a factor
_BASE_ADVICE = (
    "Check the base: the rating, the number of units behind the PMU, whether the powers are of "
    "three phases, and whether per unit is on the unit's own base."
)


class _Mistake(NamedTuple):
    """How to undo it, and the factor by which that must cut the error of playback."""

    message: str
    p: float = 1.0
    q: float = 1.0
    angle: float = 1.0
    proof: float = 1.8

    def undone(self, frames: Frames) -> Frames:
        played, flow, turn = frames.played, frames.start.flow, np.array([1, self.angle])
        changes: dict[str, Any] = {"turning": played.turning * self.angle}
        changes |= {name: getattr(played, name) * turn for name in ("before", "voltage", "jump")}
        flow = flow._replace(p=flow.p * self.p, q=flow.q * self.q)
        flow = flow._replace(angle=flow.angle * self.angle, slip=flow.slip * self.angle)
        start = frames.start._replace(flow=flow)
        return Frames(frames.y * np.array([self.p, self.q]), played._replace(**changes), start)


def _mistakes(frames: Frames) -> Iterator[_Mistake]:
    outward = "Power counts as positive out of the plant."
    yield _Mistake(f"P and Q, or the current, have the wrong sign. {outward}", p=-1, q=-1)
    yield _Mistake(f"P has the wrong sign. {outward}", p=-1)
    yield _Mistake(f"Q has the wrong sign. {outward}", q=-1)
    rising = "An angle rises while the frequency is high."
    yield _Mistake(f"the voltage's angle has the wrong sign. {rising}", angle=-1)
    yield _Mistake(f"the phasors' angles have the wrong sign. {rising}", q=-1, angle=-1)
    loading = math.hypot(frames.start.flow.p, frames.start.flow.q)
    for factor in 2 ** (np.r_[-8:-1, 2:15] / 3):
        if factor * loading < 1.3:
            yield _Mistake(_base_message(1 / factor), p=factor, q=factor, proof=3.0)


def _base_message(ratio: float) -> str:
    return f"the powers are about {ratio:.2g} times those of a plant of this rating. {_BASE_ADVICE}"


def _error(trial: Trial, frames: Frames, scale: float) -> float:
    """The geometric mean of P's and Q's, on the record's own scale."""
    misses = (np.asarray(trial.replayed(frames, trial.origin).readings) - frames.y) / scale
    misses = np.nan_to_num(misses[np.isfinite(frames.y).all(axis=1)], nan=1e3).clip(-1e3, 1e3)
    floor = _REPLAY_FLOOR / max(scale, 1)
    return float(np.prod(np.mean(misses**2, axis=0) + floor**2) ** 0.25)


def _error_without(trial: Trial, frames: Frames, mistake: _Mistake) -> float:
    error = _error(trial, mistake.undone(frames), abs(mistake.p))
    # A much smaller plant would flatten any playback, which proves nothing unless it also follows.
    movement = np.sqrt(np.nanvar(frames.y, axis=0).mean())
    return math.inf if mistake.p > 1 and error > movement / 2 else error


def refuse_gross_mistakes(trial: Trial) -> None:
    if not any(map(_is_disturbed, trial.events)):
        raise InputError(
            f"{', '.join(event.name for event in trial.events)}: P and Q move no more than their "
            "noise, so any model would fit. A record of a disturbance is needed."
        )
    for event in filter(_is_disturbed, trial.events):
        error = _error(trial, event.frames, 1.0)
        gains = {
            mistake: error / _error_without(trial, event.frames, mistake)
            for mistake in _mistakes(event.frames)
        }
        if proven := [mistake for mistake, gain in gains.items() if gain > mistake.proof]:
            mistake = max(proven, key=gains.__getitem__)
            raise InputError(
                f"{event.name}: {mistake.message} With that put right, the error of playback is "
                f"{gains[mistake]:.2g} times smaller."
            )


def _is_disturbed(event: Event) -> bool:
    return any(np.nanstd(reading) > 1.5 * scatter(reading) for reading in event.frames.y.T)


def refuse_fitted_mistakes(explanation: Explanation) -> None:
    trial, z = explanation.fit.trial, explanation.fit.z
    coordinates, names = trial.coordinates, ", ".join(event.name for event in trial.events)
    named = {coordinates.names[k]: z[k] for k in explanation.subset}
    if abs(named.get(RATING, 0)) > _WRONG_BASE:
        raise InputError(f"{names}: {_base_message(math.exp(named[RATING]))}")
    given, found = float(coordinates.plant.transformer.X), float(coordinates.values(z)[REACTANCE])
    low, high = sorted([given, found])
    if REACTANCE in named and high - low > _LEAST_TRANSFORMER and high > _OTHER_TRANSFORMER * low:
        raise InputError(f"{names}: {_side_message(given, found)}")


def _side_message(given: float, found: float) -> str:
    if given == 0:
        return (
            f"the PMU seems to be on the high side of a transformer of about {found:.2f} pu. Give "
            "--transformer R,X."
        )
    if found < _LEAST_TRANSFORMER:
        return (
            "the PMU seems to be at the terminals, on the low side of the transformer. Leave out "
            "--transformer."
        )
    return (
        f"the transformer's reactance seems to be about {found:.2f} pu, not {given:g}. Give it on "
        "the unit's base, not on the system's."
    )
