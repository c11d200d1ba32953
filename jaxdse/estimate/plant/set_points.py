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
from jaxdse.estimate.plant.trial import Trial, Z

PRICE = 20.0  # of a move, in twice the log-likelihood
# What follows each set-point, and its walks in pu per root second. The largest is a brisk ramp's.
_FOLLOWERS = {"power": {"governor", "electrical"}, "voltage": {"exciter", "electrical"}}
_WALKS = {"power": (3e-4, 1e-3, 3e-3), "voltage": (1e-4, 3e-4, 1e-3)}
_STEP, _SPAN = 0.03, 0.5  # pu, and seconds. A step comes within two spans.
_TRIED = 3  # of the moves that the slopes favour, through the filter itself


class Move(NamedTuple):
    """`variances` are what the set-point gains in each span of the event."""

    set_point: str
    words: str
    variances: Float[np.ndarray, " spans"]


def _moves(set_point: str, starts: Float[np.ndarray, " spans"]) -> Iterator[Move]:
    for walk in _WALKS[set_point]:
        yield Move(set_point, "drifts", np.full(len(starts), walk**2 * _SPAN))
    for k, start in enumerate(starts[:-1]):
        is_inside = np.isin(np.arange(len(starts)), [k, k + 1])
        words = f"steps between {start:.6g} and {start + 2 * _SPAN:.6g} s"
        yield Move(set_point, words, _STEP**2 / 2 * is_inside)


def _most_promising(trial: Trial, z: Z, event: Event, set_points: list[str]) -> list[Event]:
    """The event with each of the moves that a linear model of its innovations likes best."""
    longest = trial.length * float(event.frames.played.dt[-1])  # all events then compile alike
    starts = event.time[0] + np.arange(0, longest, _SPAN)
    span = np.searchsorted(starts, event.time, "right") - 1
    shares = (span[:, None] == np.arange(len(starts))) * event.frames.played.dt[:, None] / _SPAN
    pushes = np.einsum("ab,ts->tabs", np.eye(2), shares).reshape(len(span), 2, -1)
    whitened, slopes = trial.pushed(event, z, pushes)
    slopes_of = dict(zip(_WALKS, np.split(slopes, 2, axis=1), strict=True))

    def gain(move: Move) -> float:
        J = slopes_of[move.set_point][:, move.variances > 0]
        J = J * np.sqrt(move.variances[move.variances > 0])
        A, b = np.eye(J.shape[1]) + J.T @ J, J.T @ whitened
        return b @ np.linalg.solve(A, b) - np.linalg.slogdet(A)[1]

    def moved(move: Move) -> Event:
        variance = np.outer(shares @ move.variances, [name == move.set_point for name in _WALKS])
        return event.with_move(move.set_point, move.words, variance)

    gains = [(gain(move), move) for name in set_points for move in _moves(name, starts)]
    best = sorted(gains, key=lambda pair: -pair[0])[:_TRIED]
    return [moved(move) for promise, move in best if promise > PRICE / 2]


def with_likely_moves(trial: Trial, z: Z) -> Trial:
    """Each event with the moves, at most one of each set-point, that are worth their price."""
    roles = trial.coordinates.plant.devices.keys()
    followed = [name for name, followers in _FOLLOWERS.items() if roles & followers]
    events = []
    for event in trial.events:
        best = trial.loglik(event, z)
        while math.isfinite(best) and (left := [x for x in followed if x not in event.moves]):
            tried = _most_promising(trial, z, event, left)
            logliks = [trial.loglik(moved, z) for moved in tried]
            if 2 * (max(logliks, default=best) - best) < PRICE:
                break
            best = max(logliks)
            event = tried[logliks.index(best)]
        events.append(event)
    return trial.on(events)


def count(trial: Trial) -> int:
    return sum(len(event.moves) for event in trial.events)
