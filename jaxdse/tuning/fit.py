"""The outcome of tuning, and its file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse._files import read_document, write_document
from jaxdse.tuning.leaves import with_values

_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Fit:
    """The best parameters that tuning met, and how it got there.

    Attributes:
        parameters: The tuned values, by the names in `free`.
        losses: The training loss at the start and after each step.
        trace: The value of each single-number parameter at the same points.
        reason: Why tuning stopped, and which parameters ended on a limit.
        held_out: Under "before" and "after", the `loss` and the `diverged` count on records that
            took no part in the tuning. Empty if there were none.
        settings: How it was run.
        filter: The tuned filter, and likewise `model` and `prior`. A file holds only numbers, so
            these are None after `load`: use `apply`.
    """

    parameters: dict[str, np.ndarray]
    losses: np.ndarray
    trace: dict[str, np.ndarray]
    reason: str
    held_out: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    filter: Any = dataclasses.field(default=None, repr=False)
    model: Any = dataclasses.field(default=None, repr=False)
    prior: Any = dataclasses.field(default=None, repr=False)

    def apply(self, filter: PyTree, model: PyTree = None, prior: PyTree = None) -> tuple:
        """The filter, the model and the prior with the tuned values put in."""
        tree = with_values({"filter": filter, "model": model, "prior": prior}, self.parameters)
        return tree["filter"], tree["model"], tree["prior"]

    def save(self, path: str | Path) -> None:
        names = ("parameters", "reason", "held_out", "settings", "losses", "trace")
        write_document(path, "tuned", _FORMAT, {name: getattr(self, name) for name in names})

    @classmethod
    def load(cls, path: str | Path) -> "Fit":
        document = read_document(path, "tuned", _FORMAT, "parameters")
        try:
            parameters, trace = (
                {name: np.asarray(value, float) for name, value in document.get(key, {}).items()}
                for key in ("parameters", "trace")
            )
            losses = np.asarray(document.get("losses", ()), float)
            held_out, settings = (dict(document.get(key, {})) for key in ("held_out", "settings"))
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the tuned values are damaged: {error}.") from error
        for name, value in parameters.items():
            if not np.isfinite(value).all():
                raise InputError(f"{path}: the parameter {name!r} is not a finite number.")
        return cls(parameters, losses, trace, document.get("reason", ""), held_out, settings)
