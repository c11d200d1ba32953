"""Means and standard errors over seeds, in memory that does not grow with their number."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree
from scipy import special


@dataclasses.dataclass
class Running:
    """The count, mean and summed squared deviation of the values so far (Chan's update)."""

    count: int = 0
    total_mean: float = 0.0
    squares: float = 0.0

    def add(self, values: Float[np.ndarray, " seeds"]) -> None:
        if not len(values):
            return
        gap = values.mean() - self.total_mean
        count = self.count + len(values)
        self.squares += values.var() * len(values) + gap**2 * self.count * len(values) / count
        self.total_mean += gap * len(values) / count
        self.count = count

    @property
    def mean(self) -> float:
        return float(self.total_mean) if self.count else np.nan

    @property
    def standard_error(self) -> float:
        if self.count < 2:
            return np.nan
        return float(np.sqrt(self.squares / (self.count - 1) / self.count))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        half = special.stdtrit(max(self.count - 1, 1), (1 + confidence) / 2) * self.standard_error
        return self.mean - half, self.mean + half


class Count(Running):
    """Of values that are true or false: how many were true, with that number's standard error."""

    @property
    def mean(self) -> int:
        return round(self.total_mean * self.count)

    @property
    def standard_error(self) -> float:
        return super().standard_error * self.count


class Tally:
    """A `Running` for each score in a tree of scores. A diverged seed is counted, not averaged."""

    def __init__(self) -> None:
        self.scores: PyTree[Running] = None
        self.diverged = Count()

    def add(self, scores: PyTree[np.ndarray], held: Bool[np.ndarray, " seeds"]) -> None:
        if self.scores is None:
            self.scores = jax.tree.map(lambda x: Count() if x.dtype == bool else Running(), scores)
        with np.errstate(over="ignore", invalid="ignore"):
            jax.tree.map(lambda running, x: running.add(x[held].astype(float)), self.scores, scores)
        self.diverged.add(1.0 - held)

    @property
    def held(self) -> int:
        return self.diverged.count - self.diverged.mean

    def summary(self) -> dict:
        """The means, `diverged`, and the same again under `standard_error`."""
        everything = self.scores | {"diverged": self.diverged}
        errors = jax.tree.map(lambda running: running.standard_error, everything)
        return jax.tree.map(lambda running: running.mean, everything) | {"standard_error": errors}
