"""The outcome of tuning, and its file."""

import collections
import dataclasses
import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse._files import read_document, write_document
from jaxdse._summary import Summarised, Summary
from jaxdse.tuning.architectures import Architecture, placed
from jaxdse.tuning.changes import Change, worse
from jaxdse.tuning.factors import scaled
from jaxdse.tuning.leaves import with_values

if TYPE_CHECKING:
    import pandas as pd

_FORMAT = 2  # which adds the factors. A fit without them is written in format 1.


@dataclasses.dataclass(frozen=True)
class Fit(Summarised):
    """The best parameters that tuning met, and how it got there.

    Attributes:
        parameters: The tuned values, by the names in `free`. A module's arrays have their own
            names, such as `net.layers.0.weight`.
        losses: The training loss at the start and after each step.
        trace: The value of each single-number parameter at the same points.
        reason: Why tuning stopped, and which parameters ended on a limit.
        held_out: Under "before" and "after", the `loss` and the `diverged` count on records that
            took no part in the tuning. Empty if there were none.
        settings: How it was run.
        filter: The tuned filter, and likewise `model` and `prior`. A file holds only numbers, so
            these are None after `load`: use `apply`.
        changes: A row for each `case` and `quantity`, with its mean held-out RMSE `before` and
            `after`, and the relative `change` between the ends `low` and `high` of its paired 95 %
            interval. For the quantity "loss" the change is a difference. `failed` is how many runs
            fail that held before.
        standard_errors: Those of the `parameters`, if a likelihood was tuned on one case, in up to
            50 numbers. They take the model to be right, and are NaN for what is undetermined.
        factors: For a parameter that starts differently from case to case, what `apply` multiplies
            it by, or as `NAME:odds` its odds. `parameters` has its value in the first case.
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
    changes: list[dict[str, Any]] = dataclasses.field(default_factory=list, repr=False)
    standard_errors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    factors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    architectures: dict[str, Architecture] = dataclasses.field(default_factory=dict, repr=False)

    def apply(self, filter: PyTree, model: PyTree = None, prior: PyTree = None) -> tuple:
        """The filter, the model and the prior with the tuned values put in.

        Weights are refused by a network of another architecture than they were trained in.
        """
        tree = with_fit({"filter": filter, "model": model, "prior": prior}, self)
        return tree["filter"], tree["model"], tree["prior"]

    def save(self, path: str | Path) -> None:
        """Write a JSON file that `load` reads."""
        fields = [field.name for field in dataclasses.fields(self)]
        stored = [name for name in fields if name not in ("filter", "model", "prior")]
        version = _FORMAT if self.factors else 1
        write_document(path, "tuned", version, {name: getattr(self, name) for name in stored})

    @classmethod
    def load(cls, path: str | Path) -> "Fit":
        """Read a file that `save` wrote, in this release or an earlier one."""
        document = read_document(path, "tuned", _FORMAT, "parameters")
        try:
            fit = cls(
                parameters=_arrays(document["parameters"]),
                losses=np.asarray(document.get("losses", ()), float),
                trace=_arrays(document.get("trace", {})),
                reason=document.get("reason", ""),
                held_out=dict(document.get("held_out", {})),
                settings=dict(document.get("settings", {})),
                changes=[_change(row) for row in document.get("changes", ())],
                standard_errors=_arrays(document.get("standard_errors", {})),
                factors=_arrays(document.get("factors", {})),
                architectures=_texts(document.get("architectures", {})),
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the tuned values are damaged: {error}.") from error
        for name, value in (fit.parameters | fit.factors).items():
            if not np.isfinite(value).all():
                raise InputError(f"{path}: the parameter {name!r} is not a finite number.")
        return fit

    def _summary(self) -> Summary:
        lines = [f"Tuning stopped: {self.reason}."]
        if len(self.losses):
            lines.append(
                f"Training loss: from {self.losses[0]:.5g} to {np.nanmin(self.losses):.5g}"
            )
        before, after = (self.held_out.get(when, {}) for when in ("before", "after"))
        if before.get("loss") is not None and after.get("loss") is not None:
            lines.append(f"Held-out loss: from {before['loss']:.5g} to {after['loss']:.5g}")
        else:
            lines.append("No record was held out, so nothing shows how it does on others.")
        if after.get("diverged"):
            lines.append(f"Held-out runs that fail after tuning: {after['diverged']}")
        lines += [f"Worse: {change}" for change in worse(changes_of(self))]
        return Summary(lines, parameter_table(self))


def changes_of(fit: Fit) -> list[Change]:
    return [Change(**row) for row in fit.changes]


def with_fit(tree: PyTree, fit: Fit) -> PyTree:
    """The tree with the tuned values put in."""
    values = placed(tree, fit.parameters, fit.architectures)
    return with_values(tree, values | scaled(tree, fit.factors))


def parameter_table(fit: Fit) -> "pd.DataFrame":
    """Each parameter's start and tuned value. Of an array, the range of its entries."""
    import pandas as pd  # which is slow to import

    def described(value: np.ndarray) -> float | str:
        entries = np.diagonal(value) if value.ndim == 2 else value
        if entries.size == 1:
            return entries.item()
        return f"{entries.min():.3g} to {entries.max():.3g}"

    rows: list[dict[str, Any]] = []
    weights: collections.Counter[str] = collections.Counter()
    for name, value in fit.parameters.items():
        owners = [module for module in fit.architectures if name.startswith(f"{module}.")]
        if owners and value.ndim:
            weights[owners[0]] += value.size
            continue
        start = fit.trace.get(name, [np.nan])[0]
        rows.append({"parameter": name, "start": start, "tuned": described(value)})
        if name in fit.standard_errors:
            errors = fit.standard_errors[name]
            rows[-1]["standard error"] = (
                "undetermined" if np.isnan(errors).any() else described(errors)
            )
    for name, factor in fit.factors.items():
        rows.append({"parameter": f"factor on {name}", "start": 1.0, "tuned": described(factor)})
    for name, count in weights.items():
        rows.append({"parameter": name, "start": np.nan, "tuned": f"{count:,} weights"})
    return pd.DataFrame(rows)


def change_table(fit: Fit) -> "pd.DataFrame":
    """The held-out changes, with a row for each case and a column for each quantity."""
    import pandas as pd

    rows: dict[str, dict[str, str]] = collections.defaultdict(dict)
    for change in changes_of(fit):
        rows[change.case][change.quantity] = change.described()
    return pd.DataFrame([{"case": case} | cells for case, cells in rows.items()])


def _arrays(stored: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(value, float) for name, value in stored.items()}


def _texts(stored: dict[str, Any]) -> dict[str, Architecture]:
    return {name: {place: str(x) for place, x in each.items()} for name, each in stored.items()}


def _change(stored: dict[str, Any]) -> dict[str, Any]:
    kinds = inspect.get_annotations(Change)
    numbers = {name: np.nan if x is None else x for name, x in stored.items()}
    return {name: kind(numbers.get(name)) for name, kind in kinds.items()}
