"""What counts as harm, and finding the first candidate that does none on fresh seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse._progress import progress_bar
from jaxdse.studies.harness.seeding import Purpose
from jaxdse.studies.harness.trial_losses import Entrant
from jaxdse.tuning.changes import HARM, Scores, shares

CHECKING_SEEDS = 300
PROMISED_SEEDS = 100  # a comparison on so many should show no harm either
AIM = 0.7 * HARM  # of a search, whose own seeds flatter it
_DEVIATIONS = 2.0

Coordinates = Float[np.ndarray, " size"]


def margin(before: Float[np.ndarray, " runs"], after: Float[np.ndarray, " runs"]) -> float:
    """How far chance may part the relative change on `PROMISED_SEEDS` runs from a check's."""
    variance = shares(before, after).var() * (1 / CHECKING_SEEDS + 1 / PROMISED_SEEDS)
    return _DEVIATIONS * variance**0.5


def bound(before: Float[np.ndarray, " runs"], after: Float[np.ndarray, " runs"]) -> float:
    """The relative change in the mean that `PROMISED_SEEDS` other runs will seldom exceed."""
    return shares(before, after).mean() + margin(before, after)


def bounds(before: Scores, after: Scores) -> dict[str, float]:
    """That of each quantity's RMSE. It is infinite if more runs fail."""
    held = before.held & after.held
    if after.held.sum() < before.held.sum() or not held.any():
        return dict.fromkeys(before.rmse, np.inf)
    return {name: bound(x[held], after.rmse[name][held]) for name, x in before.rmse.items()}


def gain(before: Scores, after: Scores) -> float:
    """The mean fall of the loss."""
    held = before.held & after.held
    return float(np.mean((before.loss - after.loss)[held])) if held.any() else 0.0


class Verdict(NamedTuple):
    """The coordinates that passed, or else zero, and what stood against the first candidate."""

    z: Coordinates
    obstacle: str | None

    def described(self) -> str:
        if not self.z.any():
            return f"no harmless gain was found, so these are the starting values: {self.obstacle}"
        promise = f"nothing is more than {HARM:.0%} worse on {CHECKING_SEEDS} fresh seeds"
        return promise + (f", unlike at the best point: {self.obstacle}" if self.obstacle else "")


def first_harmless(
    cases: Sequence[Entrant], choices: Sequence[Coordinates], seed: int, progress: bool
) -> Verdict:
    start, order = np.zeros_like(choices[0]), list(range(len(cases)))

    def scores(case: Entrant, z: Coordinates) -> Scores:
        return case.scores(z, CHECKING_SEEDS, seed, Purpose.CHECKING)

    def obstacle_at(z: Coordinates) -> str | None:
        total_gain = 0.0
        for k in order:
            after = scores(cases[k], z)
            if harm := _harm(bounds(before[k], after)):
                order.insert(0, order.pop(order.index(k)))  # it will likely stop the next one too
                return f"{harm} in {cases[k].label}"
            total_gain += gain(before[k], after)
        return None if total_gain > 0 else "the loss is no lower on fresh seeds"

    with progress_bar("Checking for harm", len(choices), progress) as advance:
        before, obstacles = [scores(case, start) for case in cases], []
        for z in choices:
            obstacles.append(obstacle_at(z))
            if obstacles[-1] is None:
                return Verdict(z, obstacles[0])
            advance()
    return Verdict(start, obstacles[0])


def _harm(by_quantity: dict[str, float]) -> str | None:
    worst = max(by_quantity, key=by_quantity.__getitem__)
    if by_quantity[worst] == np.inf:
        return "more runs fail"
    return None if by_quantity[worst] <= HARM else f"{worst} may be {by_quantity[worst]:.1%} worse"
