"""What a tuning changed on records that it has not seen, with intervals from the paired runs."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse._errors import notify
from jaxdse.montecarlo.tally import Running

LOSS = "loss"
HARM = 0.05  # a rise of the RMSE by more than this share


class Scores(NamedTuple):
    """Of one run, or of each of several. The loss is NaN where a run failed."""

    loss: Float[Any, "*runs"]
    rmse: dict[str, Float[Any, "*runs"]]

    @property
    def held(self) -> np.ndarray:
        return np.isfinite(self.loss + sum(self.rmse.values()))

    def summary(self) -> dict[str, Any]:
        """The mean loss of the runs that held, and how many did not."""
        losses = self.loss[np.isfinite(self.loss)]
        mean = float(losses.mean()) if len(losses) else np.nan
        return {"loss": mean, "diverged": len(self.loss) - len(losses)}


class Change(NamedTuple):
    """The means before and after, and their change with the ends of its 95 % interval.

    The change of an RMSE is a share of it, and that of the loss a difference. It is over the runs
    that held both times, and `failed` is how many fail only afterwards.
    """

    case: str
    quantity: str
    before: float
    after: float
    change: float
    low: float
    high: float
    failed: int

    @property
    def is_worse(self) -> bool:
        return self.low > 0 or (self.quantity != LOSS and self.change > HARM)

    def described(self) -> str:
        form = "{:+.3g}" if self.quantity == LOSS else "{:+.1%}"
        change, low, high = map(form.format, (self.change, self.low, self.high))
        return f"{change} ({low} to {high})" if np.isfinite(self.low) else change


def shares(
    before: Float[np.ndarray, " runs"], after: Float[np.ndarray, " runs"]
) -> Float[np.ndarray, " runs"]:
    """Each run's part in the relative change of the mean.

    Their mean is that change, and their scatter gives its standard error to first order.
    """
    scale = before.mean() + np.finfo(before.dtype).tiny
    change = (after - before).mean() / scale
    return change + (after - (1 + change) * before) / scale


def changes(case: str, before: Scores, after: Scores) -> list[Change]:
    held = before.held & after.held
    failed = int(np.sum(before.held & ~after.held))

    def change(quantity: str, old: np.ndarray, new: np.ndarray) -> Change:
        old, new = (x[held] if held.any() else np.array([np.nan]) for x in (old, new))
        running = Running()
        running.add(new - old if quantity == LOSS else shares(old, new))
        low, high = map(float, running.interval())
        if quantity != LOSS and low < -1:  # as one lost track among few runs can make it
            low = -1.0
        means = float(old.mean()), float(new.mean())
        return Change(case, quantity, *means, running.mean, low, high, failed)

    errors = [change(name, before.rmse[name], after.rmse[name]) for name in before.rmse]
    return [*errors, change(LOSS, before.loss, after.loss)]


def worse(found: Iterable[Change]) -> Iterator[str]:
    """Whatever is surely worse, or seems worse by more than `HARM`."""
    for change in found:
        place = f" in {change.case}" if change.case else ""
        if change.is_worse:
            yield f"{change.quantity}{place} by {change.described()}"
        if change.quantity == LOSS and change.failed > 0:
            yield f"new failures{place}: {change.failed}"


def give_notice(found: Iterable[Change]) -> None:
    if listed := "; ".join(worse(found)):
        notify(f"On the held-out records, tuning made these worse: {listed}.")
