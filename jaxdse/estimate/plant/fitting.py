"""Fitting coordinates to the events, by the sum of the squared whitened innovations.

The sum has no log-determinant. The played voltage is a noisy regressor, and the determinant would
reward a plant that passes on little of its noise. Without it, this is total least squares.
"""

import contextlib
import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.estimate.plant.trial import Evaluation, Trial, Z
from jaxdse.tuning.optimisers import Point, Stop, levenberg_marquardt

DETERMINED = 0.05  # the largest standard error, as a share of the value
_RADIUS = 0.5  # in the logarithms of the parameters
_OTHER_START, _POOR = 0.4, 1.5  # likewise, and the mean square that calls for one
_MOST_STEPS = 25
_ENOUGH = 2e-3  # of the sum's excess over its due, as a gain that is not worth a step


@dataclasses.dataclass(frozen=True)
class Fit:
    """`prior_sd` says how far each coordinate was free to move. Zero holds it."""

    trial: Trial
    z: Z
    prior_sd: Z
    evaluation: Evaluation

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.prior_sd)

    @property
    def penalty(self) -> float:
        return float(np.sum((self.z[self.free] / self.prior_sd[self.free]) ** 2))

    @property
    def cost(self) -> float:
        """The sum of squares, with the prior's. It is infinite if the filter failed."""
        is_sound = np.isfinite(self.evaluation.loglik + self.evaluation.slopes.sum())
        return float(np.sum(self.evaluation.residuals**2)) + self.penalty if is_sound else np.inf

    @functools.cached_property
    def readings(self) -> int:
        return sum(int(np.isfinite(event.frames.y).sum()) for event in self.trial.events)

    @property
    def excess(self) -> float:
        """The factor by which the innovations' variance is too large, or else 1."""
        return max(1.0, float(np.sum(self.evaluation.residuals**2)) / self.readings)

    def point(self) -> Point:
        J, precision = self.evaluation.slopes[:, self.free], self.prior_sd[self.free] ** -2.0
        z = self.z[self.free]
        gradient = J.T @ self.evaluation.residuals + precision * z
        return Point(z, self.cost / 2, gradient, 0, J.T @ J + np.diag(precision))

    def cov(self) -> Float[np.ndarray, "size size"]:
        """Of the coordinates, widened by the `excess`."""
        J, cov = self.evaluation.slopes[:, self.free], np.zeros((len(self.z),) * 2)
        information = J.T @ J / self.excess + np.diag(self.prior_sd[self.free] ** -2.0)
        cov[np.ix_(self.free, self.free)] = np.linalg.inv(information)
        return cov

    def freeing(self, prior_sd: Z) -> "Fit":
        """The same point under another prior, but with what that holds put back."""
        if self.z[prior_sd == 0].any():
            return at(self.trial, np.where(prior_sd == 0, 0, self.z), prior_sd)
        return dataclasses.replace(self, prior_sd=prior_sd)

    def on(self, trial: Trial) -> "Fit":
        return at(trial, self.z, self.prior_sd)


def at(trial: Trial, z: Z, prior_sd: Z) -> Fit:
    return Fit(trial, z, prior_sd, trial.evaluated(z))


def improved(fit: Fit, least_gain: float = 0.2, steps: int = _MOST_STEPS) -> Fit:
    """Levenberg and Marquardt's steps, until the sum promises to fall by less than `least_gain`."""
    tried = fit

    def evaluate(moved: np.ndarray) -> Point:
        nonlocal tried
        z = np.zeros_like(fit.z)
        z[fit.free] = moved
        tried = at(fit.trial, z, fit.prior_sd)
        return tried.point()

    reach = _RADIUS
    with contextlib.suppress(Stop):
        for _ in range(steps if np.isfinite(fit.cost) else 0):
            gain = least_gain + _ENOUGH * (fit.excess - 1) * fit.readings
            _, reach = levenberg_marquardt(gain / 2, _RADIUS).step(evaluate, fit.point(), reach)
            fit = tried
    return fit


def from_afar(trial: Trial, prior_sd: Z) -> Fit:
    """Least squares first. The filter alone may lose a plant that is far from its parameters.

    Limits make false minima, so a fit that is poor is tried again from other starts.
    """
    free = trial.coordinates.is_parameter * (prior_sd > 0)
    alternating = free * (-1) ** np.cumsum(free)
    fits = []
    for direction in (0, -1 * free, alternating, -alternating):
        start = at(trial.loosened(), trial.origin + _OTHER_START * direction, prior_sd)
        rough = improved(start, least_gain=2.0)
        fits.append(improved(rough.on(trial.upset_at(rough.z))))
        if fits[-1].cost < _POOR * fits[-1].readings:
            break
    return sound(min(fits, key=lambda fit: fit.cost))


def sound(fit: Fit) -> Fit:
    if np.isfinite(fit.cost):
        return fit
    events = zip(fit.trial.events, fit.evaluation.whitened, strict=True)
    lost = [event.name for event, whitened in events if not np.isfinite(whitened).all()]
    raise InputError(
        f"{', '.join(lost or [event.name for event in fit.trial.events])}: the model cannot be "
        "driven by this voltage: its states run away. Check its parameters and its rating, the "
        "transformer, and the signs and units of the columns."
    )
