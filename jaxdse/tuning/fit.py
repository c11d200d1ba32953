"""The outcome of tuning, and its file."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse._files import read_document, write_document
from jaxdse._summary import Summarised, Summary
from jaxdse.tuning.leaves import with_values

if TYPE_CHECKING:
    import pandas as pd

_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Fit(Summarised):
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
        """Write a JSON file that `load` reads."""
        names = ("parameters", "reason", "held_out", "settings", "losses", "trace")
        write_document(path, "tuned", _FORMAT, {name: getattr(self, name) for name in names})

    @classmethod
    def load(cls, path: str | Path) -> "Fit":
        """Read a file that `save` wrote, in this release or an earlier one."""
        document = read_document(path, "tuned", _FORMAT, "parameters")
        try:
            parameters = _arrays(document["parameters"])
            trace = _arrays(document.get("trace", {}))
            losses = np.asarray(document.get("losses", ()), float)
            held_out = dict(document.get("held_out", {}))
            settings = dict(document.get("settings", {}))
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the tuned values are damaged: {error}.") from error
        for name, value in parameters.items():
            if not np.isfinite(value).all():
                raise InputError(f"{path}: the parameter {name!r} is not a finite number.")
        return cls(parameters, losses, trace, document.get("reason", ""), held_out, settings)

    def _summary(self) -> Summary:
        lines = [f"Tuning stopped: {self.reason}."]
        if len(self.losses):
            lines.append(
                f"Training loss: from {self.losses[0]:.5g} to {np.nanmin(self.losses):.5g}"
            )
        before, after = (self.held_out.get(when, {}) for when in ("before", "after"))
        if before.get("loss") is not None and after.get("loss") is not None:
            lines.append(f"Held-out loss: from {before['loss']:.5g} to {after['loss']:.5g}")
        if after.get("diverged"):
            lines.append(f"Held-out runs that fail after tuning: {after['diverged']}")
        return Summary(lines, parameter_table(self))


def parameter_table(fit: Fit) -> "pd.DataFrame":
    """Each parameter's start and tuned value. Of an array, the range of its entries."""
    import pandas as pd  # which is slow to import

    def described(value: np.ndarray) -> float | str:
        entries = np.diagonal(value) if value.ndim == 2 else value
        if entries.size == 1:
            return entries.item()
        return f"{entries.min():.3g} to {entries.max():.3g}"

    rows = [
        {"parameter": name, "start": fit.trace.get(name, [np.nan])[0], "tuned": described(value)}
        for name, value in fit.parameters.items()
    ]
    return pd.DataFrame(rows)


def _arrays(stored: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(value, float) for name, value in stored.items()}
