"""Set-points that an operator or a slower control moved during an event.

They are held unless a record asks otherwise. A set-point that is free to wander explains the same
slow changes as a governor or an exciter does, and so hides their errors.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse.estimate.plant.events import Event
from jaxdse.estimate.plant.fitting import Fit
from jaxdse.estimate.plant.trial import Trial

PRICE = 20.0  # of a move, in twice the log-likelihood
# What follows each set-point, and its walks in pu per root second. The largest is a brisk ramp's.
_FOLLOWERS = {"power": {"governor", "electrical"}, "voltage": {"exciter", "electrical"}}
_WALKS = {"power": (3e-4, 1e-3, 3e-3), "voltage": (1e-4, 3e-4, 1e-3)}
_STEP, _WINDOW = 0.03, 1.0  # pu, and the seconds within which it comes


class Move(NamedTuple):
    """`variance` is what the set-points gain in each frame."""

    words: str
    variance: Float[np.ndarray, "frames 2"]

    def on(self, event: Event) -> Event:
        return event.with_move(self.words, self.variance)


def _moves(event: Event, set_point: str) -> Iterator[Move]:
    dt = np.outer(event.frames.played.dt, [name == set_point for name in _WALKS])
    for walk in _WALKS[set_point]:
        yield Move(f"its {set_point} set-point drifts", walk**2 * dt)
    for start in np.arange(event.time[0], event.time[-1] - _WINDOW / 2, _WINDOW / 2):
        inside = (start <= event.time) & (event.time < start + _WINDOW)
        words = f"its {set_point} set-point steps at about {start + _WINDOW / 2:.6g} s"
        yield Move(words, _STEP**2 / _WINDOW * dt * inside[:, None])


def with_likely_moves(fit: Fit) -> Trial:
    """Each event with the moves, at most one of each set-point, that are worth their price."""
    trial, roles = fit.trial, fit.trial.coordinates.plant.devices.keys()
    events = []
    for event in trial.events:
        left = [name for name, followers in _FOLLOWERS.items() if roles & followers]
        best = trial.loglik(event, fit.z)
        while left and math.isfinite(best):
            tried = [(name, move.on(event)) for name in left for move in _moves(event, name)]
            logliks = [trial.loglik(moved, fit.z) for _, moved in tried]
            if 2 * (max(logliks) - best) < PRICE:
                break
            best = max(logliks)
            name, event = tried[logliks.index(best)]
            left.remove(name)
        events.append(event)
    return trial.on(events)


def count(trial: Trial) -> int:
    return sum(len(event.moves) for event in trial.events)
