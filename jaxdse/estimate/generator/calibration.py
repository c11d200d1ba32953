"""A machine's parameters from its PMU record, by the gradient of the filter's likelihood."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdse._errors import InputError, notify, unknown
from jaxdse._files import read_document, write_document
from jaxdse.estimate.generator.identifiability import is_at_limit, objection, spread
from jaxdse.estimate.generator.likelihood import Likelihood, Values, as_values
from jaxdse.estimate.generator.states import GeneratorEstimate, fitted, prepare, track
from jaxdse.grid.devices.machines import Machine
from jaxdse.io.records.generator import GeneratorRecord
from jaxdse.io.tables.mapping import Columns

FORMAT = 1
_RATINGS = ("mva", "kv", "frequency")


class Parameter(NamedTuple):
    """One parameter's outcome.

    Attributes:
        value: `fitted` if the record determines it, and otherwise `start`.
        sd: The standard error of `fitted`, if the rest of the model is right. None on a limit.
        identifiable: Whether the record determines it. If not, `reason` says why.
        start: The value that was given.
        fitted: Where the likelihood is highest.
    """

    value: float
    sd: float | None
    identifiable: bool
    start: float
    fitted: float
    reason: str | None


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What a record says about a machine.

    Attributes:
        parameters: By name.
        correlations: Of the fitted values, as `correlations[a][b]`.
        noise: The levels that were fitted with them, as in `GeneratorEstimate`.
        machine: With each parameter's `value`.
        before: The filter's run with the machine as given, and `after` its run with `machine`.
            A file holds none of these three, so they are None after `load`.
    """

    parameters: dict[str, Parameter]
    correlations: dict[str, dict[str, float]]
    noise: dict[str, float]
    machine: Machine | None = dataclasses.field(default=None, repr=False)
    before: GeneratorEstimate | None = dataclasses.field(default=None, repr=False)
    after: GeneratorEstimate | None = dataclasses.field(default=None, repr=False)

    def table(self) -> pd.DataFrame:
        """A row for each parameter. One that is not determined shows no standard error."""
        return pd.DataFrame(
            {
                "parameter": name,
                "start": found.start,
                "value": found.value,
                "standard error": found.sd if found.identifiable else None,
                "determined": "yes" if found.identifiable else f"no: {found.reason}",
            }
            for name, found in self.parameters.items()
        )

    def save(self, path: str | Path) -> None:
        """Write a JSON file that `load` reads."""
        parameters = {name: found._asdict() for name, found in self.parameters.items()}
        content = {"parameters": parameters, "correlations": self.correlations, "noise": self.noise}
        write_document(path, "calibration", FORMAT, content)

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        """Read a file that `save` wrote, in this release or an earlier one."""
        names = "parameters", "correlations", "noise"
        document = read_document(path, "calibration", FORMAT, *names)
        try:
            entries, correlations, noise = (dict(document[name]) for name in names)
            parameters = {
                name: Parameter._make(entry[field] for field in Parameter._fields)
                for name, entry in entries.items()
            }
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the calibration is damaged: {error!r}.") from error
        return cls(parameters, correlations, noise)


def calibrate(
    record: GeneratorRecord | str | Path,
    machine: Machine | str | Path,
    free: str | Sequence[str] = ("H", "Xd1", "Xq"),
    *,
    columns: Columns = None,
    progress: bool = True,
) -> Calibration:
    """Fit the parameters named in `free`, together with the noise levels, to a disturbance.

    A parameter that the record does not determine is marked so, and keeps its value. The other
    arguments are those of `estimate_generator`.
    """
    machine, frames, account, source = prepare(record, machine, columns)
    names = _names(free, machine)
    likelihood = Likelihood.of(machine, frames, names)

    def tracked(values: Values) -> GeneratorEstimate:
        return track(likelihood.setup, values, frames, account, source, False, progress)

    start = fitted(likelihood, source, progress)
    best = likelihood.best(start, progress)
    before, at_best = tracked(start), tracked(best)
    cov, pull = spread(likelihood, best)
    errors = np.sqrt(np.diagonal(cov))
    reasons = {
        name: objection(float(best[name]), errors[k], pull[k]) for k, name in enumerate(names)
    }
    if at_best.misfit:
        notify(f"{source}: even at the best values {at_best.misfit}")
        reasons = {name: x or "the model does not fit the record" for name, x in reasons.items()}

    def accepted() -> Values:
        return best | as_values({name: 1.0 for name in names if reasons[name]})

    while clash := _clash(likelihood.setup.machine_at(accepted()), reasons):
        reasons |= clash
    given, parameters = machine.values(), {}
    for name, error in zip(names, errors, strict=True):
        old, new, reason = float(given[name]), float(given[name] * best[name]), reasons[name]
        sd = None if is_at_limit(float(best[name])) else float(error * new)
        parameters[name] = Parameter(old if reason else new, sd, not reason, old, new, reason)
    with np.errstate(invalid="ignore"):
        matrix = (cov / np.outer(errors, errors)).tolist()
    return Calibration(
        parameters,
        {a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix, strict=True)},
        at_best.noise,
        machine.replace(**{name: found.value for name, found in parameters.items()}),
        before,
        before if all(reasons.values()) else tracked(accepted()),
    )


def _names(free: str | Sequence[str], machine: Machine) -> tuple[str, ...]:
    values = {name: x for name, x in machine.values().items() if name not in _RATINGS}
    spelled = {name.lower(): name for name in values}
    names: dict[str, Any] = {}
    for entry in filter(None, map(str.strip, free.split(",") if isinstance(free, str) else free)):
        if (name := spelled.get(entry.lower())) is None:
            raise unknown(f"parameter of a {type(machine).__name__} machine", entry, values)
        if not values[name] > 0:
            raise InputError(
                f"{name} is {float(values[name]):g}. A parameter is fitted as a multiple of its "
                "starting value, so give it a rough one above zero."
            )
        names[name] = None
    if not names:
        raise InputError(f"Name a parameter to fit. Choices: {', '.join(values)}.")
    return tuple(names)


def _clash(machine: Machine, reasons: dict[str, str | None]) -> dict[str, str]:
    """The parameters, so far accepted, that make the machine impossible."""
    try:
        machine.check("the fit is impossible")
    except InputError as error:
        reason = str(error).rstrip(".")
        words = reason.replace(",", " ").split()
        return {name: reason for name in reasons if name in words and not reasons[name]}
    return {}
