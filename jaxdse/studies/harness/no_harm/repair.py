"""From a descent's result to a harmless point: by a shorter step, or else by a wide search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxdse._progress import progress_bar
from jaxdse.studies.harness.estimators import Trial
from jaxdse.studies.harness.no_harm import check
from jaxdse.studies.harness.no_harm.check import AIM, Coordinates, Verdict
from jaxdse.studies.harness.seeding import Purpose, trials
from jaxdse.studies.harness.trial_losses import Entrant
from jaxdse.tuning.changes import Scores
from jaxdse.tuning.objective import for_each, rows

_SHARES = (1.0, 0.85, 0.7, 0.55, 0.4, 0.2)  # of the way from the start
_MOST_CANDIDATES, _APART = 10, 0.05  # their least distance in the coordinates
_MOST_COORDINATES = 8
_REACH = 2.5  # in each coordinate: a factor of twelve in a positive value
_MEMBERS, _GENERATIONS = 5, 15  # the first for each coordinate
_FEW_SEEDS, _MANY_SEEDS = 32, 192
_QUIET = 0.02  # a margin so small that a few seeds tell the change
_WORST = 100.0  # a bound, which also stands for runs that fail


def harmless(cases: Sequence[Entrant], z: Coordinates, seed: int, progress: bool) -> Verdict:
    shortened = check.first_harmless(cases, [share * z for share in _SHARES], seed, progress)
    has_gone_far = np.abs(shortened.z).sum() > np.abs(z).sum() / 2
    if has_gone_far or len(z) > _MOST_COORDINATES:
        return shortened
    ranked = _widely_searched(cases, z, seed, progress)
    found = check.first_harmless(cases, _distinct(ranked)[:_MOST_CANDIDATES], seed, progress)
    return found if found.z.any() else shortened


def _distinct(points: Sequence[Coordinates]) -> list[Coordinates]:
    chosen: list[Coordinates] = []
    for z in points:
        if all(np.abs(z - other).max() > _APART for other in chosen):
            chosen.append(z)
    return chosen


class _Bench(NamedTuple):
    """A case with its trials, and the start's scores on them."""

    case: Entrant
    trials: Trial
    before: Scores

    @classmethod
    def of(cls, case: Entrant, z: Coordinates, seed: int) -> "_Bench":
        batch = trials(case.loss.scenario, seed, Purpose.TRAINING, np.arange(_MANY_SEEDS))
        before, nearby = (_scores(case, batch, x) for x in (np.zeros_like(z), z - 0.5))
        margins = [check.margin(x, nearby.rmse[name]) for name, x in before.rmse.items()]
        count = _FEW_SEEDS if np.max(margins) < _QUIET else _MANY_SEEDS
        return cls(case, *rows((batch, before), slice(count)))

    def merit(self, z: Coordinates) -> tuple[float, float]:
        """The harm beyond the aim, which grows slowly far from it, and the gain."""
        after = _scores(self.case, self.trials, z)
        bounds = np.minimum(list(check.bounds(self.before, after).values()), _WORST)
        return np.arcsinh(np.maximum(bounds - AIM, 0) / AIM).max(), check.gain(self.before, after)


def _scores(case: Entrant, batch: Trial, z: Coordinates) -> Scores:
    runs = _MEMBERS * _GENERATIONS * len(z) * len(batch.y)
    return for_each(case.loss.scores, case.space.at(z), batch, runs)


def _widely_searched(
    cases: Sequence[Entrant], z: Coordinates, seed: int, progress: bool
) -> list[Coordinates]:
    """The points that it tried around `z`, the best first."""
    tried: list[tuple[float, float, Coordinates]] = []
    with progress_bar("Searching widely", _MEMBERS * _GENERATIONS * len(z), progress) as advance:
        benches = [_Bench.of(case, z, seed) for case in cases]

        def cost(z: Coordinates) -> float:
            harms, gains = np.transpose([bench.merit(z) for bench in benches])
            tried.append((harms.sum(), -gains.mean(), z.copy()))
            advance()
            return harms.sum() - gains.mean()

        scipy.optimize.differential_evolution(
            cost,
            np.column_stack([z - _REACH, z + _REACH]),
            maxiter=_GENERATIONS - 1,
            popsize=_MEMBERS,
            polish=False,
            x0=z,
            rng=seed,
        )
    return [z for *_, z in sorted(tried, key=lambda entry: entry[:2])]
