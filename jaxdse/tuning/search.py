"""How to look for a minimum, with the defaults for a few parameters and those for a network."""

import dataclasses
import math
import numbers
from pathlib import Path
from typing import Any

import numpy as np
import optax

from jaxdse._errors import InputError, unknown
from jaxdse.tuning import optimisers
from jaxdse.tuning.space import Space

NETWORK_STEPS = 1000
NETWORK_BATCH = 32
_ON_ALL_RECORDS = {"lbfgs": optimisers.lbfgs, "lm": optimisers.levenberg_marquardt}
_RATE = 0.2
_RATE_OF_WEIGHTS, _RATE_BESIDE_WEIGHTS = 0.01, 0.05
_WINDOW = 250  # samples


@dataclasses.dataclass(frozen=True)
class ForNetworks:
    """A checkpoint that nobody asked for, which only a network's long training is worth."""

    path: Path


@dataclasses.dataclass(frozen=True)
class Search:
    """`jaxdse.tune` describes each option. `suited_to` fills in those that are left open."""

    optimizer: str | optax.GradientTransformation = "adam"
    steps: int | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    progress: bool = True
    window: int | None = None
    checkpoint: str | Path | ForNetworks | None = None
    stops_early: bool = True  # off for records that are always fresh, which cannot be overfitted

    def __post_init__(self) -> None:
        if isinstance(self.optimizer, str) and self.optimizer not in ("adam", *_ON_ALL_RECORDS):
            raise unknown("optimizer", self.optimizer, ("adam", *_ON_ALL_RECORDS))
        for name in ("steps", "batch_size", "window"):
            if not isinstance(value := getattr(self, name), numbers.Integral | None):
                raise InputError(f"{name} must be a whole number, not {value!r}.")
        is_negative = min(self.steps or 0, self.batch_size or 0) < 0
        if is_negative or not all(x is None or x > 0 for x in (self.learning_rate, self.window)):
            raise InputError("steps, batch_size, window and learning_rate must be positive.")

    @property
    def _needs_all_records(self) -> bool:
        return isinstance(self.optimizer, str) and self.optimizer in _ON_ALL_RECORDS

    def trains_network(self, space: Space) -> bool:
        """Whether it takes mini-batches, and stops early."""
        return bool(space.is_weight.any()) and not self._needs_all_records

    def suited_to(
        self, space: Space, samples: int, usual_steps: int, against_windows: str | None
    ) -> "Search":
        """For records of this many samples, and perhaps a reason why they cannot be cut."""
        is_network = self.trains_network(space)
        steps = NETWORK_STEPS if is_network else usual_steps
        is_long = is_network and samples > 2 * _WINDOW and not against_windows
        window = self.window or (_WINDOW if is_long else samples)
        if window < samples and against_windows:
            raise InputError(f"The records cannot be cut into windows, since {against_windows}.")
        return dataclasses.replace(
            self,
            steps=steps if self.steps is None else self.steps,
            batch_size=self.batch_size or (NETWORK_BATCH if is_network else None),
            window=window if window < samples else None,
        )

    def checkpoint_file(self, space: Space) -> Path | None:
        if isinstance(self.checkpoint, ForNetworks):
            return self.checkpoint.path if space.is_weight.any() else None
        return None if self.checkpoint is None else Path(self.checkpoint)

    def batch_of(self, count: int) -> int:
        """How many of that many records make a step's gradient."""
        size = min(self.batch_size or count, count)
        if size < count and self._needs_all_records:
            name = "L-BFGS" if self.optimizer == "lbfgs" else "Levenberg-Marquardt"
            raise InputError(
                f'{name} needs the same loss at every step: drop batch_size, or use "adam".'
            )
        return size

    def calls(self, cases: int = 1) -> int:
        """Rounded up to a power of four, so that another number of steps seldom compiles again."""
        return 4 ** math.ceil(math.log(2 * cases * (self.steps or 0) + 1, 4))

    def optimiser(self, space: Space) -> optimisers.Optimiser:
        if not isinstance(self.optimizer, str):
            return optimisers.following(self.optimizer)
        if self._needs_all_records:
            return _ON_ALL_RECORDS[self.optimizer]()
        if self.trains_network(space):
            rates = np.where(space.is_weight, self._rate(space), _RATE_BESIDE_WEIGHTS)
            return optimisers.adam_for_networks(self.steps or 0, rates)
        return optimisers.adam(self.steps or 0, self._rate(space))

    def settings(self, space: Space) -> dict[str, Any]:
        """As a file records them."""
        return {
            "optimizer": self.optimizer if isinstance(self.optimizer, str) else "custom",
            "steps": self.steps,
            "learning_rate": self._rate(space),
            "batch_size": self.batch_size,
            "window": self.window,
        }

    def _rate(self, space: Space) -> float:
        return self.learning_rate or (_RATE_OF_WEIGHTS if space.is_weight.any() else _RATE)
