"""Which few parameters, if they were wrong, would explain the innovations.

A set of parameters is scored by the sum of squares that is left when they are free, plus a price
for each. All others may be off by about a hundredth, which no one would call wrong.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse.estimate.plant.fitting import Fit, improved
from jaxdse.estimate.plant.trial import Z

Subset = tuple[int, ...]
RATING = "current_gain"  # far from zero, it stands for a wrong base
TOLERANCE, WRONG_BY = 0.01, 0.5  # deviations of a right parameter's logarithm, and of a wrong one's
PRICE = 12.5  # chi-square's 1 % level, shared among 25 tests
_MOST_NAMED, _MOST_COMBINED, _MOST_VISIBLE = 6, 4, 32
_RIVAL_WITHIN, _MOST_RIVALS = 6.0, 8
_MOST_REFITS, _TRIED_AT_THE_END = 14, 3
_WORTH_TRYING = 25.0  # above the best score, since slopes at one fit misjudge a distant rival


class Explanation(NamedTuple):
    fit: Fit
    subset: Subset
    rivals: list[Subset]


def freeing(given: Z, subset: Iterable[int]) -> Z:
    """The prior in which these may be wrong too."""
    sd = given.copy()
    sd[list(subset)] = WRONG_BY
    return sd


class Scores:
    """Of any subset, from the slopes at one fit. `given` is the prior with no subset free."""

    def __init__(self, fit: Fit, given: Z) -> None:
        J = fit.evaluation.slopes
        at_origin = fit.evaluation.residuals - J @ fit.z
        # A misfit that no parameter explains must not lend its weight to the nearest one.
        left = at_origin - J @ np.linalg.solve(
            J.T @ J + np.eye(len(given)) / WRONG_BY**2, J.T @ at_origin
        )
        self.excess = max(1.0, left @ left / fit.readings)
        A, b = J.T @ J / self.excess, -J.T @ at_origin / self.excess
        leeway = np.linalg.inv(np.eye(len(A)) + A * given**2)
        self.A, self.b = leeway @ A, leeway @ b
        coordinates = fit.trial.coordinates
        may_be_named = coordinates.is_parameter | (np.array(coordinates.names) == RATING)
        strength = np.diagonal(self.A) * may_be_named * (given < WRONG_BY)
        strongest = np.argsort(-strength)[:_MOST_VISIBLE]
        self.visible = sorted(int(k) for k in strongest if strength[k] * WRONG_BY**2 > 4)

    def __call__(self, subsets: list[Subset]) -> Float[np.ndarray, " subsets"]:
        """They must all be of one size."""
        chosen = np.array(subsets, int)
        A = self.A[chosen[:, :, None], chosen[:, None, :]] + np.eye(chosen.shape[1]) / WRONG_BY**2
        b = self.b[chosen]
        return PRICE * chosen.shape[1] - np.sum(
            b * np.linalg.solve(A, b[..., None])[..., 0], axis=1
        )

    def ranked(self, near: Subset, largest: int) -> list[tuple[float, Subset]]:
        """Every small subset, and the larger ones that differ from `near` by one name."""
        found: list[tuple[float, Subset]] = [(0.0, ())]
        for size in range(1, largest + 1):
            subsets = list(
                itertools.combinations(self.visible, size)
                if size <= _MOST_COMBINED
                else self._neighbours(near, size)
            )
            found += zip(self(subsets).tolist(), subsets, strict=True) if subsets else []
        return sorted(found)

    def _neighbours(self, near: Subset, size: int) -> set[Subset]:
        kept = itertools.combinations(near, size - 1)
        return {
            tuple(sorted((*old, new))) for old in kept for new in self.visible if new not in old
        }


def _worth_a_fit(ranking: list[tuple[float, Subset]], subset: Subset, own: float) -> list[Subset]:
    """Those that score better, and those near it that do more than add a name."""
    near = own + (_WORTH_TRYING if subset else 0)
    return [s for x, s in ranking if x < own or (x < near and not set(subset) < set(s))]


def explained(null: Fit, advance: Callable[[], None]) -> Explanation:
    """From the fit with nothing named, add or exchange names for as long as the score falls."""
    subset: Subset = ()
    fits: dict[Subset, Fit] = {subset: null}

    def score(subset: Subset) -> float:
        return fits[subset].cost / scores.excess + PRICE * len(subset)

    while True:
        scores = Scores(fits[subset], null.prior_sd)
        ranking = scores.ranked(subset, min(len(subset) + 1, _MOST_NAMED))
        own = scores([subset])[0] if subset else 0.0
        untried = [s for s in _worth_a_fit(ranking, subset, own) if s not in fits]
        for rival in untried[: min(_TRIED_AT_THE_END, 1 + _MOST_REFITS - len(fits))]:
            start = fits[subset].freeing(freeing(null.prior_sd, rival))
            fits[rival] = improved(start, least_gain=1.0, steps=10)
            advance()
            if score(rival) < score(subset):
                break
        if (best := min(fits, key=score)) == subset:
            break
        subset = best
    margins = {s: x - own for x, s in ranking[:200]} | {s: score(s) - score(subset) for s in fits}
    rivals = [s for s in sorted(margins, key=margins.__getitem__) if margins[s] < _RIVAL_WITHIN]
    rivals = [s for s in rivals if not set(subset) <= set(s)]
    return Explanation(fits[subset], subset, rivals[:_MOST_RIVALS])
