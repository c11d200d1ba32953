"""The cases' objectives, each with a penalty on the harm to its training trials."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxdse.studies.harness.estimators import Estimator, Trial
from jaxdse.studies.harness.trial_losses import TrialLoss
from jaxdse.tuning.changes import HARM, Scores
from jaxdse.tuning.objective import Joint, Objective, for_each
from jaxdse.tuning.optimisers import Point

TRAINING_SEEDS, STEPS = 32, 30
_SOFTNESS = 0.005  # of the penalty's bend, as a relative change
_STEEPNESS = 5.0  # of the penalty beyond its bend, where the loss has a slope of about one
_LIMIT = HARM / 2  # which leaves room for chance
_LARGE = 0.1  # a change in one run, beyond which it counts by its logarithm
_TINY = 1e-30


@jax.jit
@jax.value_and_grad
def _penalty(after: dict[str, Array], before: dict[str, Array]) -> Scalar:
    ratios = jnp.stack([(after[name] + _TINY) / (before[name] + _TINY) for name in before])
    # Whether a run loses its track has no gradient, so its change must not hide all the others'.
    changes = jnp.mean(_LARGE * jnp.arcsinh(jnp.log(ratios) / _LARGE), axis=1)
    return _STEEPNESS * _SOFTNESS * jax.nn.softplus((changes - _LIMIT) / _SOFTNESS).sum()


class _Priced(eqx.Module):
    """A trial's loss, whose gradient also has that trial's part of the penalty's.

    The penalty is a function of all trials, and a gradient sees one. So its slope in each of that
    trial's RMSEs is found first, and comes along as a price.
    """

    loss: TrialLoss

    def __call__(self, estimator: Estimator, record: tuple[Trial, dict[str, Array]]) -> Scalar:
        trial, prices = record
        loss, rmse = self.loss.scores(estimator, trial)
        cost = sum(prices[name] * rmse[name] for name in prices)
        return loss + cost - jax.lax.stop_gradient(cost)


class _Capped(Objective):
    """A case's objective, with `weight` times the penalty on the harm to its training trials."""

    def __init__(self, plain: Objective, loss: TrialLoss, weight: float) -> None:
        calls = plain.runs // plain.batch_size
        super().__init__(_Priced(loss), plain.space, plain.records, plain.count, calls)
        self.trial_loss, self.weight = loss, weight
        self.before = self._scores(np.zeros(self.space.size))

    def on_a_batch(self, z: Float[np.ndarray, " size"], step: int) -> Point:
        return self.on_all(z)

    def on_all(self, z: Float[np.ndarray, " size"]) -> Point:
        after = self._scores(z)
        held = self.before.held & after.held

        def without_failures(rmse: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.where(held, x, 0) for name, x in rmse.items()}

        penalty, slopes = _penalty(without_failures(after.rmse), without_failures(self.before.rmse))
        factor = self.weight * held.sum()  # the trials' parts add up, where their losses average
        prices = {name: factor * np.asarray(slope) for name, slope in slopes.items()}
        point = self.on((self.records, prices), z).mean(z, clips=True)
        return point._replace(loss=point.loss + self.weight * float(penalty))

    def _scores(self, z: Float[np.ndarray, " size"]) -> Scores:
        return for_each(self.trial_loss.scores, self.space.at(z), self.records, self.runs)


def guarded(objectives: Sequence[Objective], losses: Sequence[TrialLoss]) -> Joint:
    """Each case's penalty counts in full, though its loss is only one part of the mean."""
    return Joint([_Capped(*pair, len(losses)) for pair in zip(objectives, losses, strict=True)])
